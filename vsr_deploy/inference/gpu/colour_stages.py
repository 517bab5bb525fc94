"""Colour conversion as two graphs, so that only whole codes cross the bus to a GPU and back.

They do what `video/converter.py` does on the host, from the same filters and constants, and are checked against it.
"""

from typing import NamedTuple

import numpy as np
import onnx

from vsr_deploy.bundle import Manifest
from vsr_deploy.graph.writer import Value, Writer, concatenate
from vsr_deploy.inference.gpu.packed_samples import pack, unpack, word_count
from vsr_deploy.inference.host_colour import clips_input
from vsr_deploy.inference.strength import FULL_STRENGTH
from vsr_deploy.video.colour import chroma_upsampling as guiding
from vsr_deploy.video.colour.conversion import BAYER, Conversion, PlaneFormat, YuvFormat
from vsr_deploy.video.colour.pixels import from_rgb, to_rgb
from vsr_deploy.video.colour.resampler import Axes, Axis, even_axes, lanczos_taps

# After the output's samples: see `read_levels`. Three are used, and all are the padding that an encoder may read.
LEVEL_WORDS = 16
_LEVEL_STEPS = 2**16  # from black to white
_LARGEST_LEVEL = 1000  # times white. Any that is further out is only reported as this.
_LARGEST_FINITE = 3e38
_BLOCK = 16  # output rows to a matrix product


class Levels(NamedTuple):
    """Of a result before it was rounded, with black at 0 and white at 1."""

    darkest: float
    brightest: float


def _resample_rows(planes: Value, source: Axis, target: Axis) -> Value:
    """The resampling matrix is a narrow band. Each block of it is multiplied with just the rows that it reads."""
    lanczos = lanczos_taps(source, target)
    if lanczos is None:
        return planes
    missing = -target.size % _BLOCK
    taps, weights = (np.pad(table, ((0, missing), (0, 0)), mode="edge") for table in lanczos)
    block, place = np.divmod(np.arange(len(taps))[:, None], _BLOCK)  # of each output row
    first_rows = taps.reshape(-1, _BLOCK * taps.shape[1]).min(axis=1)
    offsets = taps - first_rows[block]
    reach = offsets.max() + 1
    matrices = np.zeros((len(first_rows), _BLOCK, reach), np.float32)
    np.add.at(matrices, (block, place, offsets), weights)
    rows = np.minimum(first_rows[:, None] + np.arange(reach), source.size - 1)

    count, _, columns = planes.shape
    resampled = planes.take(rows, axis=1).multiplied_by(matrices)
    return resampled.reshape(count, -1, columns)[:, : target.size]


def _resample_columns(planes: Value, source: Axis, target: Axis) -> Value:
    if lanczos_taps(source, target) is None:
        return planes
    return _resample_rows(planes.transpose(0, 2, 1), source, target).transpose(0, 2, 1)


def _resample(planes: Value, source: Axes, target: Axes) -> Value:
    """The pass across transposes, so it gets the fewer rows."""
    if target[0].size < source[0].size:
        return _resample_columns(_resample_rows(planes, source[0], target[0]), source[1], target[1])
    return _resample_rows(_resample_columns(planes, source[1], target[1]), source[0], target[0])


def _mix(matrix: np.ndarray, planes: Value) -> Value:
    """A colour matrix, applied to each pixel."""
    first, second, third = (planes[index : index + 1] * matrix[:, index, None, None] for index in range(3))
    return first + second + third


def _meaning(codes: Value, plane: PlaneFormat) -> Value:
    return (codes - plane.zero) * (1 / plane.span)


def _guide(luma: Value, target: Axes) -> Value:
    _, height, width = luma.shape
    siting = guiding.usual_siting(height, width, target)
    if siting is None:
        return _resample(luma, even_axes(height, width), target)
    sums = luma[:, ::2] + luma[:, 1::2]
    if siting == "left":
        left_neighbours = concatenate([sums[:, :, :1], sums[:, :, :-1]], axis=2)
        sums = (sums + left_neighbours) * 0.5
    return (sums[:, :, ::2] + sums[:, :, 1::2]) * 0.25


def _window_sum(across: Value, down: Value) -> Value:
    """Add up the four steps from each of the 3×3 samples around a sample."""
    total = across[:, :, :-1] + across[:, :, 1:] + down[:, :-1] + down[:, 1:]
    for _ in range(2):
        total = total[:, :, :-1] + total[:, :, 1:]
        total = total[:, :-1] + total[:, 1:]
    return total


def _products(steps: Value) -> Value:
    """Of the steps in Y, Cb and Cr: luma's with each of the three, and the squares of chroma's together."""
    chroma = steps[1:]
    return concatenate([steps[:1] * steps, (chroma * chroma).reduce("ReduceSum", axis=0)], axis=0)


def chroma_slopes(luma: Value, chroma: Value) -> Value:
    """How Cb and Cr follow luma around each sample. Both are [planes, height, width], on one grid."""
    border = guiding.PADDING, guiding.PADDING
    padded = concatenate([luma, chroma], axis=0).pad(border, border, mode="edge")
    across = padded[:, 1:-1, 1:] - padded[:, 1:-1, :-1]
    down = padded[:, 1:, 1:-1] - padded[:, :-1, 1:-1]
    sums = _window_sum(_products(across), _products(down))
    luma_energy = sums[:1]
    covariances = sums[1:3]
    chroma_energy = sums[3:]

    explained = (covariances * covariances).reduce("ReduceSum", axis=0) / (luma_energy * chroma_energy + 1e-20)
    perfection = (explained - guiding.NEARLY_PERFECT_FIT).apply("Relu") / (1 - guiding.NEARLY_PERFECT_FIT)
    trust = explained.apply("Sqrt") * guiding.TRUST_IN_A_PHOTOGRAPH + perfection * (1 - guiding.TRUST_IN_A_PHOTOGRAPH)
    return covariances * (trust / (luma_energy + guiding.WINDOW_WEIGHT * guiding.NOISE**2))


def _guided_chroma(chroma: Value, source: Axes, luma: Value, target: Axes) -> Value:
    if not guiding.has_room_for_detail(source, target):
        return _resample(chroma, source, target)
    guide = _guide(luma, target)
    small_guide = _resample(guide, target, source)
    slopes = chroma_slopes(small_guide, chroma)
    offsets = chroma - slopes * small_guide
    lines = _resample(concatenate([slopes, offsets], axis=0), source, target)
    return lines[:2] * guide + lines[2:]


def _rounded(codes: Value, conversion: Conversion) -> Value:
    codes = codes + 0.5
    if conversion.dithers:
        _, height, width = codes.shape
        four_rows = codes.writer.constant(BAYER[:, np.arange(width) % 4])
        codes = codes + four_rows.take(np.arange(height) % 4, axis=0)
    return codes.clip(0, 2**conversion.target.depth - 1).apply("Floor")


def _levels(result: Value) -> Value:
    """What the guard against overflow needs. A GPU's minimum may pass over NaN, so that is looked for by comparison."""

    def over_all(values: Value, kind: str) -> Value:
        of_each_row = values.reduce(kind, axis=2)  # in two steps, since one long reduction leaves most of a GPU idle
        return of_each_row.reshape(-1).reduce(kind, axis=0)

    is_spoiled = over_all(result.apply("Abs").is_below(_LARGEST_FINITE), "ReduceMin").is_below(1)
    extremes = concatenate([over_all(result, "ReduceMin"), over_all(result, "ReduceMax")], axis=0)
    steps = extremes.clip(-_LARGEST_LEVEL, _LARGEST_LEVEL) * _LEVEL_STEPS
    return concatenate([is_spoiled, steps], axis=0).pad((0, LEVEL_WORDS - 3)).cast(np.int32)


def read_levels(words: np.ndarray) -> Levels:
    is_spoiled, darkest, brightest = words[-LEVEL_WORDS:][:3].tolist()
    if is_spoiled:
        return Levels(np.nan, np.nan)
    return Levels(darkest / _LEVEL_STEPS, brightest / _LEVEL_STEPS)


class _Chroma(NamedTuple):
    """Cb and Cr on their way around a luma model."""

    planes: Value
    axes: Axes


def _split(writer: Writer, conversion: Conversion, manifest: Manifest) -> tuple[Value, _Chroma | None]:
    """As `Converter.for_network`. It adds the input's words to the graph's inputs."""
    source = conversion.source
    first, others = unpack(writer.input([word_count(source)], np.int32), source)
    luma = _meaning(first, source.luma)
    chroma = _meaning(others, source.chroma)
    to_yuv = from_rgb(conversion.target.matrix)
    if manifest.planes == "y" and not source.is_rgb and np.array_equal(from_rgb(source.matrix), to_yuv):
        return luma, _Chroma(chroma, source.chroma.axes)
    rgb = concatenate([luma, _resample(chroma, source.chroma.axes, source.luma.axes)], axis=0)
    if not source.is_rgb:
        rgb = _mix(to_rgb(source.matrix), rgb)
    if manifest.planes == "rgb":
        return rgb, None
    yuv = _mix(to_yuv, rgb)
    return yuv[:1], _Chroma(yuv[1:], source.luma.axes)


def _weakened(result: Value, frame: Value, strength: float) -> Value:
    """As `weaken`."""
    small = even_axes(*frame.shape[1:])
    large = even_axes(*result.shape[1:])
    taken_out = frame - _resample(result, large, small)
    return result + _resample(taken_out * (1 - strength), small, large)


def split_graph(conversion: Conversion, manifest: Manifest) -> onnx.ModelProto:
    """From the input's words to the tensor `frame`."""
    source = conversion.source
    writer = Writer("split")
    planes, _ = _split(writer, conversion, manifest)
    if clips_input(manifest):
        planes = planes.clip(0, 1)
    height, width = source.luma.shape
    padded_height, padded_width = manifest.padded_size(height, width)
    frame = planes.reshape(1, *planes.shape).pad((0, padded_height - height), (0, padded_width - width), mode="edge")
    black, white = manifest.value_range
    if (black, white) != (0, 1):
        frame = frame * (white - black) + black
    return writer.model([frame])


def _result(writer: Writer, conversion: Conversion, manifest: Manifest) -> Value:
    """The tensor `out` without its padding, from 0 to 1."""
    height, width = conversion.source.luma.shape
    out = writer.input(manifest.tensors["out"].shape(*manifest.padded_size(height, width)))
    result = out.reshape(*out.shape[1:])[:, : height * manifest.scale, : width * manifest.scale]
    black, white = manifest.value_range
    if (black, white) != (0, 1):
        return (result - black) / (white - black)
    return result


def _within_gamut(luma: Value, chroma: Value, matrix: int) -> Value:
    """As `within_gamut`."""
    luma = luma.clip(0, 1)
    from_cb, from_cr = to_rgb(matrix).T[1:, :, None, None]
    offsets = chroma[:1] * from_cb + chroma[1:] * from_cr
    room_to_white = (1 - luma) / offsets.reduce("ReduceMax", axis=0).apply("Max", 1e-9)
    room_to_black = luma / (0 - offsets.reduce("ReduceMin", axis=0)).apply("Max", 1e-9)
    return offsets * room_to_white.apply("Min", room_to_black).apply("Min", 1) + luma


def _yuv(result: Value, around: _Chroma | None, target: YuvFormat) -> tuple[Value, Value]:
    grid = even_axes(*result.shape[1:])
    if around:
        return _resample(result, grid, target.luma.axes), _guided_chroma(*around, result, target.chroma.axes)
    yuv = _mix(from_rgb(target.matrix), result)
    return _resample(yuv[:1], grid, target.luma.axes), _resample(yuv[1:], grid, target.chroma.axes)


def _gbr(result: Value, around: _Chroma | None, target: YuvFormat) -> tuple[Value, Value]:
    """Green in luma's place, and blue and red in chroma's."""
    planes = _resample(result, even_axes(*result.shape[1:]), target.luma.axes)
    if around:
        planes = _within_gamut(planes, _guided_chroma(*around, planes, target.luma.axes), target.matrix)
    return planes[1:2], concatenate([planes[2:], planes[:1]], axis=0)


def join_graph(conversion: Conversion, manifest: Manifest, strength: float = FULL_STRENGTH) -> onnx.ModelProto:
    """From the tensor `out` to the output's words and its levels.

    For a luma model, or below the full strength, it takes the input's words too.
    """
    target = conversion.target
    writer = Writer("join")
    result = _result(writer, conversion, manifest)
    levels = _levels(result)
    around = None
    if manifest.planes == "y" or strength != FULL_STRENGTH:
        frame, around = _split(writer, conversion, manifest)
        if strength != FULL_STRENGTH:
            result = _weakened(result, frame, strength)
    output_planes = _gbr if target.is_rgb else _yuv
    luma, chroma = output_planes(result, around, target)
    luma_codes = _rounded(luma * target.luma.span + target.luma.zero, conversion)
    chroma_codes = _rounded(chroma * target.chroma.span + target.chroma.zero, conversion)
    return writer.model([concatenate([pack(luma_codes, chroma_codes, target), levels], axis=0)])
