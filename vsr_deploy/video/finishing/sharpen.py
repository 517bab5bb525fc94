"""`--sharpen`: an unsharp mask that never takes a pixel past the darkest or the brightest around it.

So edges get steeper and lines get thinner, and nothing can overshoot into a halo. It works on the output's codes in
whole numbers, so every device gives the same result.
"""

import math

import numpy as np

from vsr_deploy.video.colour.resampler import bands

_MOST_GAIN = 2  # of a pixel's difference from the blurred picture, at an amount of 1. More makes edges jagged.
_GAIN_STEPS = 8  # in a gain of 1
_BLUR_SUM = 16  # of the blur's weights
_NOISE = 0.5  # 8-bit levels. A smaller difference is left alone, so that noise and the steps of a gradient don't grow.


def _three(plane: np.ndarray, radius: int, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The plane without its margins on that axis, and the same moved by `radius` to either side."""
    length = plane.shape[axis] - 2 * radius
    before, middle, after = (slice(start, start + length) for start in (0, radius, 2 * radius))
    if axis == 0:
        return plane[before], plane[middle], plane[after]
    return plane[:, before], plane[:, middle], plane[:, after]


def _extreme(padded: np.ndarray, radius: int, pick: np.ufunc) -> np.ndarray:
    for axis in 0, 1:
        before, middle, after = _three(padded, radius, axis)
        padded = pick(pick(before, middle), after)
    return padded


def _blurred(padded: np.ndarray, radius: int) -> np.ndarray:
    """Times `_BLUR_SUM`."""
    for axis in 0, 1:
        before, middle, after = _three(padded, radius, axis)
        padded = before + after + middle + middle
    return padded


def sharpen(plane: np.ndarray, depth: int, amount: float, radius: int) -> None:
    """In place. `radius` is how many pixels away a pixel's neighbours are taken."""
    gain = math.ceil(amount * _MOST_GAIN * _GAIN_STEPS)
    noise = round(_NOISE * _BLUR_SUM) << (depth - 8)
    wide = np.int16 if depth == 8 else np.int32
    padded = np.pad(plane, radius, mode="edge")
    for rows in bands(*plane.shape):
        around = padded[rows.start : rows.stop + 2 * radius]
        codes: np.ndarray = plane[rows].astype(wide)
        detail = _BLUR_SUM * codes - _blurred(around.astype(wide), radius)
        detail -= detail.clip(wide(-noise), wide(noise))
        # In two steps of 4 and 32, which together are the blur's sum times the gain's steps, so that 16 bits hold it.
        codes += (((detail + 2) >> 2) * gain + 16) >> 5
        np.maximum(codes, _extreme(around, radius, np.minimum), out=codes)
        np.minimum(codes, _extreme(around, radius, np.maximum), out=codes)
        plane[rows] = codes
