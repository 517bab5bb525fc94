"""How a job tells its caller what it is doing, and how the caller stops it."""

import threading
from dataclasses import dataclass
from typing import Literal

from vsr_deploy.errors import Cancelled


@dataclass(frozen=True)
class Progress:
    step: Literal["reading", "upscaling", "joining"]
    share: float | None  # of this step, if known
    frames: int = 0
    frames_per_second: float = 0.0


@dataclass(frozen=True)
class Message:
    text: str
    is_warning: bool = False  # about the result, which lists it too


class Listener:
    """Hears from a job, on the thread that runs it. Override what you want to know, and call `cancel` from anywhere."""

    def __init__(self, cancelled: threading.Event | None = None) -> None:
        self._cancelled = cancelled or threading.Event()

    def say(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        pass

    def progress(self, progress: Progress) -> None:
        pass

    def cancel(self) -> None:
        self._cancelled.set()

    def check(self) -> None:
        if self._cancelled.is_set():
            raise Cancelled("stopped: run the same command again to resume after the last finished segment")
