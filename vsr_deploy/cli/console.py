"""What all commands share: --quiet and --json, progress on stderr, and errors as one line."""

import functools
import io
import json
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import click

from vsr_deploy.errors import UsageError, VsrError

PLAIN_PROGRESS_SECONDS = 10
ShowProgress = Callable[[float | None, str], None]  # the share done, if known, and a few words


@dataclass(frozen=True)
class Console:
    quiet: bool
    as_json: bool

    def say(self, message: str) -> None:
        if not self.quiet:
            click.echo(message, err=True)

    def warn(self, message: str) -> None:
        """Warnings are about the result, so --quiet doesn't hide them."""
        click.echo(f"Warning: {message}", err=True)

    def result(self, fields: Mapping[str, Any], text: str | None = None) -> None:
        """Print the JSON object, or else the text that the command was run for."""
        if self.as_json:
            click.echo(json.dumps(fields, default=str))
        elif text is not None:
            click.echo(text)

    @contextmanager
    def progress(self, title: str) -> Iterator[ShowProgress]:
        """A bar on a terminal, and a plain line now and then anywhere else."""
        if self.quiet or not sys.stderr.isatty() or os.environ.get("TERM") in ("dumb", "unknown"):
            yield self._plain_progress(title)
            return
        from rich import console, progress

        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.fields[detail]}", markup=False),
            progress.TimeRemainingColumn(),
            progress.TextColumn("left"),
        )
        with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
            task = bar.add_task(title, total=None, detail="")
            yield lambda share, detail: bar.update(
                task, total=None if share is None else 1, completed=share, detail=detail
            )

    def _plain_progress(self, title: str) -> ShowProgress:
        printed = time.monotonic()
        first: tuple[float, float] | None = None  # a resumed job doesn't start from nothing

        def show(share: float | None, detail: str) -> None:
            nonlocal printed, first
            now = time.monotonic()
            first = first or (now, share or 0)
            if now - printed < PLAIN_PROGRESS_SECONDS:
                return
            printed = now
            if share is None or share <= first[1]:
                self.say(f"{title}: {detail}")
            else:
                left = round((now - first[0]) * (1 - share) / (share - first[1]))
                self.say(f"{title}: {share:.0%}, {detail}, {left // 3600}:{left // 60 % 60:02}:{left % 60:02} left")

        return show


def with_console(command: Callable[..., None]) -> Callable[..., None]:
    """Add --quiet and --json, pass a Console first, and turn errors into a line and an exit code."""

    @click.option("--quiet", "-q", is_flag=True, help="Print no progress or messages.")
    @click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
    @functools.wraps(command)
    def run(quiet: bool, as_json: bool, **options: Any) -> None:
        console = Console(quiet, as_json)
        if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
            sys.stdout.reconfigure(
                errors="backslashreplace"
            )  # on Windows, a pipe has a code page that lacks most names
        try:
            command(console, **options)
        except (VsrError, OSError, MemoryError) as error:
            message = _describe(error)
            console.result({"error": message})
            click.echo(f"Error: {message}", err=True)
            sys.exit(2 if isinstance(error, UsageError) else 1)

    return run


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory: close other programs, or work on smaller frames"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error).replace("\n", "\\n")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
