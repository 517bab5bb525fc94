"""`vsr_deploy.Stream`: each push gives one frame, a fixed number of frames later."""

import gc
from concurrent.futures import ThreadPoolExecutor

import av
import numpy as np
import pytest

import vsr_deploy
from tests.runtime.image_models import onnx_files
from tests.video.recipes import pan, toy_model
from vsr_deploy import errors
from vsr_deploy.backends.openvino_backend import OpenVinoSession


def pushed(stream, frames, cuts=()):
    """All the results. Each must come exactly `latency` pushes after its frame."""
    results = []
    for index, frame in enumerate(frames):
        results += stream.push(frame, cut=index in cuts)
        assert len(results) == max(index + 1 - stream.latency, 0)
    return results + stream.flush()


def assert_same(results, expected):
    assert all(np.array_equal(one, other) for one, other in zip(results, expected, strict=True))


@pytest.mark.parametrize(
    ("model", "options", "latency"),
    [
        ("restore", {"low_latency": True}, 0),
        ("fast", {"low_latency": True}, 0),
        ("fast", {}, 3),
        ("general", {}, 31),
    ],
)
def test_the_latency_is_true_across_a_cut_and_the_frames_are_those_of_upscale_frames(model, options, latency):
    frames = [*pan(0, 2 * latency + 4), *pan(1, 5)]
    with vsr_deploy.Stream(model=model, scale=2, **options) as stream:
        assert stream.latency == latency
        assert_same(pushed(stream, frames), vsr_deploy.upscale_frames(frames, model=model, scale=2))


def test_a_change_of_size_a_mark_and_a_flush_each_begin_a_shot():
    shots = [*np.split(pan(0, 12), 3), pan(0, 40, 20, 30)]
    model = toy_model("trails")
    apart = [frame for shot in shots for frame in vsr_deploy.upscale_frames(shot, model=model)]
    with vsr_deploy.Stream(model=model, find_cuts=False) as stream:
        results = pushed(stream, shots[0]) + pushed(stream, [*shots[1], *shots[2], *shots[3]], cuts=[4])
    assert_same(results, apart)


def test_repeated_frames_do_not_delay_an_image_model():
    model = onnx_files.save(onnx_files.network(), **onnx_files.layers())
    frames = pan(0, 3).repeat(5, axis=0)
    with vsr_deploy.Stream(model=model, steady=True) as stream:
        assert_same(pushed(stream, frames), vsr_deploy.upscale_frames(frames, model=model, steady=True))


@pytest.mark.parametrize(("size", "scale"), [("128x", 2), ("256x", 4)])
def test_a_size_takes_the_nearest_scale_and_holds_when_the_frames_change(size, scale):
    frames = [pan(0, 1)[0], pan(0, 1, 24, 32)[0]]
    with vsr_deploy.Stream(model="fast", size=size) as stream:
        first, second = pushed(stream, frames)
    assert_same([first], vsr_deploy.upscale_frames(frames[:1], model="fast", scale=scale))
    assert second.shape == first.shape


def test_the_callers_frame_may_be_filled_again():
    frame = av.VideoFrame(16, 12, "yuv420p")

    def refilled():
        for level in range(100, 106):
            for plane in frame.planes:
                plane.update(bytes([level]) * plane.buffer_size)
            frame.pts = level
            yield frame

    with vsr_deploy.Stream(model=toy_model()) as stream:
        results = pushed(stream, refilled())
    assert [(each.pts, *np.unique(each.to_ndarray())) for each in results] == [(n, n) for n in range(100, 106)]


def test_a_frame_that_is_refused_leaves_the_stream_as_it_was():
    frames = pan(0, 6)
    model = toy_model("trails")
    wrong = None, "a.png", [[1], [2, 3]], np.zeros((3, 8, 8), np.uint8), np.zeros((8, 8), int), av.VideoFrame(0, 0)
    with vsr_deploy.Stream(model=model) as stream:
        for frame, other in zip(frames, wrong, strict=True):
            stream.push(frame)
            with pytest.raises(errors.InputError, match="a frame"):
                stream.push(other)
        assert_same(stream.flush(), vsr_deploy.upscale_frames(frames, model=model))


def test_a_closed_stream_says_so_and_why(monkeypatch):
    (frame,) = pan(0, 1)
    with vsr_deploy.Stream(model=toy_model()) as stream:
        stream.push(frame)
    stream.close()
    for call in lambda: stream.push(frame), stream.flush:
        with pytest.raises(errors.UsageError, match="is closed"):
            call()

    stream = vsr_deploy.Stream(model=toy_model(), low_latency=True)
    monkeypatch.setattr(OpenVinoSession, "run", lambda *_: [np.full((1, 1, 96, 128), np.nan, np.float32)])
    with pytest.raises(errors.BackendError, match="NaN"):
        stream.push(frame)
    with pytest.raises(errors.UsageError, match="earlier error"):
        stream.push(frame)


def test_streams_on_several_threads_do_not_disturb_each_other():
    def upscaled(seed):
        frames = [av.VideoFrame.from_ndarray(frame, "gray").reformat(format="yuv420p") for frame in pan(seed, 12)]
        with vsr_deploy.Stream(model="restore", scale=2) as stream:
            return [frame.to_ndarray() for frame in pushed(stream, frames)]

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(upscaled, range(3)))
    np.testing.assert_array_equal(together, list(map(upscaled, range(3))))


def test_pushing_leaves_nothing_behind():
    """Not even cycles, whose frames would wait for the collector."""
    frames = [*pan(0, 10), *pan(1, 10)]

    def objects_after(rounds):
        for frame in frames * rounds:
            stream.push(frame)
        return len(gc.get_objects())

    with vsr_deploy.Stream(model=toy_model()) as stream:
        objects_after(1)
        gc.disable()
        try:
            assert -objects_after(1) + objects_after(10) < 100
        finally:
            gc.enable()
