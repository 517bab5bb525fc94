"""Each loss is named, and doing what a message advises ends it."""

import struct
import subprocess
import sys
import zlib
from fractions import Fraction
from pathlib import Path

import pytest

import vsr_deploy
from tests.support import ffmpeg, refusal
from tests.video.output.media import merged, samples, with_teletext
from tests.video.recipes import H264, TONE, make, packet_hashes, pattern, streams, toy_model, upscale, video
from vsr_deploy.video.colour.pixels import Pixels
from vsr_deploy.video.output.playback import playback_warnings
from vsr_deploy.video.output.selection import choose_encoding
from vsr_deploy.video.source import Source

SHORT = pattern(seconds=0.3)


def sound(name, codec):
    return make(name, *SHORT, *TONE, "-c:a", codec)


def track_tags():
    return make("in.mkv", *SHORT, *TONE, *H264, "-c:a", "ac3", "-metadata:s:a", "recorded_by=Ann")


def track_flags():
    return merged("--original-flag", "0:1")


def tags_beside_cover_art():
    cover = "-attach", make("cover.png", *SHORT, "-frames:v", 1), "-metadata:s:t", "mimetype=image/png"
    return make("in.mkv", *SHORT, *H264, *cover, "-metadata", "camera=Hi8")


def chapters():
    Path("chapters.txt").write_text("CHAPTER01=00:00:00.000\nCHAPTER01NAME=One\n", encoding="utf-8")
    return merged("--chapters", "chapters.txt")


def late_chapter():
    Path("chapters.txt").write_text("CHAPTER01=00:00:00.800\nCHAPTER01NAME=One\n", encoding="utf-8")
    return merged("--chapters", "chapters.txt", seconds=1)


def captions():
    caption = b"\xb5\x00\x31GA94\x03\xc1\xff\xfc\x94\x2c\xff"
    message = b"\x00\x00\x01\x06\x04" + bytes([len(caption)]) + caption + b"\x80"
    data = ffmpeg(*SHORT, *H264, "-g", 1, "-f", "h264", "-")
    Path("in.h264").write_bytes(data.replace(b"\x00\x00\x01\x65", message + b"\x00\x00\x01\x65"))
    return Path("in.h264")


def alpha():
    return make("in.mkv", *SHORT, "-pix_fmt", "yuva420p", "-c:v", "ffv1")


def deep():
    return make("in.mkv", *SHORT, "-pix_fmt", "yuv420p16le", "-c:v", "ffv1")


@pytest.mark.parametrize(
    ("recipe", "output", "loss", "flags"),
    [
        (track_tags, "out.mp4", "RECORDED_BY", ""),
        (track_flags, "out.mov", "(original)", ""),
        (tags_beside_cover_art, "out.mp4", "CAMERA", ""),
        (chapters, "out.y4m", "chapters", ""),
        (late_chapter, "out.mp4", "first chapter", ""),
        (captions, "out.webm", "closed captions", "--codec h264"),
        (alpha, "out.mp4", "alpha", "--lossless"),
        (deep, "out.mp4", "16 bits", "--lossless"),
    ],
)
@pytest.mark.slow
def test_the_advised_matroska_output_loses_nothing(recipe, output, loss, flags):
    source = recipe()
    (warning,) = upscale(source, output)["warnings"]
    assert loss in warning
    assert (f".mkv output with {flags}" if flags else ".mkv output") in warning
    assert upscale(source, "advised.mkv", *flags.split())["warnings"] == []


@pytest.mark.slow
def test_a_tag_whose_name_is_no_text_can_be_named():
    source = track_tags()
    source.write_bytes(source.read_bytes().replace(b"RECORDED_BY", b"RECORDED\xff\xfeY"))
    (warning,) = upscale(source, "out.mp4")["warnings"]
    assert "RECORDED??Y" in warning


@pytest.mark.slow
def test_an_icc_profile_is_named_and_crashes_nothing():
    picture = make("plain.png", *SHORT, "-frames:v", 1).read_bytes()
    chunk = b"iCCP" + b"A name\0\0" + zlib.compress(bytes(200))
    packed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    after_header = 33
    Path("in.png").write_bytes(picture[:after_header] + packed + picture[after_header:])
    command = sys.executable, "-m", "vsr_deploy", "upscale", "in.png", "out.png", "--model", toy_model()
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert done.returncode == 0
    assert "ICC profile" in done.stderr


@pytest.mark.slow
def test_sound_that_is_said_to_stay_as_it_is_does():
    source = sound("in.mkv", "ac3")
    (warning,) = upscale(source, "out.webm")["warnings"]
    assert "A .mkv output would keep it as it is" in warning
    upscale(source, "advised.mkv")
    assert packet_hashes("advised.mkv", "a") == packet_hashes(source, "a")


def test_sound_that_matroska_converts_too_is_not_said_to_stay():
    source = sound("in.wmv", "wmav2")
    (warning,) = upscale(source, "out.mp4")["warnings"]
    assert "A .mkv output would make it flac" in warning
    upscale(source, "advised.mkv")
    assert streams("advised.mkv")[1]["codec_name"] == "flac"
    assert len(samples("advised.mkv")) > 7000


@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
def test_teletext_is_named_and_no_container_is_advised(output):
    source = with_teletext()
    assert streams(source)[1]["codec_name"] == "dvb_teletext"
    line = refusal("upscale", source, output, "--model", toy_model())
    assert "dvb_teletext" in line and "--drop-unsupported" in line and ".mkv" not in line
    (warning,) = upscale(source, output, "--drop-unsupported")["warnings"]
    assert "dvb_teletext" in warning and ".mkv" not in warning


def test_an_output_beyond_hardware_decoders_is_warned_of_before_any_work():
    source = make("in.mp4", *SHORT, *H264)
    events = []
    hooks = {"on_message": events.append, "on_progress": events.append}
    (warning,) = vsr_deploy.upscale(source, "out.mp4", model=toy_model(), size="4100x64", **hooks).warnings
    assert "4100×64 in h264" in warning and "--codec hevc" in warning
    first_frame = next(index for index, event in enumerate(events) if getattr(event, "step", "") == "upscaling")
    assert vsr_deploy.Message(warning, is_warning=True) in events[:first_frame]
    assert upscale(source, "advised.mp4", "--size", "4100x64", "--codec", "hevc")["warnings"] == []
    assert video("advised.mp4")["width"] == 4100


@pytest.mark.parametrize(
    ("codec", "size", "rate", "words"),
    [
        ("h264", (3840, 2160), 60, None),
        ("h264", (4096, 2304), 50, None),
        ("h264", (3840, 2160), 120, "at 120 fps"),
        ("h264_nvenc", (7680, 4320), 24, "--codec hevc"),
        ("h264", (1001, 750), 25, "4:4:4"),
        ("hevc", (7680, 4320), 60, None),
        ("av1", (8640, 4860), 24, "use a smaller"),
        ("prores", (8640, 4860), 24, None),
    ],
)
def test_the_limits_of_players(codec, size, rate, words):
    source = Source(b"", 0, 320, 240, Pixels("yuv", subsampling="420"), (rate, 1), 12000)
    encoding = choose_encoding(source, "matroska", codec, size, Fraction(1), None, None)
    warnings = playback_warnings(source, encoding)
    assert [words in warning for warning in warnings] == ([True] if words else [])
