"""Tiles cover the frame, and leave no seam."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from tests.video.recipes import toy_model
from vsr_deploy.inference.settings import Settings
from vsr_deploy.inference.tiles import cut_side
from vsr_deploy.runtime.loader import ModelRequest, load


def often_a_side(rng, least):
    if rng.random() < 0.7:
        return least + int(rng.integers(0, 1184))
    return None


def test_tiles_cover_the_frame_with_their_margins_within_the_engine_s_size():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        multiple = int(rng.choice([1, 2, 4, 32]))
        margin = int(rng.choice([0, 3, 24, 48]))
        size = multiple * int(rng.integers(1, 2000 // multiple))
        tile = often_a_side(rng, least=16)
        largest = often_a_side(rng, least=32)
        cut = cut_side(size, tile, largest, SimpleNamespace(size_multiple=multiple, margin=margin))
        assert cut.window <= (largest or size)
        assert cut.window % multiple == 0
        assert (cut.spans[0].start, cut.spans[-1].end) == (0, size)
        assert all(one.end == other.start for one, other in pairwise(cut.spans))
        wanted = 0 if largest and largest < 4 * (margin + multiple) else margin
        for span in cut.spans:
            assert span.window % multiple == 0
            assert 0 <= span.window <= size - cut.window
            assert span.window <= max(span.start - wanted, 0)
            assert span.window + cut.window >= min(span.end + wanted, size)
        if tile and size > 2 * (tile + 2 * margin + 2 * multiple):
            assert cut.window <= 2 * (tile + margin + multiple)


def results(kind, frames, tile, planes="y"):
    with load(ModelRequest(str(toy_model(kind, planes)), precision="fp32")).upscaler as upscaler:
        assert tile is None or min(len(cut.spans) for cut in upscaler.cuts(*frames.shape[2:], tile)) > 1
        return np.stack(list(upscaler.upscale_shot(frames, Settings(tile=tile))))


@pytest.mark.parametrize(("kind", "planes"), [("blur", "y"), ("blur", "rgb"), ("trails", "y")])
def test_tiles_are_exact_where_the_margin_covers_the_network_s_reach(kind, planes):
    frames = np.random.default_rng(0).random((4, 1 if planes == "y" else 3, 45, 71), np.float32)
    assert np.allclose(results(kind, frames, 16, planes), results(kind, frames, None, planes), atol=1e-6)


def test_the_tiles_of_a_pooling_stage_are_blended_with_no_seam():
    frames = np.linspace(0, 1, 96, dtype=np.float32) * np.ones((1, 1, 64, 1), np.float32)
    difference = (results("pooling", frames, 24) - results("pooling", frames, None))[0, 0]
    between_tiles = np.ptp(difference) / 3
    assert between_tiles > 0.01
    assert np.abs(np.diff(difference, axis=1)).max() < between_tiles / 3
