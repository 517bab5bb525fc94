"""What a segment's warm-up leaves of the difference from an unbroken run."""

from itertools import islice

import av
import numpy as np
import pytest

import vsr_deploy
from tests.support import ROOT
from vsr_deploy.jobs.plan.network import WARM_UP

EARLIER_FRAMES = 25  # that only the unbroken run sees


@pytest.mark.parametrize(("model", "least_db"), [("fast", 44), ("restore", 50)])
def test_after_the_warm_up_a_segment_nearly_agrees_with_an_unbroken_run(model, least_db):
    with av.open(ROOT / "samples" / "city.mp4") as video:
        decoded = islice(video.decode(video=0), EARLIER_FRAMES + WARM_UP + 1)
        frames = [frame.to_ndarray(format="rgb24")[:96, :128] / np.float32(255) for frame in decoded]
    *_, unbroken = vsr_deploy.upscale_frames(frames, model=model, scale=2)
    *_, warmed_up = vsr_deploy.upscale_frames(frames[EARLIER_FRAMES:], model=model, scale=2)
    assert np.mean((unbroken - warmed_up) ** 2) < 10 ** (-least_db / 10)
