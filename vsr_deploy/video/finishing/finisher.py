"""From a stream's results to the output's frames: the host's share of the colour conversion, sharpening and grain."""

import av
import numpy as np

from vsr_deploy.video.colour.colour_lines import ColourLines
from vsr_deploy.video.colour.conversion import Samples
from vsr_deploy.video.converter import Picture, Upscaled
from vsr_deploy.video.finishing.grain import add_grain
from vsr_deploy.video.finishing.sharpen import sharpen


class Finisher:
    """It takes the results in order, on any one thread. With `reuse`, a held picture is not converted again."""

    def __init__(self, sharpness: float, grain: float, reuse: bool | None) -> None:
        self._sharpness = sharpness
        self._grain = grain
        self._reuse = reuse
        self._latest: Upscaled | None = None
        self._latest_samples: Samples = ()  # its frame's, before any grain

    def frame(self, upscaled: Upscaled) -> av.VideoFrame:
        picture = upscaled.picture
        if self._is_held(upscaled):
            frame = Upscaled(picture, self._latest_samples).frame()
        else:
            frame = upscaled.frame()
            if self._sharpness:
                self._sharpen(picture, frame)
            if self._reuse:
                self._latest = upscaled
                self._latest_samples = [plane.copy() for plane in picture.converter.planes_in(frame, picture)]
        if self._grain:
            self._add_grain(picture, frame)
        return frame

    def frame_to_read(self, upscaled: Upscaled) -> av.VideoFrame:
        """For an encoder. It spares a GPU's samples a copy where nothing is done to them."""
        if isinstance(upscaled.result, np.ndarray | ColourLines) or self._sharpness or self._grain:
            return self.frame(upscaled)
        return upscaled.frame_to_read()

    def _is_held(self, upscaled: Upscaled) -> bool:
        latest = self._latest
        if latest is None:
            return False
        return upscaled.result is latest.result and upscaled.picture.aspect_factor == latest.picture.aspect_factor

    def _sharpen(self, picture: Picture, frame: av.VideoFrame) -> None:
        """An edge is as many pixels wide as the picture has grown, so the radius grows with it."""
        for plane in _brightness(picture, frame):
            growth = (plane.size / np.prod(picture.size)) ** 0.5
            sharpen(plane, picture.converter.output.depth, self._sharpness, max(round(growth / 2), 1))

    def _add_grain(self, picture: Picture, frame: av.VideoFrame) -> None:
        output = picture.converter.output
        black, span = (0, output.most) if output.family == "rgb" else output.luma_codes()
        for plane in _brightness(picture, frame):
            add_grain(plane, output.depth, black, black + span, self._grain, picture.time)


def _brightness(picture: Picture, frame: av.VideoFrame) -> Samples:
    """The luma plane, or all three of RGB."""
    converter = picture.converter
    return converter.planes_in(frame, picture)[: 3 if converter.output.family == "rgb" else 1]
