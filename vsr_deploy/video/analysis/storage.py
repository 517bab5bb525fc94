"""What a file's codec, bit rate and size say of its quality. They tell nothing of what came before the last encoder."""

from contextlib import suppress
from itertools import islice
from os import fsdecode
from statistics import fmean
from typing import Literal, NamedTuple

import av

from vsr_deploy.video.input.container import open_input
from vsr_deploy.video.input.demuxer import Demuxer
from vsr_deploy.video.input.footage import LOSSLESS_CODECS
from vsr_deploy.video.metadata.summary import codec_of
from vsr_deploy.video.source import Source

# The codecs of discs, tapes, broadcasts and the early web, by how FFmpeg's names for them begin.
OLD_CODECS = (
    *("mpeg1video", "mpeg2video", "mpeg4", "msmpeg4", "h261", "h263", "flv", "wmv", "vc1", "dvvideo"),
    *("rv10", "rv20", "rv30", "rv40", "svq", "vp3", "vp5", "vp6", "theora", "cinepak", "indeo", "msvideo"),
)
MOST_SD_SIDE = 576  # the shorter one
# Bits a pixel that leave no visible loss. A small picture has far more detail in each pixel than a large one.
AMPLE_SD_BITS = 0.55
AMPLE_HD_BITS = 0.05
SAMPLED_PACKETS = 120


class Storage(NamedTuple):
    grade: Literal["old", "ordinary", "ample"]
    description: str  # as in "it is …"


def grade_storage(source: Source) -> Storage:
    codec, bits = _codec_and_bits_a_pixel(source)
    is_sd = min(source.width, source.height) <= MOST_SD_SIDE
    if is_sd and codec.startswith(OLD_CODECS):
        return Storage("old", f"standard-definition {codec}")
    if is_sd and source.scan.kind != "progressive":
        return Storage("old", f"{source.scan.kind} standard-definition video")
    if codec in LOSSLESS_CODECS:
        return Storage("ample", "lossless")
    is_ample = bits >= (AMPLE_SD_BITS if is_sd else AMPLE_HD_BITS)
    return Storage("ample" if is_ample else "ordinary", f"{codec} at {bits:.2g} bits a pixel")


def _codec_and_bits_a_pixel(source: Source) -> tuple[str, float]:
    """From the middle, since the rate that a file states may be missing, or include its sound."""
    path = source.file
    if source.pictures:
        path /= fsdecode(source.pictures[len(source.pictures) // 2])
    with open_input(path) as container:
        stream = container.streams[source.stream]
        if source.duration and not source.pictures:
            with suppress(av.FFmpegError, OverflowError):  # a stream that can't be sought is read from its start
                container.seek(int((source.start + source.duration / 2) * av.time_base))
        packets = (packet for packet in Demuxer(container) if packet.stream is stream)
        sizes = [packet.size for packet in islice(packets, SAMPLED_PACKETS)]
        return codec_of(stream), 8 * fmean(sizes or [0]) / (source.width * source.height)
