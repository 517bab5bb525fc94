"""Finding scene cuts.

Frames are compared by the correlation of their detail, at the shift that suits them best. So a fade, which changes only
the contrast, and a pan, which changes only the position, leave them alike. After a flash the old picture comes back.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from itertools import chain, pairwise, product

import numpy as np

from vsr_deploy.video.colour.pixels import from_rgb
from vsr_deploy.video.converter import Picture

REACH = 3  # frames looked at on each side: a flash of up to two frames is no cut
LOOKAHEAD = REACH - 1
_SIDE = 48  # pixels, of a square with the area of a thumbnail
_LONGEST_SIDE = 256  # pixels, for a frame that is a thin strip
_MOST_SUMMED_BYTES = 257  # that 16 bits can hold
_FINE_BLURS, _COARSE_BLURS = 1, 4  # passes of a [1, 2, 1] filter. A thumbnail's detail lies between the two
_FLAT = 0.004**2  # detail below this variance is noise: one 8-bit level
_ALIKE = 0.5  # the correlation above which two frames are of one shot
_NEEDS_NO_SHIFT = 0.9  # a correlation that no shift would better by much
_LEAST_OVERLAP = 0.7  # share of the frame. A shift that leaves less counts for less
_LEAST_CHANGE = 0.02  # of the mean difference across a cut, from 0 to 1
_STANDS_OUT = 0.65  # a cut's correlation is under this share of that of the frames around it


def _reduced(luma: np.ndarray) -> np.ndarray:
    """The means of blocks of pixels."""
    block = max(round(luma.size**0.5 / _SIDE), 1)
    down, across = (min(max(block, math.ceil(side / _LONGEST_SIDE)), side) for side in luma.shape)
    height = luma.shape[0] // down
    width = luma.shape[1] // across
    sum_type = np.uint16 if luma.dtype == np.uint8 and down <= _MOST_SUMMED_BYTES else np.float32
    rows = luma[: height * down, : width * across].reshape(height, down, -1).sum(axis=1, dtype=sum_type)
    return rows.reshape(height, width, across) @ np.full(across, 1 / (down * across), np.float32)


def _small_luma(picture: Picture) -> np.ndarray:
    """From 0 to 1. It is made of the decoder's own samples, so that no float plane of the full size is needed."""
    weights = from_rgb(picture.pixels.matrix)[0] if picture.pixels.family == "rgb" else [1]
    planes = zip(weights, picture.decoded, strict=False)
    return np.sum([weight / plane.span * (_reduced(plane.values) - plane.zero) for weight, plane in planes], axis=0)


class _Thumbnail:
    def __init__(self, picture: Picture) -> None:
        self.shape = picture.size
        self.small = _small_luma(picture)
        # A difference of two blurs: layout alone is shared by many shots, and the finest detail doesn't survive a pan.
        self.detail = self._blurred(_FINE_BLURS) - self._blurred(_COARSE_BLURS)
        self.variance = float(np.vdot(self.detail, self.detail)) / self.detail.size

    def _blurred(self, times: int) -> np.ndarray:
        height, width = self.small.shape
        return _blur(height, times) @ self.small @ _blur(width, times)

    @cached_property
    def spectrum(self) -> np.ndarray:
        return np.fft.rfft2(self.detail, [2 * side for side in self.detail.shape])


@lru_cache(16)
def _blur(side: int, times: int) -> np.ndarray:
    """The symmetric matrix of a [1, 2, 1] filter, applied so many times, with the edges repeated."""
    padded = np.pad(np.eye(side, dtype=np.float32), ((1, 1), (0, 0)), mode="edge")
    return np.linalg.matrix_power(0.25 * (padded[:-2] + padded[2:]) + 0.5 * padded[1:-1], times)


def _likeness(one: _Thumbnail, other: _Thumbnail, enough: float = _NEEDS_NO_SHIFT) -> float:
    """Shifts are searched only if the frames aren't alike `enough` as they lie."""
    if one.shape != other.shape:
        return 0.0
    scale = ((one.variance + _FLAT) * (other.variance + _FLAT)) ** 0.5
    unshifted = (float(np.vdot(one.detail, other.detail)) / one.detail.size + _FLAT) / scale
    if unshifted > enough:
        return unshifted
    height, width = one.detail.shape
    sums = np.fft.irfft2(one.spectrum * other.spectrum.conj(), (2 * height, 2 * width))
    down, across = (np.abs(np.fft.fftfreq(2 * side, 1 / (2 * side))) for side in (height, width))
    overlap = np.outer(height - down, width - across)
    covariances = sums / np.maximum(overlap, _LEAST_OVERLAP * height * width)
    return (float(covariances.max()) + _FLAT) / scale


def _is_cut(before: list[_Thumbnail], after: list[_Thumbnail]) -> bool:
    """The cheapest tests come first, and settle nearly every frame."""
    if before[-1].shape != after[0].shape:
        return True
    step = _likeness(before[-1], after[0], _ALIKE)
    if step > _ALIKE or np.abs(before[-1].small - after[0].small).mean() < _LEAST_CHANGE:
        return False
    steps = [_likeness(*pair) for pair in chain(pairwise(before), pairwise(after))]
    if steps and step > _STANDS_OUT * float(np.median(steps)):  # noise or wild motion: no frame is like the next
        return False
    return all(_likeness(one, other, _ALIKE) <= _ALIKE for one, other in product(before[-REACH:], after))


class CutDetector:
    """Sets `begins_shot` on each picture that follows a cut. With no lookahead, a flash is taken for one too."""

    def __init__(self, lookahead: int = LOOKAHEAD, history: int = REACH + 1) -> None:
        self._lookahead = lookahead
        self._past: deque[_Thumbnail] = deque(maxlen=history)
        self._coming: deque[tuple[Picture, _Thumbnail]] = deque()

    def push(self, picture: Picture) -> Iterator[Picture]:
        """The picture that came `lookahead` before this one, if there is one."""
        self._coming.append((picture, _Thumbnail(picture)))
        if len(self._coming) > self._lookahead:
            yield self._oldest()

    def flush(self) -> Iterator[Picture]:
        while self._coming:
            yield self._oldest()
        self._past.clear()

    def _oldest(self) -> Picture:
        after = [thumbnail for _, thumbnail in self._coming]
        picture, thumbnail = self._coming.popleft()
        if self._past and _is_cut(list(self._past), after):
            picture.begins_shot = True
        self._past.append(thumbnail)
        return picture


def mark_cuts(pictures: Iterable[Picture], in_pairs: bool = False) -> Iterator[Picture]:
    """`in_pairs` judges each picture by the one before it alone.

    That is for a folder of pictures. There, a run in which none is like the next is no wild motion: they are unrelated.
    """
    detector = CutDetector(lookahead=0, history=1) if in_pairs else CutDetector()
    for picture in pictures:
        yield from detector.push(picture)
    yield from detector.flush()
