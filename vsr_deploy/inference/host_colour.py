"""The way into the network and out of it where the host converts colour: float planes go up, and come down."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vsr_deploy.backends.base import Download, Session
from vsr_deploy.bundle import IMAGE_PRESET, Manifest
from vsr_deploy.engine_record import Program
from vsr_deploy.inference.overflow_guard import extreme_levels, mean_level, require_sound
from vsr_deploy.inference.strength import FULL_STRENGTH, weaken
from vsr_deploy.video.converter import Picture


class _Kept(NamedTuple):
    level: float  # the input's mean, for the guard against overflow
    planes: np.ndarray | None  # the input, for a strength below the full one


def clips_input(manifest: Manifest) -> bool:
    """Video goes past black and white. An image model from elsewhere never saw such values, and may answer wildly."""
    return manifest.preset == IMAGE_PRESET


def network_input(planes: np.ndarray, manifest: Manifest) -> np.ndarray:
    return planes.clip(0, 1) if clips_input(manifest) else planes


def as_tensor(planes: np.ndarray, manifest: Manifest, padded_height: int, padded_width: int) -> np.ndarray:
    """Planes at the size and in the value range that the stages take."""
    below = padded_height - planes.shape[1]
    right = padded_width - planes.shape[2]
    if below or right:
        planes = np.pad(planes, ((0, 0), (0, below), (0, right)), mode="edge")
    black, white = manifest.value_range
    if (black, white) != (0, 1):
        planes = planes * (white - black) + black
    return np.require(planes[None], np.float32, ["C", "W"])


def as_planes(tensor: np.ndarray, manifest: Manifest, height: int, width: int) -> np.ndarray:
    """The reverse of `as_tensor`, for planes that were of that size before they were padded."""
    planes = tensor[0, :, :height, :width]
    black, white = manifest.value_range
    if (black, white) != (0, 1):
        planes = (planes - black) / (white - black)
    return planes


class HostColour:
    """`DeviceColour` has the same methods."""

    def __init__(
        self,
        program: Program,
        session: Session,
        start_download: Callable[[Any], Download],
        size: tuple[int, int],
        strength: float,
    ) -> None:
        self._program = program
        self._manifest = program.bundle.manifest
        self._session = session
        self._start_download = start_download
        self._padded_size = self._manifest.padded_size(*size)
        self._result_size = [side * self._manifest.scale for side in size]
        self._strength = strength

    def upload(self, picture: Picture) -> tuple[Any, _Kept]:
        """A handle to the tensor `frame`, and what the picture's result will need."""
        planes = picture.take_planes()
        frame = self._session.upload(
            as_tensor(network_input(planes, self._manifest), self._manifest, *self._padded_size)
        )
        return frame, _Kept(mean_level(planes), None if self._strength == FULL_STRENGTH else planes)

    def start_download(self, out: Any, kept: _Kept) -> Download:
        return self._start_download(out)

    def release(self, kept: _Kept) -> None:
        """It holds nothing on the device."""

    def result(self, downloaded: np.ndarray, kept: _Kept) -> np.ndarray:
        """Raises BackendError if overflow has ruined it."""
        result = as_planes(downloaded, self._manifest, *self._result_size)
        require_sound(*extreme_levels(result), kept.level, self._program)
        if kept.planes is None:
            return result
        return weaken(result, kept.planes, self._strength)
