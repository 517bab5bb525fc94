"""Scan type, field order, cadence and shape may each change anywhere."""

import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from tests.support import ROOT, cli, ffmpeg, need_data
from tests.video.discs import FILM, MPEG2, NTSC, PAL, PROGRESSIVE, VIDEO, Disc, Part, faults, picture_at, shown_in
from tests.video.recipes import (
    H264,
    decoded,
    display_aspect,
    frame_times,
    from_array,
    halved,
    make,
    pan,
    psnr,
    texture,
    toy_model,
    upscale,
    video,
)
from vsr_deploy.video.analysis.probe import probe_file
from vsr_deploy.video.source import Scan

MIXED = Disc([Part(FILM, 20), Part(VIDEO, 10), Part(FILM, 15), Part(PROGRESSIVE, 10), Part(VIDEO, 10, top_first=False)])
FILM_FRAME = 1001 / 24000  # seconds


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def random_disc(seed):
    rng = np.random.default_rng(seed)
    parts = []
    for _ in range(5):
        cadence = [FILM, FILM, VIDEO, VIDEO, PROGRESSIVE, PROGRESSIVE][rng.integers(6)]
        frames = int(rng.integers(6, 20))
        parts.append(Part(cadence, frames, top_first=rng.random() < 0.5, cut_fields=int(rng.integers(sum(cadence)))))
    return Disc(parts, noise=6 if seed % 2 else 0, has_cuts=rng.random() < 0.5)


SHORT_FILM_SEEDS = 64, 71, 152, 277  # only a repeated field tells their six frames of pulldown from shifted film


@pytest.mark.parametrize("seed", [*range(4), *map(slow, [*range(4, 60), *SHORT_FILM_SEEDS])])
def test_every_moment_of_random_stretches_comes_out_in_order_on_time_and_uncombed(seed):
    disc = random_disc(seed)
    source = disc.write("in.vob", *MPEG2) if seed % 3 == 2 else disc.write("in.mkv")
    upscale(source, "out.mkv", "--lossless", "--segment-seconds", 0.7)
    assert faults(disc, "out.mkv", spared_frames=2) == []


def test_the_judge_of_that_finds_every_kind_of_fault():
    disc = Disc([Part(VIDEO, 8), Part(FILM, 10)])
    upscale(disc.write("in.mkv"), "off.mkv", "--lossless", "--deinterlace", "off")
    found = " ".join(faults(disc, "off.mkv"))
    for fault in "is missing", "is combed", "is no later", "off its time":
        assert fault in found


@pytest.mark.parametrize("name", ["in.vob", slow("in.ts")])
def test_a_mixed_disc_is_right_at_its_joins_too_and_is_described(name):
    result = cli("upscale", MIXED.write(name, *MPEG2), "out.mkv", "--lossless", "--model", toy_model())
    assert faults(MIXED, "out.mkv") == []
    assert "mixed, in 5 parts (54% telecined, 31% interlaced, 15% progressive)" in result.stderr


def test_forced_deinterlacing_keeps_film_and_every_field_of_video():
    disc = Disc([Part(FILM, 15), Part(VIDEO, 10), Part(FILM, 15)])
    assert upscale(disc.write("in.mkv"), "out.mkv", "--lossless", "--deinterlace", "on")["frames"] == 12 + 20 + 12
    assert faults(disc, "out.mkv") == []


def test_a_field_order_that_changes_leaves_no_backward_step():
    disc = Disc([Part(VIDEO, 12), Part(VIDEO, 12, top_first=False)], PAL)
    result = cli("upscale", disc.write("in.mpg", *MPEG2), "out.mkv", "--lossless", "--model", toy_model())
    assert faults(disc, "out.mkv") == []
    assert "a field order that changes" in result.stderr


@pytest.mark.parametrize(
    ("cadence", "rate", "frames"),
    [((2, 3, 3, 2), NTSC, 30), slow((2, 2, 3, 2, 3), NTSC, 36), slow((2,) * 11 + (3,), PAL, 100)],
    ids=["advanced pulldown", "25 in NTSC", "24 in PAL"],
)
def test_rarer_cadences_give_their_own_frames_evenly_timed(cadence, rate, frames):
    disc = Disc([Part(cadence, frames)], rate)
    upscale(disc.write("in.mkv"), "out.mkv", "--lossless")
    assert faults(disc, "out.mkv") == []
    assert np.ptp(np.diff(frame_times("out.mkv"))) < 0.002


def test_a_capture_that_dropped_frames_keeps_its_film_in_sync():
    disc = Disc([Part(FILM, 50)])
    dropping = "-vf", "select='not(between(n,22,23))'", "-vsync", "passthrough", "-c:v", "ffv1"
    upscale(disc.write("in.mkv", *dropping), "out.mkv", "--lossless", "--segment-seconds", 0.5)
    assert faults(disc, "out.mkv") == ["45.0 is missing"]


def test_deinterlacing_at_the_frame_rate_keeps_first_fields_and_all_of_the_film():
    disc = Disc([Part(VIDEO, 10, top_first=False), Part(FILM, 15)])
    upscale(disc.write("in.mkv"), "out.mkv", "--lossless", "--deinterlace-rate", "frame")
    assert faults(disc, "out.mkv") == [f"{second_field:.1f} is missing" for second_field in range(1, 20, 2)]


def tape(frames, streak_length):
    """With noise of 33 dB, which tape draws out along the lines."""
    white = np.random.default_rng(1).normal(0, 5.7, np.shape(frames))
    streaks = sum(np.roll(white, offset, axis=2) for offset in range(streak_length)) / streak_length**0.5
    return (frames + streaks).clip(0, 255)


@pytest.mark.parametrize("streak_length", [slow(1), 6])
def test_a_moment_of_motion_on_noisy_tape_is_deinterlaced(streak_length):
    scene = texture(0, 64, 128)
    moments = np.clip(np.arange(80) - 20, 0, 16)
    fields = np.stack([picture_at(moment, scene) for moment in moments])
    fields[:, :40] = scene[:40]
    frames = fields[::2].copy()
    frames[:, 1::2] = fields[1::2, 1::2]
    assert upscale(from_array("in.avi", tape(frames, streak_length)), "out.mkv", "--lossless")["scan"] == "interlaced"
    shown = shown_in("out.mkv", PAL)
    assert not any(frame.is_combed for frame in shown)
    assert [round(frame.moment) % 32 for frame in shown] == list(moments)


@pytest.mark.parametrize("streak_length", [slow(1), 6])
@pytest.mark.parametrize("step", [(0, 0), (1, 3)])
def test_noisy_progressive_video_keeps_its_frame_count(step, streak_length):
    source = from_array("in.avi", tape(pan(3, 60, 64, 96, step), streak_length))
    result = upscale(source, "out.mp4")
    assert (result["scan"], result["frames"]) == ("progressive", 60)


@pytest.mark.parametrize(("fields_a_picture", "scan"), [(1, "interlaced"), (2, "progressive")])
def test_a_slow_pan_does_not_hide_a_small_quick_thing(fields_a_picture, scan):
    """At one pixel for each picture, the pan combs only between the fields that lie furthest apart."""
    pictures = pan(3, 24, 240, 320, step=(0, 1))
    pictures[:, -16:] = 45
    for index, picture in enumerate(pictures):
        picture[-16:, 4 * index : 4 * index + 16] = 230
    fields = np.repeat(pictures, fields_a_picture, axis=0)[:24]
    frames = fields[::2].copy()
    frames[:, 1::2] = fields[1::2, 1::2]
    assert upscale(from_array("in.mkv", frames), "out.y4m")["scan"] == scan


@pytest.mark.parametrize("step", [(1, 1), slow((2, 1))])
@pytest.mark.parametrize("top_first", [True, False])
def test_a_pan_that_combs_only_across_frames_does_not_hide_it_either(step, top_first):
    fields = np.repeat(pan(3, 12, 144, 224, step), 2, axis=0)
    fields[:, -16:] = 45
    for index, field in enumerate(fields):
        field[-16:, 4 * index : 4 * index + 16] = 230
    frames = fields[::2].copy()
    frames[:, top_first::2] = fields[1::2, top_first::2]
    assert probe_file(from_array("in.mkv", frames)).scan == Scan("interlaced", top_first)


@pytest.mark.parametrize("flag", ["prog", "tff"])
@pytest.mark.parametrize(
    ("gains", "columns", "step"),
    [((1, 0.6), 96, (0, 3)), ((0, 1), 96, (1, 1)), ((1, 0.5), 48, (0, 1)), ((1, 1, 1, 0.3), 96, (0, 5))],
    ids=["dimmed", "black", "in a window", "every fourth line"],
)
def test_scanlines_are_not_taken_for_combs(gains, columns, step, flag):
    frames = pan(3, 16, 64, 96, step).astype(float)
    frames[..., :columns] *= np.resize(gains, 64)[:, None]
    source = from_array("in.mkv", frames, "-vf", f"setfield={flag}", "-c:v", "ffv1")
    assert probe_file(source).scan.kind == "progressive"


@pytest.mark.parametrize("gains", [np.resize([1, 0.95], 32), np.linspace(1, 0.2, 32)], ids=["a weak head", "a fade"])
def test_interlaced_fields_of_unequal_brightness_are_not_taken_for_scanlines(gains):
    fields = pan(3, 32, 64, 96, step=(0, 8)) * gains[:, None, None]
    frames = fields[::2].copy()
    frames[:, 1::2] = fields[1::2, 1::2]
    assert probe_file(from_array("in.mkv", frames)).scan.kind == "interlaced"


def test_fine_stripes_are_not_taken_for_combs():
    frames = pan(3, 30, 64, 96, step=(0, 0))
    for index, frame in enumerate(frames):
        frame[:16:2] = 220  # these stand still
        frame[30:50:2, 2 * index : 2 * index + 24] = 220
    assert upscale(from_array("in.mkv", frames), "out.mp4")["frames"] == 30


def with_pulldown_flags(stream):
    """An MPEG-2 stream of progressive frames, flagged to last three fields and two in turn."""
    data = bytearray(stream)
    pictures = first_of_group = 0
    start = data.find(b"\0\0\1\xb5")
    while start >= 0:
        extension = start + 4
        if data[extension] >> 4 == 1:  # of the sequence
            data[extension + 1] &= ~0x08  # progressive_sequence
        elif data[extension] >> 4 == 8:  # of a picture
            header = data.rfind(b"\0\0\1\0", 0, start)
            if data[header - 8 : header - 4] == b"\0\0\1\xb8":  # the header of a group of pictures
                first_of_group = pictures
            shown_as = first_of_group + (int.from_bytes(data[header + 4 : header + 6]) >> 6)
            data[extension + 3] &= ~0x82
            data[extension + 3] |= (0x82, 0x00, 0x02, 0x80)[shown_as % 4]  # top_field_first, repeat_first_field
            pictures += 1
        start = data.find(b"\0\0\1\xb5", extension)
    return bytes(data)


@pytest.mark.parametrize("name", ["in.vob", slow("in.mkv")])
def test_soft_pulldown_gives_evenly_timed_frames(name):
    truth = pan(1, 48, 64, 96)
    plain = from_array("plain.m2v", truth, "-pix_fmt", "yuv420p", "-q:v", 2, rate=NTSC)
    Path("flagged.m2v").write_bytes(with_pulldown_flags(plain.read_bytes()))
    source = make(name, "-fflags", "+genpts", "-i", "flagged.m2v", "-c", "copy")
    assert np.ptp(np.diff(frame_times(source)[:40])) > 0.015
    upscale(source, "out.mp4", "--crf", 0, "--segment-seconds", 0.5)
    assert frame_times("out.mp4") == pytest.approx(np.arange(48) * FILM_FRAME, abs=0.001)
    assert min(map(psnr, halved(decoded("out.mp4")), truth)) > 32


def test_soft_pulldown_may_give_way_to_video_and_to_hard_pulldown():
    disc = Disc([Part(FILM, 30), Part(VIDEO, 12), Part(FILM, 20)])
    film = np.stack([picture_at(2.5 * index, texture(0, 64, 128)) for index in range(24)])
    soft = from_array("soft.m2v", film, "-pix_fmt", "yuv420p", "-q:v", 2, "-bf", 2, rate=NTSC)
    rest = from_array("rest.m2v", disc.frames()[30:], *MPEG2, "-top", 1, rate=NTSC)
    Path("both.m2v").write_bytes(with_pulldown_flags(soft.read_bytes()) + rest.read_bytes())
    source = make("in.vob", "-fflags", "+genpts", "-i", "both.m2v", "-c", "copy")
    upscale(source, "out.mkv", "--lossless", "--segment-seconds", 0.5)
    assert faults(disc, "out.mkv", spared_frames=2) == []
    assert np.diff(frame_times("out.mkv"))[:22] == pytest.approx(FILM_FRAME, abs=0.001)


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout", ["-pix_fmt uyvy422 -c:v rawvideo", "-pix_fmt yuv422p10le -c:v ffv1", "-pix_fmt bgr24 -c:v rawvideo"]
)
def test_captures_in_any_pixel_format(layout):
    upscale(MIXED.write("in.avi", *layout.split()), "out.mkv", "--lossless")
    assert faults(MIXED, "out.mkv") == []


@pytest.mark.slow
def test_an_excerpt_has_the_frames_of_the_whole():
    source = Disc([Part(FILM, 131), Part(VIDEO, 9), Part(FILM, 20, cut_fields=2)]).write("in.vob", *MPEG2)
    upscale(source, "whole.mkv", "--lossless")
    upscale(source, "part.mkv", "--lossless", "--start", 4.02, "--duration", 1)
    times = frame_times("whole.mkv")
    assert np.array_equal(decoded("part.mkv"), decoded("whole.mkv")[(times >= 4.02) & (times < 5.02)])


def picture_box(frame):
    """The width and the height of what isn't black."""
    return int((frame.max(axis=0) > 40).sum()), int((frame.max(axis=1) > 40).sum())


def white_part(size, aspect, frames, start):
    picture = "-f", "lavfi", "-i", f"color=white:s={size}:r=25", "-frames:v", frames, "-aspect", aspect
    return ffmpeg(*picture, "-c:v", "mpeg2video", "-bf", 2, "-output_ts_offset", start / 25, "-f", "mpegts", "-")


@pytest.mark.parametrize(
    ("parts", "arguments", "main_aspect"),
    [
        ([("96x64", "4:3", 12), ("96x64", "16:9", 12)], (), 4 / 3),
        ([("96x64", "16:9", 12), ("48x64", "4:3", 12)], ("--deinterlace", "off"), 16 / 9),
        slow([("48x32", "4:3", 12), ("96x64", "16:9", 200)], (), 16 / 9),
    ],
    ids=["aspect", "size", "the longer part leads"],
)
def test_each_part_keeps_its_own_shape(parts, arguments, main_aspect):
    Path("in.ts").write_bytes(white_part(*parts[0], start=1) + white_part(*parts[1], start=13))
    result = cli("upscale", "in.ts", "out.mp4", "--model", toy_model(), "--segment-seconds", 0.7, *arguments)
    assert "shape changes" in result.stderr
    assert display_aspect(video("out.mp4")) == pytest.approx(main_aspect, rel=0.01)
    frames = decoded("out.mp4")
    assert frames.shape[1:] == (128, 192)
    aspects = [main_aspect * (width / 192) / (height / 128) for width, height in map(picture_box, frames)]
    expected = [float(Fraction(aspect.replace(":", "/"))) for _, aspect, count in parts for _ in range(count)]
    assert aspects == pytest.approx(expected, rel=0.02)


def test_the_aspect_option_holds_for_every_part():
    Path("in.ts").write_bytes(white_part("96x64", "4:3", 6, start=1) + white_part("96x64", "16:9", 6, start=7))
    upscale("in.ts", "out.mp4", "--aspect", "16:9")
    assert decoded("out.mp4").min() > 200


def test_a_container_that_overrules_its_frames_holds_for_all_of_them():
    white = "-f", "lavfi", "-i", "color=white:s=96x64:d=0.4", "-aspect", "4:3"
    source = make("in.mkv", "-i", make("own.mp4", *white, *H264), "-c", "copy", "-aspect", "16:9")
    upscale(source, "out.mp4")
    assert display_aspect(video("out.mp4")) == pytest.approx(16 / 9, rel=0.01)
    assert decoded("out.mp4").min() > 200


def test_y4m_gets_a_steady_rate_that_keeps_every_moment_in_sync():
    result = upscale(MIXED.write("in.mkv"), "out.y4m", "--segment-seconds", 0.5)
    assert (result["frames"], result["warnings"]) == (MIXED.joins()[-1], [])
    shown = shown_in("out.y4m")
    assert sorted({frame.moment for frame in shown}) == MIXED.moments()
    assert all(-0.6 < frame.time - frame.moment < 2.5 for frame in shown)


def test_numbered_pictures_of_a_mixed_disc_are_said_to_have_no_times():
    disc = Disc([Part(FILM, 10), Part(VIDEO, 6)])
    (warning,) = upscale(disc.write("in.mkv"), "out/%03d.png")["warnings"]
    assert "frame rate varies" in warning


@pytest.mark.slow
def test_a_pipe_is_followed_as_it_changes():
    stream = MIXED.write("in.y4m", "-pix_fmt", "yuv420p").read_bytes()
    command = [sys.executable, "-m", "vsr_deploy", "upscale", "-", Path("out.mkv").absolute(), "--lossless"]
    subprocess.run([*command, "--model", toy_model().absolute()], input=stream, cwd=ROOT, check=True)
    assert faults(MIXED, "out.mkv") == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "frames"),
    [
        ("film-and-video.vob", 88),
        ("film-video-film.ts", 82),
        ("video-stretch.vob", 84),
        ("field-order.mpg", 100),
        ("soft-pulldown.vob", 48),
        ("noisy-tape.avi", 120),
        ("aspect-change.ts", 48),
    ],
)
def test_old_media_gives_a_frame_for_each_moment(name, frames):
    assert upscale(need_data(f"old-media/{name}"), "out.mkv", "--encoder-preset", "ultrafast")["frames"] == frames
