"""What all commands share: --quiet, --verbose and --json, progress on stderr, and errors as one line."""

import functools
import io
import json
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import click

from vsr_deploy.cli.verbose import verbose_log
from vsr_deploy.errors import UsageError, VsrError

PLAIN_PROGRESS_SECONDS = 10  # between lines, where there is no terminal for a bar
_EXIT_FAILED = 1
_EXIT_WRONG_USAGE = 2
EXIT_INTERRUPTED = 130  # as a shell reports SIGINT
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
            yield _PlainProgress(self, title).show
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

            def show(share: float | None, detail: str) -> None:
                total = None if share is None else 1  # with no total, the bar pulses
                bar.update(task, total=total, completed=share, detail=detail)

            yield show


class _PlainProgress:
    def __init__(self, console: Console, title: str) -> None:
        self._console = console
        self._title = title
        self._last_printed = time.monotonic()
        self._first_seen: tuple[float, float] | None = None  # when, and the share: a resumed job doesn't start from 0

    def show(self, share: float | None, detail: str) -> None:
        now = time.monotonic()
        if self._first_seen is None:
            self._first_seen = now, share or 0
        if now - self._last_printed < PLAIN_PROGRESS_SECONDS:
            return
        self._last_printed = now
        first_time, first_share = self._first_seen
        if share is None or share <= first_share:
            self._console.say(f"{self._title}: {detail}")
            return
        seconds_left = (now - first_time) * (1 - share) / (share - first_share)
        self._console.say(f"{self._title}: {share:.0%}, {detail}, {_clock(seconds_left)} left")


def _clock(duration: float) -> str:
    minutes, seconds = divmod(round(duration), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}"


def with_console(command: Callable[..., None]) -> Callable[..., None]:
    """Add --quiet, --verbose and --json, pass a Console first, and turn errors into a line and an exit code."""

    @click.option("--quiet", "-q", is_flag=True, help="Print no progress or messages.")
    @click.option("--verbose", "-v", is_flag=True, help="Log each automatic choice, its reason, and timings.")
    @click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
    @functools.wraps(command)
    def run(quiet: bool, verbose: bool, as_json: bool, **options: Any) -> None:
        console = Console(quiet, as_json)
        _escape_what_stdout_cannot_encode()
        try:
            with verbose_log() if verbose else nullcontext():
                command(console, **options)
        except (VsrError, OSError, MemoryError) as error:
            message = _describe(error)
            console.result({"error": message})
            click.echo(f"Error: {message}", err=True)
            sys.exit(_EXIT_WRONG_USAGE if isinstance(error, UsageError) else _EXIT_FAILED)
        except KeyboardInterrupt:
            click.echo("Stopped.", err=True)
            sys.exit(EXIT_INTERRUPTED)

    return run


def _escape_what_stdout_cannot_encode() -> None:
    """On Windows, a pipe has a code page that lacks most of the world's names."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")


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
