"""A model with its usual settings, as a function from float frames to float frames."""

from collections.abc import Generator, Iterable
from contextlib import closing
from typing import cast

import numpy as np

from vsr_deploy.backends.base import Backend
from vsr_deploy.engine_record import Program
from vsr_deploy.inference.gpu.recovery import ExecutionPlan
from vsr_deploy.inference.model import Model
from vsr_deploy.inference.scheduler import Chunking
from vsr_deploy.inference.settings import Settings
from vsr_deploy.inference.stream import Stream
from vsr_deploy.video.frames import picture_of_planes


class Upscaler(Model):
    def __init__(
        self, program: Program, backend: Backend, chunking: Chunking | None = None, tile: int | None = None
    ) -> None:
        super().__init__(program, backend)
        self.settings = Settings(chunking or Chunking(), tile)

    @property
    def plan(self) -> ExecutionPlan:
        return self.plan_for(self.settings)

    def upscale_shot(
        self, frames: Iterable[np.ndarray], settings: Settings | None = None
    ) -> Generator[np.ndarray, None, None]:
        """Lazily upscale one shot. A change of size starts another.

        Frames are float32 [planes, height, width] in the manifest's planes, with black at 0 and white at 1. So are the
        results, which are neither clipped nor to be changed in place.
        """
        with closing(Stream(self, settings or self.settings)) as stream:
            for upscaled in stream.run(map(picture_of_planes, frames)):
                yield cast(np.ndarray, upscaled.result)
