"""What the shipped `restore` does to a picture."""

import numpy as np
import pytest

import vsr_deploy
from tests.support import ROOT
from vsr_deploy.quality.degradations import degrade, resize
from vsr_deploy.quality.metrics import luma, psnr
from vsr_deploy.video.input.footage import find_footage

pytestmark = pytest.mark.parametrize("scale", [4, 2])


@pytest.fixture(scope="module")
def sharp():
    (sample,) = find_footage(ROOT / "samples" / "city.mp4")
    return np.stack(list(sample.frames())[:12])


def restored(frames, scale):
    return np.stack(list(vsr_deploy.upscale_frames(frames, model="restore", scale=scale, precision="fp32")))


def gain_over_lanczos(sharp, degradation, scale):
    """In dB, on the last frame."""
    small = np.stack(list(degrade(sharp, degradation, scale)))
    by_lanczos = resize(small[-1], *sharp.shape[1:3], "lanczos")
    truth = luma(sharp[-1])
    return psnr(luma(restored(small, scale)[-1]), truth) - psnr(luma(by_lanczos), truth)


@pytest.mark.parametrize("degradation", ["bi", "web", "disc", "tape"])
def test_neither_clean_nor_degraded_video_is_spoiled(sharp, degradation, scale):
    assert gain_over_lanczos(sharp, degradation, scale) > 0


GREYS = (0, 0, 0), (128, 128, 128), (255, 255, 255)
COLOURS = (220, 170, 140), (90, 140, 230), (200, 40, 40), (40, 160, 60), (230, 210, 40)


@pytest.mark.parametrize("colour", GREYS + COLOURS)
def test_a_flat_picture_keeps_its_colour_and_gains_no_pattern(colour, scale):
    inside = restored(np.full((20, 32, 32, 3), colour, np.uint8), scale)[-1, 8:-8, 8:-8]
    assert inside.mean(axis=(0, 1)) == pytest.approx(colour, abs=1)
    assert inside.std(axis=(0, 1)).max() < 0.6


def test_noise_is_taken_away(scale):
    noise = np.random.default_rng(0).normal(0, 4, (12, 32, 32, 1))
    noisy = np.repeat(128 + noise, 3, axis=-1).round().astype(np.uint8)
    assert restored(noisy, scale)[-1].std() < noise.std() / 2


def test_nothing_crawls_or_grows_in_a_still_shot(sharp, scale):
    """A recurrent network that feeds on its own texture looks right for as many frames as it was trained on."""
    frame = next(iter(degrade(sharp, "web", scale)))
    results = luma(restored([frame] * 60, scale))
    assert np.abs(results[-1] - results[-2]).mean() < 0.1
    assert psnr(results[-1], luma(sharp[0])) > psnr(results[2], luma(sharp[0])) - 0.3
