"""`vsr-deploy compare`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vsr_deploy.cli.console import Console, with_console
from vsr_deploy.cli.options import PATH
from vsr_deploy.cli.pages import check_page_name, write_page
from vsr_deploy.cli.values import TIME

if TYPE_CHECKING:
    from vsr_deploy.quality.comparison import Output

VIDEO = click.Path(readable=False)


@click.command(short_help="Show upscaled videos beside their input.")
@click.argument("small", metavar="IN", type=VIDEO)
@click.argument("large", metavar="OUT", type=VIDEO)
@click.argument("more", metavar="[OUT]...", type=VIDEO, nargs=-1)
@click.option("--output", type=PATH, default="report.html", show_default=True, help="The page to write.")
@click.option("--reference", type=VIDEO, help="The high-resolution original of IN, to score each OUT against.")
@click.option(
    "--start",
    metavar="T",
    callback=TIME,
    help="The time in IN at which every OUT begins. Default: found by matching frames.",
)
@click.option("--frames", type=click.IntRange(1, 50), default=6, show_default=True, help="How many frames to show.")
@click.option("--overwrite", is_flag=True, help="Replace the page if it exists.")
@with_console
def compare(
    console: Console,
    small: str,
    large: str,
    more: tuple[str, ...],
    output: Path,
    reference: str | None,
    start: float | None,
    frames: int,
    overwrite: bool,
) -> None:
    """Write one HTML page that shows each upscaled video OUT beside its input IN, enlarged with Lanczos.

    Results that were made with --start, --crop, --pad or --aspect are lined up with IN.

    \b
    Examples:
      vsr-deploy compare in.mp4 out.mp4 --output report.html
      vsr-deploy compare film.mkv restore.mkv general.mkv
    """
    check_page_name(output, overwrite)
    from vsr_deploy.quality import comparison, report

    with console.progress("Comparing") as show:
        result = comparison.compare(small, [large, *more], reference, frames, start, show)
    write_page(output, report.render(result))

    for warning in result.warnings:
        console.warn(warning)
    for each in result.outputs:
        if alignment := report.describe_alignment(each):
            console.say(alignment)
        _print_scores(console, each, names_it=bool(more))
    console.say(f"Wrote {output}: open it in a browser")
    outputs = list(map(_fields, result.outputs))
    fields = {"report": output, "times": result.times, "warnings": result.warnings}
    console.result(fields | {"scores": outputs[0]["scores"], "outputs": outputs})


def _fields(output: "Output") -> dict[str, Any]:
    scores = [asdict(point) for point in output.points]
    return {"name": output.name, "start": output.alignment.start, "crop": output.crop, "scores": scores}


def _print_scores(console: Console, output: "Output", names_it: bool) -> None:
    from vsr_deploy.quality.scores import METRICS, means

    ours = means([point.output for point in output.points])
    lanczos = means([point.lanczos for point in output.points])
    whose = f" of {output.name}" if names_it else ""
    for name, value in ours.items():
        metric = METRICS[name]
        console.say(f"{metric.title}{whose}: {metric.format(value)} (Lanczos {metric.format(lanczos[name])})")
