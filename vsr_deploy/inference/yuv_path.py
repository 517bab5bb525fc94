"""The way into `restore`'s kind of network and out of it that never makes RGB.

Such a bundle takes and gives RGB, so that any runtime can run it. But its first stage only splits RGB into luma and
chroma, and its last only paints RGB from luma and colour lines. On a CPU both are left out, and the colour conversion
gives and takes those tensors itself. The frames are the same, except where a code is rounded the other way.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from vsr_deploy.backends.base import Download
from vsr_deploy.bundle import FRAME, OUT, Bundle, Input, Stage, TensorSpec
from vsr_deploy.cpu.partition import sole_kernel
from vsr_deploy.engine_record import Program
from vsr_deploy.graph.fused.operators import CELL
from vsr_deploy.graph.stage_graph import standard_graph
from vsr_deploy.inference.bands import BandedFrame
from vsr_deploy.inference.host_colour import as_tensor
from vsr_deploy.inference.overflow_guard import extreme_levels, mean_level, require_sound
from vsr_deploy.inference.scheduler import Runner
from vsr_deploy.video.colour import native
from vsr_deploy.video.colour.colour_lines import ColourLines
from vsr_deploy.video.converter import Picture


class RgbStages(NamedTuple):
    split: Stage
    paint: Stage

    @property
    def results(self) -> tuple[str, ...]:
        """The tensors that take the place of `out`."""
        return tuple(read.tensor for read in self.paint.inputs)


def _readers(bundle: Bundle, tensor: str) -> list[Stage]:
    stages = bundle.manifest.stages
    return [stage for stage in stages if any(tensor in (read.tensor, read.fallback) for read in stage.inputs)]


def _is_only(kernel: str, bundle: Bundle, stage: Stage) -> bool:
    return sole_kernel(standard_graph(bundle.stage_file(stage), stage)) == kernel


def find_rgb_stages(bundle: Bundle) -> RgbStages | None:
    """None unless those two stages do nothing else, and no other stage sees RGB."""
    manifest = bundle.manifest
    takers = _readers(bundle, FRAME)
    if manifest.planes != "rgb" or manifest.value_range != (0, 1) or len(takers) != 1 or _readers(bundle, OUT):
        return None
    (split,) = takers
    (paint,) = (stage for stage in manifest.stages if OUT in stage.outputs)
    stages = RgbStages(split, paint)
    if split.inputs != (Input(FRAME),) or paint.inputs != tuple(map(Input, stages.results)):
        return None
    # The shapes come first, since they spare other models the reading of a large graph.
    shapes = [manifest.tensors[tensor] for tensor in (*split.outputs, *stages.results)]
    scale = manifest.scale
    if shapes != [TensorSpec(1, 1), TensorSpec(2, 1), TensorSpec(1, scale), TensorSpec(4, scale / CELL)]:
        return None
    if _is_only("split_colour", bundle, split) and _is_only("paint", bundle, paint):
        return stages
    return None


class YuvRunner:
    """The scheduler's runner, over one on the host. `frame` holds luma and chroma, and `out` the tensors to paint."""

    def __init__(self, runner: Runner[Any], skipped: RgbStages) -> None:
        self._runner = runner
        self._skipped = skipped

    def zeros(self, tensor: str) -> Any:
        return self._runner.zeros(tensor)

    def release(self, handle: Any) -> None:
        """Host memory needs nothing."""

    def run(self, stage: Stage, inputs: Sequence[Any]) -> Sequence[Any]:
        if stage.name == self._skipped.split.name:
            frame = inputs[0].array if isinstance(inputs[0], BandedFrame) else inputs[0]
            return frame[:, :1], frame[:, 1:]
        if stage.name == self._skipped.paint.name:
            return [inputs[: len(self._skipped.results)]]
        return self._runner.run(stage, inputs)


class YuvColour:
    """As `HostColour`, for a `YuvRunner`. What it keeps of a picture is its mean, for the guard against overflow."""

    def __init__(self, program: Program, start_download: Callable[[Any], Download], size: tuple[int, int]) -> None:
        self._program = program
        self._manifest = program.bundle.manifest
        self._start_download = start_download
        self._padded_size = self._manifest.padded_size(*size)
        self._result_size = size[0] * self._manifest.scale, size[1] * self._manifest.scale

    def upload(self, picture: Picture) -> tuple[np.ndarray, float]:
        planes = native.read_bt601(picture.decoded, picture.pixels)
        return as_tensor(planes, self._manifest, *self._padded_size), mean_level(planes[0])

    def start_download(self, out: Any, level: float) -> Download:
        luma, lines = map(self._start_download, out)

        def finish() -> Any:
            return ColourLines(luma.finish()[0, 0], lines.finish()[0], self._result_size)

        return Download(finish)

    def release(self, level: float) -> None:
        """It holds nothing on the device."""

    def result(self, downloaded: Any, level: float) -> ColourLines:
        """Raises BackendError if overflow has ruined it."""
        darkest, brightest = extreme_levels(downloaded.luma)
        if not np.isfinite(extreme_levels(downloaded.lines)).all():
            darkest = np.nan
        require_sound(darkest, brightest, level, self._program)
        return downloaded
