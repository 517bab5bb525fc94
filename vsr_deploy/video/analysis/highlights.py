"""Values above white in floating-point pictures, such as OpenEXR's. Every output format clips them."""

import av
import numpy as np

from vsr_deploy.video.colour.pixels import float_planes

_LEAST_EXCESS = 1.005  # any less is under one level of 255


class HighlightWatch:
    def __init__(self) -> None:
        self._frames = 0
        self._peak = 0.0

    def see(self, frame: av.VideoFrame) -> None:
        peaks = [float(np.fmax.reduce(plane, axis=None, initial=0)) for plane in float_planes(frame)]
        peak = max(peaks, default=0)
        if peak > _LEAST_EXCESS:
            self._frames += 1
            self._peak = max(self._peak, peak)

    def warnings(self) -> list[str]:
        if not self._frames:
            return []
        frames = "1 frame has" if self._frames == 1 else f"{self._frames} frames have"
        return [
            f"{frames} floating-point values above 1 (up to {self._peak:.3g}), which are clipped to white: "
            "to keep the highlights, first convert the pictures to a log or PQ curve in 16 bits"
        ]
