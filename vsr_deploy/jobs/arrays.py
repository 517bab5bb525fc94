"""Upscaling frames that the caller holds as arrays, by the colour path and the scene cuts of a file's job."""

from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import replace

import numpy as np

from vsr_deploy.bundle import Planes
from vsr_deploy.errors import InputError
from vsr_deploy.inference.stream import Stream
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.jobs.options import Options
from vsr_deploy.video.converter import Picture, Upscaled
from vsr_deploy.video.frames import picture_of_rgb, rgb_of

_FLOAT_WHITE = 65535  # floats pass through as 16 bits


def _split(frame: np.ndarray, planes: Planes, scale: float) -> Picture:
    array = np.asarray(frame)
    shape = array.shape
    dtype = array.dtype
    is_grey_or_rgb = array.ndim in (2, 3) and shape[2:] in ((), (1,), (3,))
    if not is_grey_or_rgb or not array.size:
        raise InputError(f"a frame has the shape {shape}: give [height, width, 3] for RGB or [height, width] for grey")
    if dtype.kind == "f":
        if not -1 < array.min() <= array.max() < 2:
            raise InputError(f"a frame of floats runs from {array.min():g} to {array.max():g}: scale it to 0 to 1")
        array = np.rint(array.astype(np.float32).clip(0, 1) * _FLOAT_WHITE).astype(np.uint16)
    elif dtype not in (np.uint8, np.uint16):
        raise InputError(f"a frame holds {dtype}: give uint8, uint16, or floats from 0 to 1")
    rgb = np.broadcast_to(array.reshape(*shape[:2], -1), (*shape[:2], 3))
    height, width = (max(round(side * scale), 1) for side in shape[:2])
    picture = picture_of_rgb(rgb, planes, (width, height))
    picture.attachment = shape[2:], dtype
    return picture


def _joined(upscaled: Upscaled) -> np.ndarray:
    channels, dtype = upscaled.picture.attachment
    array = rgb_of(upscaled.frame())
    if channels != (3,):
        green = array[..., 1]
        array = green.reshape(*green.shape, *channels).copy()
    if dtype.kind == "f":
        return (array / np.float32(_FLOAT_WHITE)).astype(dtype)
    return array


def upscale_arrays(
    frames: Iterable[np.ndarray], upscaler: Upscaler, options: Options
) -> Generator[np.ndarray, None, None]:
    manifest = upscaler.manifest
    settings = replace(upscaler.settings, tile=options.tile, strength=options.strength, cuts="ahead")
    pictures = (_split(frame, manifest.planes, options.scale or manifest.scale) for frame in frames)
    with upscaler, closing(Stream(upscaler, settings)) as stream:
        yield from map(_joined, stream.run(pictures))
