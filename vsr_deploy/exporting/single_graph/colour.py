"""RGB around a model that takes luma alone. It is what `upscale_frames` does, for any height and width."""

import numpy as np

from vsr_deploy.graph.writer import Value, concatenate
from vsr_deploy.inference.gpu.colour_stages import chroma_slopes
from vsr_deploy.video.colour.pixels import SMPTE170M, from_rgb, to_rgb
from vsr_deploy.video.colour.resampler import Axis, lanczos_taps

_REACH = 3  # of Lanczos, in pixels of the smaller picture
_WINDOW = 2 * _REACH + 1
_TINY = 1e-9


def _mix(matrix: np.ndarray, planes: Value) -> Value:
    return planes.convolve(matrix[:, :, None, None])


def _lanczos_matrix(inputs: int, outputs: int) -> np.ndarray:
    """From one row of samples to another. Its middle rows are the filter that applies everywhere."""
    found = lanczos_taps(Axis.even(inputs), Axis.even(outputs))
    assert found
    taps, weights = found
    matrix = np.zeros((outputs, inputs), np.float32)
    np.add.at(matrix, (np.arange(outputs)[:, None], taps), weights)
    return matrix


def _reduce(plane: Value, scale: int) -> Value:
    kernel = _lanczos_matrix(_WINDOW * scale, _WINDOW)[_REACH]
    border = _REACH * scale, _REACH * scale
    plane = plane.pad(border, border, mode="edge")
    for taps, strides in ((-1, 1), (scale, 1)), ((1, -1), (1, scale)):  # down, and then across
        weights = plane.writer.constant(kernel.reshape(1, 1, *taps))
        plane = plane.writer.node("Conv", [plane, weights], plane.shape, plane.dtype, strides=strides)
    return plane


def _enlarge(planes: Value, scale: int) -> Value:
    """Each place between the input's pixels gets a channel, which the shuffle then spreads out."""
    kernels = _lanczos_matrix(_WINDOW, _WINDOW * scale)[_REACH * scale : (_REACH + 1) * scale]
    count = planes.shape[1]
    padded = planes.pad((_REACH, _REACH), (_REACH, _REACH), mode="edge")
    down = padded.convolve(np.tile(kernels, (count, 1))[:, None, :, None])
    across = down.convolve(np.tile(kernels, (count * scale, 1))[:, None, None, :])
    return across.pixel_shuffle(scale)


def _guided(chroma: Value, luma: Value, scale: int) -> Value:
    """See `video/colour/chroma_upsampling.py`."""
    small_luma = _reduce(luma, scale)
    slopes = chroma_slopes(small_luma.squeeze(0), chroma.squeeze(0)).unsqueeze(0)
    lines = _enlarge(concatenate([slopes, chroma - slopes * small_luma], axis=1), scale)
    return lines[:, :2] * luma + lines[:, 2:]


def split(rgb: Value) -> tuple[Value, Value]:
    """Luma and chroma."""
    planes = _mix(from_rgb(SMPTE170M), rgb)
    return planes[:, :1], planes[:, 1:]


def join(luma: Value, chroma: Value, scale: int) -> Value:
    """RGB from the model's luma and the frame's chroma. A colour that doesn't fit gives up saturation, and not luma."""
    if scale > 1:
        chroma = _guided(chroma, luma, scale)
    luma = luma.clip(0, 1)
    offsets = _mix(to_rgb(SMPTE170M)[:, 1:], chroma)
    room_to_white = (1 - luma) / offsets.reduce("ReduceMax", axis=1).apply("Max", _TINY)
    room_to_black = luma / (0 - offsets.reduce("ReduceMin", axis=1)).apply("Max", _TINY)
    return luma + offsets * room_to_white.apply("Min", room_to_black).apply("Min", 1)
