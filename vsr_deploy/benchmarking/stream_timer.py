"""Times a network on one endless shot, so that every round holds the same work."""

import math
import statistics
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from itertools import cycle
from time import perf_counter
from typing import Any, TypeVar, cast

import numpy as np

from vsr_deploy.backends.base import Session
from vsr_deploy.bundle import Stage
from vsr_deploy.engine_record import Program
from vsr_deploy.inference.settings import Settings
from vsr_deploy.inference.stream import Stream
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.video.frames import picture_of_planes

Item = TypeVar("Item")


@dataclass(frozen=True)
class Spread:
    median: float
    lowest: float
    highest: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Spread":
        return cls(statistics.median(values), min(values), max(values))


@dataclass(frozen=True)
class Effort:
    """In frames. Each count is rounded up to whole chunks for a model that runs backwards."""

    frames: int = 24  # in a round
    rounds: int = 3
    warm_up: int = 12


@dataclass(frozen=True)
class Timing:
    """Seconds and runs are for each frame, after the warm-up."""

    frames: int  # in a round
    fps: Spread
    latency_ms: Spread  # from a frame's going in to its result's coming out
    seconds: float
    stage_seconds: dict[str, float]
    stage_runs: dict[str, float]  # tiles and a backward stage's lookahead make it more than 1
    window: tuple[int, int]  # the height and width that a stage runs on
    opening_seconds: float  # loading and compiling the stages, once
    stages_overlapped: bool  # on a CPU, so that their own times aren't true

    @property
    def seconds_between_stages(self) -> float:
        return max(self.seconds - sum(self.stage_seconds.values()), 0)


def to_and_fro(items: Sequence[Item]) -> Iterator[Item]:
    """A clip for ever, with no cut."""
    return cycle([*items, *items[-2:0:-1]])


class _Stopwatch:
    def __init__(self, synchronizes: bool) -> None:
        self.synchronizes = synchronizes
        self.seconds: dict[str, float] = {}
        self.runs: Counter[str] = Counter()
        self.window = 0, 0
        self.opening_seconds = 0.0
        self.stages_overlapped = False

    def reset(self) -> None:
        self.seconds.clear()
        self.runs.clear()

    def _watch(self, session: Session) -> None:
        untimed = session.run
        if self.synchronizes:
            session.runs_side_by_side = False
        self.stages_overlapped = session.runs_side_by_side

        def wait() -> None:
            if self.synchronizes:
                session.synchronize()

        def run(stage: Stage, inputs: Sequence[Any]) -> Sequence[Any]:
            wait()
            began = perf_counter()
            outputs = untimed(stage, inputs)
            wait()
            self.seconds[stage.name] = self.seconds.get(stage.name, 0) + perf_counter() - began
            self.runs[stage.name] += 1
            return outputs

        session.run = run  # type: ignore[method-assign]

    @contextmanager
    def watching(self, upscaler: Upscaler) -> Iterator[None]:
        """Time every stage of the sessions that the upscaler opens. All else in them is as in a job."""
        untimed = upscaler.backend.open

        def open_session(program: Program, height: int, width: int) -> Session:
            began = perf_counter()
            session = untimed(program, height, width)
            self.opening_seconds = perf_counter() - began
            self.window = height, width
            self._watch(session)
            return session

        upscaler.close()
        upscaler.backend.open = open_session  # type: ignore[method-assign]
        try:
            yield
        finally:
            upscaler.backend.open = untimed  # type: ignore[method-assign]
            upscaler.close()


def _microseconds() -> int:
    return round(1e6 * perf_counter())


def time_stream(
    upscaler: Upscaler,
    clip: Sequence[np.ndarray],
    effort: Effort,
    synchronizes: bool = False,
    keep: Callable[[np.ndarray], None] = lambda result: None,
    settings: Settings | None = None,
) -> Timing:
    """`keep` gets each result of the warm-up.

    Where stages are queued, as on a GPU, their times are true only if it `synchronizes`, and the frame rate only
    if it doesn't.
    """
    settings = replace(settings or upscaler.settings, reuse=False)  # a clip of one frame must time the model
    has_chunks = any(stage.runs_backwards for stage in upscaler.manifest.stages)
    period = settings.chunking.chunk if has_chunks else 1
    warm_up = period * math.ceil(effort.warm_up / period)
    frames = period * math.ceil(effort.frames / period)
    stopwatch = _Stopwatch(synchronizes)
    latencies = []
    durations = []
    with stopwatch.watching(upscaler), closing(Stream(upscaler, settings)) as stream:
        results = stream.run(replace(picture_of_planes(frame), time=_microseconds()) for frame in to_and_fro(clip))
        for _ in range(warm_up):
            keep(cast(np.ndarray, next(results).result))
        stopwatch.reset()
        stale = len(stream.waiting)  # these frames have waited for `keep` too
        for _ in range(effort.rounds):
            began = perf_counter()
            for _ in range(frames):
                entered = next(results).picture.time
                latencies.append((_microseconds() - entered) / 1000)
            durations.append(perf_counter() - began)
    total = frames * effort.rounds
    names = [stage.name for stage in upscaler.manifest.stages]
    return Timing(
        frames=frames,
        fps=Spread.of([frames / duration for duration in durations]),
        latency_ms=Spread.of(latencies[stale:] or latencies),
        seconds=sum(durations) / total,
        stage_seconds={name: stopwatch.seconds.get(name, 0) / total for name in names},
        stage_runs={name: stopwatch.runs[name] / total for name in names},
        window=stopwatch.window,
        opening_seconds=stopwatch.opening_seconds,
        stages_overlapped=stopwatch.stages_overlapped,
    )
