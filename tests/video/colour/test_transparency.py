"""The colour that is hidden under transparent pixels leaves no fringe."""

import numpy as np
import pytest

from tests.video.recipes import decoded, make, toy_model, upscale

HEIGHT = 32
WIDTH = 56
COLOUR = 220, 180, 60


@pytest.mark.parametrize(
    ("planes", "layout", "hidden"),
    [("y", "bgra", (0, 0, 0)), ("rgb", "bgra", (0, 255, 0)), ("y", "yuva420p", (0, 0, 255))],
)
def test_a_flat_shape_keeps_its_colour_to_its_edge(planes, layout, hidden):
    frame = np.full((HEIGHT, WIDTH, 4), (*hidden, 0), np.uint8)
    frame[8:20, 4:18] = *COLOUR, 255
    raw = "-f", "rawvideo", "-pix_fmt", "rgba", "-s", f"{WIDTH}x{HEIGHT}", "-i", "-"
    exact = "-sws_flags", "neighbor", "-pix_fmt", layout, "-c:v", "ffv1"
    upscale(
        make("in.mkv", *raw, *exact, stdin=frame.tobytes()), "out.mkv", "--lossless", model=toy_model("blur", planes)
    )
    (result,) = decoded("out.mkv", "rgba")
    is_seen = result[..., 3] > 10
    assert 0.9 < is_seen.mean() / (frame[..., 3] > 0).mean() < 1.4
    assert np.abs(result[is_seen][:, :3] - COLOUR).max() <= 4
    assert np.abs(result[:, -8:, :3] - hidden).max() <= 4  # far from it, the hidden colour is kept
