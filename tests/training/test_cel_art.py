"""The drawings that `cartoon` learns from, and the analogue faults that are added to them."""

import numpy as np
import pytest

from vsr_deploy.training import analogue
from vsr_deploy.training.cel_art import CelArt, _stroke
from vsr_deploy.training.sources import Excerpt

SCENERY = Excerpt(np.full((6, 64, 64, 3), 150, np.uint8))


@pytest.mark.parametrize("scale", [4, 2])
def test_cel_art_has_flat_fills_and_dark_lines_and_is_often_held(scale):
    clips = np.stack([CelArt([SCENERY], scale).clip(4, 64, np.random.default_rng(seed)) for seed in range(10)])
    assert (clips.shape, clips.dtype) == ((10, 4, 64, 64, 3), np.uint8)
    steps = np.abs(np.diff(clips.astype(int), axis=3)).max(-1)
    assert (steps <= 1).mean() > 0.6
    assert 0.02 < (clips.max(-1) < 70).mean() < 0.5
    is_held = (clips[:, 1:] == clips[:, :-1]).all((2, 3, 4))
    assert 0.2 < is_held.mean() < 0.9


def test_a_stroke_has_the_widths_that_it_is_given():
    level_path = np.stack([np.linspace(0, 20, 21), np.zeros(21)], 1)
    there, back = np.split(_stroke(level_path, 1, 3, 0), 2)
    widths = np.hypot(*(there - back[::-1]).T)
    assert widths[[0, 10, 20]] == pytest.approx([1, 3, 0], abs=1e-6)


def flat(frames=2):
    return np.full((frames, 32, 48, 3), 128, np.float32)


def test_tape_noise_has_its_level_and_lies_along_the_lines():
    clip = flat(8)
    for seed, frame in enumerate(clip):
        analogue.add_tape_noise(frame[None], 10, np.random.default_rng(seed))
    luma = clip[..., 0]
    assert luma.std() == pytest.approx(10, rel=0.05)
    assert np.diff(luma, axis=2).std() < 0.7 * np.diff(luma, axis=1).std()


def test_dots_crawl_at_colour_edges_and_rainbows_lie_on_fine_lines():
    clip = flat()
    clip[:, :, :12, 1] = 200
    clip[:, :, 36, 0] = 20
    before = clip.copy()
    analogue.add_composite_crosstalk(clip, np.random.default_rng(1))
    dots, rainbows = (clip - before)[..., 0], (clip - before)[..., 1:]
    assert np.abs(dots[:, :, 10:14]).max() > 3 > 1000 * np.abs(dots[:, :, 22:]).max()
    np.testing.assert_allclose(dots[0], -dots[1], atol=1e-3)
    assert np.abs(rainbows[:, :, 34:39]).max() > 1 > 1000 * np.abs(rainbows[:, :, :20]).max()


@pytest.mark.parametrize("seed", range(4))
def test_combing_touches_one_field_only(seed):
    clip = np.random.default_rng(9).uniform(0, 255, flat(6).shape).astype(np.float32)
    before = clip.copy()
    analogue.add_combing(clip, np.random.default_rng(seed))
    assert sorted((clip != before)[:, field::2].any() for field in (0, 1)) == [False, True]
