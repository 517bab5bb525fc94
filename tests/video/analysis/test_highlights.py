"""Floating-point pictures may be brighter than white."""

from pathlib import Path

import numpy as np
import pytest

from tests.video.recipes import decoded, make, upscale


@pytest.mark.parametrize(("planes", "numbers"), [(3, "float"), (3, "half"), (1, "float"), (1, "half")])
def test_clipping_is_reported_wherever_it_happens(planes, numbers):
    frames = np.full((14, planes, 16, 18), 0.5, "<f4")
    frames[:, :, :, 9:] = 1
    frames[12:, :, :, 9:] = 8
    Path("in").mkdir()
    raw = "-f", "rawvideo", "-pix_fmt", "gbrpf32le" if planes == 3 else "grayf32le", "-s", "18x16", "-i", "-"
    make("in/%d.exr", *raw, "-format", numbers, stdin=frames.tobytes())
    (warning,) = upscale("in", "out.mkv", "--lossless")["warnings"]
    assert "2 frames have floating-point values above 1 (up to 8), which are clipped" in warning
    result = decoded("out.mkv")
    assert result[:, :, 18:].min() >= 254
    assert np.abs(result[:, :, :18] - 128).max() <= 1
    assert upscale("in/1.exr", "one.png")["warnings"] == []
