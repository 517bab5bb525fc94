"""Going on with a smaller plan when a GPU runs out of memory, as it can at any time: other programs share it."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

from vsr_deploy.backends.base import DeviceMemoryError
from vsr_deploy.bundle import Manifest
from vsr_deploy.inference.scheduler import Chunking
from vsr_deploy.inference.step import Step

Frame = TypeVar("Frame")
Result = TypeVar("Result")

REPLAYED_FRAMES = 10  # ahead of the first lost one, after which recurrent state shows no trace of the new start
# Each is given up in this order. Tiles cost time, and short chunks cost time and quality.
_GOOD_CHUNK = 12
_GOOD_TILE = 384
_SHORTEST_CHUNK = 4
_SMALLEST_TILE = 64


class ExecutionPlan(NamedTuple):
    chunking: Chunking
    tile: int | None

    def describe(self) -> str:
        tiles = f"tiles of {self.tile} pixels" if self.tile else "whole frames"
        return f"{tiles}, in chunks of {self.chunking.chunk}"


def halved_tile(tile: int | None, manifest: Manifest, longest_side: int) -> int | None:
    """None if the model takes no other size, or the tile would be mostly margin."""
    half = (min(tile or longest_side, longest_side) + 1) // 2
    if manifest.fixed_size or half < _SMALLEST_TILE:
        return None
    return half


def smaller_plan(plan: ExecutionPlan, manifest: Manifest, longest_side: int) -> ExecutionPlan | None:
    """The next one to try, or None if there is none."""
    has_chunks = any(stage.runs_backwards for stage in manifest.stages)
    chunk = plan.chunking.chunk
    half_tile = halved_tile(plan.tile, manifest, longest_side)
    for shortest_chunk, smallest_tile in (_GOOD_CHUNK, _GOOD_TILE), (_SHORTEST_CHUNK, _SMALLEST_TILE):
        if has_chunks and chunk > shortest_chunk:
            return ExecutionPlan(replace(plan.chunking, chunk=max(chunk // 2, shortest_chunk)), plan.tile)
        if half_tile and half_tile >= smallest_tile:
            return ExecutionPlan(plan.chunking, half_tile)
    return None


class Recovering(Generic[Frame, Result]):
    """A `Step` that starts another again a few frames back, each time that memory runs out and `shrink` finds a way.

    The frames that are still owed a result are kept for that, so the input is read once and may be a pipe.
    """

    def __init__(self, inner: Step[Frame, Result], shrink: Callable[[], bool]) -> None:
        self._inner = inner
        self._shrink = shrink
        self._kept: deque[Frame] = deque()
        self._answered = 0  # of the kept frames
        self._to_skip = 0  # results of the replay that were given before

    def push(self, frame: Frame) -> Iterator[Result]:
        self._kept.append(frame)
        yield from self._attempts(self._inner.push(frame), after_replay=tuple)

    def drain(self) -> Iterator[Result]:
        return self._attempts(self._inner.drain(), after_replay=self._inner.drain)

    def flush(self) -> Iterator[Result]:
        yield from self._attempts(self._inner.flush(), after_replay=self._inner.flush)
        self.close()

    def close(self) -> None:
        self._inner.close()
        self._kept.clear()
        self._answered = self._to_skip = 0

    def _attempts(self, results: Iterator[Result], after_replay: Callable[[], Iterable[Result]]) -> Iterator[Result]:
        while True:
            try:
                yield from self._unanswered(results)
                return
            except DeviceMemoryError as error:
                error.__traceback__ = None  # it holds the failed run's tensors
                self._inner.close()
                if not self._shrink():
                    raise
            self._to_skip = self._answered
            results = self._replay(after_replay)

    def _replay(self, afterwards: Callable[[], Iterable[Result]]) -> Iterator[Result]:
        for frame in list(self._kept):
            yield from self._inner.push(frame)
        yield from afterwards()

    def _unanswered(self, results: Iterator[Result]) -> Iterator[Result]:
        for result in results:
            if self._to_skip:
                self._to_skip -= 1
                continue
            if self._answered < REPLAYED_FRAMES:
                self._answered += 1
            else:
                self._kept.popleft()
            yield result
