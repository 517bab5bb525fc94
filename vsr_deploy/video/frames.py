"""Pictures of frames that a program holds, which come from no file."""

from functools import lru_cache

import av
import numpy as np

from vsr_deploy.bundle import Planes
from vsr_deploy.video.colour.pixels import Pixels, planes_of
from vsr_deploy.video.converter import Converter, Picture
from vsr_deploy.video.source import Source, Turn

Size = tuple[int, int]  # a width and a height


@lru_cache(16)
def _converter(pixels: Pixels, size: Size, model_planes: Planes, output_size: Size, for_gpu: bool) -> Converter:
    """The output keeps the frame's layout and colours."""
    source = Source(b"", 0, *size, pixels, rate=(1, 1), ticks_per_second=1)
    return Converter(source, model_planes, pixels, *output_size, Turn(), for_gpu=for_gpu)


def picture_of_planes(planes: np.ndarray) -> Picture:
    """Of a network's own input: float32 [planes, height, width], which is neither copied nor converted."""
    count, height, width = planes.shape
    model_planes: Planes = "y" if count == 1 else "rgb"
    pixels = Pixels("gray" if count == 1 else "rgb", full_range=True)
    return _converter(pixels, (width, height), model_planes, (width, height), False).split_floats(planes)


def picture_of_rgb(rgb: np.ndarray, model_planes: Planes, output_size: Size, for_gpu: bool = False) -> Picture:
    """Of a uint8 or uint16 array [height, width, 3], which the caller may use again."""
    height, width = rgb.shape[:2]
    pixels = Pixels("rgb", depth=8 * rgb.itemsize, full_range=True)
    frame = av.VideoFrame(width, height, pixels.planar_name)
    green, blue, red = planes_of(frame, pixels.depth)
    red[...], green[...], blue[...] = rgb.transpose(2, 0, 1)
    return _converter(pixels, (width, height), model_planes, output_size, for_gpu).split(frame)


def rgb_of(frame: av.VideoFrame) -> np.ndarray:
    """The output's frame for such a picture, as an array of the same kind."""
    green, blue, red = planes_of(frame, frame.format.components[0].bits)
    return np.stack([red, green, blue], axis=-1)
