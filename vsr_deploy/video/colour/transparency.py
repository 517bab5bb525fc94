"""The colour under transparent pixels, which is arbitrary: most programs leave black there.

Upscaling mixes neighbours, so that colour would show as a fringe. It is replaced with the colour of what is visible.
"""

from itertools import product

import numpy as np

_MOST_HIDDEN_ALPHA = 0.02  # of full opacity. Lossy codecs leave noise in place of 0
_REACH = 12  # samples from a visible one, which is as far as a network carries a strong edge
_NEIGHBOURS = tuple(product((-1, 0, 1), repeat=2))


def with_hidden_colour_replaced(planes: list[np.ndarray], alpha: np.ndarray, opaque: float) -> list[np.ndarray]:
    """The planes may be subsampled. They are not changed themselves, since a decoder still refers to them."""
    is_visible = alpha > _MOST_HIDDEN_ALPHA * opaque
    if is_visible.all():
        return planes
    return [_spread(plane, _any_in_cells(is_visible, plane.shape)) for plane in planes]


def _any_in_cells(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Every format with alpha has its chroma at the full size, or halved along an axis."""
    for axis, side in enumerate(mask.shape):
        if shape[axis] != side:
            mask = np.logical_or.reduceat(mask, np.arange(0, side, 2), axis)
    return mask


def _spread(plane: np.ndarray, is_visible: np.ndarray) -> np.ndarray:
    """Ring by ring, each hidden sample takes the mean of its neighbours that are visible or already filled."""
    samples = np.pad(plane, 1)
    is_known = np.pad(is_visible, 1)
    for _ in range(_REACH):
        beside_known = is_known[:, :-2] | is_known[:, 1:-1] | is_known[:, 2:]
        near_known = beside_known[:-2] | beside_known[1:-1] | beside_known[2:]
        rows, columns = np.nonzero(near_known & ~is_known[1:-1, 1:-1])
        if not len(rows):
            break
        around = [(rows + 1 + down, columns + 1 + across) for down, across in _NEIGHBOURS]
        counts = np.sum([is_known[place] for place in around], axis=0)
        sums = np.sum([samples[place] * is_known[place] for place in around], axis=0, dtype=np.int64)
        samples[rows + 1, columns + 1] = (sums + counts // 2) // counts
        is_known[rows + 1, columns + 1] = True
    return samples[1:-1, 1:-1].copy()
