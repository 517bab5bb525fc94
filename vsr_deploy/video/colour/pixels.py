"""How a frame's samples are laid out, and what colours they stand for."""

import math
from fractions import Fraction
from functools import cache
from typing import Literal

import av
import numpy as np
from msgspec import Struct

from vsr_deploy.video.colour.resampler import Axis

Family = Literal["yuv", "rgb", "gray"]

# The code points of ITU-T H.273, which FFmpeg shares.
RGB_MATRIX = 0
BT709 = 1
UNSPECIFIED = 2
RESERVED = 3
FCC = 4
BT470BG = 5  # BT.601 in PAL
SMPTE170M = 6  # BT.601 in NTSC
SMPTE240M = 7
BT2020 = 9
BT2020_CONSTANT_LUMINANCE = 10

LIMITED_RANGE = 1
FULL_RANGE = 2

_RED_AND_BLUE = {  # their weights in luma
    BT709: (0.2126, 0.0722),
    FCC: (0.30, 0.11),
    BT470BG: (0.299, 0.114),
    SMPTE170M: (0.299, 0.114),
    SMPTE240M: (0.212, 0.087),
    BT2020: (0.2627, 0.0593),
    BT2020_CONSTANT_LUMINANCE: (0.2627, 0.0593),
}
# Luma samples to one of chroma, across and down.
SUBSAMPLING = {"444": (1, 1), "422": (2, 1), "440": (1, 2), "420": (2, 2), "411": (4, 1), "410": (4, 4)}
_PLANAR_DEPTHS = (8, 9, 10, 12, 14, 16)  # bits: those that FFmpeg has planar formats for
# By the ends of FFmpeg's names for pixel formats.
_FLOAT_TYPES = {"f16le": "<f2", "f16be": ">f2", "f32le": "<f4", "f32be": ">f4"}


class Pixels(Struct, frozen=True):
    family: Family
    depth: int = 8
    subsampling: str = "444"
    alpha: bool = False
    full_range: bool = False
    matrix: int = SMPTE170M  # of RGB, the one that splits it into luma and chroma
    siting: str = "left"

    @property
    def planar_name(self) -> str:
        """FFmpeg's name for these samples in planes."""
        alpha = "a" if self.alpha else ""
        stem = {"yuv": f"yuv{alpha}{self.subsampling}p", "rgb": f"gbr{alpha}p", "gray": "gray"}[self.family]
        return stem if self.depth == 8 else f"{stem}{self.depth}le"

    @property
    def has_planar_format(self) -> bool:
        return self.planar_name in av.video.format.names

    @property
    def most(self) -> int:
        """The highest code."""
        return (1 << self.depth) - 1

    def luma_codes(self) -> tuple[int, int]:
        """The code of black, and the distance from there to white."""
        if self.full_range:
            return 0, self.most
        return self._deepened(16), self._deepened(219)

    def chroma_codes(self) -> tuple[int, int]:
        """The code of grey, and the distance from one extreme to the other."""
        span = self.most if self.full_range else self._deepened(224)
        return self._deepened(128), span

    def _deepened(self, code_of_8_bits: int) -> int:
        return code_of_8_bits << (self.depth - 8)

    def chroma_axes(self, height: int, width: int) -> tuple[Axis, Axis]:
        """Where the chroma samples of a frame lie."""
        across, down = SUBSAMPLING[self.subsampling]
        first_x = 0.5 if self.siting.endswith("left") else across / 2
        if self.siting.startswith("top"):
            first_y = 0.5
        elif self.siting.startswith("bottom"):
            first_y = down - 0.5
        else:
            first_y = down / 2
        rows = Axis(math.ceil(height / down), first_y / height, down / height)
        columns = Axis(math.ceil(width / across), first_x / width, across / width)
        return rows, columns


def is_standard_definition(width: int, height: int) -> bool:
    """Where players take untagged video for BT.601. Above it they take it for BT.709."""
    return width < 1280 and height <= 576


def matrix_or_guess(matrix: int, width: int, height: int) -> int:
    """A frame's tag, or what players assume where that names no matrix of YUV."""
    if matrix not in (RGB_MATRIX, UNSPECIFIED, RESERVED):
        return matrix
    return SMPTE170M if is_standard_definition(width, height) else BT709


def has_rgb_matrix(matrix: int) -> bool:
    return matrix in _RED_AND_BLUE


@cache
def from_rgb(matrix: int) -> np.ndarray:
    """The 3×3 matrix from R, G, B to luma, Cb and Cr."""
    red, blue = _RED_AND_BLUE.get(matrix, _RED_AND_BLUE[BT709])
    luma = np.array([red, 1 - red - blue, blue])
    cb = ([0, 0, 1] - luma) / (2 - 2 * blue)
    cr = ([1, 0, 0] - luma) / (2 - 2 * red)
    return np.stack([luma, cb, cr]).astype(np.float32)


@cache
def to_rgb(matrix: int) -> np.ndarray:
    return np.linalg.inv(from_rgb(matrix))


@cache
def _layout(name: str) -> tuple[Family, int, str, bool]:
    """The family, depth and subsampling of one of FFmpeg's pixel formats, and whether it has alpha."""
    side = 64  # any that all subsamplings divide
    form = av.VideoFormat(name, side, side)
    has_alpha = form.has_palette or any(component.is_alpha for component in form.components)
    bits = max(component.bits for component in form.components)
    depth = next((depth for depth in _PLANAR_DEPTHS if bits <= depth), _PLANAR_DEPTHS[-1])
    is_grey = sum(not component.is_alpha for component in form.components) == 1

    is_rgb = form.is_rgb or form.has_palette or form.is_bayer or name.startswith("xyz")
    if is_rgb or (is_grey and has_alpha):  # grey has no planar format with alpha
        return "rgb", depth, "444", has_alpha
    if is_grey:
        return "gray", depth, "444", False
    factors = side // form.chroma_width(), side // form.chroma_height()
    subsampling = next((name for name, own in SUBSAMPLING.items() if own == factors), "444")
    return "yuv", depth, subsampling, has_alpha


def _is_full_range(frame: av.VideoFrame, family: Family) -> bool:
    if family == "rgb" or frame.format.name.startswith("yuvj"):
        return True
    if family == "gray":
        return frame.color_range != LIMITED_RANGE
    return frame.color_range == FULL_RANGE


def pixels_of(frame: av.VideoFrame, siting: str | None) -> Pixels:
    """What a frame says of itself, with the gaps filled as players fill them."""
    family, depth, subsampling, alpha = _layout(frame.format.name)
    full_range = _is_full_range(frame, family)
    matrix = matrix_or_guess(RGB_MATRIX if family == "rgb" else frame.colorspace, frame.width, frame.height)
    if not siting:
        siting = "center" if full_range or subsampling == "410" else "left"
    pixels = Pixels(family, depth, subsampling, alpha, full_range, matrix, siting)
    if not pixels.has_planar_format:
        return Pixels(family, 16, "444", alpha, full_range, matrix, siting)
    return pixels


def planes_of(frame: av.VideoFrame, depth: int) -> list[np.ndarray]:
    """Views of a planar frame's samples. RGB comes as G, B, R."""
    kind = np.dtype("u1" if depth == 8 else "<u2")
    return [
        np.ndarray((plane.height, plane.width), kind, memoryview(plane), strides=(plane.line_size, kind.itemsize))
        for plane in frame.planes
    ]


def float_planes(frame: av.VideoFrame) -> list[np.ndarray]:
    """The samples of a floating-point frame as they are stored, with none clipped. Empty for any other frame."""
    float_type = _FLOAT_TYPES.get(frame.format.name[-5:])
    if float_type is None:
        return []
    kind = np.dtype(float_type)
    planes = []
    for index, plane in enumerate(filter_one(frame, "copy").planes):  # a copy is never stored bottom-up
        components = sum(component.plane == index for component in frame.format.components)
        shape = plane.height, plane.width * components
        planes.append(np.ndarray(shape, kind, memoryview(plane), strides=(plane.line_size, kind.itemsize)))
    return planes


def planar(frame: av.VideoFrame, pixels: Pixels) -> av.VideoFrame:
    """The same samples, unpacked if need be."""
    if frame.format.name.replace("yuvj", "yuv") == pixels.planar_name:
        is_bottom_up = any(plane.line_size < 0 for plane in frame.planes)
        return filter_one(frame, "copy") if is_bottom_up else frame
    if pixels.family == "gray" and (floats := float_planes(frame)):  # the scaler takes these for limited range
        levels = np.nan_to_num(floats[0].astype(np.float32)).clip(0, 1) * pixels.most
        return av.VideoFrame.from_ndarray(levels.round().astype(np.uint16), pixels.planar_name)
    exact = av.video.reformatter.Interpolation.POINT | av.video.reformatter.Interpolation.ACCURATE_RND
    if frame.format.has_palette:
        frame = frame.reformat(format="rgba", threads=1)
    if pixels.family == "rgb":
        return frame.reformat(format=pixels.planar_name, interpolation=exact, threads=1)
    codes = FULL_RANGE if pixels.full_range else LIMITED_RANGE
    return frame.reformat(
        format=pixels.planar_name, interpolation=exact, src_color_range=codes, dst_color_range=codes, threads=1
    )


def filter_one(frame: av.VideoFrame, name: str, arguments: str | None = None) -> av.VideoFrame:
    """One frame through one of FFmpeg's filters."""
    graph = av.filter.Graph()
    start = graph.add_buffer(width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1, 25))
    graph.link_nodes(start, graph.add(name, arguments), graph.add("buffersink")).configure()
    graph.vpush(frame)
    return graph.vpull()
