"""A model on a backend, with the session that it has open and the limits that its device has shown."""

import logging
import math
import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

from vsr_deploy.backends.base import Backend, DeviceSession, Session, TensorTooLargeError
from vsr_deploy.bundle import IMAGE_PRESET, IMAGE_STAGE
from vsr_deploy.engine_record import Program
from vsr_deploy.inference.bands import BandRunner, most_band_rows
from vsr_deploy.inference.gpu.colour_check import checked_colour
from vsr_deploy.inference.gpu.device_colour import DeviceColour
from vsr_deploy.inference.gpu.device_tiles import DeviceTiledSession
from vsr_deploy.inference.gpu.recovery import ExecutionPlan, halved_tile, smaller_plan
from vsr_deploy.inference.patches import PatchRunner
from vsr_deploy.inference.settings import Settings
from vsr_deploy.inference.tiles import Cut, TiledSession, cut_fixed, cut_side
from vsr_deploy.inference.yuv_path import RgbStages, find_rgb_stages
from vsr_deploy.video.colour import native
from vsr_deploy.video.colour.conversion import Conversion
from vsr_deploy.video.converter import Picture

logger = logging.getLogger(__name__)

_FLOAT_BYTES = 4


@dataclass(frozen=True)
class Opened:
    """The model, loaded for one frame size."""

    cuts: tuple[Cut, Cut]
    session: Session
    runner: PatchRunner
    bands: BandRunner
    colour: dict[tuple[Conversion, float], DeviceColour] = field(default_factory=dict)  # and by the strength


class Model:
    """It serves one stream at a time."""

    def __init__(self, program: Program, backend: Backend) -> None:
        self.program = program
        self.backend = backend
        self.manifest = program.bundle.manifest
        self.runs_patches = not backend.is_gpu  # there, each patch would be a trip over the bus
        self._allows_device_colour = os.environ.get("VSR_DEPLOY_DEVICE_COLOUR") != "0"
        self._smaller_plan: ExecutionPlan | None = None
        self._largest_tile: int | None = None  # whose tensors the GPU can address
        self._opened: Opened | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if self._opened:
            self._opened.runner.close()
            self._opened.bands.close()
            self._opened.session.close()
            self._opened = None

    def describe(self) -> str:
        model = f"{self.manifest.name} ×{self.manifest.scale}"
        return f"{model} on {self.backend.name} ({self.backend.device}, {self.program.precision})"

    def plan_for(self, settings: Settings) -> ExecutionPlan:
        """The chunks and tiles of the settings, unless they have proved too much for the GPU."""
        chunking, tile = self._smaller_plan or (settings.chunking, settings.tile)
        return ExecutionPlan(chunking, min(filter(None, (tile, self._largest_tile)), default=None))

    @property
    def sees_one_frame(self) -> bool:
        """Whether the network is a single-image one."""
        network = (stage for stage in self.manifest.stages if stage.name == IMAGE_STAGE)
        has_window = any(read.offset for stage in network for read in stage.inputs)
        return self.manifest.preset == IMAGE_PRESET and not has_window

    @cached_property
    def skipped_rgb_stages(self) -> RgbStages | None:
        """The stages that `yuv_path.py` leaves out. FP32 runs them, as it is the reference, to the last bit."""
        is_fp32 = self.backend.arithmetic(self.program.precision) == "fp32"
        if is_fp32 or self.backend.is_gpu or not native.is_available():
            return None
        return find_rgb_stages(self.program.bundle)

    @property
    def converts_colour(self) -> bool:
        """Whether it can take a decoder's samples, on its GPU or by staying in YUV."""
        if self.backend.runs_own_graphs:
            return self._allows_device_colour
        return self.skipped_rgb_stages is not None

    def most_band_rows(self, height: int, width: int, settings: Settings) -> int:
        """The most rows that it computes without the rest of a frame. Bands are for untiled frames on a CPU."""
        is_tiled = any(len(cut.spans) > 1 for cut in self.cuts(height, width, settings.tile))
        if not settings.reuse or is_tiled or self.backend.is_gpu:
            return 0
        return most_band_rows(self.manifest, height)

    def holds_whole_frames(self, height: int, width: int) -> bool:
        """Whether the tensors between the stages can stay on the GPU, tiled or not."""
        if not self.backend.runs_own_graphs:
            return False
        size = self.manifest.padded_size(height, width)
        floats = max(math.prod(spec.shape(*size)) for spec in self.manifest.tensors.values())
        return _FLOAT_BYTES * floats <= (self.backend.most_tensor_bytes or math.inf)

    def cuts(self, height: int, width: int, tile: int | None) -> tuple[Cut, Cut]:
        """How a frame is tiled, down and across. One that is too large for the engine is tiled with no `tile` too."""
        manifest = self.manifest
        height, width = manifest.padded_size(height, width)
        if manifest.fixed_size:
            fixed_width, fixed_height = manifest.fixed_size
            return cut_fixed(height, fixed_height, manifest), cut_fixed(width, fixed_width, manifest)
        most_width = most_height = None
        if self.program.record and self.program.record.max_size:
            most_width, most_height = self.program.record.max_size
        return cut_side(height, tile, most_height, manifest), cut_side(width, tile, most_width, manifest)

    def shrink(self, settings: Settings, longest_side: int) -> bool:
        """Free the GPU's memory, and take the next smaller plan if there is one."""
        self.close()
        smaller = smaller_plan(self.plan_for(settings), self.manifest, longest_side)
        if smaller is None:
            return False
        logger.info("memory: the GPU ran out, so the plan becomes %s", smaller.describe())
        self.backend.note("The GPU ran out of memory, so the job continued with shorter chunks or smaller tiles")
        self._smaller_plan = smaller
        return True

    def open(self, height: int, width: int, settings: Settings) -> Opened:
        """For frames of that size. It closes a session that was opened for another."""
        tile = self.plan_for(settings).tile
        cuts = self.cuts(height, width, tile)
        if self._opened and self._opened.cuts == cuts:
            return self._opened
        self.close()
        try:
            session = self._session(*cuts)
        except TensorTooLargeError:
            smaller = halved_tile(tile, self.manifest, max(self.manifest.padded_size(height, width)))
            if smaller is None:
                raise
            logger.info("tiles: at most %d pixels, because a tensor would be too large for the GPU", smaller)
            self._largest_tile = smaller
            return self.open(height, width, settings)
        runner = PatchRunner(session, self.program, self.backend, self.runs_patches)
        results = self.skipped_rgb_stages.results if self.skipped_rgb_stages else ()
        self._opened = Opened(cuts, session, runner, BandRunner(session, self.program, self.backend, results))
        return self._opened

    def device_colour(self, opened: Opened, like: Picture, settings: Settings) -> DeviceColour | None:
        """The GPU's conversion for such pictures, if it has one. After a failed check, all colour is the host's."""
        if not (like.conversion and self.converts_colour and self.holds_whole_frames(*like.size)):
            return None
        key = like.conversion, settings.strength
        if key not in opened.colour:
            assert isinstance(opened.session, DeviceSession)
            colour = checked_colour(self.backend, opened.session, self.program, like, settings.strength)
            if colour is None:
                self._allows_device_colour = False
                return None
            opened.colour[key] = colour
        return opened.colour[key]

    def _session(self, down: Cut, across: Cut) -> Session:
        session = self.backend.open(self.program, down.window, across.window)
        if (down.window, across.window) == (down.size, across.size):
            return session
        count = len(down.spans) * len(across.spans)
        logger.info("tiles: %d windows of %dx%d, for %dx%d", count, across.window, down.window, across.size, down.size)
        if self.holds_whole_frames(down.size, across.size) and isinstance(session, DeviceSession):
            return DeviceTiledSession(session, self.manifest, down, across)
        return TiledSession(session, self.manifest, down, across)
