"""The pairs that `restore` learns from: a degraded input, and a sharpened target."""

import numpy as np
import pytest

from vsr_deploy.quality.degradations import resize
from vsr_deploy.training import random_degradation
from vsr_deploy.training.degradations import training_pair
from vsr_deploy.training.sharpened_target import inked_target, sharpened_target
from vsr_deploy.training.variety import recoloured


def scene(seed=0):
    """Three frames of smooth greys, 96 pixels a side."""
    knots = np.random.default_rng(seed).integers(40, 216, (1, 8, 8, 1), np.uint8)
    return resize(knots, 96, 96).repeat(3, 0).repeat(3, -1)


def rms(first, second):
    return np.sqrt(np.mean(np.square(first - second.astype(float))))


@pytest.mark.parametrize("scale", [4, 2])
def test_the_degradation_varies_and_never_moves_the_picture_or_its_tones(scale):
    errors = []
    for seed in range(12):
        sharp = scene(seed)
        low, high = training_pair(sharp, "worn", scale, np.random.default_rng(seed))
        assert (low.shape, high.shape) == ((3, 96 // scale, 96 // scale, 3), sharp.shape)

        def error_from(moved, low=low):
            return rms(low[:, 3:-3, 3:-3], resize(moved, *low.shape[1:3])[:, 3:-3, 3:-3])

        shifted = [np.roll(sharp, by, axis) for by in (-2, 2) for axis in (1, 2)]
        assert error_from(sharp) < min(map(error_from, shifted)), seed
        assert low.mean() == pytest.approx(sharp.mean(), abs=1.5), seed
        errors.append(error_from(sharp))
    assert max(errors) > 2 * min(errors)


def test_motion_jpeg_keeps_the_order_of_the_colours(monkeypatch):
    monkeypatch.setattr(random_degradation, "MOTION_JPEG_SHARE", 1)
    orange = np.full((3, 96, 96, 3), (220, 120, 30), np.uint8)
    for seed in range(6):
        degraded = random_degradation.degrade_randomly(orange, 4, np.random.default_rng(seed)).clip
        assert degraded.mean((0, 1, 2)) == pytest.approx(orange[0, 0, 0], abs=20)


def test_the_same_seed_gives_the_same_degradation():
    for seed in range(4):
        first, second = (training_pair(scene(), "worn", 4, np.random.default_rng(seed))[0] for _ in range(2))
        assert np.array_equal(first, second)


@pytest.mark.parametrize("scale", [4, 2])
def test_crisp_truth_has_steeper_edges_with_no_halo(scale):
    edge = 128 + 60 * np.tanh((np.arange(32) - 15.5) / 2)
    clip = np.broadcast_to(edge.round().astype(np.uint8)[:, None], (1, 16, 32, 3))
    row = sharpened_target(clip, scale, share=1)[0, 8, :, 0].astype(int)
    assert np.diff(row).max() > 1.1 * np.diff(edge).max()
    assert (row.min(), row.max()) == (68, 188)


def test_crisp_truth_has_less_faint_texture():
    grain = np.random.default_rng(0).normal(128, 3, (1, 32, 32, 1))
    clip = grain.round().astype(np.uint8).repeat(3, -1)
    assert sharpened_target(clip, 4, share=1).std() < 0.8 * clip.std()
    assert np.array_equal(sharpened_target(clip, 4, share=0), clip)


@pytest.mark.parametrize("seed", range(4))
def test_recolouring_keeps_greys_and_brightness_and_weakens_no_colour(seed):
    grey = scene(seed)
    assert np.array_equal(recoloured(grey, np.random.default_rng(seed)), grey)

    pastels = np.random.default_rng(seed).integers(110, 146, (1, 16, 16, 3), np.uint8)
    result = recoloured(pastels, np.random.default_rng(seed))
    assert np.abs(result.mean(-1) - pastels.mean(-1)).max() <= 0.5
    assert (result.std(-1) >= pastels.std(-1) - 0.5).all()
    assert rms(result, pastels) > 2


@pytest.mark.parametrize("scale", [4, 2])
def test_inking_darkens_thin_lines_and_nothing_else(scale):
    clip = np.full((1, 32, 64, 3), 200, np.uint8)
    clip[:, :, 10:13] = 80
    clip[:, :, 32:] = 80
    inked = inked_target(clip, scale)
    assert inked[:, :, 10:13].max() < 60
    assert np.array_equal(np.delete(inked, [10, 11, 12], 2), np.delete(clip, [10, 11, 12], 2))
