"""Weights rounded to 16-bit integers, as c/integers.h multiplies them."""

import math

import numpy as np

_LARGEST_NORM = 23000  # of an output's weights. Times the inputs' largest norm, it fits in 32 bits.
_LEAST_STEP = 1e-20  # so that zeros have a step
_POINT_SCALES = np.array([1, 1, 1, 2, 2, 1, 1, 1], np.float32)  # as in c/winograd_integers.c


def matrix_lines(inputs: int) -> int:
    """A line of each output's step, and a line for each pair of inputs."""
    return 1 + math.ceil(inputs / 2)


def rounded(matrices: np.ndarray) -> np.ndarray:
    """From float32 [..., inputs, 16] to [..., matrix_lines, 16], where each line of pairs is only stored as floats."""
    inputs, block = matrices.shape[-2:]
    with np.errstate(invalid="ignore", over="ignore"):  # a weight that isn't finite spoils its step, and so the result
        steps = np.linalg.norm(matrices, axis=-2, keepdims=True) / _LARGEST_NORM + _LEAST_STEP
        integers = np.rint(matrices / steps).astype(np.int16)
    if inputs % 2:  # the last block of inputs overlaps the one before, so its first pair begins with a repeat
        integers = np.insert(integers, inputs - inputs % block, 0, axis=-2)
    pairs = np.stack([integers[..., 0::2, :], integers[..., 1::2, :]], axis=-1)
    return np.concatenate([steps, pairs.view(np.float32)[..., 0]], axis=-2)


def rounded_for_winograd(transformed: np.ndarray) -> np.ndarray:
    """From [8, 8, output blocks, inputs, 16], by a tile's rows and columns, to [8, output blocks, 8, lines, 16]."""
    return rounded(transformed.swapaxes(1, 2) / _POINT_SCALES[:, None, None])
