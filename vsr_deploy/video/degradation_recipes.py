"""Three fixed ways to downscale and degrade a sharp clip. Models are measured on them, and never trained on them."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import av
import numpy as np

from vsr_deploy.errors import InputError
from vsr_deploy.video.compression import TIME_BASE, Encoding, recode, to_rgb
from vsr_deploy.video.output.formats import X264_REPEATABLE

LAMBDA_PER_QUANTISER = 118  # FFmpeg's FF_QP2LAMBDA
LEAST_SIDE = 16  # pixels: a macroblock. FFmpeg's filters write past the end of much smaller frames.

Filter = tuple[str, str]  # an FFmpeg filter's name and its arguments


class DegradationRecipe(NamedTuple):
    filters: list[Filter]  # on the reduced clip, in YUV 4:4:4
    encodings: list[Encoding]  # one after the other, in 4:2:0


def _x264(crf: int) -> Encoding:
    return Encoding("h264", {"crf": str(crf), "x264-params": X264_REPEATABLE})


def _fixed_quantiser(quantiser: int) -> dict[str, str]:
    """FFmpeg's `-q:v`. That sets each frame's quality, which PyAV can't, so the rate control is left no choice."""
    limits = dict.fromkeys(("qmin", "qmax"), str(quantiser))
    lambda_limits = dict.fromkeys(("lmin", "lmax"), str(quantiser * LAMBDA_PER_QUANTISER))
    every_frame_alike = {"i_qfactor": "1", "i_qoffset": "0", "b_qfactor": "1", "b_qoffset": "0"}
    return limits | lambda_limits | every_frame_alike


DEGRADATION_RECIPES = {
    # A soft MPEG-4 file that was uploaded and compressed again.
    "web": DegradationRecipe(
        filters=[("gblur", "0.6")],
        encodings=[Encoding("mpeg4", _fixed_quantiser(6)), _x264(crf=26)],
    ),
    # Grain under MPEG-2.
    "disc": DegradationRecipe(
        filters=[("gblur", "0.5"), ("noise", "alls=6:allf=t")],
        encodings=[Encoding("mpeg2", _fixed_quantiser(5) | {"bf": "2"})],
    ),
    # Soft across, with smeared colour, halos and noise.
    "tape": DegradationRecipe(
        filters=[
            ("gblur", "1.1:sigmaV=0.5:planes=1"),
            ("gblur", "3:sigmaV=1:planes=6"),
            ("unsharp", "7:3:0.6"),
            ("noise", "alls=10:allf=t"),
        ],
        encodings=[_x264(crf=20)],
    ),
}


def apply_recipe(pictures: Iterable[np.ndarray], recipe: DegradationRecipe, scale: int) -> Iterator[np.ndarray]:
    """Downscale and degrade 8-bit RGB pictures [height, width, 3], whose sides are multiples of `scale`."""
    pictures = iter(pictures)
    first = next(pictures, None)
    if first is None:
        return
    height = first.shape[0] // scale
    width = first.shape[1] // scale
    if min(height, width) < LEAST_SIDE:
        size = f"{first.shape[1]}×{first.shape[0]}"
        raise InputError(f"a clip of {size} is too small to degrade at ×{scale}: it needs {LEAST_SIDE * scale} a side")
    graph = _filter_graph(first, recipe, height, width)
    frames = _filtered(chain([first], pictures), graph)
    for encoding in recipe.encodings:
        frames = recode(frames, encoding)
    for picture in to_rgb(frames):
        yield picture[:height, :width]


def _filter_graph(first: np.ndarray, recipe: DegradationRecipe, height: int, width: int) -> av.filter.Graph:
    filters = [
        ("scale", f"{width}:{height}:flags=bicubic+accurate_rnd:out_color_matrix=bt601"),
        ("format", "yuv444p"),
        *recipe.filters,
        *_to_even_sides(height, width),
        ("scale", "flags=bicubic"),
        ("format", "yuv420p"),
    ]
    graph = av.filter.Graph()
    graph.threads = 1
    source = graph.add_buffer(width=first.shape[1], height=first.shape[0], format="rgb24", time_base=TIME_BASE)
    steps = [graph.add(name, arguments) for name, arguments in filters]
    graph.link_nodes(source, *steps, graph.add("buffersink")).configure()
    return graph


def _to_even_sides(height: int, width: int) -> list[Filter]:
    """4:2:0 needs them. The last row and column are repeated."""
    below = height % 2
    right = width % 2
    if not below and not right:
        return []
    return [("pad", f"{width + right}:{height + below}"), ("fillborders", f"right={right}:bottom={below}:mode=smear")]


def _filtered(pictures: Iterable[np.ndarray], graph: av.filter.Graph) -> Iterator[av.VideoFrame]:
    """Each of the filters gives a frame for a frame, at once."""
    for index, picture in enumerate(pictures):
        frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), format="rgb24")
        frame.pts = index
        graph.vpush(frame)
        yield graph.vpull()
