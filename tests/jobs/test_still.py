"""`upscale IN still.png --start TIME` writes one picture."""

from pathlib import Path

import numpy as np
import pytest

from tests.support import refusal
from tests.video.recipes import TONE, decoded, from_array, make, pan, upscale


@pytest.mark.parametrize(
    ("recipe", "start", "number"),
    [
        ((), 0, 0),
        (TONE, 0.5, 13),
        ((), 1.16, 29),
        (("-vf", "interlace=lowpass=0"), 0.48, 12),  # each frame gives two pictures
        (("-vf", "select='not(between(n,5,25))'", "-vsync", "vfr"), 0.5, 4),  # the frame on show in a pause
    ],
)
def test_a_still_is_that_picture_of_the_whole_video(recipe, start, number):
    make("in.mkv", "-i", from_array("pan.mkv", pan(1, 30, step=(0, 3))), *recipe, "-c:v", "ffv1", "-c:a", "flac")
    upscale("in.mkv", "all/%d.png")
    result = upscale("in.mkv", "still.png", "--start", start)
    assert (result["frames"], result["warnings"]) == (1, [])
    assert np.array_equal(decoded("still.png"), decoded(f"all/{number + 1}.png"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [("", "give --start"), ("--start 0 --duration 1", "needs a number"), ("--start 9", "no frame")],
)
def test_many_frames_or_none_are_refused(options, cause):
    from_array("in.mkv", pan(1, 3))
    assert cause in refusal("upscale", "in.mkv", "still.png", "--model", "fast", *options.split(), exit_code=2)
    assert not Path("still.png").exists()
