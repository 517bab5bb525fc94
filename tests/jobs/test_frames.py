"""`upscale_frames`: arrays or PyAV frames in, and the same kind out."""

import itertools
from fractions import Fraction

import av
import numpy as np
import pytest

import vsr_deploy
from tests.video.recipes import decoded, from_array, make, pan, pattern, texture, toy_model
from vsr_deploy import errors
from vsr_deploy.jobs.plan import memory
from vsr_deploy.video.colour.pixels import planes_of


@pytest.mark.parametrize(("dtype", "white"), [(np.uint8, 255), (np.uint16, 65535), (np.float32, 1)])
@pytest.mark.parametrize(("planes", "channels"), [("rgb", (3,)), ("rgb", ()), ("y", ()), ("y", (1,))])
def test_frames_come_back_in_their_own_kind(dtype, white, planes, channels):
    frames = (np.random.default_rng(0).random((3, 9, 14, *channels)) * white).astype(dtype)
    results = np.stack(list(vsr_deploy.upscale_frames(frames, model=toy_model(planes=planes))))
    assert results.dtype == dtype
    np.testing.assert_allclose(results, frames.repeat(2, axis=1).repeat(2, axis=2), atol=2e-5, rtol=0)


def test_frames_are_read_lazily_from_one_reused_buffer_and_at_any_scale():
    buffer = np.empty((16, 20, 3), np.uint8)
    read = []

    def endless():
        for index in itertools.count():
            buffer[:] = 100 + index, 90, 80
            read.append(index)
            yield buffer

    results = vsr_deploy.upscale_frames(endless(), model=toy_model(), scale=1.5)
    assert not read
    for index, result in enumerate(itertools.islice(results, 6)):
        assert result.shape == (24, 30, 3)
        assert (result == (100 + index, 90, 80)).all()
    assert len(read) < 12


def test_frames_across_a_cut_and_a_change_of_size_are_those_of_separate_clips():
    shots = [pan(0, 6), pan(1, 6), pan(2, 3, 20, 30)]
    model = toy_model("trails")
    together = vsr_deploy.upscale_frames(itertools.chain(*shots), model=model)
    apart = [frame for shot in shots for frame in vsr_deploy.upscale_frames(shot, model=model)]
    assert all(np.array_equal(one, other) for one, other in zip(together, apart, strict=True))
    vsr_deploy.upscale(from_array("in.mkv", shots[0]), "out.mkv", model=model, lossless=True)
    assert np.abs(decoded("out.mkv") - apart[:6]).max() <= 1


@pytest.mark.parametrize(
    "frame", [np.zeros((3, 8, 8), np.uint8), np.zeros((8, 8), int), np.full((8, 8), 255.0), np.full((8, 8), np.nan)]
)
def test_a_frame_of_another_kind_is_refused(frame):
    with pytest.raises(errors.InputError, match="a frame"):
        next(vsr_deploy.upscale_frames([frame], model=toy_model()))


@pytest.mark.parametrize("frame", [np.zeros((8, 32, 3), np.uint8), np.zeros((8, 32), np.uint8), av.VideoFrame(8, 8)])
def test_one_frame_is_not_read_as_many_rows(frame):
    with pytest.raises(errors.InputError, match="one frame"):
        vsr_deploy.upscale_frames(frame, model=toy_model())


@pytest.mark.parametrize(("last", "error"), [(lambda: 1 / 0, ZeroDivisionError), (lambda: None, errors.InputError)])
def test_the_frames_before_an_error_come_first(last, error):
    def frames():
        yield from pan(0, 5)
        yield last()

    model = toy_model("trails")
    results = []
    with pytest.raises(error):
        results.extend(vsr_deploy.upscale_frames(frames(), model=model))
    np.testing.assert_array_equal(results, list(vsr_deploy.upscale_frames(pan(0, 5), model=model)))


@pytest.mark.parametrize("planes", ["y", "rgb"])
def test_video_frames_equal_those_of_a_file_and_keep_their_times_and_tags(planes):
    tags = "-colorspace", "bt709", "-color_primaries", "bt470bg", "-color_trc", "smpte170m", "-color_range", "pc"
    source = make("in.mkv", *pattern(seconds=0.5), "-pix_fmt", "yuv420p10le", *tags, "-c:v", "ffv1")
    options = {"model": toy_model("trails", planes), "size": (100, 70)}
    vsr_deploy.upscale(source, "out.mkv", lossless=True, **options)
    with av.open(source) as small, av.open("out.mkv") as large:
        frames = list(small.decode())
        for frame, result, expected in zip(
            frames, vsr_deploy.upscale_frames(frames, **options), large.decode(), strict=True
        ):
            assert all(map(np.array_equal, planes_of(result, 10), planes_of(expected, 10)))
            for name in "pts", "time_base", "duration", "colorspace", "color_range", "color_primaries", "color_trc":
                assert getattr(result, name) == getattr(frame, name)


@pytest.mark.parametrize("name", ["nv12", "yuyv422", "yuvj420p", "p010le", "gray", "bgr24", "rgba", "gbrpf32le"])
def test_a_video_frame_keeps_its_format_and_its_colour(name):
    frame = av.VideoFrame.from_ndarray(np.full((10, 14, 3), (200, 90, 40), np.uint8), "rgb24").reformat(format=name)
    (result,) = vsr_deploy.upscale_frames([frame], model=toy_model())
    assert (result.format.name, result.width, result.height, result.pts) == (name, 28, 20, None)
    before, after = (each.to_ndarray(format="rgb24").astype(int) for each in (frame, result))
    np.testing.assert_allclose(after.mean(axis=(0, 1)), before.mean(axis=(0, 1)), atol=0.5)


def test_an_untagged_frame_that_grows_to_hd_is_tagged_with_its_matrix():
    frame = av.VideoFrame.from_ndarray(np.full((24, 16), 128, np.uint8), "yuv420p")
    frame.pts, frame.time_base = 7, Fraction(1, 25)
    (small,), (large,) = (
        vsr_deploy.upscale_frames([frame], model=toy_model(), size=size) for size in ("32x32", "720p")
    )
    assert (small.colorspace, large.colorspace, large.height, large.time) == (frame.colorspace, 6, 720, 0.28)


def test_a_frame_too_large_for_the_memory_is_tiled(monkeypatch, caplog):
    frames = [texture(0, 300, 400)]
    model = toy_model("blur")
    whole = list(vsr_deploy.upscale_frames(frames, model=model))
    monkeypatch.setattr(memory, "working_floats", lambda bundle, stage: 1000)  # as a large network's
    monkeypatch.setattr(memory, "free_memory", lambda: 10**9)
    with caplog.at_level("INFO", "vsr_deploy"):
        np.testing.assert_array_equal(list(vsr_deploy.upscale_frames(frames, model=model)), whole)
    assert "windows of" in caplog.text
