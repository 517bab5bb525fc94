"""RealBasicVSR (Chan et al., 2022): a network cleans each frame, and BasicVSR upscales the cleaned clip.

The authors' code can clean up to three times, until the mean change over the whole clip is small. Their published
configuration always stops after one pass, and so does this.
"""

from typing import ClassVar

from msgspec import Struct, structs
from torch import Tensor, nn
from torch.nn import functional as F

from vsr_deploy.bundle import FRAME, Input, Stage
from vsr_deploy.models.architectures import basicvsr
from vsr_deploy.models.base import Count, Part, Recipe, StageFunction, State, constant, published_recipe
from vsr_deploy.models.layers.blocks import ResidualStack, conv
from vsr_deploy.models.layers.temporal_window import as_clips, as_frames

CLEAN_STAGE = Stage("clean", (Input(FRAME),), ("cleaned",))


class Config(basicvsr.Config, frozen=True):
    cleaning_blocks: Count = 20


def _reading_cleaned(stage: Stage) -> Stage:
    inputs = [structs.replace(read, tensor="cleaned") if read.tensor == FRAME else read for read in stage.inputs]
    return structs.replace(stage, inputs=tuple(inputs))


class RealBasicVsr(basicvsr.BasicVsr):
    presets: ClassVar[dict[str, Struct]] = {"paper": Config(channels=64, blocks=20)}
    margin = 64
    config: Config

    def __init__(self, config: Config, scale: int) -> None:
        super().__init__(config, scale)
        self.cleaning = nn.Sequential(
            ResidualStack(3, config.channels, config.cleaning_blocks),
            conv(config.channels, 3),
        )

    def clean(self, frame: Tensor) -> Tensor:
        return frame + self.cleaning(frame)

    def forward(self, clip: Tensor) -> Tensor:
        return super().forward(as_clips(self.clean(as_frames(clip)), clip))

    # Training

    def loss(self, low: Tensor, high: Tensor, state: State | None, progress: float) -> tuple[Tensor, None]:
        """L1 on the result, and on the cleaned frames against the truth reduced by area."""
        cleaned = self.clean(as_frames(low))
        cleaning_loss = F.l1_loss(cleaned.float(), F.avg_pool2d(as_frames(high), self.scale))
        result = super().forward(as_clips(cleaned, low))
        return F.l1_loss(result.float(), high) + cleaning_loss, None

    def recipe(self, preset: str) -> Recipe:
        """The authors' first stage, on this project's degradation. Their second, with a discriminator, is not here."""
        return published_recipe(
            steps=300_000,
            batch=16,
            frames=15,
            patch=64,
            degradation="worn",
            rate=1e-4,
            schedule=constant,
            parts=(Part("flow", 2.5e-5, frozen_until=1, frozen_if_random=False),),
            adam_betas=basicvsr.ADAM_BETAS,
            augmentation="space",
        )

    # Streaming

    def stages(self) -> dict[Stage, StageFunction]:
        upscaling = {_reading_cleaned(stage): function for stage, function in super().stages().items()}
        return {CLEAN_STAGE: self.clean, **upscaling}
