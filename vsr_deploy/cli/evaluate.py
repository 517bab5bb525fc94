"""`vsr-deploy evaluate`."""

from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click
from click.core import ParameterSource

from vsr_deploy.cli.console import Console, table, with_console
from vsr_deploy.cli.options import PATH, completing, model_options
from vsr_deploy.errors import UsageError, unknown_name

if TYPE_CHECKING:
    from vsr_deploy.quality.evaluation import ClipScore, Enlarge, Evaluation
    from vsr_deploy.runtime.loader import ModelRequest

DEGRADATION_NAMES = ("bi", "bd", "h264", "web", "disc", "tape")
METRIC_NAMES = ("psnr", "ssim", "rgb_psnr", "rgb_ssim", "vmaf", "flicker")
USUAL_METRICS = ("psnr", "ssim", "rgb_psnr", "vmaf", "flicker")
USUAL_SCALE = 4
MOST_LISTED_CLIPS = 100  # Vimeo-90K-T has 7,824, and --json gives them all


class _Method(NamedTuple):
    """What is being scored."""

    enlarge: "Enlarge"
    scale: int
    fields: dict[str, str | None]  # for --json


@click.command(short_help="Score a model against high-resolution clips.")
@click.argument("data", type=PATH)
@model_options(
    "A model's name, the folder of a bundle or an engine, an ONNX file, bicubic or lanczos. "
    "Default: the newest engine in engines/ if there is one, otherwise general."
)
@click.option(
    "--degradation",
    type=click.Choice(DEGRADATION_NAMES),
    default="bi",
    show_default=True,
    help="How the low-resolution input is made: bi is bicubic downscaling, bd is blur and subsampling, and h264 adds "
    "compression. web, disc and tape imitate the blur, noise and compression of those sources.",
)
@click.option(
    "--inputs", type=PATH, metavar="DIR", help="Use the data set's own low-resolution clips instead of making them."
)
@click.option("--all-clips", is_flag=True, help="Score every frame of every clip, even of Vimeo-90K or REDS.")
@click.option("--scale", type=click.IntRange(2, 16), help="The upscaling factor. Default: 4, or the model's own.")
@click.option(
    "--metrics",
    metavar="NAME,...",
    default=",".join(USUAL_METRICS),
    shell_complete=completing(METRIC_NAMES),
    help=f"Some of {', '.join(METRIC_NAMES)}. Default: all but rgb_ssim. Luma PSNR is always given.",
)
@click.option("--no-lanczos", is_flag=True, help="Don't score Lanczos beside the model.")
@with_console
def evaluate(
    console: Console,
    data: Path,
    request: "ModelRequest",
    degradation: str,
    inputs: Path | None,
    all_clips: bool,
    scale: int | None,
    metrics: str,
    no_lanczos: bool,
) -> None:
    """Score a model on DATA: high-resolution videos or frame folders, or a folder of them.

    Vimeo-90K and REDS follow their published protocols: the fourth frame of each Vimeo-90K-T clip, and REDS4 in RGB.

    \b
    Examples:
      vsr-deploy evaluate vid4/ --model general --degradation bi
      vsr-deploy evaluate vid4/ --model restore --degradation tape
      vsr-deploy evaluate REDS/ --model export/basicvsr --inputs REDS/train/train_sharp_bicubic
      vsr-deploy evaluate vid4/ --model fast --metrics psnr --no-lanczos
    """
    from vsr_deploy.quality import evaluation

    names = _metric_names(metrics)
    gave_degradation = click.get_current_context().get_parameter_source("degradation") != ParameterSource.DEFAULT
    if inputs and gave_degradation:
        raise UsageError("give --inputs or --degradation, not both")
    with ExitStack() as stack:
        method = _open_method(request, scale, console, stack)
        result = evaluation.evaluate(
            data,
            method.enlarge,
            method.scale,
            degradation,
            report=stack.enter_context(console.progress("Evaluating")),
            metrics=names,
            beside_lanczos=not no_lanczos and request.model != "lanczos",
            inputs=inputs,
            all_clips=all_clips,
        )

    console.say(f"Protocol: {result.protocol.description}")
    for warning in result.warnings:
        console.warn(warning)
    fields = {
        **asdict(result),
        **method.fields,
        "protocol": result.protocol.name,
        "scored_in": result.protocol.scored_in,
        "scale": method.scale,
        "degradation": None if inputs else degradation,
        "inputs": inputs,
    }
    console.result(fields, _table(result, evaluation.protocol_metrics(result.protocol, names)))


def _metric_names(text: str) -> list[str]:
    """In the order of the table's columns."""
    asked = [name.strip().lower() for name in text.split(",")]
    for name in asked:
        if name not in METRIC_NAMES:
            raise unknown_name("metric", name, METRIC_NAMES)
    return [name for name in METRIC_NAMES if name in asked]


def _open_method(request: "ModelRequest", scale: int | None, console: Console, stack: ExitStack) -> _Method:
    from vsr_deploy.quality.evaluation import RESAMPLERS, with_model, with_resampler
    from vsr_deploy.runtime.loader import load

    if request.model in RESAMPLERS:
        scale = scale or USUAL_SCALE
        fields = {"model": request.model, "backend": None, "precision": None}
        return _Method(with_resampler(request.model, scale), scale, fields)
    loaded = load(request, scale, say=console.say)
    upscaler = stack.enter_context(loaded.upscaler)
    manifest = upscaler.manifest
    if scale not in (None, manifest.scale):
        raise UsageError(f"{manifest.name} enlarges by {manifest.scale}, not {scale}: leave out --scale")
    console.say(loaded.announcement())
    for warning in loaded.warnings():
        console.warn(warning)
    fields = {"model": manifest.name, "backend": upscaler.backend.name, "precision": upscaler.program.precision}
    return _Method(with_model(upscaler), manifest.scale, fields)


def _cells(scores: "ClipScore | Evaluation", names: list[str]) -> list[str]:
    from vsr_deploy.quality.scores import METRICS

    cells = []
    for name in names:
        cell = METRICS[name].format(getattr(scores, name))
        of_lanczos = getattr(scores.lanczos, name, None)
        if of_lanczos is not None:
            cell += f" ({METRICS[name].format(of_lanczos)})"
        cells.append(cell)
    return cells


def _table(result: "Evaluation", names: list[str]) -> str:
    from vsr_deploy.quality.scores import METRICS

    rows = []
    notes = []
    if len(result.clips) <= MOST_LISTED_CLIPS:
        rows = [(clip.name, str(clip.frames), *_cells(clip, names)) for clip in result.clips]
    else:
        notes.append(f"--json has the scores of each of the {len(result.clips):,} clips.")
    all_frames = sum(clip.frames for clip in result.clips)
    rows.append(("mean", str(all_frames), *_cells(result, names)))
    if result.lanczos:
        notes.append("Lanczos is in brackets.")
    if "flicker" in names:
        notes.append("Less flicker is better.")
    header = "clip", "frames", *(METRICS[name].title for name in names)
    return f"{table(header, rows)}\n\n{' '.join(notes)}".rstrip()
