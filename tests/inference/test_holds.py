"""`--reuse` holds what differs only by noise, and follows all that moves."""

from threading import Event

import av
import numpy as np
import pytest

import vsr_deploy
from tests.jobs.stopping import checksums
from tests.support import ROOT, ffmpeg
from tests.video.recipes import from_array, texture, toy_model
from vsr_deploy.backends.openvino_backend import OpenVinoSession
from vsr_deploy.errors import Cancelled, UsageError
from vsr_deploy.inference.holds import HoldDetector
from vsr_deploy.video.colour.resampler import Axis, even_axes, resample
from vsr_deploy.video.converter import Converter
from vsr_deploy.video.frames import picture_of, take

HEIGHT = 144
WIDTH = 256
X264 = "-c:v", "libx264", "-crf", 23, "-threads", 1
NOISY_DVD = "-vf", "noise=alls=4:allf=t", "-c:v", "mpeg2video", "-q:v", 4, "-bf", 2
CODECS = pytest.mark.parametrize("codec", [X264, NOISY_DVD], ids=["x264", "a noisy DVD"])
RAW = "-f", "rawvideo", "-pix_fmt", "gray", "-s", f"{WIDTH}x{HEIGHT}"


def drawings():
    raw = ffmpeg("-i", ROOT / "samples" / "city.mp4", "-frames", 36, *RAW, "-")
    return np.frombuffer(raw, np.uint8).reshape(-1, HEIGHT, WIDTH)[::4].astype(np.float32)


def compressed(frames, codec):
    raw = np.rint(frames).clip(0, 255).astype(np.uint8).tobytes()
    ffmpeg(*RAW, "-i", "-", "-pix_fmt", "yuv420p", *codec, "-y", "clip.mkv", stdin=raw)
    with av.open("clip.mkv") as clip:
        return list(clip.decode())


def changed_rows(frames, most_rows=0):
    detector = HoldDetector(most_rows)
    return [detector.changed_rows(picture_of(take(frame), "y", (2, 2))) for frame in frames]


def longest_hold(frames):
    return np.diff(np.flatnonzero([*map(len, changed_rows(frames)), 1])).max()


def shifted(picture, pixels):
    down, across = even_axes(*picture.shape)
    return resample(
        picture, (down, across), (down, Axis(across.size, across.first + pixels * across.step, across.step))
    )


def talking(face, count, depth=60):
    """A mouth of 10 by 2 to 6 pixels, at row 70."""
    frames = face[None].repeat(count, axis=0)
    frames[:, 60:80, 90:120] = 150
    for index, frame in enumerate(frames):
        frame[70 : 72 + 2 * (index % 3), 100:110] -= depth
    return frames


@CODECS
@pytest.mark.parametrize("hold", [2, 3])
def test_each_drawing_is_computed_and_few_of_its_repeats_are(codec, hold):
    is_new = np.array([bool(rows) for rows in changed_rows(compressed(drawings().repeat(hold, axis=0), codec))])
    assert is_new[::hold].all()
    assert is_new.sum() <= len(is_new) // hold + 1


@CODECS
def test_a_fade_a_slow_pan_and_a_mouth_are_followed(codec):
    still = drawings()[0]
    steps = np.arange(12)
    for levels_a_frame in 1, 0.25:
        frames = compressed(still + levels_a_frame * steps[:, None, None], codec)
        for frame, rows in zip(frames, changed_rows(frames), strict=True):
            brightness = frame.to_ndarray()[:HEIGHT].mean()
            if rows:
                shown = brightness
            assert abs(shown - brightness) < 0.5
    assert longest_hold(compressed([shifted(still, step / 4) for step in steps], codec)) == 1
    assert longest_hold(compressed([shifted(still, step / 20) for step in steps], codec)) <= 4
    for rows in changed_rows(compressed(talking(still, 12), codec), most_rows=100)[1:]:
        assert 72 in rows and len(rows) < HEIGHT / 2


@pytest.mark.parametrize(("name", "plane"), [("yuv420p", 2), ("yuva444p10le", 3), ("yuv410p", 1), ("gbrp", 1)])
def test_a_change_in_any_one_plane_of_an_odd_frame_is_found(name, plane):
    frames = [av.VideoFrame(77, 131, name) for _ in range(3)]
    for frame in frames:
        for each in frame.planes:
            each.update(bytes([1]) * each.buffer_size)
    last = frames[-1].planes[plane]
    step = 3 if name.endswith("le") else 200
    last.update(bytes([1]) * (last.buffer_size - last.line_size) + bytes([step]) * last.line_size)
    first, held, changed = changed_rows(frames, most_rows=100)
    assert (first, held, changed.stop) == (range(131), range(0), 131)


def test_a_held_picture_is_converted_once(monkeypatch):
    results = []
    join = Converter.join

    def recorded(converter, picture, result):
        results.append(result)
        return join(converter, picture, result)

    source = from_array("in.mkv", texture(0, 32, 32)[None].repeat(3, axis=0), "-pix_fmt", "yuv420p")
    monkeypatch.setattr(Converter, "join", recorded)
    vsr_deploy.upscale(source, "out.mkv", model="restore", reuse=True)
    assert [isinstance(result, list) for result in results] == [False, True, True]  # a list of samples is only copied


@pytest.fixture
def rows_computed(monkeypatch):
    """By the last stage, for each run."""
    rows = []
    run = OpenVinoSession.run

    def counted(session, stage, inputs):
        if "out" in stage.outputs:
            rows.append(session.shapes["frame"][2])
        return run(session, stage, inputs)

    monkeypatch.setattr(OpenVinoSession, "run", counted)
    return rows


def upscaled(frames, **options):
    return np.array([frame.to_ndarray() for frame in vsr_deploy.upscale_frames(frames, scale=2, **options)])


@pytest.mark.parametrize("model", ["restore", "general"])
def test_a_held_drawing_is_perfectly_still(rows_computed, model):
    frames = compressed(drawings().repeat(2, axis=0), X264)[:8]
    results = upscaled(frames, model=model, precision="fp32", reuse=True)
    assert not np.array_equal(frames[2].to_ndarray(), frames[3].to_ndarray())
    np.testing.assert_array_equal(results[::2], results[1::2])
    assert len(rows_computed) == 4 + 2  # the first drawing warms the state up


@pytest.mark.parametrize("model", ["restore", "fast"])
def test_a_band_is_computed_alone_and_gives_what_the_whole_frame_does(rows_computed, model):
    frames = talking(np.tile(drawings()[0, :, :128], (2, 1)), 5).astype(np.uint8)
    options = {"model": model, "scale": 2, "precision": "fp32"}
    banded = np.array(list(vsr_deploy.upscale_frames(frames, reuse=True, **options)), int)
    assert max(rows_computed[3:]) <= HEIGHT
    whole = np.array(list(vsr_deploy.upscale_frames([frames[0], frames[0], *frames], **options)), int)[2:]
    assert np.abs(banded - whole)[:, 130:160].mean() < 0.3 < np.abs(np.diff(whole, axis=0))[:, 130:160].mean()
    assert not np.diff(banded[:, 200:], axis=0).any()


def test_it_is_on_for_cartoon_alone(rows_computed):
    frames = texture(0, 16, 16)[None].repeat(3, axis=0)
    for name, reuse, runs in ("cartoon", None, 1), ("cartoon", False, 3), ("other", None, 3), ("other", True, 1):
        rows_computed.clear()
        assert len(list(vsr_deploy.upscale_frames(frames, model=toy_model(name), reuse=reuse))) == 3
        assert len(rows_computed) == runs


def test_a_stream_keeps_its_latency_or_refuses():
    with vsr_deploy.Stream(model="fast", reuse=True, low_latency=True) as stream:
        assert [len(stream.push(texture(0, 16, 16))) for _ in range(3)] == [1, 1, 1]
    with pytest.raises(UsageError, match="reads ahead"):
        vsr_deploy.Stream(model="general", reuse=True)


def test_a_stopped_job_gives_the_frames_of_an_unbroken_one():
    held = [frame.to_ndarray(format="gray")[:48, :64] for frame in compressed(drawings().repeat(3, axis=0), X264)]
    source = from_array("in.mkv", np.array(held))
    options = {"model": "restore", "scale": 2, "lossless": True, "segment_seconds": 0.3}
    options |= {"reuse": True, "sharpen": 0.5, "grain": 0.5}
    cancel = Event()

    def stop_halfway(progress):
        if progress.frames >= 16:
            cancel.set()

    with pytest.raises(Cancelled):
        vsr_deploy.upscale(source, "resumed.mkv", cancel=cancel, on_progress=stop_halfway, **options)
    assert vsr_deploy.upscale(source, "resumed.mkv", **options).resumed_segments
    vsr_deploy.upscale(source, "unbroken.mkv", **options)
    assert checksums("resumed.mkv") == checksums("unbroken.mkv")


@pytest.mark.slow
def test_workers_give_those_frames_too():
    compressed(talking(drawings()[0], 30).repeat(2, axis=0), X264)
    options = {"model": "restore", "scale": 2, "lossless": True, "segment_seconds": 0.6}
    options |= {"reuse": True, "sharpen": 0.5, "grain": 0.5}
    vsr_deploy.upscale("clip.mkv", "here.mkv", **options)
    assert vsr_deploy.upscale("clip.mkv", "workers.mkv", workers=2, **options).workers == 2
    assert checksums("workers.mkv") == checksums("here.mkv")
