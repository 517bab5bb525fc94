"""3D-ERVSNet's compact preset. Each step also sees motion features of the previous frame, and its state is bounded."""

from typing import ClassVar, NamedTuple

import torch
from msgspec import Struct, structs
from torch import Tensor, nn

from vsr_deploy.bundle import FRAME, Input, Stage
from vsr_deploy.models.architectures.compact.motion_features import MOTION_PLANES, motion_features, phase
from vsr_deploy.models.architectures.ervsnet import Config, EnhancedResidualBlock, Ervsnet
from vsr_deploy.models.base import Recipe, StageFunction, State, compact_recipe
from vsr_deploy.models.layers.blocks import ResidualBlock
from vsr_deploy.models.layers.optical_flow import LucasKanade, warp
from vsr_deploy.models.layers.propagation import AHEAD_STAGE, BACK_STAGE, Propagation
from vsr_deploy.models.layers.temporal_window import as_clips, as_frames
from vsr_deploy.models.layers.upsampling import Bicubic, SubPixel
from vsr_deploy.models.losses import frame_rms

GUIDE_PLANES = 1 + MOTION_PLANES + 2  # the frame, its motion features, and the sine of the motion's x and y
SINE_GAIN = 0.3  # brings the sine near the size of the other inputs


class Start(NamedTuple):
    """The frame that a direction comes from, and its features."""

    frame: Tensor
    features: Tensor


class QuickStartingBlock(EnhancedResidualBlock):
    """With all three layers small, a block learns too slowly for a run of minutes."""

    def _layers_that_start_small(self) -> list[nn.Conv2d]:
        return [self.conv3]


class GuidedPropagation(Propagation):
    def guided_step(self, frame: Tensor, flow: Tensor, last_features: Tensor, last_frame: Tensor) -> Tensor:
        aligned = warp(last_features, flow, padding="zeros")
        signed_frame = 2 * frame - 1
        motion = motion_features(frame, last_frame, flow)
        sine, _ = phase(flow)
        # The tanh bounds the state, so it can't drift over a long shot.
        return self(signed_frame, motion, SINE_GAIN * sine, aligned.tanh())

    def onwards_from(self, start: Start, clip: Tensor, flow: nn.Module) -> Tensor:
        before = torch.cat([start.frame[:, None], clip[:, :-1]], 1)
        flows = as_clips(flow(as_frames(clip), as_frames(before)), clip)
        features = start.features
        all_features = []
        for frame, frame_flow, last_frame in zip(clip.unbind(1), flows.unbind(1), before.unbind(1), strict=True):
            features = self.guided_step(frame, frame_flow, features, last_frame)
            all_features.append(features)
        return torch.stack(all_features, 1)


def _also_reading(stage: Stage, extra: Input) -> Stage:
    return structs.replace(stage, inputs=(*stage.inputs, extra))


class CompactErvsnet(Ervsnet):
    presets: ClassVar[dict[str, Struct]] = {"compact": Config(channels=24, blocks=1, guided=True)}
    planes = "y"
    margin = 24
    back: GuidedPropagation
    ahead: GuidedPropagation

    def _add_propagation(self) -> None:
        config = self.config
        block = QuickStartingBlock if config.enhanced_blocks else ResidualBlock
        self.flow = LucasKanade()
        self.back = GuidedPropagation(GUIDE_PLANES + config.channels, config.channels, config.blocks, block)
        self.ahead = GuidedPropagation(GUIDE_PLANES + config.channels, config.channels, config.blocks, block)

    def _add_upsampling(self) -> None:
        self.upsampler = SubPixel(self.config.channels, 1, self.scale)
        self.enlarge = Bicubic(self.scale)

    def _empty_starts(self, clip: Tensor) -> tuple[Start, Start]:
        nothing = clip.new_zeros(len(clip), self.config.channels, *clip.shape[-2:])
        return Start(clip[:, 0], nothing), Start(clip[:, -1], nothing)

    def _both_directions(self, clip: Tensor, ahead_start: Start, back_start: Start) -> tuple[Tensor, Tensor]:
        ahead = self.ahead.onwards_from(ahead_start, clip, self.flow)
        back = self.back.onwards_from(back_start, clip.flip(1), self.flow).flip(1)
        return ahead, back

    def forward(self, clip: Tensor) -> Tensor:
        ahead, back = self._both_directions(clip, *self._empty_starts(clip))
        return self._pictures(clip, ahead, back)

    def loss(self, low: Tensor, high: Tensor, state: State | None, progress: float) -> tuple[Tensor, State]:
        """Both directions must meet old states. So every other clip plays in reverse, and carries the backward one."""
        plays_forwards = (torch.arange(len(low), device=low.device) % 2 == 0).reshape(-1, 1, 1, 1)
        clip = torch.where(plays_forwards[:, None], low, low.flip(1))
        truth = torch.where(plays_forwards[:, None], high, high.flip(1))
        if state is None:
            ahead_start, back_start = self._empty_starts(clip)
        else:
            last_frame, features = state
            ahead_start = Start(torch.where(plays_forwards, last_frame, clip[:, 0]), features * plays_forwards)
            back_start = Start(torch.where(plays_forwards, clip[:, -1], last_frame), features * ~plays_forwards)
        ahead, back = self._both_directions(clip, ahead_start, back_start)
        loss = frame_rms(self._pictures(clip, ahead, back), truth)
        last_features = torch.where(plays_forwards, ahead[:, -1], back[:, 0])
        return loss, (low[:, -1], last_features)

    def recipe(self, preset: str) -> Recipe:
        return compact_recipe(batch=4, frames=6, carried_steps=6)

    def _propagation_stages(self) -> dict[Stage, StageFunction]:
        return {
            _also_reading(BACK_STAGE, Input(FRAME, 1)): self.back.guided_step,
            _also_reading(AHEAD_STAGE, Input(FRAME, -1)): self.ahead.guided_step,
        }
