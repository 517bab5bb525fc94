"""The filter on the real VapourSynth. test_filter.py runs these in an environment that has it."""

import gc
import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import av
import numpy as np
import pytest
import vapoursynth as vs

import vsr_deploy
from tests.support import ROOT, ffmpeg
from vsr_deploy.errors import InputError

core = vs.core
WIDTH, HEIGHT = 64, 48
FAST = {"model": "fast", "scale": 2, "precision": "fp32"}


@pytest.fixture(autouse=True)
def several_threads():
    core.num_threads = 4


@cache
def sample():
    command = (
        "-i",
        ROOT / "samples" / "city.mp4",
        "-s",
        f"{WIDTH}x{HEIGHT}",
        "-pix_fmt",
        "yuv420p",
        "-f",
        "rawvideo",
        "-",
    )
    return np.frombuffer(ffmpeg(*command), np.uint8).reshape(-1, HEIGHT * 3 // 2, WIDTH)


def clip_of(frames, properties=lambda number: {}, made=None):
    """`frames` are packed yuv420p. `made` counts how often each is asked for."""
    blank = core.std.BlankClip(width=WIDTH, height=HEIGHT, format=vs.YUV420P8, length=len(frames), fpsnum=25)

    def fill(n, f):
        frame = f.copy()
        planes = frames[n][:HEIGHT], *frames[n][HEIGHT:].reshape(2, HEIGHT // 2, WIDTH // 2)
        for index, plane in enumerate(planes):
            np.asarray(frame[index])[...] = plane
        frame.props.update({"_Matrix": 6, "Number": n} | properties(n))
        if made is not None:
            made[n] += 1
        return frame

    return core.std.ModifyFrame(blank, blank, fill)


def samples(frame):
    return np.concatenate([np.asarray(frame[index]).ravel() for index in range(frame.format.num_planes)])


def by_the_api(frames, **options):
    small = (av.VideoFrame.from_ndarray(frame, "yuv420p") for frame in frames)
    return [large.to_ndarray().ravel() for large in vsr_deploy.upscale_frames(small, **options)]


def psnr(made, wanted, peak=255):
    return 10 * np.log10(peak**2 / (np.mean(np.square(made.astype(float) - wanted)) + 1e-20))


def upscale(clip, **options):
    return vsr_deploy.vapoursynth.upscale(clip, **(FAST | options))


@pytest.mark.parametrize("threads", [1, 4, 16])
@pytest.mark.parametrize("model", ["fast", "restore", "general"])
def test_playback_gives_the_frames_of_upscale_frames_and_makes_each_source_frame_once(model, threads):
    core.num_threads = threads
    frames = [*sample()[:30], *sample()[40:50, :, ::-1]]
    made = Counter()
    large = upscale(clip_of(frames, made=made), model=model)
    assert not made, "mpv has no frame to give while the script runs"
    assert (large.width, large.height, large.num_frames, large.fps) == (2 * WIDTH, 2 * HEIGHT, len(frames), 25)
    wanted = by_the_api(map(np.ascontiguousarray, frames), **(FAST | {"model": model}))
    np.testing.assert_array_equal([samples(frame) for frame in large.frames()], wanted)
    assert sum(made.values()) < 1.25 * len(frames)


@pytest.mark.parametrize("model", ["fast", "restore"])
def test_after_a_seek_the_state_is_warm(model):
    options = FAST | {"model": model, "scale": 4}
    wanted = by_the_api(sample(), **options)
    large = upscale(clip_of(sample()), **options)
    for number in 60, 25, 74, 0, 45, 44, 7:
        frame = large.get_frame(number)
        assert frame.props["Number"] == number
        assert psnr(samples(frame), wanted[number]) > 50
    cold = upscale(clip_of(sample()), warm_up=0, **options).get_frame(60)
    assert psnr(samples(cold), wanted[60]) < 35


@pytest.mark.parametrize("threads", [1, 8])
def test_requests_from_several_threads_in_any_order(threads):
    core.num_threads = threads
    wanted = by_the_api(sample(), **(FAST | {"scale": 4}))
    large = upscale(clip_of(sample()), scale=4)
    numbers = random.Random(0).choices(range(len(wanted)), k=40)
    with ThreadPoolExecutor(6) as pool:
        for number, frame in zip(numbers, pool.map(large.get_frame, numbers), strict=True):
            assert frame.props["Number"] == number
            assert psnr(samples(frame), wanted[number]) > 50


def test_two_filters_in_a_row_and_a_temporal_filter_after_them():
    clip = clip_of(sample()[:12])
    twice = upscale(upscale(clip))
    frames = list(core.std.AverageFrames(twice, [1, 1, 1]).frames())
    assert [(frame.props["Number"], frame.width) for frame in frames] == [(number, 4 * WIDTH) for number in range(12)]


@pytest.mark.parametrize(("mark", "marked"), [("_SceneChangePrev", 6), ("_SceneChangeNext", 5)])
@pytest.mark.parametrize("find_cuts", [False, True])
def test_no_state_crosses_a_scene_change_mark(mark, marked, find_cuts):
    frames = sample()[:12]
    clip = clip_of(frames, lambda number: {mark: int(number == marked)})
    wanted = [*by_the_api(frames[:6], **FAST), *by_the_api(frames[6:], **FAST)]
    assert not np.array_equal(wanted, by_the_api(frames, **FAST))
    np.testing.assert_array_equal([samples(frame) for frame in upscale(clip, find_cuts=find_cuts).frames()], wanted)
    np.testing.assert_array_equal(samples(upscale(clip, find_cuts=find_cuts).get_frame(11)), wanted[11])


def test_frame_properties_are_kept():
    own = {"_SARNum": 10, "_SARDen": 11, "_Primaries": 5, "Text": "words", "Bytes": b"\xff\0", "Many": [1.5, 2.5]}
    clip = core.resize.Point(clip_of(sample()[:3], lambda number: own), range_in_s="limited", range_s="full")
    for small, large in zip(clip.frames(), upscale(clip).frames(), strict=True):
        assert dict(large.props) == dict(small.props)


def test_an_untagged_clip_that_grows_to_hd_is_tagged_with_its_matrix():
    clip = core.std.RemoveFrameProps(clip_of(sample()[:1]), "_Matrix")
    assert "_Matrix" not in upscale(clip).get_frame(0).props
    assert upscale(clip, scale=None, size=(1280, 960)).get_frame(0).props["_Matrix"] == 6


def test_alpha_grows_with_the_picture():
    clip = clip_of(sample()[:2])
    alpha = core.std.ShufflePlanes(clip, 0, vs.GRAY)
    large_alpha = core.std.PropToClip(upscale(core.std.ClipToProp(clip, alpha, "_Alpha")), "_Alpha")
    wanted = core.resize.Lanczos(alpha, 2 * WIDTH, 2 * HEIGHT)
    assert psnr(samples(large_alpha.get_frame(1)), samples(wanted.get_frame(1))) > 40


FORMATS = "YUV420P10 YUV422P8 YUV444P16 YUV410P8 YUV411P8 YUV440P8 YUV444PS YUV444PH RGB24 RGB30 RGB48 RGBS RGBH"
CONVERSIONS = [
    *({"format": getattr(vs, name)} for name in FORMATS.split()),
    *({"format": vs.YUV444P16, **tags} for tags in ({"range_s": "full"}, {"matrix_s": "709"}, {"matrix_s": "2020ncl"})),
]


@pytest.mark.parametrize("conversion", CONVERSIONS, ids=lambda tags: "-".join(map(str, tags.values())))
def test_each_format_is_kept_and_shows_the_same_picture(conversion):
    """VapourSynth's own conversions are the oracle: RGB in any dress must come out as RGB itself does."""

    def as_rgb(clip):
        return core.resize.Bicubic(clip, format=vs.RGB48)

    dressed = core.resize.Bicubic(clip_of(sample()[:3]), **conversion)
    large = upscale(dressed, model="restore")
    assert large.format.id == dressed.format.id
    wanted = upscale(as_rgb(dressed), model="restore")
    wanted = core.resize.Bicubic(
        wanted, **({"matrix_s": "170m"} if large.format.color_family == vs.YUV else {}) | conversion
    )
    agreement = psnr(*(samples(as_rgb(clip).get_frame(2)) for clip in (large, wanted)), peak=65535)
    assert agreement > 45


@pytest.mark.parametrize("form", [vs.GRAY8, vs.GRAY16, vs.GRAYS])
def test_grey_gives_the_luma_of_colour(form):
    clip = core.resize.Point(clip_of(sample()[:3]), format=vs.YUV444P16)
    large = upscale(core.resize.Point(clip, format=form))
    assert large.format.id == form
    made, wanted = (core.resize.Point(each, format=vs.GRAY16, range_s="limited") for each in (large, upscale(clip)))
    assert psnr(samples(made.get_frame(2)), samples(wanted.get_frame(2)), peak=65535) > 45


@pytest.mark.parametrize("location", range(6))
def test_chroma_stays_where_the_clip_says_it_is(location):
    """Flat luma has no detail to lend, so chroma is enlarged as by VapourSynth's own Lanczos."""
    clip = clip_of(
        np.random.default_rng(0).integers(90, 160, sample()[:1].shape), lambda _: {"_ChromaLocation": location}
    )
    clip = core.std.Expr(core.std.BoxBlur(clip, hradius=1, vradius=1), ["128", ""])
    made = upscale(clip).get_frame(0)
    agreements = []
    for tag in range(6):
        wanted = core.resize.Lanczos(core.std.SetFrameProps(clip, _ChromaLocation=tag), 2 * WIDTH, 2 * HEIGHT)
        agreements.append(psnr(np.asarray(made[1]), np.asarray(wanted.get_frame(0)[1])))
    assert np.argmax(agreements) == location, agreements


def test_a_clip_that_cannot_be_taken_is_refused_as_the_script_runs():
    clip = clip_of(sample()[:2])
    unusual = core.std.BlankClip(clip, format=core.query_video_format(vs.YUV, vs.INTEGER, 11, 1, 1).id)
    varying = core.std.Splice([clip, core.std.BlankClip(clip, width=32)], mismatch=True)
    for refused, words in (
        (unusual, "YUV420P11"),
        (varying, "varies"),
        ("in.mp4", "str"),
        (core.std.BlankAudio(), "Audio"),
    ):
        with pytest.raises(InputError, match=words):
            upscale(refused)


def test_a_source_frame_that_fails_spoils_only_its_neighbours():
    def properties(number):
        if number == 20:
            raise ValueError("a damaged frame")
        return {}

    large = upscale(clip_of(sample(), properties))
    with pytest.raises(vs.Error, match="a damaged frame"):
        large.get_frame(20)
    assert [large.get_frame(number).props["Number"] for number in (5, 60)] == [5, 60]


def test_an_interlaced_clip_gets_one_warning():
    messages = []
    handler = core.add_log_handler(lambda kind, message: messages.append(message))
    list(upscale(clip_of(sample()[:4], lambda number: {"_FieldBased": 2})).frames())
    core.remove_log_handler(handler)
    assert sum("interlaced" in message for message in messages) == 1


def test_the_model_is_freed_with_the_clip(monkeypatch):
    closed = threading.Event()
    close = vsr_deploy.Stream.close
    monkeypatch.setattr(vsr_deploy.Stream, "close", lambda stream: (close(stream), closed.set()))
    gc.collect()
    large = upscale(clip_of(sample()[:8]))
    large.get_frame(2)
    closed.clear()
    del large
    gc.collect()
    assert closed.wait(10)
