"""What the scheduler does, as part of a graph: earlier frames' tensors are inputs, and each call shifts them along.

Note [Delays]
A call takes one new frame and runs every stage once. A stage that reads later frames has to wait for them, so it works
on the frame that came some calls ago: that number is its delay. Each stage runs as late as its readers allow, because
a frame is smaller than what is made of it, and so cheaper to keep.
"""

from collections import defaultdict
from fractions import Fraction

import numpy as np

from vsr_deploy.bundle import FRAME, OUT, Input, Stage, TensorSpec
from vsr_deploy.exporting.single_graph import contract
from vsr_deploy.graph.writer import FREE, Value, concatenate

_FRAME_NUMBER = "frame number"  # a tensor of this module's own. No manifest's name has a space.
_LAST_COUNTED = 1024  # beyond any window's reach, and still exact in FP16
_LARGEST_DIVISOR = 1024  # of a tensor's scale, as of a manifest's size multiple


def _frames_ahead(read: Input) -> int:
    if read.edge == "mirror":  # at the start of a shot, the future stands in for the past
        return abs(read.offset)
    return max(read.offset, 0)


def delays(stages: tuple[Stage, ...]) -> dict[str, int]:
    """For each tensor that `out` needs, its stage's delay. `stages` are in order. See Note [Delays]."""
    lead = {OUT: 0}  # by how many frames a tensor has to be ahead of `out`
    for stage in reversed(stages):
        leads = [lead[tensor] for tensor in stage.outputs if tensor in lead]
        if not leads:
            continue
        own_lead = max(leads)
        lead |= dict.fromkeys(stage.outputs, own_lead)
        for read in stage.inputs:
            lead[read.tensor] = max(lead.get(read.tensor, 0), own_lead + _frames_ahead(read))
            if read.fallback:
                lead[read.fallback] = max(lead.get(read.fallback, 0), own_lead)
    longest = max(lead.values())
    return {tensor: longest - frames for tensor, frames in (lead | {FRAME: longest}).items()}


def _where(condition: Value, chosen: Value, otherwise: Value) -> Value:
    """Unlike a product with 0, this leaves no trace of a NaN that is not chosen."""
    return otherwise.writer.node("Where", [condition, chosen, otherwise], otherwise.shape, otherwise.dtype)


class History:
    """Each tensor's newest value and those before it, which are the graph's states."""

    def __init__(self, frame: Value, reset: Value, tensors: dict[str, TensorSpec], delays: dict[str, int]) -> None:
        self.states: dict[str, TensorSpec] = {}
        self._writer = frame.writer
        self._frame_size = concatenate([frame.side(2), frame.side(3)], axis=0)
        self._is_reset = reset.reshape(1, 1, 1, 1).apply("Greater", 0.5, dtype=np.bool_)
        self._specs = tensors | {_FRAME_NUMBER: TensorSpec(1, 1)}
        self._delays = dict(delays)
        self._newest: dict[str, Value] = {}
        self._earlier: dict[str, list[Value]] = defaultdict(list)  # the latest first
        self._origins: dict[str, tuple[str, int]] = {}  # the tensor that each state holds, and how many calls old it is

    def add(self, tensor: str, value: Value) -> None:
        self._newest[tensor] = value

    def aged(self, tensor: str, calls: int) -> Value:
        """What the tensor was so many calls ago. Before a reset it was zeros."""
        if calls == 0:
            return self._newest[tensor]
        earlier = self._earlier[tensor]
        while len(earlier) < calls:
            earlier.append(self._new_state(tensor, len(earlier) + 1))
        return earlier[calls - 1]

    def read(self, read: Input, delay: int) -> Value:
        """An input of a stage with this delay, with its `edge` in place of the frames before the shot."""

        def at(offset: int, tensor: str = read.tensor) -> Value:
            return self.aged(tensor, delay - offset - self._delays[tensor])

        value = at(read.offset)
        reach = -read.offset
        if reach <= 0:
            return value
        if read.fallback:
            return _where(self._has_not_passed(delay + reach - 1), at(0, read.fallback), value)
        if read.edge == "zeros":
            if self._delays[read.tensor] == 0:  # the reset has cleared all that came before the shot
                return value
            return _where(self._has_not_passed(delay + reach - 1), self._writer.constant(0), value)
        for number in reversed(range(reach)):  # of the stage's own frame in the shot
            stand_in = 0 if read.edge == "repeat" else reach - number
            value = _where(self._has_not_passed(delay + number), at(stand_in - number), value)
        return value

    def next_states(self) -> list[Value]:
        return [
            self.aged(tensor, calls - 1).named(contract.next_name(state))
            for state, (tensor, calls) in self._origins.items()
        ]

    def _new_state(self, tensor: str, calls: int) -> Value:
        spec = self._specs[tensor]
        name = contract.state_name(len(self.states))
        self.states[name] = spec
        self._origins[name] = tensor, calls
        state = self._writer.input((1, spec.channels, FREE, FREE), name=name)
        # The zeros have the full size, so a first state of one pixel will do. That is what Triton gives.
        return _where(self._is_reset, self._zeros(spec), state)

    def _zeros(self, spec: TensorSpec) -> Value:
        scale = Fraction(spec.scale).limit_denominator(_LARGEST_DIVISOR)
        size = self._frame_size * scale.numerator / scale.denominator
        shape = concatenate([self._writer.integers([1, spec.channels]), size], axis=0)
        return self._writer.node("ConstantOfShape", [shape], (1, spec.channels, FREE, FREE), np.float32)

    def _has_not_passed(self, number: int) -> Value:
        """Whether the newest frame is at most this one of its shot."""
        if number == 0:
            return self._is_reset
        if _FRAME_NUMBER not in self._newest:
            # Every state is a picture, so the count fills one.
            self.add(_FRAME_NUMBER, (self.aged(_FRAME_NUMBER, 1) + 1).apply("Min", _LAST_COUNTED))
        frames_so_far = self._newest[_FRAME_NUMBER][:, :, :1, :1]
        return frames_so_far.apply("Less", number + 1.5, dtype=np.bool_)
