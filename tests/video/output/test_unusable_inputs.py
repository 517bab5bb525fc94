"""Inputs of which no output can hold what matters. They are refused, unless --drop-unsupported takes the loss."""

import re
import struct
from pathlib import Path

import pytest

from tests.support import ffmpeg, refusal
from tests.video.output.media import add_to_sample_description, mpeg_crc
from tests.video.recipes import H264, make, pattern, streams, toy_model, upscale
from vsr_deploy.video.metadata import boxes, ebml

SHORT = pattern("64x64", seconds=0.3)
HEVC = "-pix_fmt", "yuv420p10le", "-c:v", "libx265", "-x265-params", "log-level=none:keyint=1:aud=1"
AV1 = "-pix_fmt", "yuv420p10le", "-c:v", "libaom-av1", "-cpu-used", 8


def with_record(profile, compatibility):
    """An MP4 whose header says that it is Dolby Vision."""
    is_av1 = profile == 10
    path = make("in.mp4", *SHORT, *(AV1 if is_av1 else HEVC))
    has_metadata_and_base = 0b101
    record = struct.pack(">2BHB19x", 1, 0, profile << 9 | has_metadata_and_base, compatibility << 4)
    box = struct.pack(">I", 8 + len(record)) + (b"dvvC" if profile > 7 else b"dvcC") + record
    add_to_sample_description(path, b"av01" if is_av1 else b"hev1", box)
    assert streams(path)[0]["side_data_list"][0]["dv_profile"] == profile
    return path


def _rpu(is_profile_5):
    """The least metadata that FFmpeg reads: a header, and a straight line for each plane's mapping."""

    def golomb(number):
        digits = f"{number + 1:b}"
        return digits.zfill(2 * len(digits) - 1)

    fraction_bits = 23
    fields = [
        f"{2:06b}{18:011b}",  # its type and format
        f"{not is_profile_5:04b}0000",  # its profile and level
        "1000" + golomb(fraction_bits) + "01",  # a sequence header follows, with coefficients in fixed point
        f"{is_profile_5:b}",  # full range
        golomb(2) + golomb(2) + golomb(4),  # 10, 10 and 12 bits
        "000001",  # no enhancement layer
        "00" + 3 * golomb(0),  # no colour data; the mapping's ID and spaces
        3 * (golomb(0) + f"{0:010b}{1023:010b}"),  # each plane has one piece
        2 * golomb(0),  # in one partition
        3 * ("110" + "1" + "0" * fraction_bits + "010" + "0" * fraction_bits),  # which is 0 + 1 × x
    ]
    bits = "".join(fields)
    body = int(bits + "0" * (-len(bits) % 8), 2).to_bytes(-(-len(bits) // 8))
    escaped = re.sub(b"\0\0(?=[\0-\3])", b"\0\0\3", body + mpeg_crc(body) + b"\x80")
    return b"\0\0\0\1\x7c\x01\x19" + escaped


def with_metadata_alone(is_profile_5):
    """A copy that has lost the header's record, and still has the metadata in each frame."""
    delimiter = b"\0\0\0\1\x46\x01"
    head, *frames = ffmpeg(*SHORT, *HEVC, "-f", "hevc", "-").split(delimiter)
    Path("in.hevc").write_bytes(head + b"".join(delimiter + frame + _rpu(is_profile_5) for frame in frames))
    return Path("in.hevc")


@pytest.mark.parametrize(
    ("recipe", "arguments"), [(with_record, (5, 0)), (with_record, (10, 0)), (with_metadata_alone, (True,))]
)
def test_dolby_vision_with_no_picture_under_it(recipe, arguments):
    source = recipe(*arguments)
    assert "colours will be wrong" in refusal("upscale", source, "out.y4m", "--model", toy_model())
    assert "colours will be wrong" in upscale(source, "out.mkv", "--drop-unsupported")["warnings"][-1]


@pytest.mark.parametrize(
    ("recipe", "arguments"), [(with_record, (8, 4)), (with_record, (10, 1)), (with_metadata_alone, (False,))]
)
def test_dolby_vision_over_an_ordinary_picture_is_upscaled(recipe, arguments):
    warnings = upscale(recipe(*arguments), "out.mkv", "--lossless")["warnings"]
    assert ["Dolby Vision and HDR10+" in warning for warning in warnings] == [True] * (recipe is with_metadata_alone)


def with_fonts(count):
    """FFmpeg can't write so many either, so they are put in before the first cluster of a file that is streamed."""
    name, media_type, data, attached_file, attachments = 0x466E, 0x4660, 0x465C, 0x61A7, 0x1941A469
    fonts = [[(name, b"%d.ttf" % number), (media_type, b"font/ttf"), (data, b"font")] for number in range(count)]
    element = ebml.pack(attachments, ebml.pack_all((attached_file, ebml.pack_all(font)) for font in fonts))
    cluster = bytes.fromhex("1f43b675")
    Path("in.mkv").write_bytes(ffmpeg(*SHORT, *H264, "-f", "matroska", "-").replace(cluster, element + cluster, 1))
    return Path("in.mkv")


def test_more_streams_than_ffmpeg_reads():
    source = with_fonts(1100)
    assert "1000 streams or more" in refusal("upscale", source, "out.mkv", "--model", toy_model())
    (warning,) = upscale(source, "out.mkv", "--drop-unsupported")["warnings"]
    assert "the rest are left out" in warning
    assert len(streams("out.mkv")) == 1000


def test_more_tracks_than_ffmpeg_opens():
    source = make("in.mp4", *SHORT, *H264)
    *before, (kind, movie) = boxes.children(source.read_bytes())
    movie += 1000 * boxes.pack(b"trak", boxes.find(movie, b"trak"))
    source.write_bytes(b"".join(boxes.pack(*box) for box in (*before, (kind, movie))))
    assert "1000 streams" in refusal("upscale", source, "out.mkv", "--model", toy_model())
