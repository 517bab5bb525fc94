"""A stream for cameras, calls and players: one frame in, one frame out, a fixed number of frames later."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Self, TypeVar, cast

from vsr_deploy.errors import UsageError
from vsr_deploy.inference.scheduler import frames_ahead
from vsr_deploy.inference.settings import Cuts
from vsr_deploy.jobs.frames import FrameStream
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.plan.network import temporal_reach
from vsr_deploy.video.analysis.scene_cuts import LOOKAHEAD
from vsr_deploy.video.frames import Frame, TakenFrame, take

AnyFrame = TypeVar("AnyFrame", bound=Frame)


def _cuts(find_cuts: bool, low_latency: bool) -> Cuts:
    if not find_cuts:
        return "marked"
    return "instant" if low_latency else "ahead"


class LiveStream:
    """Results that are ready early, as at a scene cut, wait for their turn. So the latency never varies."""

    def __init__(self, options: Options, find_cuts: bool, low_latency: bool) -> None:
        self._frames = frames = FrameStream(options, _cuts(find_cuts, low_latency), overlaps=not low_latency)
        settings = frames.settings
        for_the_model = frames_ahead(frames.upscaler.manifest.stages, settings.chunking)
        if for_the_model:  # repeats would wait until it has read that many new frames, however long that takes
            if options.reuse:
                raise UsageError("--reuse would stall a model that reads ahead: use restore, cartoon or fast")
            frames.settings = replace(settings, reuse=False)
        for_cuts = LOOKAHEAD if settings.cuts == "ahead" else 0
        self._latency = for_the_model + for_cuts + int(settings.overlaps)
        self._ready: deque[Frame] = deque()
        self._owed = 0  # frames that were pushed, and have not been given back
        self._lock = threading.Lock()
        self._why_closed: str | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def latency(self) -> int:
        """A frame's result comes from the push that is this many after its own."""
        return self._latency

    @property
    def warm_up(self) -> int:
        """After a seek, start this many frames early and drop their results. The state has then settled."""
        frames_before, _ = temporal_reach(self._frames.upscaler.manifest, self._frames.settings.chunking)
        return frames_before

    @property
    def warnings(self) -> list[str]:
        """Where the stream has had to take a slower or poorer way so far."""
        return self._frames.warnings

    def push(self, frame: AnyFrame, *, cut: bool = False) -> list[AnyFrame]:
        """The result of the frame that came `latency` pushes ago, or an empty list until there is one.

        `cut` says that this frame begins a shot. The frame is copied, so its memory may be used again at once.
        """
        taken = take(frame)  # a frame that is refused leaves the stream as it was
        return cast(list[AnyFrame], self.push_taken(taken, cut))

    def push_taken(self, taken: TakenFrame, cut: bool) -> list[Frame]:
        """`push` for the project's own adapters, which have frames of other kinds. It is no part of the API."""
        with self._working():
            self._ready += self._frames.push(taken, cut)
            if self._owed < self._latency:
                self._owed += 1
                return []
            if not self._ready:
                self._ready += self._frames.drain()
            return [self._ready.popleft()]

    def flush(self) -> list[Frame]:
        """The results that are still owed. The next frame begins a shot."""
        with self._working():
            rest = [*self._ready, *self._frames.flush()]
            self._ready.clear()
            self._owed = 0
            return rest

    def close(self) -> None:
        """Free the model. Results that were not flushed are dropped."""
        with self._lock:
            self._close("the stream is closed")

    def _close(self, why: str) -> None:
        self._why_closed = self._why_closed or why
        self._ready.clear()
        self._frames.close()

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self._lock:
            if self._why_closed:
                raise UsageError(f"{self._why_closed}: make a new Stream")
            try:
                yield
            except BaseException:
                self._close("the stream was closed by an earlier error")
                raise
