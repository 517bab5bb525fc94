"""Colour conversion as passes of c/colour.c. A `Conversion` is written step by step, and then runs as one program."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vsr_deploy.cpu.buffer_pool import aligned_copy
from vsr_deploy.cpu.kernels.passes import Access, Array, Layout, Pass, flat, planar, reads, reads_anywhere, writes
from vsr_deploy.cpu.kernels.program import Program
from vsr_deploy.cpu.kernels.thread_pool import ThreadPool

_BLOCK = 8  # the outputs, and the rows, that a filter across does at a time
_TASK_SAMPLES = 1 << 15  # these passes do little to each
_MOMENTS = 4
_SAMPLE_TYPES = "u1", "u2", "f4"


class Samples(NamedTuple):
    """What a conversion must know of an array that it reads or writes: [height, width], or planes of that."""

    shape: tuple[int, ...]
    layout: Layout

    @classmethod
    def of(cls, array: np.ndarray) -> "Samples":
        return cls(array.shape, Layout(array.dtype, array.strides))

    def array(self, name: str) -> Array:
        if self.layout.dtype not in map(np.dtype, _SAMPLE_TYPES) or len(self.shape) not in (2, 3) or 0 in self.shape:
            raise ValueError(f"no kernel takes {self.layout.dtype} samples in the shape {self.shape}")
        return Array(name, self.shape, math.prod(self.shape[:-2]), self.shape[-2], self.shape[-1], self.layout)

    def steps(self) -> tuple[int, ...]:
        """As `Layout` in C has them."""
        plane_step = self.layout.strides[0] if len(self.shape) == 3 else 0
        return self.layout.dtype.itemsize, plane_step, *self.layout.strides[-2:]


class Filter(NamedTuple):
    """Both are [outputs, taps]. Taps that lie outside the input stand for its edge."""

    taps: np.ndarray
    weights: np.ndarray


def _band(weighting: Filter, inputs: int, block: int) -> tuple[np.ndarray, np.ndarray]:
    """The first input of each block of outputs, and the weights from there on as [blocks, span, block]."""
    taps = weighting.taps.clip(0, inputs - 1)
    outputs = np.arange(len(taps))[:, None]
    block_starts = np.arange(0, len(taps), block)
    first = np.minimum.reduceat(taps.min(axis=1), block_starts)
    last = np.maximum.reduceat(taps.max(axis=1), block_starts)
    span = int((last - first).max()) + 1
    starts = np.minimum(first, inputs - span)
    weights = np.zeros((len(starts), span, block), np.float32)
    np.add.at(weights, (outputs // block, taps - starts[outputs // block], outputs % block), weighting.weights)
    return starts, weights


class Conversion:
    """Its program takes the arrays that were read, and then those that were written, each in that order."""

    def __init__(self) -> None:
        self._passes: list[Pass] = []
        self._inputs: list[Array] = []
        self._outputs: list[Array] = []
        self._constants: dict[str, np.ndarray] = {}
        self._plane_count = 0

    def program(self, pool: ThreadPool) -> Program:
        return Program(self._passes, self._inputs, self._outputs, 1, pool, self._constants)

    def _plane(self, height: int, width: int, planes: int = 1) -> Array:
        self._plane_count += 1
        return planar(f"plane{self._plane_count}", 1, planes, height, width)

    def _constant(self, values: np.ndarray | Sequence[float]) -> Access:
        name = f"constant{len(self._constants)}"
        self._constants[name] = aligned_copy(np.asarray(values))
        return reads_anywhere(flat(name, *self._constants[name].shape))

    def _add(self, function: str, sizes: tuple[int, ...], *accesses: Access, scratch: int = 0) -> Array:
        """The last access is to the result."""
        result = accesses[-1].array
        task_rows = _BLOCK * math.ceil(_TASK_SAMPLES / (_BLOCK * result.row_length))
        self._passes.append(Pass(function, sizes, accesses, result.rows, task_rows, scratch))
        return result

    def take(self, samples: Samples) -> Array:
        self._inputs.append(samples.array(f"input{len(self._inputs)}"))
        return self._inputs[-1]

    def read(self, source: Array, weights: Sequence[float], offset: float) -> Array:
        """The weighted sum of the planes of an array that was taken, plus an offset."""
        assert source.layout and len(weights) == source.planes
        sizes = *Samples(source.shape, source.layout).steps(), source.planes
        result = self._plane(source.rows, source.row_length)
        return self._add("read_samples", sizes, reads(source), self._constant([*weights, offset]), writes(result))

    def write(self, plane: Array, target: Samples, most: int, dithers: bool) -> None:
        """Round down to the codes from 0 to `most`."""
        if target.shape != plane.shape[2:] or target.layout.dtype.kind != "u":
            raise ValueError(f"a plane of {plane.shape[2:]} can't be written to {target}")
        self._outputs.append(target.array(f"output{len(self._outputs)}"))
        sizes = *target.steps(), most, dithers
        self._add("write_codes", sizes, reads(plane), writes(self._outputs[-1]), scratch=plane.row_length)

    def write_mixed(self, planes: Sequence[Array], matrix: np.ndarray) -> None:
        """Three planes of one size through a 3×3 matrix, into float32 [1, 3, height, width]."""
        assert len(planes) == 3 and len({plane.shape for plane in planes}) == 1 and matrix.shape == (3, 3)
        self._outputs.append(self._plane(planes[0].rows, planes[0].row_length, 3))
        self._add("apply_matrix", (), self._constant(matrix), *map(reads, planes), writes(self._outputs[-1]))

    def within_gamut(self, luma: Array, cb: Array, cr: Array, matrix: np.ndarray, most: int) -> list[Array]:
        """R, G and B for `write`. A colour that doesn't fit gives up saturation, and keeps its luma."""
        assert luma.shape == cb.shape == cr.shape and matrix.shape == (3, 3)
        results = [self._plane(luma.rows, luma.row_length) for _ in range(3)]
        self._add("fit_gamut", (most,), self._constant(matrix), *map(reads, (luma, cb, cr)), *map(writes, results))
        return results

    def resample(self, plane: Array, down: Filter | None, across: Filter | None) -> Array:
        """None leaves that axis as it is. The pass across is the slower one, so it gets the fewer rows."""
        if down and len(down.taps) < plane.rows:
            return self._across(self._down(plane, down), across)
        return self._down(self._across(plane, across), down)

    def _down(self, plane: Array, weighting: Filter | None) -> Array:
        if weighting is None:
            return plane
        starts, weights = _band(weighting, plane.rows, block=1)
        span = weights.shape[1]
        in_proportion = np.arange(len(starts)) * plane.rows // len(starts)
        reach = int(max((in_proportion - starts).max(), (starts + span - in_proportion).max()))
        result = self._plane(len(starts), plane.row_length)
        constants = self._constant(starts), self._constant(weights)
        return self._add("resample_down", (span,), *constants, reads(plane, reach), writes(result))

    def _across(self, plane: Array, weighting: Filter | None) -> Array:
        if weighting is None:
            return plane
        starts, weights = _band(weighting, plane.row_length, _BLOCK)
        result = self._plane(plane.rows, len(weighting.taps))
        constants = self._constant(starts), self._constant(weights)
        return self._add("resample_across", (weights.shape[1],), *constants, reads(plane), writes(result))

    def fit_lines(self, luma: Array, cb: Array, cr: Array) -> list[tuple[Array, Array]]:
        """For Cb and for Cr, the slope and the offset that give it from luma around each sample."""
        assert luma.shape == cb.shape == cr.shape
        height, width = size = luma.rows, luma.row_length
        moments = self._plane(height + 2, width, _MOMENTS)
        neighbours = [reads(plane, 3) for plane in (luma, cb, cr)]
        self._add("sum_steps", size, *neighbours, writes(moments), scratch=13 * (width + 4))
        lines = [(self._plane(*size), self._plane(*size)) for _ in range(2)]
        results = [writes(plane) for line in lines for plane in line]
        self._add("fit_lines", size, *map(reads, (luma, cb, cr)), reads(moments, 2), *results, scratch=_MOMENTS * width)
        return lines

    def apply_line(self, slope: Array, offset: Array, luma: Array) -> Array:
        assert slope.shape == offset.shape == luma.shape
        result = self._plane(luma.rows, luma.row_length)
        return self._add("apply_lines", (), *map(reads, (slope, offset, luma)), writes(result))

    def apply_coarse_line(self, slope: Array, offset: Array, luma: Array, size: tuple[int, int]) -> Array:
        """The same for a line on a grid that is coarser by an even factor, which is enlarged bilinearly.

        `luma` is contiguous float32, and the result is its upper left part of that height and width.
        """
        height, width = size
        factor = luma.rows // slope.rows
        assert slope.shape == offset.shape and factor % 2 == 0 and height <= luma.rows and width <= luma.row_length
        assert (luma.rows, luma.row_length) == (factor * slope.rows, factor * slope.row_length)
        positions = (np.arange(width)[:, None] + 0.5) / factor - 0.5
        taps = np.floor(positions).astype(int) + np.arange(2)
        bilinear = Filter(taps, 1 - abs(taps - positions))
        reach = 2 + (luma.rows - height) // factor  # as the result is cropped, its rows lag behind their share
        line = [reads(self._across(plane, bilinear), reach) for plane in (slope, offset)]
        result = self._plane(height, width)
        return self._add("apply_coarse_lines", (factor, slope.rows), *line, reads_anywhere(luma), writes(result))
