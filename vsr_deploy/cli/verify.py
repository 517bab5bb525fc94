"""`vsr-deploy verify`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vsr_deploy.cli.console import Console, table, with_console
from vsr_deploy.cli.options import COMPLETE_DEVICE, PATH, trust_engine_option
from vsr_deploy.errors import BackendError, MissingExtraError

if TYPE_CHECKING:
    from vsr_deploy.engines.layer_comparison import Layer, LayerReport, StageResult


def _decibels(snr_db: float | None) -> str:
    return "NaN or infinity" if snr_db is None else f"{snr_db:.1f} dB"


def _name(layer: "Layer") -> str:
    return f"{layer.node} ({layer.operator})"


def _stage_row(stage: "StageResult") -> tuple[str, ...]:
    cells = stage.name, _decibels(stage.snr_db), str(len(stage.layers))
    if layer := stage.worst_layer:
        return *cells, f"{_decibels(layer.snr_db)} at {_name(layer)}"
    return *cells, "-"


def _finding(report: "LayerReport") -> str:
    departure = report.first_departure
    if departure is None:
        return f"No stage or layer falls below {report.least_snr_db:g} dB of signal to noise."
    layer = departure.layer
    if layer is None:
        return (
            f"The engine first diverges from FP32 in stage {departure.stage!r}. No single layer's rounding accounts "
            "for that, so try another --backend or --precision."
        )
    way_out = 'give the stage "full_precision": true in manifest.json'
    if layer.last_int8:
        way_out = f'take "{layer.last_int8}" out of calibration.json, or {way_out}'
    return (
        f"The engine first diverges from FP32 in stage {departure.stage!r}, "
        f"at {_name(layer)}: {_decibels(layer.snr_db)}.\n"
        f"To keep it in full precision, {way_out}. Then build the engine again from its own folder."
    )


def _show_layers(console: Console, report: "LayerReport") -> dict[str, Any]:
    """Print the report, and return its JSON fields."""
    if not console.as_json:
        header = "stage", "its outputs", "rounded layers", "the worst of them"
        click.echo(f"{table(header, map(_stage_row, report.stages))}\n\n{_finding(report)}")
    departure = report.first_departure
    return {**asdict(report), "first_departure": departure and asdict(departure)}


@click.command(short_help="Check an engine against FP32.")
@click.argument("engine", type=PATH, required=False)
@click.option("--video", type=PATH, help="The clip to compare on. Default: the shipped sample.")
@click.option("--device", shell_complete=COMPLETE_DEVICE, help="cpu, cuda, cuda:N or webgpu.")
@click.option("--layers", is_flag=True, help="Also name the first stage and layer that diverge from FP32.")
@trust_engine_option
@with_console
def verify(
    console: Console, engine: Path | None, video: Path | None, device: str | None, layers: bool, trust_engine: bool
) -> None:
    """Compare an engine's output with that of its FP32 ONNX, and report the difference.

    ENGINE is a folder that `build-engine` wrote. The default is the newest one in engines/.

    \b
    Examples:
      vsr-deploy verify engines/general-x4-tensorrt-fp16
      vsr-deploy verify --layers
    """
    from vsr_deploy.engines import verification
    from vsr_deploy.engines.layer_comparison import compare_layers
    from vsr_deploy.runtime.loader import find_engine, open_engine

    stored = find_engine(engine)
    folder = stored.bundle.folder
    video = video or verification.SAMPLE
    try:
        program, backend = open_engine(stored, device, trust_engine, console.say)
    except (BackendError, MissingExtraError) as error:
        if device or not (layers and stored.record and stored.record.target):
            raise
        console.say(f"Emulating its rounding on the CPU, since {error}")
        program, backend = stored, verification.EmulatedGpu()
    fields: dict[str, Any] = {
        "engine": folder,
        "ran": program.bundle.folder,  # in the cache, if the engine had to be rebuilt
        "backend": backend.name,
        "device": backend.device,
        "precision": program.precision,
        "passed": False,
    }
    if layers:
        fields["layers"] = _show_layers(console, compare_layers(program, backend, video))
    try:
        verdict = verification.verify(program, backend, video)
        fields |= {"passed": verdict.passed, **asdict(verdict)}
        verification.require_pass(verdict, folder, program.precision)
    except BackendError as error:
        console.result({**fields, "error": str(error)})
        click.echo(f"Error: {error}", err=True)
        sys.exit(1)
    console.result(fields, f"{folder} passes on {backend.name} ({backend.device}). It {verdict.describe()}")
