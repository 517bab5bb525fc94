"""`vsr-deploy build-engine`."""

import re
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from vsr_deploy.cli.console import Console, with_console
from vsr_deploy.cli.options import (
    BACKEND_HELP,
    COMPLETE_BACKEND,
    COMPLETE_DEVICE,
    COMPLETE_MODEL,
    COMPLETE_PRECISION,
    PATH,
    steadying_options,
)
from vsr_deploy.errors import UsageError

if TYPE_CHECKING:
    from vsr_deploy.exporting.build_engine import Built


def parse_size(option: str, text: str) -> tuple[int, int]:
    from vsr_deploy.engine_record import LONGEST_SIDE

    match = re.fullmatch(r"([0-9]{1,5})[x×]([0-9]{1,5})", text.lower())
    if not match or not all(1 <= int(side) <= LONGEST_SIDE for side in match.groups()):
        raise UsageError(f"{option} takes a width and height up to {LONGEST_SIDE}, such as 1280x720, not {text!r}")
    return int(match[1]), int(match[2])


def _one_precision(precision: str | None, fp16: bool, int8: bool) -> str | None:
    asked = {precision} if precision else set()
    if fp16:
        asked.add("fp16")
    if int8:
        asked.add("int8")
    if len(asked) > 1:
        raise UsageError(f"an engine has one precision: choose {' or '.join(sorted(asked))}")
    return asked.pop() if asked else None


def _tell(console: Console, built: "Built") -> None:
    from vsr_deploy.bundle import IMAGE_PRESET

    folder = built.engine.folder
    manifest = built.engine.manifest
    record = built.record
    for note in built.notes:
        console.say(note)
    line = f"Wrote {folder}: {manifest.name} ×{manifest.scale} for {record.backend}"
    if record.target:
        line += f" on {record.target}"
    line += f" in {record.precision}"
    if record.max_size:
        line += f", for frames up to {record.max_size[0]}x{record.max_size[1]}"
    console.say(line)
    if built.verdict:
        console.say(f"On the sample clip it {built.verdict.describe()}")
    if not manifest.weights.trained:
        what = "gives output that doesn't look like its input" if manifest.preset == IMAGE_PRESET else "is untrained"
        console.warn(f"{folder} {what}, so `upscale` uses it only when --model names it")


def _json_fields(built: "Built") -> dict[str, Any]:
    record = built.record
    return {
        "engine": built.engine.folder,
        "bundle": built.source,
        "model": built.engine.manifest.name,
        "scale": built.engine.manifest.scale,
        "backend": record.backend,
        "precision": record.precision,
        "max_size": record.max_size,
        "target": record.target,
        "plugins": record.plugins is not None,
        "against_fp32": built.verdict and asdict(built.verdict),
        "notes": built.notes,
    }


@click.command("build-engine", short_help="Compile a model for one backend and precision.")
@click.argument("bundle", required=False, shell_complete=COMPLETE_MODEL)
@click.option("--fp16", is_flag=True, help="The same as --precision fp16.")
@click.option("--int8", is_flag=True, help="The same as --precision int8.")
@click.option(
    "--precision",
    metavar="fp32|bf16|fp16|int16|int8",
    shell_complete=COMPLETE_PRECISION,
    help="Default: the backend's usual precision.",
)
@click.option(
    "--calibration",
    type=PATH,
    multiple=True,
    metavar="VIDEO",
    help="Low-resolution video to calibrate --int8 on. May be repeated.",
)
@click.option(
    "--backend",
    metavar="NAME",
    shell_complete=COMPLETE_BACKEND,
    help=f"{BACKEND_HELP} Default: tensorrt if it can run here, otherwise openvino.",
)
@click.option("--device", shell_complete=COMPLETE_DEVICE, help="cpu, cuda, cuda:N or webgpu.")
@click.option("--max-size", metavar="WxH", help="The largest input frame to build for. Larger frames run in tiles.")
@click.option(
    "--compute-capability",
    metavar="8.9",
    help="Build for a GPU of this compute capability, even on a machine without one. Needs TensorRT-RTX.",
)
@click.option(
    "--verify/--no-verify",
    default=True,
    help="Check the engine against FP32 now (the default), or leave that until its first use.",
)
@steadying_options
@click.option("--output", type=PATH, help="The engine's folder. Default: under engines/.")
@with_console
def build_engine(
    console: Console, fp16: bool, int8: bool, precision: str | None, max_size: str | None, **options: Any
) -> None:
    """Build an engine: a model that is compiled for one backend and precision.

    BUNDLE is a folder that `export` wrote, a shipped model's name or an .onnx file. The default is the newest bundle
    in export/.

    \b
    Examples:
      vsr-deploy build-engine export/general --fp16
      vsr-deploy build-engine some.onnx --int8 --calibration in.mp4
    """
    precision = _one_precision(precision, fp16, int8)
    size = None if max_size is None else parse_size("--max-size", max_size)
    from vsr_deploy.exporting.build_engine import build_engine as build

    with console.progress("Building") as show:
        built = build(precision=precision, max_size=size, report=show, **options)
    _tell(console, built)
    console.result(_json_fields(built))
