"""MultiBoot's compact preset. The first stage adds to a bicubic frame, and the second to the first's estimate."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from msgspec import Struct
from torch import Tensor

from vsr_deploy.bundle import Input, Stage
from vsr_deploy.models.architectures.compact.motion_features import window_feature_planes, window_features
from vsr_deploy.models.architectures.multiboot import Blending, Config, MultiBoot
from vsr_deploy.models.base import Recipe, StageFunction, State, compact_recipe, warm_up_then_decay
from vsr_deploy.models.layers.temporal_window import BASE_STAGE, as_clips, as_frames
from vsr_deploy.models.layers.upsampling import Bicubic, SubPixel
from vsr_deploy.models.losses import huber

# These bring small differences near the size of the other inputs.
DETAIL_GAIN = 4
CHANGE_GAIN = 6
NOMINAL_PHASE_STEPS = 1000  # so the warm-up is a twentieth of a phase, however long that is


class CompactFirstStage(Blending):
    def __init__(self, config: Config, inputs: int, scale: int) -> None:
        super().__init__(config, inputs)
        self.exit = SubPixel(config.channels, 1, scale)

    def forward(self, references: Tensor) -> Tensor:
        blended, skip = self.blend(references)
        return self.exit(blended + skip)


class CompactSecondStage(Blending):
    def __init__(self, config: Config, inputs: int, scale: int) -> None:
        super().__init__(config, inputs)
        self.exit = SubPixel(2 * config.channels, 1, scale)

    def forward(self, *inputs: Tensor) -> Tensor:
        return self.exit(torch.cat(self.blend(*inputs), 1))


def _phase_schedule(progress: float) -> float:
    return warm_up_then_decay(int(NOMINAL_PHASE_STEPS * progress), progress)


class CompactMultiBoot(MultiBoot):
    presets: ClassVar[dict[str, Struct]] = {"compact": Config(channels=24, blocks=3, radius=2, guided=True)}
    planes = "y"
    margin = 24

    def _add_networks(self) -> None:
        reference_planes = window_feature_planes(self.config.radius)
        estimate_planes = self.window_frames * self.scale**2
        self.enlarge = Bicubic(self.scale)
        self.first = CompactFirstStage(self.config, reference_planes, self.scale)
        if self.config.second_stage:
            self.second = CompactSecondStage(self.config, reference_planes + estimate_planes, self.scale)

    def references(self, flows: Tensor, *frames: Tensor) -> Tensor:
        return torch.cat(window_features(frames, flows), 1)

    def first_stage(self, references: Tensor, base: Tensor) -> Tensor:  # type: ignore[override]
        return base + self.first(references).float()

    def second_stage(self, references: Tensor, flows: Tensor, *estimates: Tensor) -> Tensor:
        residual = self._bootstrap(references, self.aligned_estimates(flows, estimates))
        return estimates[self.config.radius] + residual

    def _bootstrap(self, references: Tensor, aligned_estimates: Sequence[Tensor]) -> Tensor:
        """The network sees the centre's detail within each low-resolution pixel, and how the others differ from it."""
        others = list(aligned_estimates)
        centre = others.pop(self.config.radius)
        detail = DETAIL_GAIN * (centre - centre.mean(1, keepdim=True))
        changes = [torch.tanh(CHANGE_GAIN * (other - centre)) for other in others]
        return self.second(references, detail, *changes)

    def _first_estimates(self, clip: Tensor, references: Tensor) -> Tensor:
        return as_clips(self.first_stage(references, self.enlarge(as_frames(clip))), clip)

    def loss(self, low: Tensor, high: Tensor, state: State | None, progress: float) -> tuple[Tensor, None]:
        """On every frame, and with no context around the patch: both make more of a CPU's minutes."""
        flows = self.flow(low)
        references = self._clip_references(low, flows)
        if not self._trains_second_stage(progress):
            return huber(self._first_estimates(low, references), high), None
        with torch.no_grad():
            first = self._first_estimates(low, references)
        return huber(self._second_estimates(references, flows, first), high), None

    def recipe(self, preset: str) -> Recipe:
        return self._in_phases(compact_recipe(batch=3, frames=8), _phase_schedule)

    def _first_stage_inputs(self) -> tuple[Input, ...]:
        return Input("references"), Input("base")

    def stages(self) -> dict[Stage, StageFunction]:
        return {BASE_STAGE: self.enlarge, **super().stages()}
