"""`--grain`: fine, even grain with no colour, which is new in each frame.

A frame's grain is a part of one texture, chosen by the frame's time alone, and is added to the output's codes in whole
numbers. So every run, segment, worker and device gives the same grain.
"""

import hashlib
from functools import lru_cache

import numpy as np

from vsr_deploy.video.colour.resampler import bands

_MOST_GRAIN = 6  # 8-bit levels: the standard deviation at an amount of 1
_PLACES = 256  # down and across, at which a frame's part of the texture may start
_FRACTION_BITS = 4  # of a code, in the texture
_FADE_BITS = 4  # the grain fades out over 16 levels towards black and white, so that black borders stay black
_SPREAD = (1, 4, 1)  # of each random value, down and across. Grain of single pixels would be lost in the encoder.


@lru_cache(2)
def _texture(height: int, width: int, amount: float, depth: int) -> np.ndarray:
    shape = height + _PLACES + 2, width + _PLACES + 2
    count = shape[0] * shape[1]
    # A bit generator's own output is the same in every release of NumPy, which that of its distributions is not.
    random_bytes = np.random.PCG64(0).random_raw(count // 8 + 1).astype("<u8").view(np.uint8)
    values = 2 * random_bytes[:count].reshape(shape).astype(np.int16) - 255
    side, middle, _ = _SPREAD
    values = side * (values[:-2] + values[2:]) + middle * values[1:-1]
    values = side * (values[:, :-2] + values[:, 2:]) + middle * values[:, 1:-1]
    deviation = 2 * 256 / 12**0.5 * sum(weight**2 for weight in _SPREAD)
    gain = amount * _MOST_GRAIN * 2 ** (_FRACTION_BITS + depth - 8) / deviation
    return np.rint(values * np.float32(gain)).astype(np.int16 if depth == 8 else np.int32)


def add_grain(plane: np.ndarray, depth: int, black: int, white: int, amount: float, time: int) -> None:
    """In place. `black` and `white` are codes."""
    height, width = plane.shape
    top, left = hashlib.sha256(str(time).encode()).digest()[:2]
    grain = _texture(height, width, amount, depth)[top : top + height, left : left + width]
    wide = grain.dtype.type
    bits = _FRACTION_BITS + _FADE_BITS
    for rows in bands(height, width):
        codes = plane[rows].astype(wide)
        room = np.minimum(codes - black, white - codes) >> (depth - 8)
        share = room.clip(wide(0), wide(2**_FADE_BITS))
        codes += (grain[rows] * share + 2 ** (bits - 1)) >> bits
        plane[rows] = codes.clip(wide(0), wide(2**depth - 1))
