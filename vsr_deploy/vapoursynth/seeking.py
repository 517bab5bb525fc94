"""Random access to the results of a stream, which itself only goes forwards. It knows nothing of VapourSynth."""

import threading
from collections.abc import Mapping, Sequence
from typing import Generic, Protocol, TypeVar

Frame = TypeVar("Frame")
Result = TypeVar("Result")
Pushed = TypeVar("Pushed", contravariant=True)
Given = TypeVar("Given", covariant=True)

_KEPT_WHEN_READ = 4  # results on each side of the latest, for a temporal filter that asks for its neighbours again
_BACKLOG = 3  # a player lets its other requests run this many times their number ahead of a slow one


class Forwards(Protocol[Pushed, Given]):
    latency: int  # a result comes from the push that is this many after its own frame's
    warm_up: int  # the frames before a result that bear on it

    def push(self, number: int, frame: Pushed) -> Sequence[Given]: ...

    def flush(self) -> Sequence[Given]: ...


class Seeker(Generic[Frame, Result]):
    """It plays on to a frame that is a little way ahead. For any other, it starts again a warm-up before that frame."""

    def __init__(self, stream: Forwards[Frame, Result], length: int, disorder: int) -> None:
        """`disorder` is how far out of order the requests of plain playback may come."""
        self._stream = stream
        self._length = length
        self._reach = stream.warm_up + disorder
        self._lock = threading.Lock()
        self._next_in = 0
        self._next_out = 0
        self._first_warm = 0  # earlier results are those of the warm-up, and are thrown away
        self._results: dict[int, Result] = {}
        self._unread: set[int] = set()
        self._queueing: list[int] = []  # the requests at the lock, which may pass one over again and again

    def frames_for(self, number: int) -> range:
        """The frames that this result needs now. Another thread's request may change that at any time."""
        if number in self._results:
            return range(0)
        start = self._next_in if self._plays_on_to(number) else self._start_of_warm_up(number)
        return range(start, min(number + self._stream.latency + 1, self._length))

    def result(self, number: int, frames: Mapping[int, Frame]) -> Result | None:
        """None if `frames` lacks one that is needed by now."""
        self._queueing.append(number)
        with self._lock:
            self._queueing.remove(number)
            needed = self.frames_for(number)
            if any(index not in frames for index in needed):
                return None
            if number not in self._results:
                self._play(number, needed, frames)
            self._unread.discard(number)
            self._forget_far_from(number)
            return self._results[number]

    def _plays_on_to(self, number: int) -> bool:
        return 0 <= number - max(self._next_out, self._first_warm) <= self._reach

    def _start_of_warm_up(self, number: int) -> int:
        return max(number - self._stream.warm_up, 0)

    def _forget_far_from(self, number: int) -> None:
        for index in list(self._results):
            window = _KEPT_WHEN_READ
            if index in self._unread:
                window = _BACKLOG * self._reach + self._stream.latency
            if abs(index - number) > window and index not in self._queueing:
                del self._results[index]
                self._unread.discard(index)

    def _play(self, number: int, needed: range, frames: Mapping[int, Frame]) -> None:
        if not self._plays_on_to(number):
            self._stream.flush()
            self._next_in = self._next_out = needed.start
            self._first_warm = number if needed.start > 0 else 0
        for index in needed:
            self._keep(self._stream.push(index, frames[index]))
            self._next_in = index + 1
        if self._next_in == self._length:
            self._keep(self._stream.flush())

    def _keep(self, results: Sequence[Result]) -> None:
        for result in results:
            if self._next_out >= self._first_warm:
                self._results[self._next_out] = result
                self._unread.add(self._next_out)
            self._next_out += 1
