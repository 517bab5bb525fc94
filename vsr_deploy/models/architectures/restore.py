"""`restore`: a recurrent network for degraded video, which takes away blur, noise, blocks and halos.

It runs forwards only, on cells of 4×4 output pixels as `general` does. Unlike `general` it doesn't hold its estimate to
the frame, since the frame is what is wrong. It has a branch at half size, because blur and blocks need a wide view. A
second, smaller network then cleans the colour, with the restored luma as its guide.
"""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import torch
from msgspec import Struct, structs
from torch import Tensor, nn
from torch.nn import functional as F

from vsr_deploy.bundle import FRAME, OUT, Input, Stage, TensorSpec
from vsr_deploy.graph.fused.operators import CELL, COLOUR_DECISIONS, COLOUR_FEATURES, PLANES
from vsr_deploy.models.architectures.recurrent_luma import Block
from vsr_deploy.models.base import MUON_TUNING_RATE, Count, Recipe, StageFunction, State, VideoModel, Width
from vsr_deploy.models.layers import cells, colour_lines, luma_chroma
from vsr_deploy.models.layers.blocks import conv, damped
from vsr_deploy.models.layers.fast_convolution import convolve
from vsr_deploy.models.layers.fused import fused
from vsr_deploy.models.layers.optical_flow import LucasKanade, warp
from vsr_deploy.models.pixel_loss import FOR_ANIMATION, FOR_LIVE_ACTION, LossWeights, Planes, pixel_loss

LEAK = 0.1  # the slope of the leaky ReLUs
CELL_CONTEXT = 6  # planes: two of phase, one of uncertainty, two of chroma, and the brightness of the surroundings
DETAIL_GAIN = 8  # of luma over that of its surroundings. Shown plainly, faint noise would be lost beside the mean.
CHROMA_GAIN = 4  # brings chroma, which is mostly within ±0.1, near the size of the other inputs
ERROR_FLOOR = (1 / 255) ** 2  # a squared error below this is rounding, and speaks for neither flow nor stillness
ERROR_WINDOW = {1: 5, 2: 3}  # cells along a side, for each number of frame pixels along a cell's: about 5 pixels
DISTRUST = 3  # the flow is whole where standing still is no better, and gone where that has 1/3 less error
# A still's size in a training clip. Reduced further, most of its detail would be lost for good, and teach only hedging.
STILL_SIZES = {4: (0.5, 1.0), 2: (0.4, 0.95)}


class Config(Struct, frozen=True):
    channels: Width = 32
    coarse_channels: Width = 64
    coarse_blocks: Count = 4
    colour_channels: Width = 32
    colour_blocks: Count = 2


class Motion(nn.Module):
    """The optical flow to the last frame, and what the network is told of this frame and of that flow."""

    def __init__(self, stride: int) -> None:
        super().__init__()
        self.stride = stride
        self.lucas_kanade = LucasKanade()

    @property
    def context_planes(self) -> int:
        """Detail and residual for each of a cell's frame pixels, and the cell's own planes."""
        return 2 * self.stride**2 + CELL_CONTEXT

    def _per_pixel(self, planes: Tensor) -> Tensor:
        return planes if self.stride == 1 else F.interpolate(planes, scale_factor=self.stride, mode="nearest")

    def _local_error(self, difference: Tensor) -> Tensor:
        """The variance of a difference around each cell. Its mean is left out, as that is what a fade changes."""
        window = ERROR_WINDOW[self.stride]
        moments = cells.cell_means(torch.cat([difference, difference * difference], 1), self.stride)
        moments = F.avg_pool2d(moments, window, stride=1, padding=window // 2)
        mean, mean_square = moments[:, :1], moments[:, 1:]
        return mean_square - mean * mean + ERROR_FLOOR

    def forward(self, luma: Tensor, last_luma: Tensor, chroma: Tensor) -> tuple[Tensor, Tensor]:
        flow_per_cell = self.lucas_kanade if self.stride == 1 else self.lucas_kanade.halved
        flow = flow_per_cell(luma, last_luma)
        flow, context = fused("weigh_motion", self._weigh, luma, last_luma, chroma, flow, training=self.training)
        return flow, context

    def _weigh(self, luma: Tensor, last_luma: Tensor, chroma: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
        """cpu/kernels/c/restore.c holds a twin of this."""
        if_still = luma - last_luma
        if_moved = luma - warp(last_luma, self.stride * self._per_pixel(flow))
        # Subtitles, logos and fades drag the flow along though they don't move. There, it falls to zero.
        error_ratio = self._local_error(if_still) / self._local_error(if_moved)
        trust = (1 + DISTRUST * (error_ratio - 1)).clamp(0, 1)
        flow = trust * flow
        residual = cells.as_cells(if_still + self._per_pixel(trust) * (if_moved - if_still), self.stride)
        around = cells.surroundings(cells.cell_means(luma, self.stride))
        context = [
            DETAIL_GAIN * (cells.as_cells(luma, self.stride) - around),
            cells.BACK_PROJECTION_GAIN * residual,
            cells.phase(flow),
            cells.uncertainty(residual),
            CHROMA_GAIN * cells.cell_means(chroma, self.stride),
            2 * around - 1,
        ]
        return flow, torch.cat(context, 1)


class CoarseBranch(nn.Module):
    """Residual blocks at half size, added to the features."""

    def __init__(self, channels: int, coarse_channels: int, blocks: int) -> None:
        super().__init__()
        self.down = nn.Conv2d(channels, coarse_channels, 2, stride=2)
        self.blocks = nn.Sequential(*(Block(coarse_channels) for _ in range(blocks)))
        self.up = nn.ConvTranspose2d(coarse_channels, channels, 2, stride=2)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.up(self.blocks(self.down(features)))


class Step(nn.Module):
    """One frame's luma. The state is the estimate of luma and 16 hidden channels."""

    def __init__(self, config: Config, context_planes: int) -> None:
        super().__init__()
        self.entry = conv(2 * PLANES + context_planes, config.channels)
        self.before = Block(config.channels)
        self.coarse = CoarseBranch(config.channels, config.coarse_channels, config.coarse_blocks)
        self.after = Block(config.channels)
        self.head = conv(config.channels, 2 * config.channels)
        self.decide = damped(conv(2 * config.channels, 2 * PLANES, 1))
        self.to_hidden = conv(config.channels, PLANES, 1)

    def forward(
        self, up: Tensor, flow: Tensor, context: Tensor, estimate: Tensor, hidden: Tensor
    ) -> tuple[Tensor, Tensor]:
        input_features, moved = fused("carry", cells.carry, up, flow, context, estimate, hidden, training=self.training)
        features = convolve(self.entry, input_features.permute(0, 3, 1, 2), slope=LEAK)
        features = self.after(self.coarse(self.before(features)))
        memory = self.to_hidden(features).permute(0, 2, 3, 1)
        (hidden,) = fused("remember", cells.remember, memory, training=self.training)
        head = convolve(self.head, features, slope=LEAK)
        decision = self.decide(head).permute(0, 2, 3, 1)
        (estimate,) = fused("repaint", cells.repaint, up, moved, decision, training=self.training)
        return estimate, hidden


class Colouring(nn.Module):
    """One frame's chroma, as `colour_lines` describes it. The state is each cell's cleaned colour."""

    def __init__(self, config: Config, stride: int) -> None:
        super().__init__()
        self.input_features = partial(colour_lines.input_features, stride=stride)
        channels = COLOUR_FEATURES
        self.entry = conv(channels, channels)
        self.coarse = CoarseBranch(channels, config.colour_channels, config.colour_blocks)
        self.head = conv(channels, channels)
        self.decide = damped(conv(channels, COLOUR_DECISIONS, 1))

    def forward(
        self, estimate: Tensor, luma: Tensor, chroma: Tensor, flow: Tensor, last_colour: Tensor
    ) -> tuple[Tensor, Tensor]:
        # These two kernels have no adjoints, so training runs their plain forms.
        inputs = estimate, luma, chroma, flow, last_colour
        input_features, colour, context = fused("survey_colour", self.input_features, *inputs, training=False)
        features = convolve(self.entry, input_features.permute(0, 3, 1, 2), slope=LEAK)
        features = convolve(self.head, self.coarse(features), slope=LEAK)
        decision = self.decide(features).permute(0, 2, 3, 1)
        colour, lines = fused("fit_colour", colour_lines.fit, colour, context, decision, training=False)
        return colour, lines


class Restore(VideoModel):
    presets: ClassVar[dict[str, Struct]] = {
        "restore": Config(),
        "large": Config(channels=64, coarse_channels=128, coarse_blocks=6),
    }
    degradation: ClassVar[str] = "worn"
    config: Config

    def __init__(self, config: Config, scale: int) -> None:
        super().__init__(config, scale)
        self.stride = CELL // scale
        self.size_multiple = 2 * self.stride
        self.margin = 32 * self.stride
        self.scaling = cells.Scaling(scale)
        self.motion = Motion(self.stride)
        self.step = Step(config, self.motion.context_planes)
        self.colouring = Colouring(config, self.stride)

    @property
    def loss_weights(self) -> LossWeights:
        return FOR_LIVE_ACTION[self.scale]

    def enlarge(self, luma: Tensor) -> Tensor:
        shape = *luma.shape[:2], self.scale * luma.shape[2], self.scale * luma.shape[3]
        return fused("enlarge", self.scaling.enlarge, luma, training=self.training, shapes=(shape,))[0]

    def _paint(self, estimate: Tensor, lines: Tensor) -> Tensor:
        return fused("paint", colour_lines.paint, estimate, lines, training=False)[0]

    def _split(self, frame: Tensor) -> tuple[Tensor, ...]:
        return fused("split_colour", luma_chroma.split, frame, training=False)

    def _propagate(self, clip: Tensor, state: State | None) -> tuple[Planes, State]:
        """Run the step along a clip. Returns its planes as [time × batch, ...], and what the next frames need."""
        batch = len(clip)
        with torch.autocast(clip.device.type, enabled=False):
            luma, chroma = luma_chroma.split(clip.transpose(0, 1).flatten(0, 1))
            ups = self.enlarge(luma)
            last_luma, estimate, hidden, colour = state or self._first_state(luma[:batch], ups[:batch])
            flows, contexts = self.motion(luma, torch.cat([last_luma, luma[:-batch]]), chroma)
        estimates, lines = [], []
        each_frame = zip(*(planes.split(batch) for planes in (luma, chroma, ups, flows, contexts)), strict=True)
        for own_luma, own_chroma, up, flow, context in each_frame:
            estimate, hidden = self.step(up, flow, context, estimate, hidden)
            # Colour follows luma, and has no say in it.
            colour, own_lines = self.colouring(estimate.detach(), own_luma, own_chroma, flow, colour)
            estimates.append(estimate)
            lines.append(own_lines)
        large_luma = torch.cat(estimates)
        planes = Planes(large_luma, colour_lines.chroma_of(large_luma.detach(), torch.cat(lines)))
        return planes, (luma[-batch:], estimate, hidden, colour)

    def _first_state(self, luma: Tensor, up: Tensor) -> State:
        count, _, height, width = up.shape
        return luma, up, torch.zeros_like(up), up.new_zeros(count, 3, height // CELL, width // CELL)

    def forward(self, clip: Tensor) -> Tensor:
        planes, _ = self._propagate(clip, None)
        return _as_clips(luma_chroma.join(*planes), len(clip))

    def estimate_and_truth(self, low: Tensor, high: Tensor, state: State | None) -> tuple[Planes, Planes, State]:
        """Each plane is [batch, time, channels, height, width]."""
        estimate, state = self._propagate(low, state)
        with torch.autocast(high.device.type, enabled=False):
            truth = luma_chroma.split(high.flatten(0, 1))
        return (
            Planes(*(_as_clips(plane, len(low)) for plane in estimate)),
            Planes(*(plane.unflatten(0, high.shape[:2]) for plane in truth)),
            state,
        )

    def loss(self, low: Tensor, high: Tensor, state: State | None, progress: float) -> tuple[Tensor, State]:
        estimate, truth, state = self.estimate_and_truth(low, high, state)
        return pixel_loss(estimate, truth, self.loss_weights), state

    def recipe(self, preset: str) -> Recipe:
        recipe = Recipe(
            steps=4000,
            batch=6,
            frames=3,
            patch=40 * self.stride,
            degradation=self.degradation,
            optimizer="muon",
            rate=0.004,
            tuning_rate=MUON_TUNING_RATE,
            carried_steps=6,
            clip_gradients=0.1,
            varied=True,
            showings=7,
            inverts=False,
            augmentation="flips",
            still_sizes=STILL_SIZES[self.scale],
        )
        if preset == "large":  # a step that keeps a GPU busy
            return replace(recipe, steps=30_000, batch=32, frames=6, patch=64 * self.stride, rate=0.003, showings=16)
        return recipe

    @torch.no_grad()
    def start_from(self, other: VideoModel) -> bool:
        """Take the weights of the other scale, of `restore` or `cartoon`, or of a smaller preset."""
        if not isinstance(other, Restore):
            return False
        sizes = zip(structs.astuple(self.config), structs.astuple(other.config), strict=True)
        if any(own < others for own, others in sizes):
            return False
        tensors = other.state_dict()
        if other.scale != self.scale:
            tensors["step.entry.weight"] = _entry_for_stride(tensors["step.entry.weight"], other.stride, self.stride)
        _grow(self, tensors)
        return True

    def state_shapes(self) -> dict[str, TensorSpec]:
        return {"hidden": TensorSpec(1, self.scale), "colour": TensorSpec(3, 1 / self.stride)}

    def stages(self) -> dict[Stage, StageFunction]:
        luma, chroma = Input("luma"), Input("chroma")
        state = Input("estimate", -1, "tensor", "up"), Input("hidden", -1, "zeros")
        step_inputs = Input("up"), Input("flow"), Input("context"), *state
        colour_inputs = Input("estimate"), luma, chroma, Input("flow"), Input("colour", -1, "zeros")
        return {
            Stage("split", (Input(FRAME),), ("luma", "chroma"), full_precision=True): self._split,
            Stage("up", (luma,), ("up",), full_precision=True): self.enlarge,
            Stage("flow", (luma, Input("luma", -1), chroma), ("flow", "context"), full_precision=True): self.motion,
            Stage("step", step_inputs, ("estimate", "hidden")): self.step,
            Stage("colour", colour_inputs, ("colour", "lines")): self.colouring,
            Stage("paint", (Input("estimate"), Input("lines")), (OUT,), full_precision=True): self._paint,
        }


class Cartoon(Restore):
    """The same network, trained on cel animation."""

    presets: ClassVar[dict[str, Struct]] = {"cartoon": Config()}
    degradation: ClassVar[str] = "cartoon"

    @property
    def loss_weights(self) -> LossWeights:
        return FOR_ANIMATION


def _entry_for_stride(weight: Tensor, old_stride: int, stride: int) -> Tensor:
    """The first layer's inputs for a cell's frame pixels are shared out among those of the other scale."""
    cell, frame, rest = weight.split([2 * PLANES, 2 * old_stride**2, CELL_CONTEXT], 1)
    frame = frame.unflatten(1, (2, -1)).sum(2).repeat_interleave(stride**2, 1) / stride**2
    return torch.cat([cell, frame, rest], 1)


def _grow(model: Restore, smaller: dict[str, Tensor]) -> None:
    """Make `model` give what a smaller one gave. Its other channels and blocks stay random, with no effect yet."""
    for name, tensor in model.state_dict().items():
        if name not in smaller:
            if ".conv2." in name:  # the last layer of a new residual block
                tensor.zero_()
            continue
        old = smaller[name]
        if name.endswith("up.weight"):  # a transposed convolution has its inputs first
            tensor, old = tensor.transpose(0, 1), old.transpose(0, 1)
        tensor[: len(old)] = 0  # the old outputs read none of the new inputs
        tensor[tuple(map(slice, old.shape))] = old


def _as_clips(frames: Tensor, batch: int) -> Tensor:
    """From [time × batch, ...] to [batch, time, ...]."""
    return frames.unflatten(0, (-1, batch)).transpose(0, 1)
