"""The encoder's options that a job settles as it is planned, and stores in `Encoding.tuning`.

Every segment of a job must have the same headers, so what `encoder_options` derives from a stored job can never change.
A new default goes here instead, where the unfinished jobs of earlier releases don't get it.
"""

import math
from fractions import Fraction
from typing import NamedTuple

from msgspec.structs import replace

from vsr_deploy.video.output.formats import Encoding

_MACROBLOCK = 16  # pixels a side
_OWN_RATE_OR_LEVEL = {"b", "qp", "maxrate", "bufsize", "level"}

# In an enlarged picture, neighbouring pixels move alike and fine detail is rare. So x264's finer motion search, its
# small partitions and its B-frames take most of its time and save little. benchmarks/encoder.py measures this.
_X264_FOR_ENLARGED = "me=dia:subme=1:partitions=none:bframes=0"
_CRF_WITHOUT_B_FRAMES = 1.5  # more, for the same quality and size: x264 quantises B-frames more coarsely than the rest
_LEAST_ENLARGEMENT = 2  # of the area
_LEAST_TUNED_PIXELS = 960 * 720  # a smaller frame has few macroblocks, and takes little time anyway


class _Level(NamedTuple):
    """From table A-1 of H.264."""

    name: str
    macroblocks: int
    macroblocks_a_second: int


_TELEVISION_LEVELS = (_Level("4.1", 8192, 245_760), _Level("4.2", 8704, 522_240))
# Both levels allow High profile a quarter more. That is room for the borders, as each segment is encoded by itself.
_LEVEL_BIT_RATE = {"maxrate": "50000000", "bufsize": "62500000"}


def macroblocks(width: int, height: int) -> int:
    return math.ceil(width / _MACROBLOCK) * math.ceil(height / _MACROBLOCK)


def television_level(encoding: Encoding) -> str | None:
    """The lowest H.264 level of Full HD televisions that holds this size and rate. None if they are beyond both."""
    size = macroblocks(encoding.width, encoding.height)
    for level in _TELEVISION_LEVELS:
        if size <= level.macroblocks and size * Fraction(*encoding.rate) <= level.macroblocks_a_second:
            return level.name
    return None


def held_to_television_level(encoding: Encoding) -> Encoding:
    """H.264 states its level, and keeps to that level's bit rate, unless the user's own options speak of either."""
    level = television_level(encoding)
    if level is None or not encoding.codec.startswith("h264") or dict(encoding.options).keys() & _OWN_RATE_OR_LEVEL:
        return encoding
    return _tuned(encoding, {"level": level, **_LEVEL_BIT_RATE})


def with_x264_tuning(encoding: Encoding, input_size: tuple[int, int]) -> Encoding:
    """For H.264 at its default settings. The user's own would mean something else on top of these."""
    pixels = math.prod(encoding.picture_size)
    is_enlarged = pixels >= max(_LEAST_ENLARGEMENT * math.prod(input_size), _LEAST_TUNED_PIXELS)
    if encoding.codec != "h264" or encoding.crf is None or not is_enlarged:
        return encoding
    return _tuned(replace(encoding, crf=encoding.crf + _CRF_WITHOUT_B_FRAMES), {"x264-params": _X264_FOR_ENLARGED})


def with_nvenc_tuning(encoding: Encoding, gpu: int | None) -> Encoding:
    """`gpu` is CUDA's number of the card that runs the model. NVENC counts the cards in the same way."""
    if not encoding.codec.endswith("nvenc"):
        return encoding
    tuning = {}
    if gpu is not None:
        tuning["gpu"] = str(gpu)  # FFmpeg would take the first card that can encode
    if encoding.codec == "h264_nvenc":
        tuning["profile"] = "high"  # FFmpeg's default is Main, which has no 8×8 transform
    if "qp" in dict(encoding.options):
        tuning["rc"] = "constqp"  # no other mode reads qp
    return _tuned(encoding, tuning)


def _tuned(encoding: Encoding, options: dict[str, str]) -> Encoding:
    return replace(encoding, tuning=(*encoding.tuning, *options.items()))
