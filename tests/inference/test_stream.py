"""Each picture comes back once, with its own result, as soon as the model allows."""

from contextlib import closing
from itertools import chain

import numpy as np
import pytest

from tests.video.recipes import pan
from vsr_deploy.backends.base import Backend, HostSession
from vsr_deploy.bundle import FRAME, OUT, Bundle, Manifest, Provenance, Stage, TensorSpec, window
from vsr_deploy.engine_record import Program
from vsr_deploy.errors import BackendError
from vsr_deploy.inference.model import Model
from vsr_deploy.inference.settings import Settings
from vsr_deploy.inference.stream import Stream
from vsr_deploy.video.frames import picture_of_planes


class Neighbours(Backend):
    """Its one stage gives a function of the frame before, the frame itself and the frame after."""

    def __init__(self, function, device="cpu"):
        super().__init__(device)
        self.function = function

    def precisions(self):
        return ("fp16",)

    def open(self, program, height, width):
        function = self.function

        class Session(HostSession):
            def run(self, stage, inputs):
                return [function(*inputs)]

        return Session(program.bundle.manifest, height, width)

    def stream(self, **settings):
        stages = (Stage("network", window(FRAME, 1, "zeros"), (OUT,)),)
        tensors = dict.fromkeys((FRAME, OUT), TensorSpec(1, 1))
        manifest = Manifest(1, "toy", "toy", 1, "y", (0, 1), 1, 0, tensors, stages, Provenance(True, "a test"))
        return closing(Stream(Model(Program(Bundle(None, manifest), "fp16"), self), Settings(**settings)))


def mean(*frames):
    return sum(frames) / 3


def plain_loop(shot):
    padded = [0, *shot, 0]
    return [mean(*padded[index : index + 3]) for index in range(len(shot))]


def floats(frames):
    return frames[:, None] / np.float32(255)


@pytest.mark.parametrize(
    ("device", "settings", "latency"),
    [
        ("cpu", {"cuts": "instant"}, 1),
        ("cpu", {"cuts": "ahead"}, 3),
        ("cuda", {"cuts": "ahead"}, 4),
        ("cuda", {"cuts": "instant", "overlaps": False}, 1),
    ],
)
def test_each_picture_comes_back_with_the_result_of_its_own_shot(device, settings, latency):
    shots = [floats(pan(0, 7, 90, 160)), floats(pan(1, 5, 90, 160)), floats(pan(2, 4, 20, 30))]
    pictures = [picture_of_planes(frame) for shot in shots for frame in shot]
    with Neighbours(mean, device).stream(**settings) as stream:
        ready = [list(stream.push(picture)) for picture in pictures] + [list(stream.flush())]
    assert [len(part) for part in ready[: latency + 2]] == [0] * latency + [1, 1]
    expected = [result for shot in shots for result in plain_loop(shot)]
    for upscaled, picture, result in zip(chain(*ready), pictures, expected, strict=True):
        assert upscaled.picture is picture
        np.testing.assert_allclose(upscaled.result, result, atol=1e-6)


def test_a_mark_and_a_flush_each_begin_a_shot():
    frames = floats(pan(0, 9))
    pictures = list(map(picture_of_planes, frames))
    pictures[3].begins_shot = True
    with Neighbours(mean).stream(cuts="ahead") as stream:
        results = [upscaled.result for part in (pictures[:6], pictures[6:]) for upscaled in stream.run(part)]
    np.testing.assert_allclose(results, np.concatenate(list(map(plain_loop, np.split(frames, 3)))), atol=1e-6)


def test_the_guard_compares_a_result_with_its_own_input():
    def black_at_the_end(before, frame, after):
        return frame * 0 if frame.max() == 0.5 else frame

    pictures = [picture_of_planes(np.full((1, 4, 4), level, np.float32)) for level in (0, 1, 0.5)]
    with Neighbours(black_at_the_end).stream() as stream:
        results = stream.run(pictures)
        assert [next(results).result.mean(), next(results).result.mean()] == [0, 1]
        with pytest.raises(BackendError, match="is black"):
            next(results)
