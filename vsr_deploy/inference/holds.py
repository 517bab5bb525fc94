"""`--reuse`: finding the rows of a picture that differ by more than noise from what the network last saw there.

Each plane is compared on the decoder's own samples, in three ways:

- Something small has changed, such as a mouth, if a pixel or a block differs by a fair share of the contrast around it.
- There is a fade if the means of large tiles differ, since noise averages out over them.
- There is a slow pan or zoom if the difference follows the picture's gradients, which noise doesn't.

The comparison is with the samples that were last computed, so small changes add up until they count.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from vsr_deploy.video.converter import Picture

_BLOCK = 4  # samples a side
_TILE = 32
_BLOCKS_A_TILE = _TILE // _BLOCK
_SPREAD = 8  # rows on each side of a change, whose result it bears on too


class _Limit(NamedTuple):
    """In 8-bit levels: a floor, plus shares of the local contrast and of the noise's standard deviation."""

    floor: float
    of_contrast: float
    of_noise: float

    def at(self, contrast: np.ndarray, noise: float, leeway: np.ndarray) -> np.ndarray:
        return leeway * (self.floor + self.of_contrast * contrast) + self.of_noise * noise


_PIXEL_LIMIT = _Limit(10, 0.12, 4)
_BLOCK_LIMIT = _Limit(3, 0.03, 1.6)  # of its mean
_FOUR_BLOCK_LIMIT = _Limit(1.8, 0.02, 0.7)  # of the mean of any 2×2 blocks, which shows a faint change through noise
_MOST_NOISE = 6  # levels. What differs by more all over is taken for motion.
_MOST_TILE_FADE = 2  # levels
_MOST_FADE = 0.45  # the RMS over all tiles
_MOST_TILE_SHIFT = 0.1  # samples, where there is no noise. It doubles at `_SHIFTING_NOISE`.
_SHIFTING_NOISE = 4
_MOST_SHIFT = 0.04  # the RMS over all tiles
_LEAST_SLOPE = 4  # levels a sample, as an RMS. A flatter tile shows a shift less, so its shift counts for less.
_OBVIOUS_CHANGE = 48  # levels of a block's mean. Most new pictures show such, and need no closer look.
# A codec draws a new drawing roughly, and mends it in the next frames. So a large change, which slow motion never
# makes, widens the limits: those of its tiles until they change again, and all of them for the rest of a hold of three.
_LARGE_CHANGE = 24  # levels of a block's mean
_MENDING_FRAMES = 2


def _pooled(plane: np.ndarray, side: int, combine: np.ufunc = np.add) -> np.ndarray:
    """Over squares whose side is a power of two. Halving is far quicker in NumPy than reducing a short axis."""
    halvings = side.bit_length() - 1
    for _ in range(halvings):
        plane = combine(plane[::2], plane[1::2])
    for _ in range(halvings):  # last, since it is the slower direction
        plane = combine(plane[:, ::2], plane[:, 1::2])
    return plane


def _with_neighbours(values: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """The largest or the least of the 3×3 values around each."""
    for _ in range(2):
        around = values.copy(order="K")
        combine(around[1:], values[:-1], out=around[1:])
        combine(around[:-1], values[1:], out=around[:-1])
        values = around.T
    return values


def _levels(samples: np.ndarray, depth: int) -> np.ndarray:
    """As 8-bit levels, with the edges repeated to fill whole tiles."""
    height, width = samples.shape
    levels = np.empty((height + -height % _TILE, width + -width % _TILE), np.int16)
    levels[:height, :width] = samples >> (depth - 8) if depth > 8 else samples
    levels[:height, width:] = levels[:height, width - 1 : width]
    levels[height:] = levels[height - 1]
    return levels


class _Difference:
    """Of one plane from its reference."""

    def __init__(self, levels: np.ndarray, reference: np.ndarray) -> None:
        self.levels = levels
        self._pixels = levels - reference
        self._half = _pooled(self._pixels, 2)
        self._blocks = blocks = _pooled(self._half, _BLOCK // 2) / np.float32(_BLOCK**2)
        self._block_changes = np.abs(blocks)
        self._tile_fades = _pooled(blocks, _BLOCKS_A_TILE) / _BLOCKS_A_TILE**2
        largest = _pooled(self._block_changes, _BLOCKS_A_TILE, np.maximum)
        self.large_changes = _with_neighbours(largest, np.maximum) > _LARGE_CHANGE  # for each tile

    def obvious_rows(self) -> np.ndarray:
        """For each row, whether it has plainly changed."""
        return (self._block_changes.max(axis=1) > _OBVIOUS_CHANGE).repeat(_BLOCK)

    def changed_rows(self, leeway: np.ndarray) -> np.ndarray:
        """For each row, whether any part of it has changed. The leeway of each tile multiplies its limits."""
        sizes = np.abs(self._pixels)
        tile_sizes = _pooled(_pooled(sizes, _BLOCK).astype(np.int32), _BLOCKS_A_TILE)
        noise = min((np.pi / 2) ** 0.5 * float(np.median(tile_sizes)) / _TILE**2, _MOST_NOISE)
        brightest = _with_neighbours(_pooled(self._half_levels, _BLOCK // 2, np.maximum), np.maximum)
        darkest = _with_neighbours(_pooled(self._half_levels, _BLOCK // 2, np.minimum), np.minimum)
        contrast = (brightest - darkest) / np.float32(4)

        block_leeway = leeway.repeat(_BLOCKS_A_TILE, axis=0).repeat(_BLOCKS_A_TILE, axis=1)
        blocks = _pooled(sizes, _BLOCK, np.maximum) > _PIXEL_LIMIT.at(contrast, noise, block_leeway)
        blocks |= self._block_changes > _BLOCK_LIMIT.at(contrast, noise, block_leeway)
        padded = np.pad(self._blocks, (0, 1))
        pairs = padded[:-1] + padded[1:]
        blocks |= np.abs(pairs[:, :-1] + pairs[:, 1:]) / 4 > _FOUR_BLOCK_LIMIT.at(contrast, noise, block_leeway)
        shifts, _ = self._tile_shifts
        tiles = shifts > leeway * _MOST_TILE_SHIFT * (1 + noise / _SHIFTING_NOISE)
        tiles |= np.abs(self._tile_fades) > leeway * _MOST_TILE_FADE
        return blocks.any(axis=1).repeat(_BLOCK) | tiles.any(axis=1).repeat(_TILE)

    def drifts(self, outside: slice, leeway: float) -> bool:
        """Whether the tiles that are clear of those rows fade or move as a whole."""
        is_clear = np.ones(len(self._tile_fades), bool)
        is_clear[outside.start // _TILE : -(-outside.stop // _TILE)] = False
        if not is_clear.any():
            return False
        shifts, weights = self._tile_shifts
        fade = np.sqrt(np.mean(self._tile_fades[is_clear] ** 2))
        shift = np.sqrt(np.average(shifts[is_clear] ** 2, weights=weights[is_clear]))
        return bool(fade > leeway * _MOST_FADE or shift > leeway * _MOST_SHIFT)

    @cached_property
    def _half_levels(self) -> np.ndarray:
        return _pooled(self.levels, 2)

    @cached_property
    def _tile_shifts(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each tile has moved, and how much detail shows it. This is Lucas–Kanade along each axis."""
        both = np.pad(2 * self._half_levels - self._half, 1, mode="edge").astype(np.int32)
        gain = 32  # a gradient below sums 4 samples of 2 pictures, and spans 4 samples
        least_energy = (gain * _LEAST_SLOPE * _TILE / 2) ** 2
        gradients = both[2:, 1:-1] - both[:-2, 1:-1], both[1:-1, 2:] - both[1:-1, :-2]
        energies = np.stack([_pooled(gradient * gradient, _TILE // 2) for gradient in gradients]) + least_energy
        products = np.stack([_pooled(gradient * self._half, _TILE // 2) for gradient in gradients])
        down, across = gain / 4 * products / energies
        return np.hypot(down, across), energies.sum(axis=0)


class _Reference:
    """One plane as the network last saw each of its rows. Rows that are passed in and out are the picture's."""

    def __init__(self, samples: np.ndarray, depth: int, height: int) -> None:
        self.levels = _levels(samples, depth)
        self.large_changes = np.zeros([side // _TILE for side in self.levels.shape], bool)
        self.step = round(height / len(samples))  # the picture's rows to one of these

    def own_rows(self, rows: range) -> slice:
        return slice(rows.start // self.step, -(-rows.stop // self.step))

    def update(self, difference: _Difference, rows: range, height: int) -> None:
        own = slice(0, len(self.levels)) if len(rows) == height else self.own_rows(rows)
        self.levels[own] = difference.levels[own]
        tiles = slice(own.start // _TILE, -(-own.stop // _TILE))
        self.large_changes[tiles] = difference.large_changes[tiles]


class HoldDetector:
    """For the pictures of one shot. Where more than `most_rows` have changed, the whole picture counts as new.

    If it `is_strict`, a large change widens no limit.
    """

    def __init__(self, most_rows: int = 0, is_strict: bool = False) -> None:
        self._is_strict = is_strict
        self._most_rows = most_rows
        self._references: list[_Reference] = []
        self._mending_frames = 0

    def changed_rows(self, picture: Picture) -> range:
        """The rows to compute again, from the first that has changed to the last. It is empty for a held picture."""
        height, _ = picture.size
        depth = picture.pixels.depth
        planes = [plane.values for plane in (*picture.decoded, picture.alpha) if plane]
        if not self._references:
            self._references = [_Reference(plane, depth, height) for plane in planes]
            return range(height)
        pairs = [
            (reference, _Difference(_levels(plane, depth), reference.levels))
            for reference, plane in zip(self._references, planes, strict=True)
        ]
        rows = self._band(pairs, height)
        self._mending_frames = max(self._mending_frames - 1, 0)
        if rows:
            for reference, difference in pairs:
                reference.update(difference, rows, height)
            if any(difference.large_changes.any() for _, difference in pairs):
                self._mending_frames = _MENDING_FRAMES
        return rows

    def _band(self, pairs: list[tuple[_Reference, _Difference]], height: int) -> range:
        leeway = 2 if self._mending_frames and not self._is_strict else 1
        _, first_plane = pairs[0]
        changed = first_plane.obvious_rows()[:height]
        for reference, difference in pairs:
            if len(_span(changed)) > self._most_rows:
                break
            tile_leeway = (leeway + (reference.large_changes & (not self._is_strict))).astype(np.float32)
            changed |= difference.changed_rows(tile_leeway).repeat(reference.step)[:height]
        rows = _span(changed)
        if len(rows) > self._most_rows:
            return range(height)
        if any(difference.drifts(reference.own_rows(rows), leeway) for reference, difference in pairs):
            return range(height)
        return rows


def _span(changed: np.ndarray) -> range:
    rows = np.flatnonzero(changed)
    if not rows.size:
        return range(0)
    return range(max(rows[0] - _SPREAD, 0), min(rows[-1] + 1 + _SPREAD, len(changed)))
