"""Warnings of a picture that many players will refuse."""

from fractions import Fraction
from typing import NamedTuple

from vsr_deploy.video.output.formats import Encoding
from vsr_deploy.video.output.tuning import macroblocks, television_level
from vsr_deploy.video.source import Source


class _DecoderLimit(NamedTuple):
    """What the hardware decoders of televisions, phones and graphics cards take at best."""

    side: int
    macroblocks: int
    macroblocks_a_second: int

    def holds_frame(self, width: int, height: int) -> bool:
        return max(width, height) <= self.side and macroblocks(width, height) <= self.macroblocks

    def holds(self, encoding: Encoding) -> bool:
        speed = macroblocks(encoding.width, encoding.height) * Fraction(*encoding.rate)
        return self.holds_frame(encoding.width, encoding.height) and speed <= self.macroblocks_a_second


_H264_LIMIT = _DecoderLimit(4096, 36_864, 2_073_600)  # level 5.2
_8K_LIMIT = _DecoderLimit(8192, 139_264, 8_355_840)  # level 6.1 of HEVC, with VP9 and AV1 much the same
_LIMITS = {"h264": _H264_LIMIT, "hevc": _8K_LIMIT, "vp9": _8K_LIMIT, "av1": _8K_LIMIT}
_MOST_DEPTHS = {"h264": 8, "hevc": 10}  # bits, of the High and Main 10 profiles
_FEW_TAKE_IT = "which most hardware decoders and many players don't support"


def playback_warnings(source: Source, encoding: Encoding, is_default: bool = False) -> list[str]:
    """`is_default` says that no option chose the size or the codec. ProRes and FFV1 are for no player, and get none."""
    codec = encoding.codec.removesuffix("_nvenc")
    if codec not in _LIMITS:
        return []
    return [*_of_size(encoding, codec, is_default), *_of_profile(source, encoding, codec)]


def _of_size(encoding: Encoding, codec: str, is_default: bool) -> list[str]:
    limit = _LIMITS[codec]
    picture = f"{encoding.width}×{encoding.height}"
    if not limit.holds(encoding):
        if limit.holds_frame(encoding.width, encoding.height):
            picture += f" at {float(Fraction(*encoding.rate)):.4g} fps"
        other_codec = "--codec hevc, or " if _8K_LIMIT.holds(encoding) else ""
        for_a_television = ". --preset tv makes a file for a television" if is_default else ""
        return [
            f"{picture} in {codec} is beyond what hardware decoders and many players support: "
            f"use {other_codec}a smaller --scale or --size{for_a_television}"
        ]
    if is_default and encoding.pixel_aspect != (1, 1) and television_level(encoding) is None:
        across, down = encoding.pixel_aspect
        return [
            f"a Full HD television can't play {picture} with a pixel aspect of {across}:{down}, "
            "and other players may show it in the wrong shape: --preset tv makes a file for both"
        ]
    return []


def _of_profile(source: Source, encoding: Encoding, codec: str) -> list[str]:
    found = []
    pixels = encoding.pixels
    was_444_already = (source.pixels.family, source.pixels.subsampling) == ("yuv", "444")
    if pixels.subsampling == "444" and not was_444_already:
        found.append(
            f"this size needs {codec} in 4:4:4, {_FEW_TAKE_IT}: "
            "a --size with even sides, and at least twice the input's, gets 4:2:0"
        )
    if codec in _MOST_DEPTHS and pixels.depth > _MOST_DEPTHS[codec]:
        found.append(f"this is {codec} of {pixels.depth} bits, {_FEW_TAKE_IT}: --preset tv with no --codec avoids that")
    return found
