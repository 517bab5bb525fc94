"""`vsr-deploy doctor`."""

import platform
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from vsr_deploy.cli.build_engine import parse_size
from vsr_deploy.cli.console import Console, table, with_console
from vsr_deploy.cli.options import COMPLETE_MODEL, PATH
from vsr_deploy.errors import OutputError, UsageError

if TYPE_CHECKING:
    from vsr_deploy.backends.availability import BackendStatus

REPORT_FILE = Path("vsr-deploy-gpu-report.md")
REPORT_MODEL = "general"
REPORT_SIZE = "960x540"


def _row(status: "BackendStatus") -> tuple[str, ...]:
    if status.available:
        return status.name, status.version or "-", status.device or "-", ", ".join(status.precisions)
    problem = ": ".join(filter(None, (status.problem, status.install)))
    return status.name, "-", "-", problem


def _list_backends(console: Console) -> None:
    from importlib.metadata import version

    from vsr_deploy.backends.availability import backend_statuses
    from vsr_deploy.resources import cores

    statuses = backend_statuses()
    versions = {"vsr-deploy": version("vsr-deploy"), "Python": platform.python_version(), "PyAV": version("av")}
    system = f"{platform.system()} {platform.machine()}, {cores()} cores"
    software = ", ".join(f"{name} {number}" for name, number in versions.items())
    lines = [
        f"{software} on {system}\n",
        table(("backend", "version", "device", "precisions (the default first)"), map(_row, statuses)),
    ]
    notes = [f"{status.name} runs on {status.hardware}" for status in statuses if status.hardware]
    notes += [note for status in statuses for note in status.notes]
    if notes:
        lines += ["", *notes]
    fields = {"versions": versions, "system": system, "backends": [asdict(status) for status in statuses]}
    console.result(fields, "\n".join(lines))


def _write_gpu_report(console: Console, model: str, size: tuple[int, int], output: Path) -> None:
    from vsr_deploy.benchmarking.gpu_report import gpu_report, require_report_file
    from vsr_deploy.files import write_whole
    from vsr_deploy.runtime.loader import open_bundle

    # What can be refused is refused now, and not after minutes of work.
    require_report_file(output)
    folder = open_bundle(model, frame_height=size[1], say=console.say).folder
    with console.progress("Trying") as show:
        report = gpu_report(folder, size, show)
    try:
        write_whole(output, report.text.encode())
    except OSError as error:
        click.echo(report.text, err=True)
        raise OutputError(f"can't write {output} ({error.strerror}): the report is above") from None
    summary = f"Wrote {output}: {report.passed} steps passed, and {report.failed} failed. Nothing was sent."
    console.result({"report": output, "passed": report.passed, "failed": report.failed}, summary)


@click.command(short_help="Show which backends work on this machine.")
@click.option("--gpu-report", is_flag=True, help="Build, verify and time each precision on the GPU, for a bug report.")
@click.option(
    "--model",
    metavar="NAME|PATH",
    shell_complete=COMPLETE_MODEL,
    help=f"The model for the report. Default: {REPORT_MODEL}.",
)
@click.option("--size", metavar="WxH", help=f"The input size for the report. Default: {REPORT_SIZE}.")
@click.option("--output", type=PATH, help=f"The report's file. Default: {REPORT_FILE}.")
@with_console
def doctor(console: Console, gpu_report: bool, model: str | None, size: str | None, output: Path | None) -> None:
    """Say which backends and precisions this machine has, and how to install the rest.

    \b
    Examples:
      vsr-deploy doctor
      vsr-deploy doctor --gpu-report
    """
    if gpu_report:
        frame_size = parse_size("--size", size or REPORT_SIZE)
        _write_gpu_report(console, model or REPORT_MODEL, frame_size, output or REPORT_FILE)
    elif model or size or output:
        raise UsageError("--model, --size and --output are for the report: add --gpu-report")
    else:
        _list_backends(console)
