"""VapourSynth's formats and frame properties, in the project's terms. Floats pass through as 16 bits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import vapoursynth as vs

from vsr_deploy.errors import InputError
from vsr_deploy.video.colour.pixels import SUBSAMPLING, UNSPECIFIED, Family, Pixels, matrix_or_guess
from vsr_deploy.video.colour.resampler import even_axes, resample

_FAMILIES: dict[int, Family] = {vs.GRAY: "gray", vs.RGB: "rgb", vs.YUV: "yuv"}
_SUBSAMPLINGS = {factors: name for name, factors in SUBSAMPLING.items()}
_SITINGS = dict(enumerate(("left", "center", "topleft", "top", "bottomleft", "bottom")))  # by _ChromaLocation
_FLOAT_DEPTH = 16


def _is_full_range(properties: Mapping[str, Any]) -> bool:
    if "_Range" in properties:  # later releases have this in the place of _ColorRange, with the opposite meaning
        return properties["_Range"] == 1
    return properties.get("_ColorRange") == 0


def pixels_of(form: vs.VideoFormat, properties: Mapping[str, Any], width: int, height: int) -> Pixels:
    family = _FAMILIES[form.color_family]
    subsampling = _SUBSAMPLINGS.get((1 << form.subsampling_w, 1 << form.subsampling_h))
    is_float = form.sample_type == vs.FLOAT
    pixels = Pixels(
        family,
        depth=_FLOAT_DEPTH if is_float else form.bits_per_sample,
        subsampling=subsampling or "444",
        # Floats of YUV take the codes of limited range, which leave room for values beyond black and white.
        full_range=family == "rgb" or (not is_float and _is_full_range(properties)),
        matrix=matrix_or_guess(int(properties.get("_Matrix", UNSPECIFIED)), width, height),
        siting=_SITINGS.get(properties.get("_ChromaLocation", 0), "left"),
    )
    if subsampling is None or not pixels.has_planar_format:
        raise InputError(f"a clip in {form.name} can't be upscaled: convert it with `resize`, such as to YUV444P16")
    return pixels


def _codes(pixels: Pixels, plane: int) -> tuple[int, int]:
    """The code that a float's 0 becomes, and the distance from there to its 1."""
    is_chroma = pixels.family == "yuv" and plane > 0
    return pixels.chroma_codes() if is_chroma else pixels.luma_codes()


def read_planes(frame: vs.VideoFrame, pixels: Pixels) -> list[np.ndarray]:
    planes = [np.asarray(frame[index]) for index in range(frame.format.num_planes)]
    if frame.format.sample_type != vs.FLOAT:
        return planes
    coded = []
    for index, plane in enumerate(planes):
        zero, span = _codes(pixels, index)
        coded.append(np.rint(np.nan_to_num(plane.astype(np.float32)) * span + zero).clip(0, pixels.most))
    return coded


def new_frame(form: vs.VideoFormat, planes: list[np.ndarray], pixels: Pixels) -> vs.VideoFrame:
    height, width = planes[0].shape
    frame = vs.core.create_video_frame(form, width, height)
    for index, plane in enumerate(planes):
        if form.sample_type == vs.FLOAT:
            zero, span = _codes(pixels, index)
            plane = (plane.astype(np.float32) - zero) / span
        np.asarray(frame[index])[...] = plane
    return frame


def _enlarged_alpha(alpha: vs.VideoFrame, width: int, height: int) -> vs.VideoFrame:
    small = np.asarray(alpha[0]).astype(np.float32)
    large = resample(small, even_axes(*small.shape), even_axes(height, width))
    if alpha.format.sample_type == vs.FLOAT:
        large = large.clip(0, 1)
    else:
        large = np.rint(large).clip(0, 2**alpha.format.bits_per_sample - 1)
    frame = vs.core.create_video_frame(alpha.format, width, height)
    np.asarray(frame[0])[...] = large
    frame.props.update(alpha.props)
    return frame


def copy_properties(source: vs.VideoFrame, target: vs.VideoFrame, pixels: Pixels) -> None:
    properties = source.props
    target.props.update(properties)
    if "_Alpha" in properties:
        target.props["_Alpha"] = _enlarged_alpha(properties["_Alpha"], target.width, target.height)
    seen_as = matrix_or_guess(int(properties.get("_Matrix", UNSPECIFIED)), target.width, target.height)
    if pixels.family == "yuv" and seen_as != pixels.matrix:
        # Players guess an untagged frame's matrix from its size, which has grown.
        target.props["_Matrix"] = pixels.matrix
