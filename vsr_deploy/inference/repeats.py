"""A frame that repeats the one before gets the same result again, and never reaches the model.

Animation is mostly drawn on twos or threes, and a raised frame rate repeats frames too.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import numpy as np

from vsr_deploy.inference.step import Step

# A lossy codec leaves a repeat slightly unlike its original. These RMS differences, as shares of the range from black
# to white, hold nine in ten of x264's repeats at CRF 23. A fade of one level a frame exceeds the first.
MOST_FRAME_NOISE = 0.9 / 255
MOST_BLOCK_NOISE = 7 / 255
BLOCK = 8  # pixels a side
# Slow motion differs as little, but evenly. So a frame only looks repeated after a change that was far larger, and is
# only taken for a repeat where that has happened twice of late.
LEAST_DROP = 3  # times
CADENCE_FRAMES = 12
# A model that looks ahead makes repeats wait for the next new frame. After this many, it is told that the shot is over.
MOST_WAITING = 24

Frame = TypeVar("Frame")
Result = TypeVar("Result")


def _worst_block(squares: np.ndarray) -> float:
    """The largest RMS of any block, from a plane of squared differences."""
    height, width = squares.shape
    sums = np.add.reduceat(squares, range(0, height, BLOCK), axis=0)
    sums = np.add.reduceat(sums, range(0, width, BLOCK), axis=1)
    return float(np.sqrt(sums.max())) / BLOCK


class RepeatDetector:
    """Each frame is compared with the last new one, so that small changes can't add up unseen."""

    def __init__(self) -> None:
        self._original: np.ndarray | None = None
        self._last_change = 0.0  # the RMS difference that brought the original
        self._drops: deque[bool] = deque(maxlen=CADENCE_FRAMES)  # which recent frames looked repeated
        self._follows_change = False

    def is_repeat(self, frame: np.ndarray) -> bool:
        if self._original is None or self._original.shape != frame.shape:
            self._remember(frame, 0)
            return False
        squares = np.square(frame - self._original).mean(axis=0)
        change = float(np.sqrt(squares.mean()))
        is_far_smaller = change <= min(MOST_FRAME_NOISE, self._last_change / LEAST_DROP)
        looks_repeated = is_far_smaller and _worst_block(squares) <= MOST_BLOCK_NOISE
        # Only the first frame after a change counts, so that one long pause is no cadence.
        self._drops.append(looks_repeated and self._follows_change)
        self._follows_change = False
        if change == 0 or (looks_repeated and sum(self._drops) >= 2):
            return True
        self._remember(frame, change)
        return False

    def _remember(self, frame: np.ndarray, change: float) -> None:
        self._original = frame.copy()  # the caller may use its array again
        self._last_change = change
        self._follows_change = True


class SkippingRepeats(Generic[Frame, Result]):
    """A `Step` that gives a result for each frame, of which the inner one sees only the new ones.

    The first frame goes through it `warm_up` times more, and those results are dropped.
    """

    def __init__(self, inner: Step[Frame, Result], is_repeat: Callable[[Frame], bool], warm_up: int = 0) -> None:
        self._warm_up = warm_up
        self._inner = inner
        self._is_repeat = is_repeat
        self._showings: deque[int] = deque()  # of each frame in the inner step, oldest first
        self._latest: Result  # the last that was given

    def push(self, frame: Frame) -> Iterator[Result]:
        if not self._is_repeat(frame):
            for showings in [0] * self._warm_up + [1]:
                self._showings.append(showings)
                yield from self._with_repeats(self._inner.push(frame))
            self._warm_up = 0
        elif not self._showings:
            yield self._latest
        else:
            self._showings[-1] += 1
            if self._showings[-1] > MOST_WAITING:
                yield from self.drain()
                if self._showings:
                    yield from self.flush()

    def drain(self) -> Iterator[Result]:
        return self._with_repeats(self._inner.drain())

    def flush(self) -> Iterator[Result]:
        return self._with_repeats(self._inner.flush())

    def close(self) -> None:
        self._inner.close()
        self._showings.clear()

    def _with_repeats(self, results: Iterator[Result]) -> Iterator[Result]:
        for result in results:
            self._latest = result
            for _ in range(self._showings.popleft()):
                yield result
