"""`vsr-deploy benchmark`."""

import re
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from vsr_deploy.cli.console import Console, table, with_console
from vsr_deploy.cli.options import (
    BACKEND_HELP,
    COMPLETE_BACKEND,
    COMPLETE_DEVICE,
    COMPLETE_MODEL,
    COMPLETE_PRECISION,
    PRECISION_HELP,
    trust_engine_option,
)
from vsr_deploy.errors import UsageError
from vsr_deploy.runtime.model_names import canonical_name_or_bundle

if TYPE_CHECKING:
    from vsr_deploy.benchmarking.measurement import Measurement
    from vsr_deploy.benchmarking.stream_timer import Spread

_LEAST_SIDE = 16  # pixels
_MOST_SIDE = 4096
_COUNT = click.IntRange(1, 100_000)


def _input_size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]{1,4})[x×]([0-9]{1,4})", text.lower())
    width, height = map(int, match.groups()) if match else (0, 0)
    if not (_LEAST_SIDE <= min(width, height) <= max(width, height) <= _MOST_SIDE):
        raise UsageError(f"--size takes sides from {_LEAST_SIDE} to {_MOST_SIDE}, such as 320x180, not {text!r}")
    return width, height


@click.command(short_help="Measure speed and memory on this machine.")
@click.option(
    "--model",
    "models",
    multiple=True,
    metavar="NAME|PATH",
    shell_complete=COMPLETE_MODEL,
    help="A model's name, the folder of a bundle or an engine, or an ONNX file. Default: as for upscale.",
)
@click.option("--size", "sizes", multiple=True, metavar="WxH", help="The input's size. Default: 320x180.")
@click.option(
    "--backend", "backends", multiple=True, metavar="NAME", shell_complete=COMPLETE_BACKEND, help=BACKEND_HELP
)
@click.option(
    "--precision",
    "precisions",
    multiple=True,
    metavar="fp32|bf16|fp16|int16|int8",
    shell_complete=COMPLETE_PRECISION,
    help=PRECISION_HELP,
)
@click.option("--device", shell_complete=COMPLETE_DEVICE, help="cpu, cuda, cuda:N or webgpu.")
@click.option("--scale", type=click.IntRange(1, 16), help="The scale of a shipped model. Default: as for upscale.")
@click.option("--codec", metavar="NAME", default="h264", show_default=True, help="The encoder to time.")
@click.option("--encoder-preset", metavar="NAME", help="The encoder's speed preset. Default: as for upscale.")
@click.option("--frames", type=_COUNT, metavar="N", default=24, show_default=True, help="Frames in each timed round.")
@click.option("--rounds", type=_COUNT, metavar="N", default=3, show_default=True, help="Timed rounds, after a warm-up.")
@trust_engine_option
@with_console
def benchmark(console: Console, sizes: tuple[str, ...], frames: int, rounds: int, **chosen: Any) -> None:
    """Measure frames per second, latency, memory and the time of each step on this machine.

    --model, --size, --backend and --precision may each be repeated. Every combination is measured.

    \b
    Examples:
      vsr-deploy benchmark --model fast --model general
      vsr-deploy benchmark --size 640x360 --backend tensorrt --precision fp16 --precision int8
    """
    input_sizes = [_input_size(size) for size in sizes or ["320x180"]]
    chosen["models"] = tuple(map(canonical_name_or_bundle, chosen["models"]))
    from vsr_deploy.benchmarking.runner import BenchmarkPlan, run_benchmark
    from vsr_deploy.benchmarking.stream_timer import Effort

    with console.progress("Measuring") as show:
        done = run_benchmark(BenchmarkPlan(input_sizes, effort=Effort(frames, rounds), **chosen), console.say, show)
    for warning in done.warnings:
        console.warn(warning)
    header = "model", "input", "backend", "precision", "fps (range)", "latency, ms (range)", "peak memory"
    parts = [done.machine.describe(), *map(_breakdown, done.results), table(header, map(_summary, done.results))]
    console.result(asdict(done), "\n\n".join(parts))


def _figure(value: float) -> str:
    """Three digits, or all of the whole number."""
    return f"{value:.{sum(value < limit for limit in (100, 10))}f}"


def _ranged(spread: "Spread") -> str:
    return f"{_figure(spread.median)} ({_figure(spread.lowest)}-{_figure(spread.highest)})"


def _summary(result: "Measurement") -> tuple[str, ...]:
    memory = f"{result.peak_memory_bytes / 1e6:.0f} MB" if result.peak_memory_bytes else "-"
    if result.peak_gpu_memory_bytes is not None:
        memory += f", GPU {result.peak_gpu_memory_bytes / 1e6:.0f} MB"
    what = f"{result.model} ×{result.scale}", f"{result.width}x{result.height}", result.backend, result.precision
    return *what, _ranged(result.fps), _ranged(result.latency_ms), memory


def _arithmetic_cells(gflop: float, ms: float) -> tuple[str, str]:
    if not gflop:
        return "", ""
    return _figure(gflop), _figure(1000 * gflop / ms)


def _breakdown(result: "Measurement") -> str:
    steps = [
        ("decode", result.decode_ms, 0.0),
        *((f"stage {stage.name}", stage.ms, stage.gflop) for stage in result.stages),
        ("between stages", result.between_stages_ms, 0.0),
        ("convert", result.convert_ms, 0.0),
        (f"encode ({' '.join(filter(None, (result.codec, result.encoder_preset)))})", result.encode_ms, 0.0),
    ]
    total = sum(ms for _, ms, _ in steps)
    rows = [(name, _figure(ms), f"{ms / total:.0%}", *_arithmetic_cells(gflop, ms)) for name, ms, gflop in steps]
    rate = f"The convolutions run at {_figure(result.gflops)} GFLOP/s over all stages"
    if result.peak_gflops:
        rate += f", which is {result.gflops / result.peak_gflops:.0%} of the {_figure(result.peak_gflops)} GFLOP/s"
        rate += " that a plain stack of convolutions reaches"
    lines = [
        f"{result.model} ×{result.scale} from {result.width}x{result.height}, in {result.precision} on "
        f"{result.backend} {result.backend_version} ({result.gpu or result.device}), loaded in "
        f"{result.loading_seconds:.1f} s",
        table(("step", "ms/frame", "share", "GFLOP", "GFLOP/s"), [*rows, ("total", _figure(total), "", "", "")]),
        f"{rate}.",
    ]
    if result.python_share is not None:
        lines.append(f"The scheduler and Python take at most {result.python_share:.1%} of the network's time.")
    return "\n".join(lines)
