"""Telling cel animation from live action, on pictures that the network was not fitted on."""

import av
import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw
from torch.nn import functional as F

from tests.support import ROOT, need_data
from vsr_deploy.quality.degradations import degrade
from vsr_deploy.video.analysis import animation
from vsr_deploy.video.input.footage import find_footage


def verdict(pictures):
    return animation.find_animation([av.VideoFrame.from_ndarray(picture, "rgb24") for picture in pictures])[0]


def first_frame(path):
    (footage,) = find_footage(path)
    return next(iter(footage.frames()))


def outlined_faces():
    image = Image.new("RGB", (1280, 960), (120, 190, 220))
    draw = ImageDraw.Draw(image)
    rng = np.random.default_rng(0)
    for x, y in rng.uniform(0, (1100, 780), (14, 2)):
        draw.ellipse((x, y, x + 260, y + 300), tuple(rng.integers(90, 255, 3)), "black", 7)
        draw.arc((x + 50, y + 130, x + 210, y + 250), 20, 160, "black", 6)
        for eye in x + 60, x + 150:
            draw.ellipse((eye, y + 70, eye + 55, y + 140), "white", "black", 5)
    return np.array(image.reduce(2))


def test_the_network_is_what_pytorch_computes():
    picture = np.random.default_rng(0).integers(256, size=(70, 91, 3), dtype=np.uint8)
    features = torch.from_numpy(picture).permute(2, 0, 1) / 64 - 2
    layers = [
        (torch.tensor(kernel).permute(3, 0, 1, 2), torch.tensor(bias)) for kernel, bias in animation.shipped_layers()
    ]
    for layer, stride in zip(layers, animation.STRIDES, strict=False):
        features = F.conv2d(features, *layer, stride).relu()
    places = F.conv2d(features, *layers[-1]).flatten()
    expected = places.topk(-(-len(places) // 4)).values.mean().item()
    assert animation.score(picture, animation.shipped_layers()) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("degradation", ["h264", "web", "disc", "tape"])
def test_a_degraded_drawing_is_animation_and_a_degraded_street_is_not(degradation):
    street = first_frame(ROOT / "samples/city.mp4")
    assert verdict(degrade([outlined_faces()], degradation, 2)) == "yes"
    assert verdict(degrade([street], degradation, 2)) == "no"


def test_a_drawn_title_does_not_decide_for_a_film():
    street = first_frame(ROOT / "samples/city.mp4")
    assert verdict([outlined_faces(), street, street]) == "no"


def test_tiny_frames_are_not_judged():
    assert verdict([outlined_faces()[:20].copy()]) == verdict([]) == "no"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["calendar", "city", "foliage", "walk"])
def test_vid4_is_never_taken_for_animation(name):
    frame = first_frame(need_data(f"vid4/{name}.mkv"))
    for degradation in "bi", "web", "disc", "tape":
        for scale in 4, 2:
            assert verdict(degrade([frame], degradation, scale)) != "yes", (degradation, scale)
