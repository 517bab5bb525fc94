"""The usual conversions of `converter` in the C kernels, on all threads. The NumPy code there defines them.

Each is put together once for its sizes and layouts, and then runs as one call.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from vsr_deploy.cpu.buffer_pool import Pool
from vsr_deploy.cpu.kernels.colour import Conversion, Filter, Samples
from vsr_deploy.cpu.kernels.library import library
from vsr_deploy.cpu.kernels.passes import Array
from vsr_deploy.cpu.kernels.program import Program
from vsr_deploy.cpu.kernels.thread_pool import ThreadPool, default_pool
from vsr_deploy.video.colour.chroma_upsampling import has_room_for_detail, usual_siting
from vsr_deploy.video.colour.colour_lines import ColourLines
from vsr_deploy.video.colour.pixels import SMPTE170M, Pixels, from_rgb, to_rgb
from vsr_deploy.video.colour.resampler import Axes, Axis, even_axes, lanczos_taps

_KEPT_PROGRAMS = 4  # a job needs one of each kind
_HALVING_WEIGHTS = {"centre": [0.5, 0.5], "left": [0.25, 0.5, 0.25]}


class Plane(Protocol):
    """Samples that stand for (values − zero) / span."""

    @property
    def values(self) -> np.ndarray: ...
    @property
    def axes(self) -> Axes: ...
    @property
    def zero(self) -> float: ...
    @property
    def span(self) -> float: ...


class _PlaneForm(NamedTuple):
    """All of a `Plane` but its values."""

    samples: Samples
    axes: Axes
    zero: float
    span: float

    def read(self, conversion: Conversion, zero: float = 0, span: float = 1) -> Array:
        gain = span / self.span
        return conversion.read(conversion.take(self.samples), [gain], zero - self.zero * gain)


def _forms(planes: Sequence[Plane]) -> tuple[_PlaneForm, ...]:
    return tuple(_PlaneForm(Samples.of(plane.values), plane.axes, plane.zero, plane.span) for plane in planes)


class _Layouts(NamedTuple):
    """The layouts that a writer's program is built for."""

    result: Samples
    chroma: tuple[_PlaneForm, ...]
    targets: tuple[Samples, ...]


def _layouts(result: np.ndarray, chroma: Sequence[Plane], targets: Sequence[np.ndarray]) -> _Layouts:
    return _Layouts(Samples.of(result), _forms(chroma), tuple(map(Samples.of, targets)))


def is_available() -> bool:
    return library() is not None


def _lanczos(source: Axis, target: Axis) -> Filter | None:
    found = lanczos_taps(source, target)
    return None if found is None else Filter(*found)


def _resample(conversion: Conversion, plane: Array, source: Axes, target: Axes) -> Array:
    return conversion.resample(plane, _lanczos(source[0], target[0]), _lanczos(source[1], target[1]))


@lru_cache(_KEPT_PROGRAMS)
def _reader(planes: tuple[_PlaneForm, ...], matrix: tuple[float, ...], pool: ThreadPool) -> tuple[Program, Pool]:
    conversion = Conversion()
    grid = even_axes(*planes[0].samples.shape)
    on_grid = [_resample(conversion, plane.read(conversion), plane.axes, grid) for plane in planes]
    conversion.write_mixed(on_grid, np.reshape(matrix, (3, 3)))
    return conversion.program(pool), Pool()


def _read_mixed(planes: Sequence[Plane], matrix: np.ndarray) -> np.ndarray:
    """Float32 [3, height, width], on the grid of the first plane."""
    program, memory = _reader(_forms(planes), tuple(matrix.flat), default_pool())
    mixed = memory.empty((1, 3, *planes[0].values.shape))
    program.run(*(plane.values for plane in planes), mixed)
    return mixed[0]


def yuv_to_rgb(planes: Sequence[Plane], matrix: int) -> np.ndarray:
    """From Y, Cb and Cr to float32 [3, height, width] on the grid of Y."""
    return _read_mixed(planes, to_rgb(matrix))


def read_bt601(planes: Sequence[Plane], pixels: Pixels) -> np.ndarray:
    """The same from YUV or RGB to BT.601's luma and chroma."""
    matrix = from_rgb(SMPTE170M)
    if pixels.family == "yuv":
        matrix = matrix @ to_rgb(pixels.matrix)
    return _read_mixed(planes, matrix)


def _halving(size: int, siting: str) -> Filter:
    """The means of neighbours."""
    weights = _HALVING_WEIGHTS[siting]
    taps = np.arange(0, size, 2)[:, None] + np.arange(2 - len(weights), 2)
    return Filter(taps, np.broadcast_to(weights, taps.shape))


def _guided(conversion: Conversion, chroma: list[Array], source: Axes, luma: Array, target: Axes) -> list[Array]:
    """As `guided_bands`."""
    if siting := usual_siting(luma.rows, luma.row_length, target):
        guide = conversion.resample(luma, _halving(luma.rows, "centre"), _halving(luma.row_length, siting))
    else:
        guide = _resample(conversion, luma, even_axes(luma.rows, luma.row_length), target)
    small_guide = _resample(conversion, guide, target, source)
    results = []
    for slope, offset in conversion.fit_lines(small_guide, *chroma):
        large_slope = _resample(conversion, slope, source, target)
        large_offset = _resample(conversion, offset, source, target)
        results.append(conversion.apply_line(large_slope, large_offset, guide))
    return results


@lru_cache(_KEPT_PROGRAMS)
def _yuv_writer(layouts: _Layouts, output: Pixels, dithers: bool, pool: ThreadPool) -> Program:
    result, chroma, targets = layouts
    conversion = Conversion()
    source = conversion.take(result)
    result_grid = even_axes(source.rows, source.row_length)
    matrix = from_rgb(output.matrix) if source.planes == 3 else np.ones((1, 1))

    def from_result(row: int, axes: Axes, zero: float, span: float) -> Array:
        codes = conversion.read(source, span * matrix[row], zero + 0.5)
        return _resample(conversion, codes, result_grid, axes)

    luma = from_result(0, even_axes(*targets[0].shape), *output.luma_codes())
    conversion.write(luma, targets[0], output.most, dithers)

    axes = output.chroma_axes(*targets[0].shape)
    zero, span = output.chroma_codes()
    if source.planes == 3:
        planes = [from_result(row, axes, zero, span) for row in (1, 2)]
    else:
        planes = [plane.read(conversion, zero + 0.5, span) for plane in chroma]
        if has_room_for_detail(chroma[0].axes, axes):
            planes = _guided(conversion, planes, chroma[0].axes, conversion.read(source, [1], 0), axes)
        else:
            planes = [_resample(conversion, plane, chroma[0].axes, axes) for plane in planes]
    for plane, target in zip(planes, targets[1:], strict=True):
        conversion.write(plane, target, output.most, dithers)
    return conversion.program(pool)


def write_yuv(
    result: np.ndarray, chroma: Sequence[Plane], targets: Sequence[np.ndarray], output: Pixels, dithers: bool
) -> None:
    """Fill Y, Cb and Cr from a network's RGB, or from its luma and the `chroma` that went around it."""
    program = _yuv_writer(_layouts(result, chroma, targets), output, dithers, default_pool())
    program.run(result, *(plane.values for plane in chroma), *targets)


@lru_cache(_KEPT_PROGRAMS)
def _rgb_writer(layouts: _Layouts, output: Pixels, dithers: bool, pool: ThreadPool) -> Program:
    result, chroma, targets = layouts
    conversion = Conversion()
    source = conversion.take(result)
    grid = even_axes(*targets[0].shape)
    luma = _resample(conversion, conversion.read(source, [1], 0), even_axes(source.rows, source.row_length), grid)
    planes = [plane.read(conversion) for plane in chroma]
    if has_room_for_detail(chroma[0].axes, grid):
        cb, cr = _guided(conversion, planes, chroma[0].axes, luma, grid)
    else:
        cb, cr = (_resample(conversion, plane, chroma[0].axes, grid) for plane in planes)
    rgb = conversion.within_gamut(luma, cb, cr, to_rgb(output.matrix), output.most)
    for plane, target in zip(rgb, targets, strict=True):
        conversion.write(plane, target, output.most, dithers)
    return conversion.program(pool)


def write_rgb(
    luma: np.ndarray, chroma: Sequence[Plane], targets: Sequence[np.ndarray], output: Pixels, dithers: bool
) -> None:
    """Fill R, G and B from a network's luma and the `chroma` that went around it."""
    program = _rgb_writer(_layouts(luma, chroma, targets), output, dithers, default_pool())
    program.run(luma, *(plane.values for plane in chroma), *targets)


class _OutputPlane(NamedTuple):
    shares: tuple[float, ...]  # of BT.601's luma, Cb and Cr
    axes: Axes
    zero: float
    span: float


@lru_cache(_KEPT_PROGRAMS)
def _output_planes(output: Pixels, height: int, width: int) -> list[_OutputPlane]:
    """In the order of a frame's planes."""
    grid = even_axes(height, width)
    if output.family == "rgb":
        red, green, blue = map(tuple, to_rgb(SMPTE170M))
        return [_OutputPlane(shares, grid, 0, output.most) for shares in (green, blue, red)]
    luma, *chroma = map(tuple, from_rgb(output.matrix) @ to_rgb(SMPTE170M))
    chroma_form = output.chroma_axes(height, width), *output.chroma_codes()
    return [_OutputPlane(luma, grid, *output.luma_codes()), *(_OutputPlane(shares, *chroma_form) for shares in chroma)]


@lru_cache(3 * _KEPT_PROGRAMS)
def _lines_writer(
    sources: tuple[Samples, ...],
    size: tuple[int, int],
    plane: _OutputPlane,
    target: Samples,
    most: int,
    dithers: bool,
    pool: ThreadPool,
) -> Program:
    """A plane of any matrix is a line in luma too. So the matrix is applied to the lines, which are few."""
    conversion = Conversion()
    luma, slopes, intercepts = map(conversion.take, sources)
    of_luma, *of_chroma = (plane.span * share for share in plane.shares)
    slope = conversion.read(slopes, of_chroma, of_luma)
    offset = conversion.read(intercepts, of_chroma, plane.zero + 0.5)
    codes = conversion.apply_coarse_line(slope, offset, luma, size)
    conversion.write(_resample(conversion, codes, even_axes(*size), plane.axes), target, most, dithers)
    return conversion.program(pool)


def write_colour_lines(result: ColourLines, targets: Sequence[np.ndarray], output: Pixels, dithers: bool) -> None:
    """Fill the three planes of a YUV or RGB frame. They go one at a time, so that fewer rows crowd the cache."""
    sources = np.ascontiguousarray(result.luma), *np.split(result.lines, 2)
    forms = tuple(map(Samples.of, sources))
    for plane, target in zip(_output_planes(output, *targets[0].shape), targets, strict=True):
        program = _lines_writer(forms, result.size, plane, Samples.of(target), output.most, dithers, default_pool())
        program.run(*sources, target)
