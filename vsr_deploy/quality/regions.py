"""Rectangles in a picture, and finding the one that another picture shows."""

from functools import cache
from typing import NamedTuple

import numpy as np

from vsr_deploy.video.colour.resampler import Axis, even_axes, resample

_TEMPLATE_SIDE = 12  # samples, at which the coarse search compares pictures
_LEAST_SIDE = 0.15  # of the picture's, for a region that the coarse search tries
_SIDE_RATIO = 0.88  # from one length that it tries to the next
_STEPS_A_SIDE = 10  # it moves a region by a tenth of its length at a time
_FLAT = 1.0  # a variance of one 8-bit level, which keeps a blank region from correlating with anything
_ITERATIONS = 6  # of Gauss-Newton, at each resolution
_DAMPING = 1e-2  # so that an edge with no detail to hold it stays where it is


class Region(NamedTuple):
    """Its edges, where those of the picture are 0 and 1."""

    left: float = 0.0
    top: float = 0.0
    right: float = 1.0
    bottom: float = 1.0

    @property
    def width(self) -> float:
        return self.right - self.left

    @property
    def height(self) -> float:
        return self.bottom - self.top

    def within(self, outer: "Region") -> "Region":
        """The same rectangle, measured on a picture that shows only `outer`."""
        return Region(
            (self.left - outer.left) / outer.width,
            (self.top - outer.top) / outer.height,
            (self.right - outer.left) / outer.width,
            (self.bottom - outer.top) / outer.height,
        )

    def in_pixels(self, width: int, height: int) -> tuple[int, int, int, int]:
        """Its width, height, left and top, in a picture of that size."""
        left = round(self.left * width)
        top = round(self.top * height)
        return round(self.right * width) - left, round(self.bottom * height) - top, left, top

    def sample(self, planes: np.ndarray, width: int, height: int) -> np.ndarray:
        """This part of a plane or a stack of planes, resized with Lanczos."""
        target = _axis(self.top, self.height, height), _axis(self.left, self.width, width)
        return resample(planes.astype(np.float32, copy=False), even_axes(*planes.shape[-2:]), target)


WHOLE = Region()


def enclosing(regions: list[Region]) -> Region:
    lefts, tops, rights, bottoms = zip(*regions, strict=True)
    return Region(min(lefts), min(tops), max(rights), max(bottoms))


def _axis(start: float, length: float, size: int) -> Axis:
    return Axis(size, start + length / size / 2, length / size)


@cache
def _intervals() -> list[tuple[float, float]]:
    """The starts and lengths that the coarse search tries along one side."""
    intervals = []
    length = 1.0
    while length > _LEAST_SIDE:
        places = 1 + round(_STEPS_A_SIDE * (1 - length) / length)
        intervals += [(float(start), length) for start in np.linspace(0, 1 - length, places)]
        length *= _SIDE_RATIO
    return intervals


class _Reductions(NamedTuple):
    """Along one side: the matrix that reduces each interval to the template's samples, and its products."""

    matrices: np.ndarray  # [intervals, template, size]
    means: np.ndarray  # [intervals, size]
    grams: np.ndarray  # [intervals, size, size]


@cache
def _reductions(size: int) -> _Reductions:
    identity = np.eye(size, dtype=np.float32)
    regions = (Region(top=start, bottom=start + length) for start, length in _intervals())
    matrices = np.stack([region.sample(identity, size, _TEMPLATE_SIDE) for region in regions])
    return _Reductions(matrices, matrices.mean(axis=1), matrices.transpose(0, 2, 1) @ matrices)


def best_region(picture: np.ndarray, wanted: np.ndarray) -> tuple[float, Region]:
    """Roughly the region of a small `picture` that correlates best with `wanted`, and that correlation.

    It tries every pair of an interval down and an interval across. Resizing is separable, so three matrix products
    give the sums for all pairs at once, and no region is ever cut out.
    """
    template = WHOLE.sample(wanted, _TEMPLATE_SIDE, _TEMPLATE_SIDE)
    template = template - template.mean()
    picture = picture - picture.mean()
    down, across = map(_reductions, picture.shape)

    def all_pairs(by_rows: np.ndarray, by_columns: np.ndarray) -> np.ndarray:
        return by_rows.reshape(len(by_rows), -1) @ by_columns.reshape(len(by_columns), -1).T / template.size

    covariances = all_pairs(down.matrices @ picture, template @ across.matrices)
    mean_squares = all_pairs(down.grams @ picture, picture @ across.grams)
    variances = mean_squares - np.square(down.means @ picture @ across.means.T)
    correlations = covariances / np.sqrt((np.maximum(variances, 0) + _FLAT) * (template.var() + _FLAT))
    row, column = np.unravel_index(correlations.argmax(), correlations.shape)
    top, height = _intervals()[row]
    left, width = _intervals()[column]
    return float(correlations[row, column]), Region(left, top, left + width, top + height)


def refined(region: Region, picture: np.ndarray, wanted: np.ndarray, sides: tuple[int, ...]) -> Region:
    """Move the edges until that part of `picture` is most like `wanted`: Lucas–Kanade, on grids of rising `sides`."""
    for side in sides:
        template = WHOLE.sample(wanted, side, side)
        position = (np.arange(side) + 0.5) / side
        for _ in range(_ITERATIONS):
            part = region.sample(picture, side, side)
            down, across = np.gradient(part)
            by_edge = (
                across * (1 - position),
                down * (1 - position[:, None]),
                across * position,
                down * position[:, None],
            )
            jacobian = np.stack([*by_edge, np.ones_like(part)]).reshape(5, -1)  # the last is for brightness
            normal = jacobian @ jacobian.T + _DAMPING * part.size * np.eye(5)
            moves = np.linalg.solve(normal, jacobian @ (template - part).ravel())[:4].clip(-1, 1)  # in samples
            edges = np.array(region) + moves / side * np.tile((region.width, region.height), 2)
            region = Region(*map(float, edges))
    return region
