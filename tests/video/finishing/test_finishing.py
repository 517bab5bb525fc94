"""`--sharpen` and `--grain`."""

from itertools import product

import numpy as np
import pytest

import vsr_deploy
from tests.support import ffmpeg, refusal
from tests.video.recipes import decoded, from_array, make, pan, toy_model, upscale
from vsr_deploy.video.finishing.grain import add_grain
from vsr_deploy.video.finishing.sharpen import sharpen


def sharpened_in_a_plain_loop(plane, amount, radius, level):
    padded = np.pad(plane, radius, mode="edge").astype(float)
    result = np.empty(plane.shape)
    for y, x in product(*map(range, plane.shape)):
        around = padded[y : y + 2 * radius + 1 : radius, x : x + 2 * radius + 1 : radius]
        detail = around[1, 1] - np.average(around, weights=np.outer([1, 2, 1], [1, 2, 1]))
        detail = np.sign(detail) * max(abs(detail) - level / 2, 0)
        result[y, x] = np.clip(around[1, 1] + 2 * amount * detail, around.min(), around.max())
    return result


@pytest.mark.parametrize(("depth", "amount", "radius"), [(8, 1, 1), (8, 0.25, 3), (10, 0.5, 2), (16, 1, 1)])
def test_sharpening_equals_a_plain_loop(monkeypatch, depth, amount, radius):
    monkeypatch.setattr("vsr_deploy.video.colour.resampler._BAND_SAMPLES", 50)
    plane = np.random.default_rng(0).integers(0, 2**depth, (17, 13), np.uint8 if depth == 8 else np.uint16)
    plane[4:9, 4:9] = 0
    plane[6, 6] = 2**depth - 1
    expected = sharpened_in_a_plain_loop(plane, amount, radius, level=2 ** (depth - 8))
    sharpen(plane, depth, amount, radius)
    np.testing.assert_allclose(plane, expected, atol=0.8)


def test_an_edge_gets_steeper_with_no_halo_and_a_gradient_stays():
    edge = np.rint(125 + 75 * np.tanh(np.arange(-16, 16) / 1.5))
    frame = np.tile(np.concatenate([edge, 200 - np.arange(64) // 4]).astype(np.uint8), (8, 1))
    (plain,), (sharp,) = (
        vsr_deploy.upscale_frames([frame], model=toy_model(), scale=1, sharpen=amount) for amount in (0, 1)
    )
    slopes, plain_slopes = (np.diff(result[4, :32].astype(int)) for result in (sharp, plain))
    assert slopes.max() > 1.15 * plain_slopes.max()
    assert slopes.min() >= 0
    np.testing.assert_array_equal(sharp[:, 32:], plain[:, 32:])


@pytest.mark.parametrize("depth", [8, 10, 16])
def test_grain_is_even_new_in_each_frame_and_leaves_black_and_white(depth):
    level = 2 ** (depth - 8)
    flat = np.repeat([16, 60, 200, 235], 128)[:, None].repeat(256, axis=1) * level
    grains = []
    for time in range(2):
        plane = flat.astype(np.uint8 if depth == 8 else np.uint16)
        add_grain(plane, depth, 16 * level, 235 * level, 0.5, time)
        grains.append((plane - flat).reshape(4, -1) / level)
    np.testing.assert_allclose(grains[0].std(axis=1), [0, 3, 3, 0], atol=0.1)
    np.testing.assert_allclose(grains[0].mean(axis=1), 0, atol=0.1)
    assert abs(np.corrcoef(grains[0][1], grains[1][1])[0, 1]) < 0.05


def test_segments_and_tiles_change_nothing():
    source = from_array("in.mkv", pan(0, 12))
    finish = "--lossless", "--sharpen", 0.7, "--grain", 0.4
    upscale(source, "plain.mkv", "--lossless", model=toy_model("blur"))
    upscale(source, "one.mkv", *finish, model=toy_model("blur"))
    upscale(source, "many.mkv", *finish, "--segment-seconds", 0.12, "--tile", 24, model=toy_model("blur"))
    assert np.array_equal(decoded("one.mkv"), decoded("many.mkv"))
    assert (decoded("one.mkv") != decoded("plain.mkv")).mean() > 0.5


def test_padding_colour_and_alpha_are_left_alone_and_a_held_picture_gets_new_grain():
    picture = "color=0x6080a0@0.5:s=32x32:d=0.12,format=yuva444p"
    source = make("in.mkv", "-f", "lavfi", "-i", picture, "-c:v", "ffv1")
    layout = "--lossless", "--size", "96x64", "--pad", "--reuse"
    upscale(source, "plain.mkv", *layout, model=toy_model())
    upscale(source, "out.mkv", *layout, "--sharpen", 1, "--grain", 1, model=toy_model())
    plain, out = (
        np.frombuffer(ffmpeg("-i", name, "-pix_fmt", "yuva444p", "-f", "rawvideo", "-"), np.uint8).reshape(3, 4, 64, 96)
        for name in ("plain.mkv", "out.mkv")
    )
    added = out.astype(int) - plain
    np.testing.assert_allclose(added[:, 0, :, 16:80].std(axis=(1, 2)), 6, atol=0.4)
    assert not np.array_equal(added[1], added[2])
    added[:, 0, :, 16:80] = 0
    assert not added.any()


def test_a_stream_of_arrays_gets_the_same_grey_grain_every_time():
    frames = np.full((2, 16, 16, 3), 128, np.uint8)
    with vsr_deploy.Stream(model=toy_model(), grain=0.5, low_latency=True) as stream:
        pushed = np.array([result for frame in frames for result in stream.push(frame)])
    np.testing.assert_array_equal(pushed, list(vsr_deploy.upscale_frames(frames, model=toy_model(), grain=0.5)))
    assert not np.array_equal(*pushed)
    assert not np.ptp(pushed, axis=-1).any()


@pytest.mark.parametrize(("flag", "value"), [("--sharpen", "1.5"), ("--grain", "-1"), ("--grain", "nan")])
def test_an_amount_outside_its_range_is_refused(flag, value):
    assert f"{flag} must be from 0 to 1" in refusal("upscale", "in.mp4", "out.mp4", flag, value, exit_code=2)
