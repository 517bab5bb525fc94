"""To the network and back: crops and padding move no sample, colours keep their hue, and gradients gain no bands."""

import av
import numpy as np
import pytest

from tests.support import ffmpeg
from tests.video.recipes import make, upscale
from vsr_deploy.video.colour.margins import Margins
from vsr_deploy.video.colour.pixels import SMPTE170M, Pixels, pixels_of, planes_of
from vsr_deploy.video.converter import Converter, Upscaled, within_gamut
from vsr_deploy.video.frames import picture_of, rgb_of, take
from vsr_deploy.video.source import Source, Turn

WIDTH = 48
HEIGHT = 40
FULL_CHROMA = Pixels("yuv", subsampling="444")


def ramps(pix_fmt):
    """A frame whose planes all rise steadily, so that a value says where it came from."""
    frame = av.VideoFrame(WIDTH, HEIGHT, pix_fmt)
    for plane in planes_of(frame, 8):
        rows, columns = np.indices(plane.shape)
        plane[:] = 20 + 96 * rows // plane.shape[0] + 96 * columns // plane.shape[1]
    return frame


def converted(frame, output, size, turn=None, **margins):
    """The planes that come out when the network does nothing."""
    source = Source(b"", 0, WIDTH, HEIGHT, pixels_of(frame, None), (25, 1), 1000)
    converter = Converter(source, "y", output, *size, turn or Turn(), **margins)
    picture = converter.split(frame)
    return [plane.astype(int) for plane in planes_of(converter.join(picture, picture.planes), 8)]


@pytest.mark.parametrize("pix_fmt", ["yuv420p", "yuv411p", "yuv444p"])
@pytest.mark.parametrize("crop", [Margins(4, 8, 2, 6), Margins(3, 2, 5, 1)])
def test_a_crop_is_that_part_of_the_whole(pix_fmt, crop):
    whole = np.stack(converted(ramps(pix_fmt), FULL_CHROMA, (WIDTH, HEIGHT)))
    part = np.stack(converted(ramps(pix_fmt), FULL_CHROMA, crop.inner_size(WIDTH, HEIGHT), crop=crop))
    difference = part - whole[:, crop.top : -crop.bottom, crop.left : -crop.right]
    assert not difference[0].any()
    assert abs(difference[1:, 6:-6, 8:-8].mean()) < 0.2  # a pixel's shift would be 2


@pytest.mark.parametrize("turn", [Turn(True, True, False), Turn(True, False, True), Turn(False, True, True)])
def test_margins_of_the_shown_picture_are_found_on_the_stored_one(turn):
    shown = Margins(1, 2, 3, 4)
    size = (HEIGHT, WIDTH) if turn.transpose else (WIDTH, HEIGHT)
    whole = converted(ramps("yuv444p"), FULL_CHROMA, size, turn)[0]
    part = converted(ramps("yuv444p"), FULL_CHROMA, shown.inner_size(*size), turn, crop=shown.before_turn(*turn))[0]
    assert np.array_equal(part, whole[3:-4, 1:-2])


def test_padding_is_opaque_black_around_the_same_picture():
    output = Pixels("yuv", subsampling="420", alpha=True)
    plain = converted(ramps("yuv420p"), output, (WIDTH, HEIGHT))
    padded = converted(ramps("yuv420p"), output, (WIDTH, HEIGHT), padding=Margins(4, 6, 2, 0))
    for before, after, black, step in zip(plain, padded, (16, 128, 128, 255), (1, 2, 2, 1), strict=True):
        widths = (2 // step, 0), (4 // step, 6 // step)
        assert np.array_equal(after, np.pad(before, widths, constant_values=black))


def test_out_of_gamut_colours_lose_saturation_only():
    rng = np.random.default_rng(0)
    luma = rng.random((40, 40), np.float32)
    chroma = rng.random((2, 40, 40), np.float32) - 0.5
    red, green, blue = rgb = within_gamut(luma, chroma, SMPTE170M)
    assert rgb.min() > -1e-5 and rgb.max() < 1 + 1e-5
    assert np.allclose(0.299 * red + 0.587 * green + 0.114 * blue, luma, atol=1e-5)
    assert np.allclose((blue - luma) / 1.772 * chroma[1], (red - luma) / 1.402 * chroma[0], atol=1e-5)  # the same hue


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("planes", ["y", "rgb"])
def test_an_array_survives_a_model_that_does_nothing(planes, dtype):
    rgb = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (9, 14, 3), dtype, endpoint=True)
    same, larger = (picture_of(take(rgb), planes, size) for size in ((14, 9), (21, 13)))
    assert np.array_equal(rgb_of(Upscaled(same, same.planes).frame()), rgb)
    assert rgb_of(Upscaled(larger, larger.planes).frame()).shape == (13, 21, 3)


def ramp_10_bit():
    """Luma and both chroma planes rise by one code every two pixels, so that a code of 8 bits would be eight wide."""
    luma = np.tile(300 + np.arange(128) // 2, (32, 1))
    data = np.concatenate([luma, luma[::2, ::2] + 150, luma[::2, ::2] + 200], axis=None).astype("<u2").tobytes()
    raw = "-f", "rawvideo", "-pix_fmt", "yuv420p10le", "-s", "128x32", "-i", "-"
    return make("in.mkv", *raw, "-c:v", "ffv1", stdin=data * 3)


def worst_step(path, kind, width, height):
    """How far any plane of the last frame is from a straight ramp, in codes, as the eye blurs it over 4×4 samples."""
    samples = np.frombuffer(ffmpeg("-i", path, "-f", "rawvideo", "-"), kind)[-width * height * 3 // 2 :]
    luma = samples[: width * height].reshape(height, width)
    chroma = samples[width * height :].reshape(2, -1, width // 2)
    worst = 0
    for plane in luma, *chroma:
        row = plane.reshape(len(plane), -1, 4).mean(axis=(0, 2))[4:-4]
        places = np.arange(len(row))
        worst = max(worst, np.abs(row - np.polyval(np.polyfit(places, row, 1), places)).max())
    return worst


def test_a_10_bit_gradient_gains_no_bands():
    upscale(ramp_10_bit(), "out.mkv", "--lossless", model="fast")
    assert worst_step("out.mkv", "<u2", 512, 128) < 1  # a pass through 8 bits would leave 1.75


def test_a_codec_of_8_bits_gets_dither_in_place_of_bands():
    upscale(ramp_10_bit(), "out.webm", "--codec", "vp9", "--crf", 0, "--scale", 4)
    assert worst_step("out.webm", "u1", 512, 128) < 0.25  # rounding would leave over 0.4
