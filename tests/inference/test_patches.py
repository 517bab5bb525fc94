"""A masked stage gives the same in patches as on the whole frame, for less work."""

from types import SimpleNamespace

import numpy as np
import pytest

from vsr_deploy.backends.base import HostSession
from vsr_deploy.bundle import FRAME, OUT, Bundle, Input, Manifest, Provenance, Stage, TensorSpec
from vsr_deploy.engine_record import Program
from vsr_deploy.inference.patches import MARGIN, cover, window_side
from vsr_deploy.inference.upscaler import Upscaler

MASKED = Stage("network", (Input(FRAME), Input("mask", is_mask=True)), (OUT,))
TENSORS = {FRAME: TensorSpec(1, 1), "mask": TensorSpec(1, 1), OUT: TensorSpec(1, 2)}
STAGES = Stage("choose", (Input(FRAME),), ("mask",)), MASKED
BRIGHT = 0.99


def blobs(rng, height, width, count):
    mask = np.zeros((height, width), bool)
    for _ in range(count):
        top, left = rng.integers((height, width))
        mask[top : top + rng.integers(1, 30), left : left + rng.integers(1, 30)] = True
    return mask


@pytest.mark.parametrize("multiple", [1, 2, 8])
def test_patches_hold_every_pixel_of_the_mask_with_their_margins(multiple):
    rng = np.random.default_rng(multiple)
    side = window_side(multiple)
    for _ in range(100):
        size = side + multiple * rng.integers(0, 40, 2)
        mask = blobs(rng, *size, rng.integers(0, 5))
        for patch in cover(mask, multiple, most=1000):
            mask[patch.down.start : patch.down.end, patch.across.start : patch.across.end] = False
            for span, length in zip(patch, size, strict=True):
                assert span.window % multiple == 0
                assert 0 <= span.window <= max(span.start - MARGIN, 0)
                assert min(span.end + MARGIN, length) <= span.window + side <= length
        assert not mask.any()


def network(frame, mask):
    """It reaches as far as a patch's margin."""
    padded = np.pad(frame, ((0, 0), (0, 0), (MARGIN, MARGIN), (MARGIN, MARGIN)))
    mixed = padded[..., : -2 * MARGIN, : -2 * MARGIN] + padded[..., 2 * MARGIN :, 2 * MARGIN :]
    return (mask * mixed).repeat(2, axis=2).repeat(2, axis=3)


class CountingSession(HostSession):
    def __init__(self, manifest, height, width, areas):
        super().__init__(manifest, height, width)
        self.areas = areas

    def run(self, stage, inputs):
        assert inputs[0].shape == self.shapes[FRAME]
        if stage != MASKED:
            return [(inputs[0] > BRIGHT).astype(np.float32)]
        self.areas.append(inputs[0].size)
        return [network(*inputs)]


@pytest.mark.parametrize(("count", "tile", "most_work"), [(0, None, 0), (3, None, 0.3), (3, 64, 0.3), (300, None, 1)])
def test_the_result_is_that_of_the_whole_frame(count, tile, most_work):
    rng = np.random.default_rng(0)
    mask = blobs(rng, 150, 200, count)
    frame = np.where(mask, 1, 0.9 * rng.random(mask.shape)).astype(np.float32)[None]
    manifest = Manifest(2, "toy", "toy", 2, "y", (0, 1), 1, MARGIN, TENSORS, STAGES, Provenance(True, "a test"))
    areas = []
    backend = SimpleNamespace(
        is_gpu=False,
        runs_own_graphs=False,
        arithmetic=lambda precision: precision,
        open=lambda program, *size: CountingSession(program.bundle.manifest, *size, areas),
    )
    with Upscaler(Program(Bundle(None, manifest), "fp32"), backend, tile=tile) as upscaler:
        (result,) = upscaler.upscale_shot([frame])
    np.testing.assert_array_equal(result, network(frame[None], mask)[0])
    assert sum(areas) <= most_work * mask.size
