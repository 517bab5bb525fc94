"""Frames that a program holds, as NumPy arrays or PyAV frames: into pictures, and back into their own kind."""

from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import av
import numpy as np
from msgspec.structs import replace

from vsr_deploy.bundle import Planes
from vsr_deploy.errors import InputError
from vsr_deploy.video.colour.pixels import FULL_RANGE, LIMITED_RANGE, SMPTE170M, Pixels, pixels_of, planar, planes_of
from vsr_deploy.video.converter import Converter, Picture
from vsr_deploy.video.source import Source, Turn

Frame = np.ndarray | av.VideoFrame
Size = tuple[int, int]  # a width and a height

_FLOAT_WHITE = 65535  # floats pass through as 16 bits
_COLOUR_TAGS = "colorspace", "color_range", "color_primaries", "color_trc"
_KEPT_PROPERTIES = "pts", "time_base", "duration", "opaque", *_COLOUR_TAGS
_KINDS = "[height, width, 3] for RGB or [height, width] for grey"


class TakenFrame(NamedTuple):
    planar: av.VideoFrame  # a copy, so the caller may use its own frame again
    source: Source  # its size and its pixels
    give_back: Callable[[av.VideoFrame], Frame]  # turns the output's frame into one of the caller's kind


def require_many(frames: Iterable[Frame]) -> None:
    """An array is iterable, so one frame would be read as many rows."""
    is_one_array = isinstance(frames, np.ndarray) and (frames.ndim < 3 or frames.shape[2:] in ((1,), (3,), (4,)))
    if is_one_array or isinstance(frames, av.VideoFrame):
        raise InputError("this is one frame, and a sequence of frames is needed: put it in a list")


def take(frame: Frame) -> TakenFrame:
    """Raises InputError for anything that is no frame."""
    if isinstance(frame, av.VideoFrame):
        return _take_video_frame(frame)
    try:
        array = np.asarray(frame)
    except (TypeError, ValueError):
        array = np.empty((), object)
    if array.ndim == 0:
        raise InputError(f"a frame is of the type {type(frame).__name__}: give a NumPy array or an av.VideoFrame")
    return _take_array(array)


def _source(pixels: Pixels, width: int, height: int) -> Source:
    if pixels.family == "rgb":  # it has no matrix of its own, so its luma need not depend on its size
        pixels = replace(pixels, matrix=SMPTE170M)
    return Source(b"", 0, width, height, pixels, rate=(1, 1), ticks_per_second=1)


def _take_array(array: np.ndarray) -> TakenFrame:
    shape = array.shape
    dtype = array.dtype
    is_grey_or_rgb = array.ndim in (2, 3) and shape[2:] in ((), (1,), (3,))
    if not is_grey_or_rgb or not array.size:
        raise InputError(f"a frame has the shape {shape}: give {_KINDS}")
    if dtype.kind == "f":
        if not -1 < array.min() <= array.max() < 2:
            raise InputError(f"a frame of floats runs from {array.min():g} to {array.max():g}: scale it to 0 to 1")
        array = np.rint(array.astype(np.float32).clip(0, 1) * _FLOAT_WHITE).astype(np.uint16)
    elif dtype not in (np.uint8, np.uint16):
        raise InputError(f"a frame holds {dtype}: give uint8, uint16, or floats from 0 to 1")
    height, width = shape[:2]
    pixels = Pixels("rgb", depth=8 * array.itemsize, full_range=True)
    frame = av.VideoFrame(width, height, pixels.planar_name)
    green, blue, red = planes_of(frame, pixels.depth)
    red[...], green[...], blue[...] = np.broadcast_to(np.atleast_3d(array), (height, width, 3)).transpose(2, 0, 1)
    return TakenFrame(frame, _source(pixels, width, height), partial(_as_array, channels=shape[2:], dtype=dtype))


def _as_array(frame: av.VideoFrame, channels: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if channels == (3,):
        array = rgb_of(frame)
    else:
        green, _, _ = planes_of(frame, frame.format.components[0].bits)
        array = green.reshape(*green.shape, *channels).copy()
    if dtype.kind == "f":
        return (array / np.float32(_FLOAT_WHITE)).astype(dtype)
    return array


def rgb_of(frame: av.VideoFrame) -> np.ndarray:
    """A planar RGB frame as an array [height, width, 3]."""
    depth = frame.format.components[0].bits
    if depth == 8:  # FFmpeg interleaves bytes several times as fast
        return np.ascontiguousarray(frame.to_ndarray(format="rgb24", threads=1))
    green, blue, red = planes_of(frame, depth)
    return np.stack([red, green, blue], axis=-1)


def _take_video_frame(frame: av.VideoFrame) -> TakenFrame:
    if not (frame.width and frame.height and frame.format.components):
        raise InputError("a frame has no pixels in the host's memory: it is empty, or still on a GPU")
    pixels = pixels_of(frame, None)
    try:
        unpacked = planar(frame, pixels)
    except av.FFmpegError as error:
        raise InputError(f"a frame in {frame.format.name} can't be converted: {error.strerror}") from None
    copy = av.VideoFrame(frame.width, frame.height, pixels.planar_name)
    for target, samples in zip(planes_of(copy, pixels.depth), planes_of(unpacked, pixels.depth), strict=True):
        target[...] = samples
    copy.pts = frame.pts
    copy.colorspace = pixels.matrix
    copy.color_range = FULL_RANGE if pixels.full_range else LIMITED_RANGE
    has_own_palette = frame.format.has_palette or frame.format.is_bayer  # which can't hold the result
    name = pixels.planar_name if has_own_palette else frame.format.name
    properties = {key: getattr(frame, key) for key in _KEPT_PROPERTIES if getattr(frame, key) is not None}
    give_back = partial(_as_video_frame, name=name, properties=properties, pixels=pixels)
    return TakenFrame(copy, _source(pixels, frame.width, frame.height), give_back)


def _as_video_frame(frame: av.VideoFrame, name: str, properties: dict[str, Any], pixels: Pixels) -> av.VideoFrame:
    if frame.format.name != name:
        codes = FULL_RANGE if pixels.full_range else LIMITED_RANGE
        frame = frame.reformat(format=name, src_color_range=codes, dst_color_range=codes, threads=1)
    frame.pts = None
    for key, value in properties.items():
        setattr(frame, key, value)
    if pixels.family == "yuv" and pixels_of(frame, None).matrix != pixels.matrix:
        frame.colorspace = pixels.matrix  # players guess an untagged frame's matrix from its size, which has grown
    return frame


def planes_in_order(frame: av.VideoFrame, pixels: Pixels) -> list[np.ndarray]:
    """Views of a planar frame's Y, Cb and Cr, or R, G and B, or grey."""
    planes = planes_of(frame, pixels.depth)
    if pixels.family == "rgb":
        green, blue, red = planes
        return [red, green, blue]
    return planes


def take_planes(planes: list[np.ndarray], pixels: Pixels, time: int) -> TakenFrame:
    """Planes as `planes_in_order` lists them, whose chroma siting is known. The result comes as a planar frame."""
    height, width = planes[0].shape
    frame = av.VideoFrame(width, height, pixels.planar_name)
    for target, samples in zip(planes_in_order(frame, pixels), planes, strict=True):
        target[...] = samples
    frame.pts = time
    frame.colorspace = pixels.matrix
    frame.color_range = FULL_RANGE if pixels.full_range else LIMITED_RANGE
    source = replace(_source(pixels, width, height), siting=pixels.siting)
    return TakenFrame(frame, source, give_back=lambda result: result)


@lru_cache(16)
def _converter(source: Source, model_planes: Planes, output_size: Size, defers_planes: bool) -> Converter:
    """The output keeps the frame's layout and colours."""
    return Converter(source, model_planes, source.pixels, *output_size, Turn(), defers_planes=defers_planes)


def picture_of(frame: TakenFrame, model_planes: Planes, output_size: Size, defers_planes: bool = False) -> Picture:
    """Its attachment is the frame's `give_back`."""
    picture = _converter(frame.source, model_planes, output_size, defers_planes).split(frame.planar)
    picture.attachment = frame.give_back
    return picture


def picture_of_planes(planes: np.ndarray) -> Picture:
    """Of a network's own input: float32 [planes, height, width], which is neither copied nor converted."""
    count, height, width = planes.shape
    model_planes: Planes = "y" if count == 1 else "rgb"
    source = _source(Pixels("gray" if count == 1 else "rgb", full_range=True), width, height)
    return _converter(source, model_planes, (width, height), False).split_floats(planes)
