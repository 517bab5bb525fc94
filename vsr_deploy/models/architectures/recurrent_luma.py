"""The project's own network, `general` and `fast`: a small recurrent net that is given its alignment.

Each step warps the last estimate by the flow and decides, pixel by pixel, how much of it to keep in place of the
bicubic frame, and what to add. `general` does so in both directions, and then blends the two in the same way.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import torch
from msgspec import Struct
from torch import Tensor, nn

from vsr_deploy.bundle import FRAME, OUT, Input, Stage, TensorSpec
from vsr_deploy.graph.fused.operators import CELL, PLANES, feature_count
from vsr_deploy.models.base import MUON_TUNING_RATE, Count, Recipe, StageFunction, State, VideoModel, Width
from vsr_deploy.models.layers import cells, guards
from vsr_deploy.models.layers.blocks import ResidualBlock, conv, damped
from vsr_deploy.models.layers.fast_convolution import convolve
from vsr_deploy.models.layers.fused import fused
from vsr_deploy.models.layers.optical_flow import LucasKanade
from vsr_deploy.models.losses import change_rms, frame_rms

LEAK = 0.1  # the slope of the leaky ReLUs
MARGIN_CELLS = 24  # of context around a tile
FLICKER_WEIGHT = 0.3  # in the loss, of the error in the change between frames
DIRECTION_WEIGHT = 0.15  # in the loss, of each direction's own error
FLOW_FEATURES = 3  # the last of the network's inputs: two of phase and one of uncertainty


class Config(Struct, frozen=True):
    blocks: Count  # at ×4. At ×2 a cell takes in four times the pixels, and gets one block more.
    bidirectional: bool
    channels: Width = 32
    guarded: bool = False  # by `layers/guards.py`. The weight files of release 0.1.0 are not.


class Block(ResidualBlock):
    def forward(self, features: Tensor) -> Tensor:
        return convolve(self.conv2, convolve(self.conv1, features, slope=0), skip=features)


class Decide(nn.Module):
    """From features to a blend of two pictures."""

    def __init__(self, channels: int, gate_bias: float) -> None:
        super().__init__()
        self.conv = damped(conv(channels, 2 * PLANES))
        nn.init.constant_(self.conv.get_parameter("bias")[PLANES:], gate_bias)

    def forward(self, features: Tensor, base: Tensor, other: Tensor) -> Tensor:
        decision = convolve(self.conv, features).permute(0, 2, 3, 1)
        return fused("blend", cells.blend, base, other, decision, training=self.training)[0]


class Step(nn.Module):
    """One frame in one direction. The state is the estimate and 16 hidden channels."""

    def __init__(self, config: Config, scale: int) -> None:
        super().__init__()
        self.scaling = cells.Scaling(scale)
        self.entry = conv(feature_count(CELL // scale), config.channels)
        self.blocks = nn.Sequential(*(Block(config.channels) for _ in range(config.blocks + (scale == 2))))
        self.decide = Decide(config.channels, gate_bias=1)
        self.to_hidden = conv(config.channels, PLANES, 1)

    def forward(self, frame: Tensor, up: Tensor, flow: Tensor, *state: Tensor) -> tuple[Tensor, Tensor]:
        align = partial(cells.align, scaling=self.scaling)
        input_features, warped = fused("align", align, frame, up, flow, *state, training=self.training)
        features = self.blocks(convolve(self.entry, input_features.permute(0, 3, 1, 2), slope=LEAK))
        memory = self.to_hidden(features).permute(0, 2, 3, 1)
        (hidden,) = fused("remember", cells.remember, memory, training=self.training)
        return self.decide(features, up, warped), hidden


class Merge(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.entry = conv(4 * PLANES, channels, 1)
        self.block = Block(channels)
        self.decide = Decide(channels, gate_bias=0)

    def forward(self, up: Tensor, ahead: Tensor, ahead_hidden: Tensor, back: Tensor, back_hidden: Tensor) -> Tensor:
        (input_features,) = fused(
            "pair", cells.pair, up, ahead, ahead_hidden, back, back_hidden, training=self.training
        )
        features = self.block(convolve(self.entry, input_features.permute(0, 3, 1, 2), slope=LEAK))
        return self.decide(features, back, ahead)


class Estimates(NamedTuple):
    """Each is [batch, time, planes, height, width]."""

    up: Tensor
    flow: Tensor  # from the frame before
    result: Tensor  # before any coring
    directions: tuple[Tensor, ...]  # each direction's own, if there are two


class RecurrentLuma(VideoModel):
    presets: ClassVar[dict[str, Struct]] = {
        "general": Config(blocks=4, bidirectional=True, guarded=True),
        "fast": Config(blocks=1, bidirectional=False, guarded=True),
    }
    planes = "y"
    config: Config

    def __init__(self, config: Config, scale: int) -> None:
        super().__init__(config, scale)
        self.stride = CELL // scale
        self.size_multiple = self.stride
        self.margin = MARGIN_CELLS * self.stride
        self.lucas_kanade = LucasKanade()
        self.step = Step(config, scale)
        if config.bidirectional:
            self.merge = Merge(config.channels)

    def enlarge(self, frame: Tensor) -> Tensor:
        shape = *frame.shape[:2], self.scale * frame.shape[2], self.scale * frame.shape[3]
        return fused("enlarge", self.step.scaling.enlarge, frame, training=self.training, shapes=(shape,))[0]

    def flow(self, frame: Tensor, other: Tensor) -> Tensor:
        """One vector a cell."""
        flow_per_cell = self.lucas_kanade if self.stride == 1 else self.lucas_kanade.halved
        flow = flow_per_cell(frame, other)
        if not self.config.guarded:
            return flow
        guard = partial(guards.guard_flow, stride=self.stride)
        with torch.no_grad():
            return fused("guard_flow", guard, frame, other, flow, training=self.training)[0]

    def _cored(self, up: Tensor, estimate: Tensor, flow: Tensor) -> Tensor:
        """Only the output is cored. The state keeps faint detail, which may add up over frames."""
        if not self.config.guarded:
            return estimate
        return fused("core_detail", guards.core_detail, up, estimate, flow, training=False)[0]  # it has no adjoint

    def _propagate(self, frames: Tensor, ups: Tensor, state: State | None) -> tuple[list[State], list[Tensor], State]:
        """Run the step along [time, batch, ...] tensors.

        Returns each frame's state, each frame's flow, and what the next frames need.
        """
        batch = frames.shape[1]
        last_frame, estimate, hidden = state or (frames[0], ups[0], torch.zeros_like(ups[0]))
        every_frame = frames.flatten(0, 1)
        frames_before = torch.cat([last_frame, every_frame[:-batch]])
        flows = list(self.flow(every_frame, frames_before).split(batch))
        states: list[State] = []
        for frame, up, flow in zip(frames, ups, flows, strict=True):
            estimate, hidden = self.step(frame, up, flow, estimate, hidden)
            states.append((estimate, hidden))
        return states, flows, (frames[-1], estimate, hidden)

    def _estimates(self, clip: Tensor, state: State | None) -> tuple[Estimates, State]:
        frames = clip.transpose(0, 1).contiguous()
        ups = self.enlarge(frames.flatten(0, 1)).unflatten(0, frames.shape[:2])
        aheads, flows, state = self._propagate(frames, ups, state)
        forwards = Estimates(ups.transpose(0, 1), torch.stack(flows, 1), _clip_of(aheads), directions=())
        if not self.config.bidirectional:
            return forwards, state
        backs, _, _ = self._propagate(frames.flip(0), ups.flip(0), None)
        backs.reverse()
        merged = [self.merge(up, *ahead, *back) for up, ahead, back in zip(ups, aheads, backs, strict=True)]
        return forwards._replace(result=torch.stack(merged, 1), directions=(forwards.result, _clip_of(backs))), state

    def forward(self, clip: Tensor) -> Tensor:
        estimates, _ = self._estimates(clip, None)
        frames = self._cored(estimates.up.flatten(0, 1), estimates.result.flatten(0, 1), estimates.flow.flatten(0, 1))
        return frames.unflatten(0, clip.shape[:2])

    def loss(self, low: Tensor, high: Tensor, state: State | None, progress: float) -> tuple[Tensor, State]:
        """Before the coring, which would hide from a new network the little that it adds."""
        estimates, state = self._estimates(low, state)
        error = frame_rms(estimates.result, high)
        flicker = change_rms(estimates.result, high)
        direction_errors = sum(frame_rms(direction, high) for direction in estimates.directions)
        return error + FLICKER_WEIGHT * flicker + DIRECTION_WEIGHT * direction_errors, state

    def recipe(self, preset: str) -> Recipe:
        return Recipe(
            steps=4000,
            batch=6,
            frames=6,
            patch=32 * self.stride,
            degradation="mixed",
            optimizer="muon",
            rate=0.01,
            tuning_rate=MUON_TUNING_RATE,
            carried_steps=6,
            clip_gradients=0.1,
            varied=True,
            showings=3 if self.config.bidirectional else 8,  # beside a longer step, new clips cost little
        )

    @torch.no_grad()
    def start_from(self, other: VideoModel) -> bool:
        """Take the layers that the other preset or scale has too. Any others start near their skip paths."""
        if not isinstance(other, RecurrentLuma) or other.config.channels != self.config.channels:
            return False
        tensors = other.state_dict()
        input_groups = [2 * PLANES, 2 * other.stride**2, FLOW_FEATURES]
        of_state, of_frame, of_flow = tensors["step.entry.weight"].split(input_groups, 1)
        if other.stride != self.stride:
            # The weights for a cell's frame pixels, and for their residual, are shared out among this scale's pixels.
            pixels = self.stride**2
            of_frame = of_frame.unflatten(1, (2, -1)).sum(2).repeat_interleave(pixels, 1) / pixels
        tensors["step.entry.weight"] = torch.cat([of_state, of_frame, of_flow], 1)
        self.load_state_dict({key: tensors.get(key, own) for key, own in self.state_dict().items()})
        return True

    def state_shapes(self) -> dict[str, TensorSpec]:
        return {f"{direction}_hidden": TensorSpec(1, self.scale) for direction in ("ahead", "back")}

    def stages(self) -> dict[Stage, StageFunction]:
        stages: dict[Stage, StageFunction] = {Stage("up", (Input(FRAME),), ("up",), full_precision=True): self.enlarge}
        stages[_flow_stage("ahead", offset=-1)] = self.flow
        if self.config.bidirectional:
            stages[_step_stage("ahead", offset=-1, estimate="ahead")] = self.step
            stages[_flow_stage("back", offset=1)] = self.flow
            stages[_step_stage("back", offset=1, estimate="back")] = self.step
            both = tuple(map(Input, ("up", "ahead", "ahead_hidden", "back", "back_hidden")))
            if self.config.guarded:
                stages[Stage("merge", (Input("ahead_flow"), *both), (OUT,))] = self._merge_and_core
            else:
                stages[Stage("merge", both, (OUT,))] = self.merge
        elif self.config.guarded:
            stages[_step_stage("ahead", offset=-1, estimate="ahead", also=(OUT,))] = self._step_and_core
        else:
            stages[_step_stage("ahead", offset=-1, estimate=OUT)] = self.step
        return stages

    def _merge_and_core(self, flow: Tensor, up: Tensor, *directions: Tensor) -> Tensor:
        return self._cored(up, self.merge(up, *directions), flow)

    def _step_and_core(self, frame: Tensor, up: Tensor, flow: Tensor, *state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        estimate, hidden = self.step(frame, up, flow, *state)
        return estimate, hidden, self._cored(up, estimate, flow)


def _clip_of(states: list[State]) -> Tensor:
    return torch.stack([estimate for estimate, _ in states], 1)


def _flow_stage(direction: str, offset: int) -> Stage:
    name = f"{direction}_flow"
    return Stage(name, (Input(FRAME), Input(FRAME, offset)), (name,), full_precision=True)


def _step_stage(direction: str, offset: int, estimate: str, also: tuple[str, ...] = ()) -> Stage:
    """`estimate` names the tensor of that, and `also` any further outputs."""
    hidden = f"{direction}_hidden"
    state = Input(estimate, offset, "tensor", "up"), Input(hidden, offset, "zeros")
    inputs = Input(FRAME), Input("up"), Input(f"{direction}_flow"), *state
    return Stage(direction, inputs, (estimate, hidden, *also))
