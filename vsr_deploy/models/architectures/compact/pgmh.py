"""PGMH-AF's compact preset. A head's offsets correct the flow plus its position, and it fuses differences."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from msgspec import Struct
from torch import Tensor, nn
from torch.nn import functional as F

from vsr_deploy.bundle import FRAME, OUT, Input, Stage, window
from vsr_deploy.models.architectures.compact.motion_features import phase
from vsr_deploy.models.architectures.pgmh import Config, Head, Pgmh, TemporalFusion
from vsr_deploy.models.base import Recipe, StageFunction, compact_recipe
from vsr_deploy.models.layers.blocks import channels_last
from vsr_deploy.models.layers.fused import fused as in_kernel
from vsr_deploy.models.layers.optical_flow import warp
from vsr_deploy.models.layers.temporal_window import (
    BASE_STAGE,
    EVERY_FRAME,
    WindowFlow,
    as_clips,
    as_frames,
    neighbours,
    split_flows,
)
from vsr_deploy.models.layers.upsampling import Bicubic
from vsr_deploy.models.losses import frame_rms

# cpu/kernels/c/heads.c has these two gains, and the positions of this grid.
CORRECTION_GAIN = 0.25  # from the offset network's output to pixels
CHANGE_GAIN = 4  # brings a neighbour's difference near the size of the features
KERNEL_HEAD_GRID = 2
PHASE_PLANES = 4  # the sine and the cosine of x and y


def _input_slice(layer: nn.Conv2d, start: int, channels: int) -> Tensor:
    """A layer's weights for one part of the concatenation that it reads. Export folds a slice, but not a split."""
    return layer.weight[:, start : start + channels]


class GuidedFusion(TemporalFusion):
    """What a neighbour adds is its difference, and its worth depends on how near the head it has a true sample.

    A start is the flow to a frame, plus the head's position.
    """

    def __init__(self, config: Config) -> None:
        super().__init__(config, PHASE_PLANES)

    def all_frames(self, aligned: Tensor, mask: Tensor, starts: Tensor) -> Tensor:
        reference, supports = self.reference_and_supports(self.add_position(aligned, mask))
        references = torch.cat([reference] * 2 * self.radius)
        changes = CHANGE_GAIN * (supports - references)
        _, support_starts = self.reference_and_supports(starts)
        gates = self.attention(channels_last(changes, references, *phase(support_starts)))
        return self.fuse(reference, changes * gates)

    def frame_by_frame(self, aligned: Sequence[Tensor], mask: Tensor, starts: Sequence[Tensor]) -> Tensor:
        """The same for streaming, with each shared term made once. See Note [Convolutions by term]."""
        channels = self.fusion.out_channels
        first_layer = self.attention[0]
        assert isinstance(first_layer, nn.Conv2d)
        change_weight = _input_slice(first_layer, 0, channels)
        reference_weight = _input_slice(first_layer, channels, channels)
        phase_weight = _input_slice(first_layer, 2 * channels, PHASE_PLANES)

        centre = self.from_features(aligned[self.radius])
        reference = centre + self.from_mask(mask)
        reference_term = F.conv2d(reference, reference_weight, first_layer.bias, padding=first_layer.padding)
        fusion_weights = [_input_slice(self.fusion, index * channels, channels) for index in range(len(aligned))]
        fused = F.conv2d(reference, fusion_weights[self.radius], self.fusion.bias)
        for index, (support, start) in enumerate(zip(aligned, starts, strict=True)):
            if index == self.radius:
                continue
            change = CHANGE_GAIN * (self.from_features(support) - centre)
            hidden = reference_term + F.conv2d(torch.cat(phase(start), 1), phase_weight, padding=first_layer.padding)
            hidden = hidden + F.conv2d(change, change_weight, padding=first_layer.padding)
            gate = self.attention[1:](hidden)
            fused = fused + F.conv2d(change * gate, fusion_weights[index])
        return fused


class CompactPgmh(Pgmh):
    presets: ClassVar[dict[str, Struct]] = {
        "compact": Config(
            radius=2,
            channels=8,
            hfer_blocks=1,
            low_band_passes=1,
            reduction=4,
            head_grid=2,
            head_channels=8,
            head_kernel=1,
            offset_groups=1,
            trunk_channels=24,
            trunk_blocks=2,
            multi_head_weight=0.01,
            guided=True,
        ),
    }
    planes = "y"
    temporal_fusion: GuidedFusion

    def __init__(self, config: Config, scale: int) -> None:
        super().__init__(config, scale)
        self.flow = WindowFlow(config.radius)

    def _make_temporal_fusion(self) -> GuidedFusion:
        return GuidedFusion(self.config)

    def _make_enlargement(self) -> nn.Module:
        return Bicubic(self.scale)

    def each_flow(self, flows: Tensor) -> list[Tensor]:
        """One for each frame of the window. The centre's is zero."""
        each = split_flows(flows, 2 * self.config.radius)
        each.insert(self.config.radius, torch.zeros_like(each[0]))
        return each

    def _align(self, supports: Tensor, frame_terms: Tensor, mask: Tensor, starts: Tensor) -> Tensor:
        corrections = CORRECTION_GAIN * self.alignment.predict_offsets(frame_terms, mask)
        y_then_x = [starts[:, 1:], starts[:, :1]]
        offsets = corrections + torch.cat(y_then_x * self.alignment.taps, 1)
        return self.alignment.sample(supports, offsets)

    def _clip_heads(self, clip: Tensor, targets: slice) -> list[Head]:
        clip_features = as_clips(self.extract(as_frames(clip)), clip)
        features = neighbours(clip_features, self.config.radius, "repeat", targets)
        supports = torch.cat(features)
        flows = torch.cat(self.each_flow(as_frames(self.flow(clip)[:, targets])))
        frame_terms = self._frame_terms(features, self.alignment.from_support(warp(supports, flows)))
        heads = []
        for mask in self.position_masks(supports):
            starts = flows + mask
            aligned = self._align(supports, frame_terms, mask, starts)
            heads.append(Head(aligned, self.temporal_fusion.all_frames(aligned, mask, starts)))
        return heads

    # Training

    def _loss_targets(self, clip: Tensor) -> slice:
        return EVERY_FRAME

    def _distance(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return frame_rms(estimate, truth)

    def config_for_degradation(self, degradation: str) -> dict[str, Any]:
        return {}

    def recipe(self, preset: str) -> Recipe:
        """A step is dear, and learns more from many small clips than from a few large ones."""
        return compact_recipe(batch=5, frames=5, patch=24)

    # Streaming

    def _streamed_heads(self, *features_and_flows: Tensor) -> Tensor:
        """Frames take turns as well as heads: so thin a network spends its time on memory, not on arithmetic.

        Features are channels last. `cpu/kernels/c/heads.c` does the same, with the weights in the order of their use.
        """
        radius = self.config.radius
        features = [each.permute(0, 3, 1, 2) for each in features_and_flows[:-1]]
        stacked_flows = features_and_flows[-1]
        flows = self.each_flow(stacked_flows)
        reference_term = self.alignment.from_reference(features[radius])
        frame_terms = []
        for index, (support, flow) in enumerate(zip(features, flows, strict=True)):
            warped = support if index == radius else warp(support, flow)
            frame_terms.append(reference_term + self.alignment.from_support(warped))
        fused = []
        for mask in self.position_masks(stacked_flows):
            starts = [flow + mask for flow in flows]
            aligned = [
                self._align(support, terms, mask, start)
                for support, terms, start in zip(features, frame_terms, starts, strict=True)
            ]
            fused.append(self.temporal_fusion.frame_by_frame(aligned, mask, starts))
        return channels_last(*fused).permute(0, 2, 3, 1)

    def _fuse(self, base: Tensor, *features_and_flows: Tensor) -> Tensor:
        *features, flows = features_and_flows
        inputs = *(each.permute(0, 2, 3, 1) for each in features), flows
        # The kernel can't see the heads' positions in the graph. It checks all else itself.
        kernel_fits = self.config.head_grid == KERNEL_HEAD_GRID and self.config.position_masks
        if torch.onnx.is_in_onnx_export() and kernel_fits:
            (heads,) = in_kernel("guided_heads", self._streamed_heads, *inputs, training=False)
        else:
            heads = self._streamed_heads(*inputs)
        return self.reconstruct(base, heads.permute(0, 3, 1, 2))

    def stages(self) -> dict[Stage, StageFunction]:
        features = window("features", self.config.radius, "repeat")
        extract = Stage("features", (Input(FRAME),), ("features",), pools_whole_frame=True)
        fuse = Stage("fuse", (Input("base"), *features, Input("flows")), (OUT,), pools_whole_frame=True)
        return {BASE_STAGE: self.enlarge, **self.flow.stages(), extract: self.extract, fuse: self._fuse}
