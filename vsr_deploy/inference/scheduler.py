"""Streams any graph of stages over a shot. It knows tensors, offsets and stages, and nothing else.

Each stage works through the frames in order, and only as far as the next output needs. A stage that reads its own
future works through them a chunk at a time: backwards, from a few frames past the chunk's end.
"""

import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

from vsr_deploy.bundle import FRAME, OUT, Input, Stage, check_wiring

Handle = TypeVar("Handle")
FIRST_CHUNK = 8  # frames. A short first chunk brings the first frame sooner, and costs under 0.01 dB on Vid4.


class Runner(Protocol[Handle]):
    def run(self, stage: Stage, inputs: Sequence[Handle]) -> Sequence[Handle]:
        """A new handle for each of the stage's outputs. The inputs are left as they are."""

    def zeros(self, tensor: str) -> Handle:
        """A new handle to zeros in the shape of `tensor`."""

    def release(self, handle: Handle) -> None: ...


@dataclass(frozen=True)
class Chunking:
    """How a backward stage is cut. The lookahead is the only work that is done twice."""

    chunk: int = 24
    lookahead: int = 4
    first: int | None = None  # a limit for a shot's first chunk

    def __post_init__(self) -> None:
        if self.length(0) < 1 or self.lookahead < 0:
            raise ValueError("a chunk has at least one frame, and a lookahead is not negative")

    def length(self, start: int) -> int:
        """The frames in the chunk that begins at frame `start`."""
        if start == 0 and self.first is not None:
            return min(self.first, self.chunk)
        return self.chunk


def stream(
    stages: tuple[Stage, ...], runner: Runner[Handle], frames: Iterable[Handle], chunking: Chunking
) -> Generator[Handle, None, None]:
    """A `Schedule` over a whole shot. Every handle is released by the time the generator ends or is closed."""
    schedule = Schedule(stages, runner, chunking)
    try:
        for frame in frames:
            schedule.push(frame)
            yield from schedule.outputs()
        schedule.end()
        yield from schedule.outputs()
    finally:
        schedule.release_all()


class _IdleRunner:
    def run(self, stage: Stage, inputs: Sequence[None]) -> list[None]:
        return [None] * len(stage.outputs)

    def zeros(self, tensor: str) -> None:
        return None

    def release(self, handle: None) -> None:
        pass


def frames_ahead(stages: tuple[Stage, ...], chunking: Chunking) -> int:
    """The most frames that are pushed after a frame until its `out` is made. It is found by running the schedule."""
    longest_waits = (max(abs(read.offset) + read.step for read in stage.inputs) for stage in stages if stage.inputs)
    chunks = sum(stage.runs_backwards for stage in stages) * (chunking.chunk + chunking.lookahead)
    schedule = Schedule(stages, _IdleRunner(), chunking)
    most = 0
    for _ in range(3 * (sum(longest_waits) + chunks)):
        schedule.push(None)
        deque(schedule.outputs(), maxlen=0)
        most = max(most, schedule.frames_read - schedule.delivered)
    return most


def mirrored(index: int, length: int) -> int:
    """Reflect an index into a shot, as often as it takes, without repeating the edge frame."""
    period = max(2 * (length - 1), 1)
    return min(index % period, -index % period)


class _Place(NamedTuple):
    """One tensor of one frame."""

    tensor: str
    frame: int


def _tensors_read(stage: Stage) -> set[str]:
    fallbacks = {read.fallback for read in stage.inputs if read.fallback}
    return {read.tensor for read in stage.inputs} | fallbacks


def _readers(stages: tuple[Stage, ...], tensors: Iterable[str]) -> dict[str, list[tuple[Stage, Input]]]:
    """The reads that keep each tensor alive. A backward stage holds its own state apart, so that read is left out."""
    readers: dict[str, list[tuple[Stage, Input]]] = {tensor: [] for tensor in tensors}
    for stage in stages:
        for read in stage.inputs:
            is_backward_state = stage.runs_backwards and read.tensor in stage.outputs
            if not is_backward_state:
                readers[read.tensor].append((stage, read))
            if read.fallback:
                readers[read.fallback].append((stage, Input(read.fallback)))
    return readers


class _FrameNeededError(Exception):
    """The work can't go on until another frame is pushed. It is raised between stages, so nothing is lost."""


class Schedule(Generic[Handle]):
    """One shot's live tensors, and how far each stage has come. The shot's length is unknown until it ends."""

    def __init__(self, stages: tuple[Stage, ...], runner: Runner[Handle], chunking: Chunking) -> None:
        self.stages = stages = check_wiring(stages)
        self.runner = runner
        self.chunking = chunking
        self.makers = {tensor: stage for stage in stages for tensor in stage.outputs}
        self.live: dict[str, dict[int, Handle]] = {tensor: {} for tensor in (FRAME, *self.makers)}  # then by frame
        self.scratch: dict[_Place, Handle] = {}  # a backward pass's state, and what it won't keep
        self.readers = _readers(stages, self.live)
        self.done = {stage.name: 0 for stage in stages}  # how many frames each stage has behind it
        self.frames_read = 0
        self.has_ended = False
        self.delivered = 0

    def push(self, frame: Handle) -> None:
        """Take over the handle of the next frame."""
        self.live[FRAME][self.frames_read] = frame
        self.frames_read += 1

    def end(self) -> None:
        """The last frame has been pushed."""
        self.has_ended = True

    def outputs(self) -> Iterator[Handle]:
        """Make each `out` that the frames so far allow. It stays valid until the next is asked for."""
        with suppress(_FrameNeededError):
            self._catch_up()
            while self._has_frame(self.delivered):
                self._make(_Place(OUT, self.delivered))
                yield self.live[OUT][self.delivered]
                self.delivered += 1
                self._catch_up()

    def release_all(self) -> None:
        for handle in self.scratch.values():
            self.runner.release(handle)
        for handles in self.live.values():
            for handle in handles.values():
                self.runner.release(handle)

    def _has_frame(self, index: int) -> bool:
        if index >= self.frames_read and not self.has_ended:
            raise _FrameNeededError
        return 0 <= index < self.frames_read

    def _catch_up(self) -> None:
        """A stage that nothing has asked for lately would otherwise hold on to its inputs."""
        for stage in self.stages:
            self._advance(stage, self.delivered - 1)
        self._release_unneeded(self.live)

    def _make(self, place: _Place) -> None:
        if place.tensor != FRAME:
            self._advance(self.makers[place.tensor], place.frame)

    def _advance(self, stage: Stage, index: int) -> None:
        """Run the stage until it has done that frame."""
        while self.done[stage.name] <= index:
            if stage.runs_backwards:
                self._run_chunk(stage)
            else:
                self._run_frame(stage)
            self._release_unneeded({*_tensors_read(stage), *stage.outputs})

    def _locate(self, read: Input, index: int, horizon: int | None) -> _Place | None:
        """What an input stands for at a frame, or None for zeros. Its frames end at `horizon`, if that is given."""
        wanted = index + read.offset
        wanted += -wanted % read.step
        if (horizon is None or wanted < horizon) and self._has_frame(wanted):
            return _Place(read.tensor, wanted)
        if read.edge == "repeat":
            return _Place(read.tensor, min(max(wanted, 0), self.frames_read - 1))
        if read.edge == "mirror":
            self._has_frame(-wanted)  # a short shot reflects again at its far end
            return _Place(read.tensor, mirrored(wanted, self.frames_read))
        if read.fallback:
            return _Place(read.fallback, index)
        return None

    def _prepare(self, stage: Stage, index: int, state_horizon: int | None = None) -> list[_Place | None]:
        """Make everything that the stage reads at this frame, and say where it is."""
        places = []
        for read in stage.inputs:
            horizon = state_horizon if read.tensor in stage.outputs else None
            places.append(self._locate(read, index, horizon))
        for place in places:
            if place and place.tensor not in stage.outputs:
                self._make(place)
        return places

    def _run(self, stage: Stage, places: list[_Place | None]) -> dict[str, Handle]:
        inputs: list[Handle] = []
        zeros: list[Handle] = []
        try:
            for read, place in zip(stage.inputs, places, strict=True):
                if place is None:
                    zeros.append(self.runner.zeros(read.tensor))
                    inputs.append(zeros[-1])
                elif place in self.scratch:
                    inputs.append(self.scratch[place])
                else:
                    inputs.append(self.live[place.tensor][place.frame])
            return dict(zip(stage.outputs, self.runner.run(stage, inputs), strict=True))
        finally:
            for handle in zeros:
                self.runner.release(handle)

    def _run_frame(self, stage: Stage) -> None:
        index = self.done[stage.name]
        outputs = self._run(stage, self._prepare(stage, index))
        for tensor, handle in outputs.items():
            self.live[tensor][index] = handle
        self.done[stage.name] += 1

    def _run_chunk(self, stage: Stage) -> None:
        start = self.done[stage.name]
        end = start + self.chunking.length(start)
        horizon = end + self.chunking.lookahead
        self._has_frame(horizon - 1)
        horizon = min(horizon, self.frames_read)
        end = min(end, horizon)

        places = {index: self._prepare(stage, index, horizon) for index in range(start, horizon)}
        reach = dict.fromkeys(stage.outputs, 0)  # how many frames ahead the stage reads each of its outputs
        for read in stage.state_inputs:
            reach[read.tensor] = max(reach[read.tensor], read.offset)

        for index in reversed(range(start, horizon)):
            for tensor, handle in self._run(stage, places[index]).items():
                self.scratch[_Place(tensor, index)] = handle
            for tensor in stage.outputs:
                last_read_now = _Place(tensor, index + reach[tensor])
                if last_read_now.frame < horizon:
                    self._settle(last_read_now, end)
        for place in list(self.scratch):
            self._settle(place, end)
        self.done[stage.name] = end

    def _settle(self, place: _Place, chunk_end: int) -> None:
        """The backward pass is done with this tensor. It is kept if it lies in the chunk and will be read."""
        handle = self.scratch.pop(place)
        if self._first_needed(place.tensor) <= place.frame < chunk_end:
            self.live[place.tensor][place.frame] = handle
        else:
            self.runner.release(handle)

    def _first_needed(self, tensor: str) -> float:
        """The earliest frame of a tensor that may still be read, wherever the shot turns out to end."""
        first = self.delivered if tensor == OUT else math.inf
        last = self.frames_read - 1
        for stage, read in self.readers[tensor]:
            index = self.done[stage.name]
            if self.has_ended and index > last:
                continue
            first = min(first, index + read.offset)
            if read.offset > 0 and read.edge == "repeat":
                first = min(first, last)
            if read.offset > 0 and read.edge == "mirror":
                first = min(first, last - read.offset)
        return first

    def _release_unneeded(self, tensors: Iterable[str]) -> None:
        for tensor in tensors:
            handles = self.live[tensor]
            first = self._first_needed(tensor)
            for index in [index for index in handles if index < first]:
                self.runner.release(handles.pop(index))
