"""The colour conversion of one kind of YUV frame, as plain data. A GPU's graphs are written from it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vsr_deploy.video.colour.resampler import Axes

Samples = Sequence[np.ndarray]  # a frame's Y, Cb and Cr, as codes

# Ordered dither, in codes, with a mean of 0.
BAYER = (np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]], np.float32) - 7.5) / 16


class PlaneFormat(NamedTuple):
    """Where a plane's samples lie. A code stands for (code − zero) / span."""

    axes: Axes
    zero: float
    span: float

    @property
    def shape(self) -> tuple[int, int]:
        down, across = self.axes
        return down.size, across.size


class YuvFormat(NamedTuple):
    """RGB counts as a kind of 4:4:4. A source's planes are then R, G and B, and a target's are FFmpeg's G, B and R."""

    luma: PlaneFormat
    chroma: PlaneFormat  # of Cb, and of Cr
    depth: int  # bits
    matrix: int
    is_rgb: bool = False

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("u1" if self.depth == 8 else "<u2")

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return [self.luma.shape, self.chroma.shape, self.chroma.shape]


class Conversion(NamedTuple):
    source: YuvFormat  # after any crop and turn
    target: YuvFormat  # without any padding
    dithers: bool
