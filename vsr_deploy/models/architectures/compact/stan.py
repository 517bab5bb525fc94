"""STAN's compact preset. The flow warps the state before the filters see it, and a tanh bounds it."""

from typing import ClassVar

from msgspec import Struct
from torch import Tensor, nn

from vsr_deploy.bundle import FRAME, Input, Stage, window
from vsr_deploy.models.architectures.compact.motion_features import window_feature_planes, window_features
from vsr_deploy.models.architectures.stan import ALIGN_INPUTS, EXTRACTED, RECONSTRUCT_STAGE, TAPS, Config, Stan
from vsr_deploy.models.base import Recipe, StageFunction, State, compact_recipe
from vsr_deploy.models.layers.blocks import channels_last, damped
from vsr_deploy.models.layers.optical_flow import warp
from vsr_deploy.models.layers.temporal_window import BASE_STAGE, WindowFlow, as_clips, as_frames, neighbours
from vsr_deploy.models.layers.upsampling import Bicubic, SubPixel
from vsr_deploy.models.losses import frame_rms


def _start_as_identity(filter_layer: nn.Conv2d) -> None:
    bias = damped(filter_layer).bias
    assert bias is not None
    middle_taps = slice(TAPS // 2, None, TAPS)
    bias.data[middle_taps] = 1


class CompactStan(Stan):
    presets: ClassVar[dict[str, Struct]] = {
        "compact": Config(
            channels=16,
            radius=2,
            head_blocks=1,
            filter_channels=8,
            filter_blocks=1,
            groups=2,
            blocks=1,
            reduction=4,
            guided=True,
        ),
    }
    planes = "y"

    def __init__(self, config: Config, scale: int) -> None:
        super().__init__(config, scale)
        self.flow = WindowFlow(config.radius)
        nn.init.zeros_(self.gamma)
        if self.filters is not None:
            _start_as_identity(self.filters.exit)  # the flow has aligned the state already

    def _window_planes(self) -> int:
        return window_feature_planes(self.config.radius)

    def _add_upsampling(self) -> None:
        self.enlarge = Bicubic(self.scale)
        self.tail = SubPixel(self.config.channels, 1, self.scale)

    def extract(self, *frames_and_flows: Tensor) -> tuple[Tensor, Tensor]:
        *frames, flows = frames_and_flows
        features = self.head(channels_last(*window_features(frames, flows)))
        centre = self.centre(2 * frames[self.config.radius] - 1)
        # Through the filters alone, a network this small learns almost nothing from the neighbours.
        return features, features + centre

    def merge_state(self, first: Tensor, second: Tensor) -> Tensor:
        """A bounded state can't drift over a long shot."""
        return super().merge_state(first, second).tanh()

    def guided_state(self, features: Tensor, centre: Tensor, last_state: Tensor, past_flow: Tensor) -> Tensor:
        return self.next_state(features, centre, warp(last_state, past_flow))

    def _upscale(self, clip: Tensor, carried: State | None) -> tuple[Tensor, State]:
        """`carried` is the frame before the clip, and its state. The clip's own last ones are returned."""
        radius = self.config.radius
        flows = self.flow(clip)
        past_flows = list(flows[:, :, 2 * radius - 2 : 2 * radius].unbind(1))
        features, centres = self.extract(*neighbours(clip, radius, "repeat"), as_frames(flows))
        each_features = as_clips(features, clip).unbind(1)
        each_centre = as_clips(centres, clip).unbind(1)
        if carried:
            last_frame, state = carried
            past_flows[0] = self.flow.adjacent(clip[:, 0], last_frame)
        else:
            state = self.merge_state(each_features[0], each_centre[0])
        states = []
        for frame_features, centre, flow in zip(each_features, each_centre, past_flows, strict=True):
            state = self.guided_state(frame_features, centre, state, flow)
            states.append(state)
        return self._pictures(clip, states), (clip[:, -1], state)

    def forward(self, clip: Tensor) -> Tensor:
        result, _ = self._upscale(clip, None)
        return result

    def loss(self, low: Tensor, high: Tensor, state: State | None, progress: float) -> tuple[Tensor, State]:
        result, state = self._upscale(low, state)
        return frame_rms(result, high), state

    def recipe(self, preset: str) -> Recipe:
        return compact_recipe(batch=4, frames=6, carried_steps=4)

    def stages(self) -> dict[Stage, StageFunction]:
        frames = window(FRAME, self.config.radius, "repeat")
        return {
            BASE_STAGE: self.enlarge,
            **self.flow.stages(),
            Stage("extract", (*frames, Input("flows")), EXTRACTED): self._extract_with_first_state,
            Stage("align", (*ALIGN_INPUTS, Input("past_flow")), ("state",)): self.guided_state,
            RECONSTRUCT_STAGE: self.reconstruct,
        }
