"""A running job on the console: its messages, its progress bar, and Ctrl-C."""

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, TypeVar

import click

from vsr_deploy.cli.console import EXIT_INTERRUPTED, Console, ShowProgress

if TYPE_CHECKING:
    from vsr_deploy import Message, Progress

Value = TypeVar("Value")
_POLL_SECONDS = 0.1  # on Windows, only a wait with a timeout hears Ctrl-C
_STOP_SECONDS = 0.4  # that a job gets to tidy up after Ctrl-C


def run_job(console: Console, job: Callable[..., Value], *arguments: Any, **options: Any) -> Value:
    """Call `upscale` or `upscale_folder` of the API, and show how it goes.

    It runs on another thread, since Python hears of Ctrl-C only between calls, and one into a network can take long.
    """
    printer = _Printer(console)
    cancel = threading.Event()
    future: Future[Value] = Future()

    def run() -> None:
        try:
            value = job(*arguments, on_progress=printer.show, on_message=printer.tell, cancel=cancel, **options)
            future.set_result(value)
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    try:
        thread.start()
        while not future.done():
            thread.join(_POLL_SECONDS)
    except KeyboardInterrupt:
        try:
            cancel.set()
            future.exception(_STOP_SECONDS)
        finally:
            printer.hide_bar()
            click.echo("Stopped. Run the same command again to resume after the last finished segment.", err=True)
            sys.stderr.flush()
            os._exit(EXIT_INTERRUPTED)  # the work files are sound at every moment, so there is nothing to wait for
    printer.hide_bar()
    return future.result()


class _Printer:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._open_bar = ExitStack()
        self._step: str | None = None  # that the bar shows
        self._update_bar: ShowProgress

    def tell(self, message: "Message") -> None:
        self.hide_bar()
        if message.is_warning:
            self._console.warn(message.text)
        else:
            self._console.say(message.text)

    def show(self, progress: "Progress") -> None:
        if progress.step != self._step:
            self.hide_bar()
            self._update_bar = self._open_bar.enter_context(self._console.progress(progress.step.capitalize()))
            self._step = progress.step
        self._update_bar(progress.share, _detail(progress))

    def hide_bar(self) -> None:
        self._open_bar.close()
        self._step = None


def _detail(progress: "Progress") -> str:
    if progress.step == "reading":
        return "the input"
    if progress.step == "joining":
        return "the streams"
    decimals = 2 if progress.frames_per_second < 1 else 1
    return f"{progress.frames} frames, {progress.frames_per_second:.{decimals}f} fps"
