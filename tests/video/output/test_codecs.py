"""Every codec in every container: it is written whole, or refused before any work."""

from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from tests.support import refusal
from tests.video.recipes import H264, TONE, decoded, frame_times, halved, make, pattern, psnr, upscale, video
from vsr_deploy.jobs import publisher

ENDINGS = {
    "h264": "mp4 mov mkv",
    "hevc": "mp4 mov mkv",
    "av1": "mp4 mkv webm",
    "vp9": "mp4 mkv webm",
    "prores": "mov mkv",
    "ffv1": "mkv",
}
PAIRS = [(codec, ending) for codec in ENDINGS for ending in ("mp4", "mov", "mkv", "webm")]
WRITTEN = [(codec, ending) for codec, ending in PAIRS if ending in ENDINGS[codec]]


def assert_has_every_frame(output, source):
    frames = decoded(source)
    assert frame_times(output) == pytest.approx(np.arange(len(frames)) / 10, abs=0.01)
    assert min(psnr(*pair) for pair in zip(halved(decoded(output)), frames, strict=True)) > 28


@pytest.mark.slow
@pytest.mark.parametrize("frames", [1, 2, 3])
@pytest.mark.parametrize(("codec", "ending"), WRITTEN)
def test_a_video_or_a_segment_of_a_few_frames(codec, ending, frames):
    for name, segments in ("one", 1), ("three", 3):
        source = make(f"{name}.mkv", *pattern(seconds=segments * frames / 10), "-c:v", "ffv1")
        result = upscale(source, f"{name}-out.{ending}", "--codec", codec, "--segment-seconds", frames / 10)
        assert result["segments"] == segments
        assert_has_every_frame(result["output"], source)


@pytest.mark.parametrize("stale", [-(2**62), 2**40])
def test_stale_decoding_times_of_short_segments_do_not_reach_the_file(monkeypatch, stale):
    """As x265 gives them now and then, and as the pieces of earlier releases hold them. Segments have 2, 3, 2, 3."""
    read_packets = publisher.read_packets

    def as_on_a_bad_day(path):
        packets = list(read_packets(path))
        return [replace(packet, dts=packet.dts + stale) for packet in packets] if len(packets) < 3 else packets

    monkeypatch.setattr(publisher, "read_packets", as_on_a_bad_day)
    source = make("in.mov", *pattern(), *TONE, *H264, "-c:a", "pcm_s16le")
    assert upscale(source, "out.mov", "--codec", "hevc", "--segment-seconds", 0.25)["segments"] == 4
    assert_has_every_frame("out.mov", source)


@pytest.mark.parametrize(("codec", "ending"), [pair for pair in PAIRS if pair not in WRITTEN])
def test_a_codec_that_the_container_cannot_hold_is_refused(codec, ending):
    Path("in.mp4").touch()
    line = refusal("upscale", "in.mp4", f"out.{ending}", "--codec", codec, exit_code=2)
    assert all(f".{advised}" in line for advised in ENDINGS[codec].split())


def test_a_lossless_mov_in_a_folder_becomes_matroska():
    Path("new").mkdir()
    assert Path(upscale(make("in.mov", *pattern(seconds=0.1), *H264), "new", "--lossless")["output"]).name == "in.mkv"


@pytest.mark.parametrize(
    ("output", "options", "pixel_format", "words"),
    [
        ("out.mp4", "", "yuv420p10le", "10 of the input's 12 bits"),
        ("out.mkv", "", "yuv420p12le", "hevc of 12 bits, which most hardware decoders"),
        ("out.mp4", "--codec hevc", "yuv420p12le", "hevc of 12 bits, which most hardware decoders"),
        ("out.mp4", "--preset tv --scale 2", "yuv420p", "8 of the input's 12 bits"),
    ],
)
def test_twelve_bits_get_a_profile_that_plays_or_a_warning(output, options, pixel_format, words):
    source = make("in.mkv", *pattern(seconds=0.1), "-pix_fmt", "yuv444p12le", "-c:v", "ffv1")
    (warning,) = upscale(source, output, *options.split())["warnings"]
    assert words in warning
    assert video(output)["pix_fmt"] == pixel_format


def test_h264_of_ten_bits_is_warned_of():
    source = make("in.mkv", *pattern(seconds=0.1), "-pix_fmt", "yuv420p10le", "-c:v", "ffv1")
    (warning,) = upscale(source, "out.mp4", "--codec", "h264")["warnings"]
    assert "many players don't support" in warning
    assert video("out.mp4")["profile"] == "High 10"
