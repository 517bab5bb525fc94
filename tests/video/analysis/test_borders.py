"""--crop auto finds borders and head-switching noise, and costs no picture."""

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont

from tests.support import need_data
from tests.video.recipes import H264, from_array, pan, texture, upscale
from vsr_deploy.video.analysis.borders import find_borders
from vsr_deploy.video.analysis.head_switching import torn_lines
from vsr_deploy.video.analysis.probe import probe_file, probe_sequence

HEIGHT = 240
WIDTH = 160
MPEG2 = "-c:v", "mpeg2video", "-q:v", 3, "-g", 2


def scene(count=4):
    return pan(0, count, HEIGHT, WIDTH).astype(float)


def found(frames, noise=0, codec=MPEG2):
    frames = frames + np.random.default_rng(0).normal(0, noise, frames.shape)
    return tuple(find_borders(probe_file(from_array("in.mkv", frames.clip(0, 255), *codec))).margins)


def test_a_tape_s_borders_are_grey_noisy_and_torn_at_the_foot():
    frames = scene()
    frames[:, :, :6] = frames[:, :, -9:] = 18
    frames[:, -6:] = np.roll(frames[:, -6:], 7, axis=2)
    assert found(frames, noise=4) == (6, 10, 0, 6)


@pytest.mark.parametrize("seed", range(6))
def test_a_tear_that_grain_hides_in_each_frame_is_found_in_all_together(seed):
    rng = np.random.default_rng(seed)
    lines = int(rng.choice([4, 6, 8]))
    frames = np.stack([texture(16 * seed + index, HEIGHT, 2 * WIDTH) for index in range(16)]) / 5 + 100
    lossless = "-c:v", "ffv1", "-g", 1
    assert found(frames, noise=3, codec=lossless) == (0, 0, 0, 0)
    frames[:, -lines:] = np.roll(frames[:, -lines:], rng.choice([-12, -6, 6, 12]), axis=2)
    assert found(frames, noise=3, codec=lossless) == (0, 0, 0, lines)


def test_slanting_stripes_are_no_tear():
    rows, columns = np.mgrid[:HEIGHT, :WIDTH]
    stripes = 128 + 60 * np.sin((columns + 3 * rows) / 4)
    assert found(np.stack([stripes] * 4), noise=2) == (0, 0, 0, 0)


def test_a_letterbox_is_found_behind_data_lines_and_noise():
    frames = scene()
    frames[:, :32] = frames[:, -32:] = 0
    frames[:, 1, 20:100] = 200
    frames[:, -5:] = np.random.default_rng(1).integers(0, 200, (4, 5, WIDTH))
    assert found(frames, codec=()) == (0, 0, 32, 32)


def test_what_any_part_of_the_video_shows_is_kept():
    frames = scene(40)
    frames[:30, :, :20] = 0  # the first scenes are narrower
    frames[:, :32] = frames[:, -32:] = 0
    frames[10:20, -20:-12, 60:90] = 230  # a subtitle in the border
    frames[:4] = 0
    assert found(frames, codec=("-c:v", "ffv1", "-g", 1)) == (0, 0, 32, 12)


@pytest.mark.parametrize(("name", "keyframe_interval"), [("in.mp4", 1000), ("in.ts", 150), ("in.h264", 1000)])
def test_a_late_subtitle_is_kept_however_few_the_keyframes(name, keyframe_interval):
    frames = np.repeat(pan(0, 1, 80, 64), 400, axis=0)
    frames[:, :16] = frames[:, -16:] = 0
    frames[360:385, -12:-6, 20:44] = 230
    source = probe_file(from_array(name, frames, *H264, "-g", keyframe_interval, "-sc_threshold", 0))
    assert find_borders(source).margins == (0, 0, 16, 6)


@pytest.mark.parametrize(("frames_shown", "is_reported"), [(2, True), (1, False)], ids=["a subtitle", "a dropout"])
def test_what_the_samples_miss_is_reported_with_a_crop_that_keeps_it(frames_shown, is_reported):
    frames = np.repeat(pan(0, 1, 80, 64), 1024, axis=0)
    frames[:, :16] = frames[:, -16:] = 0
    frames[9 : 9 + frames_shown, -12:-6, 20:44] = 230
    source = from_array("in.mkv", frames, "-c:v", "ffv1", "-g", 1, rate=2)
    result = upscale(source, "out.mkv", "--crop", "auto", "--duration", 6, "--deinterlace", "off")
    assert result["height"] == 2 * 48
    expected = "--crop auto cuts off something that shows at 0:05.00, such as a subtitle: --crop 64:58:0:16 keeps it"
    assert result["warnings"] == [expected] * is_reported


@pytest.mark.parametrize("size", [9, 14])
@pytest.mark.parametrize("lines_below", [-2, 0, 2])
@pytest.mark.parametrize("has_band", [False, True])
def test_a_ticker_at_the_foot_is_no_tear(size, lines_below, has_band):
    text = Image.new("L", (2000, HEIGHT))
    words = "STORM HITS THE COAST as markets fall by 2.5% " * 8
    ImageDraw.Draw(text).text((0, HEIGHT - lines_below), words, 255, ImageFont.load_default(size), anchor="ls")
    frames = pan(0, 8, HEIGHT, 320) / 2 + 60
    if has_band:
        frames[:, -20:] = 60
    for index, frame in enumerate(frames):
        frame += (235 - frame) * np.asarray(text)[:, 37 * index : 37 * index + 320] / 255
    noisy = frames + np.random.default_rng(0).normal(0, 2, frames.shape)
    assert torn_lines(list(noisy)) == 0


def test_a_tear_whose_shift_jitters_is_found():
    rng = np.random.default_rng(0)
    frames = pan(0, 8, HEIGHT, 320)
    for frame in frames:
        for line in frame[-6:]:
            line[:] = np.roll(line, rng.integers(6, 18))
    assert torn_lines(list(frames)) == 6


def test_a_title_on_black_and_an_edge_near_the_foot_are_no_borders():
    title = np.zeros((2, HEIGHT, WIDTH))
    title[:, 110:130, 65:95] = 255
    assert found(title) == (0, 0, 0, 0)
    banner = scene()
    banner[:, -6:] = 220
    assert found(banner) == (0, 0, 0, 0)


@pytest.mark.parametrize("name", ["kodak_3", "kodak_23", "kodak_20"])
@pytest.mark.slow
def test_a_photograph_loses_at_most_its_own_black_edge(name):
    path = need_data(f"train/stills/{name}.png")
    assert max(find_borders(probe_sequence(path.parent, [path], None)).margins) <= 2
