"""What the shipped `restore` and `cartoon` do to a picture."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import vsr_deploy
from tests.support import ROOT
from vsr_deploy.quality.degradations import degrade, resize
from vsr_deploy.quality.metrics import luma, psnr
from vsr_deploy.video.input.footage import find_footage

pytestmark = pytest.mark.parametrize("scale", [4, 2])
both_models = pytest.mark.parametrize("model", ["restore", "cartoon"])


@pytest.fixture(scope="module")
def sharp():
    (sample,) = find_footage(ROOT / "samples" / "city.mp4")
    return np.stack(list(sample.frames())[:12])


def restored(frames, scale, model="restore"):
    return np.stack(list(vsr_deploy.upscale_frames(frames, model=model, scale=scale, precision="fp32", reuse=False)))


def gain_over_lanczos(sharp, degradation, scale):
    """In dB, on the last frame."""
    small = np.stack(list(degrade(sharp, degradation, scale)))
    by_lanczos = resize(small[-1], *sharp.shape[1:3], "lanczos")
    truth = luma(sharp[-1])
    return psnr(luma(restored(small, scale)[-1]), truth) - psnr(luma(by_lanczos), truth)


@pytest.mark.parametrize("degradation", ["bi", "web", "disc", "tape"])
def test_neither_clean_nor_degraded_video_is_spoiled(sharp, degradation, scale):
    """A firm edge that is a pixel off costs more PSNR than a soft one, so a draw with Lanczos is allowed."""
    assert gain_over_lanczos(sharp, degradation, scale) > -0.1


GREYS = (0, 0, 0), (128, 128, 128), (255, 255, 255)
COLOURS = (220, 170, 140), (90, 140, 230), (200, 40, 40), (40, 160, 60), (230, 210, 40)


@both_models
@pytest.mark.parametrize("colour", GREYS + COLOURS)
def test_a_flat_picture_keeps_its_colour_and_gains_no_pattern(colour, scale, model):
    inside = restored(np.full((20, 32, 32, 3), colour, np.uint8), scale, model)[-1, 8:-8, 8:-8]
    assert inside.mean(axis=(0, 1)) == pytest.approx(colour, abs=1)
    assert inside.std(axis=(0, 1)).max() < 0.6


@both_models
@pytest.mark.parametrize("streak", [1, 2, 3])
@pytest.mark.parametrize("level", [4, 9, 16])
def test_noise_is_taken_away(level, streak, scale, model):
    """A tape's noise is drawn out into streaks along the lines."""
    white = np.random.default_rng(0).normal(size=(12, 32, 32 + streak - 1, 1))
    noise = sliding_window_view(white, streak, axis=2).sum(-1) * level / streak**0.5
    noisy = np.repeat(128 + noise, 3, axis=-1).round().astype(np.uint8)
    assert restored(noisy, scale, model)[-1].std() < level / 2


@both_models
@pytest.mark.parametrize("colours", [((190, 190, 190), (192, 190, 0)), ((190, 0, 190), (0, 190, 0))])
def test_an_edge_between_strong_colours_gains_no_fringe(colours, scale, model):
    bars = np.broadcast_to(np.repeat(np.array(colours, np.uint8), 16, axis=0), (12, 32, 32, 3))
    row = restored(bars, scale, model)[-1, 16 * scale].astype(int)
    # The edge is at input pixel 16. Chroma is a line in luma within each cell, so the nearest cells can't be exact.
    assert np.abs(row[4 * scale : 13 * scale] - colours[0]).max() < 15
    assert np.abs(row[19 * scale : 28 * scale] - colours[1]).max() < 15


@both_models
def test_nothing_crawls_or_grows_in_a_still_shot(sharp, scale, model):
    """A recurrent network that feeds on its own texture looks right for as many frames as it was trained on."""
    frame = next(iter(degrade(sharp, "web", scale)))
    results = luma(restored([frame] * 60, scale, model))
    assert np.abs(results[-1] - results[-2]).mean() < 0.1
    assert psnr(results[-1], luma(sharp[0])) > psnr(results[2], luma(sharp[0])) - 0.3


def test_cartoon_draws_a_faded_line_dark_and_unbroken_with_no_halo(scale):
    paper, ink = 200, 30
    rows, columns = np.ogrid[-96:96, -96:96]
    radius = np.hypot(rows, columns)
    coverage = (0.5 * scale + 0.5 - np.abs(radius - 60)).clip(0, 1)  # a ring, one input pixel wide
    drawing = np.broadcast_to((paper + (ink - paper) * coverage).astype(np.uint8)[..., None], (12, 192, 192, 3))
    small = np.stack(list(degrade(np.ascontiguousarray(drawing), "tape", scale)))
    result = restored(small, scale, "cartoon")[-1].mean(-1)
    on_the_line = np.abs(radius - 60) < 0.5
    by_lanczos = resize(small[-1], 192, 192, "lanczos").mean(-1)
    assert result[on_the_line].max() < by_lanczos[on_the_line].mean()
    for distance in range(-4 * scale, 4 * scale):
        assert result[np.abs(radius - 60 - distance) < 0.5].mean() < paper + 5
