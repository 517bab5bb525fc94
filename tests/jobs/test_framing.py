"""Crop flags, --crop, --aspect, --pad and named sizes, judged by FFmpeg's own filters."""

import struct
from fractions import Fraction

import numpy as np
import pytest

import vsr_deploy
from tests.support import cli, refusal
from tests.video.output.media import add_to_sample_description, merged
from tests.video.recipes import decoded, display_aspect, halved, make, pattern, psnr, toy_model, turned, upscale, video
from vsr_deploy.jobs import spellings
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.plan.sizes import output_layout
from vsr_deploy.video.colour.pixels import Pixels
from vsr_deploy.video.source import Source

SHORT = pattern(seconds=0.2)
EXACT = "-c:v", "libx264", "-crf", 0


def test_matroska_s_crop_flags_are_honoured():
    source = merged("--cropping", "0:2,6,4,8", "--display-dimensions", "0:58x34")
    stored = decoded(source)
    upscale(source, "out.mkv", "--lossless")
    assert np.array_equal(halved(decoded("out.mkv")), stored[:, 6:-8, 2:-4])
    assert display_aspect(video("out.mkv")) == pytest.approx(58 / 34, rel=0.003)

    upscale(source, "more.mkv", "--lossless", "--crop", "20:10:1:3")
    assert np.array_equal(halved(decoded("more.mkv")), stored[:, 9:19, 3:23])
    upscale(source, "all.mkv", "--lossless", "--crop", "none")
    assert np.array_equal(halved(decoded("all.mkv")), stored)


def test_a_clean_aperture_is_honoured():
    source = make("in.mov", *SHORT, *EXACT)
    stored = decoded(source)
    width, height, centre_x, centre_y = 52, 40, 2, -2  # each is a fraction
    aperture = struct.pack(">I4s8i", 40, b"clap", width, 1, height, 1, centre_x, 1, centre_y, 1)
    add_to_sample_description(source, b"avc1", aperture)
    upscale(source, "out.mp4", "--crf", 0)
    assert np.array_equal(halved(decoded("out.mp4")), stored[:, 2:42, 8:60])


@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
def test_a_crop_is_of_the_picture_as_it_is_shown(output):
    source = turned(make("in.mp4", *SHORT, *EXACT))
    upscale(source, output, "--crf", 0, "--crop", "30:40:3:11")
    assert np.array_equal(halved(decoded(output)), decoded(source)[:, 11:51, 3:33])


def test_crop_auto_says_what_it_cuts():
    source = make("in.mkv", *SHORT, "-vf", "pad=80:72:6:10", *EXACT)
    said = cli("upscale", source, "out.mkv", "--model", toy_model(), "--lossless", "--crop", "AUTO").stderr
    assert "--crop 64:48:6:10" in said
    assert np.array_equal(halved(decoded("out.mkv")), decoded(source)[:, 10:58, 6:70])


def test_aspect_overrules_the_flag_and_a_crop_keeps_the_pixels_shape():
    source = make("in.mkv", *SHORT, "-aspect", "4:3", *EXACT)
    upscale(source, "out.mp4", "--aspect", "16:9")
    assert display_aspect(video("out.mp4")) == pytest.approx(16 / 9, rel=0.003)
    vsr_deploy.upscale(source, "half.mkv", model=toy_model(), aspect=16 / 9, crop=(64, 24, 0, 0))
    assert display_aspect(video("half.mkv")) == pytest.approx(32 / 9, rel=0.003)


@pytest.mark.parametrize(
    ("aspect", "size", "fitted", "arguments"),
    [("4:3", "192x96", "128:96", ["out.mp4", "--crf", 0]), ("2:1", "128x128", "128:64", ["out.mkv", "--lossless"])],
)
def test_pad_fills_the_size_with_square_pixels(aspect, size, fitted, arguments):
    source = make("in.mkv", *SHORT, "-vf", "gblur=2", "-aspect", aspect, *EXACT)
    upscale(source, *arguments, "--size", size, "--pad")
    padding = f"scale={fitted},setsar=1,pad={size.replace('x', ':')}:-1:-1"
    wanted = make("wanted.mkv", "-i", source, "-vf", padding, *EXACT)
    assert psnr(decoded(arguments[0], "rgb24"), decoded(wanted, "rgb24")) > 34
    assert video(arguments[0]).get("sample_aspect_ratio", "1:1") == "1:1"


@pytest.mark.parametrize(
    ("stored", "pixel_aspect", "size", "pad", "frame", "picture"),
    [
        ((720, 480), (8, 9), "1080p", False, (1440, 1080), (1440, 1080)),
        ((720, 480), (8, 9), "1080p", True, (1920, 1080), (1440, 1080)),
        ((720, 576), (64, 45), "4k", False, (3840, 2160), (3840, 2160)),
        ((720, 360), (32, 27), "fhd", False, (1920, 810), (1920, 810)),
        ((360, 640), (1, 1), "720p", False, (720, 1280), (720, 1280)),
        ((360, 640), (1, 1), "720p", True, (1280, 720), (404, 720)),
        ((320, 240), (1, 1), "480p", True, (854, 480), (640, 480)),
    ],
)
def test_a_named_size_is_a_screen_to_fit(stored, pixel_aspect, size, pad, frame, picture):
    source = Source(b"", 0, *stored, Pixels("yuv"), (25, 1), 1000, pixel_aspect=pixel_aspect)
    options = Options(size=spellings.size(size), pad=pad)
    assert output_layout(source, options, 4, "mp4", takes_odd=False) == (frame, picture, Fraction(1))


def test_the_command_and_the_api_take_what_people_type():
    source = make("in.mkv", *SHORT, *EXACT)
    assert upscale(source, "1.mp4", "--scale", "3X", "--encoder-preset", "ULTRAFAST")["width"] == 192
    assert upscale(source, "2.mp4", "--size", "144P", "--codec", "H.264")["width"] == 192
    assert upscale(source, "fast.mp4", "--scale", "2x", model="FAST")["model"] == "fast"
    typed = {"model": toy_model(), "precision": "FP32", "crop": "32:24:0:0"}
    assert vsr_deploy.upscale(source, "3.mp4", scale="x3", **typed).width == 96
    assert vsr_deploy.upscale(source, "4.mp4", size="144p", aspect="1:1", pad=True, **typed).width == 256
    with pytest.raises(vsr_deploy.errors.UsageError, match="'big' is not valid: give a value like 1920x1080"):
        vsr_deploy.upscale(source, "5.mp4", size="big")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--crop 64:48:2:0", "outside the picture of 64×48"),
        ("--crop 0:48:0:0", "above 0"),
        ("--aspect 100:1", "from 1:20 to 20:1"),
        ("--pad", "needs a frame"),
        ("--pad --size x1080", "both sides"),
    ],
)
def test_what_can_t_be_framed_is_refused(arguments, words):
    source = make("in.mkv", *SHORT, *EXACT)
    assert words in refusal("upscale", source, "out.mp4", "--model", toy_model(), *arguments.split(), exit_code=2)


@pytest.mark.parametrize("arguments", ["--crop 10:10", "--aspect 4:0", "--size 0p", "--scale twice"])
def test_what_can_t_be_read_gets_an_example(arguments):
    result = cli("upscale", "in.mkv", "out.mp4", *arguments.split())
    assert result.exit_code == 2 and "is not valid: give a value like" in result.stderr


@pytest.mark.parametrize(
    ("size", "flag", "options", "is_hinted"),
    [
        ("720x576", "setsar=0", (), True),
        ("352x240", "setsar=1", (), True),
        ("352x240", "setsar=0", ("--aspect", "4:3"), False),
        ("352x240", "setdar=4/3", (), False),
        ("320x240", "setsar=0", (), False),
    ],
)
def test_a_capture_with_no_aspect_flag_gets_a_hint(size, flag, options, is_hinted):
    make("tape.avi", *pattern(size, seconds=0.1), "-vf", flag, "-c:v", "ffv1")
    printed = cli("upscale", "tape.avi", "out.mkv", "--model", toy_model(), "--lossless", *options).stderr
    assert "Wrote" in printed
    assert ("need --aspect 4:3" in printed) == is_hinted
