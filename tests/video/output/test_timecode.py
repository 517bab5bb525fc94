"""The output's timecode names its first frame, at its own frame rate."""

import random
from fractions import Fraction

import pytest

from tests.video.output.media import track_properties
from tests.video.recipes import H264, from_array, make, pan, pattern, probe, upscale
from vsr_deploy.video.output.headers.timecode import moved

NTSC = Fraction(30000, 1001)


def timecodes(path):
    found = probe(path, "-show_streams", "-show_format")
    all_tags = [part.get("tags", {}) for part in (found["format"], *found["streams"])]
    return {value for tags in all_tags for name, value in tags.items() if name.lower() == "timecode"}


def drop_frame_labels(base, minutes):
    """Every label in turn, by the rule of SMPTE 12M."""
    return [
        f"00:{minute:02}:{second:02};{frame:02}"
        for minute in range(minutes)
        for second in range(60)
        for frame in range(base)
        if second or minute % 10 == 0 or frame >= base // 15
    ]


def test_drop_frame_counting_against_a_list_of_its_labels():
    frames = drop_frame_labels(30, 22)
    fields = drop_frame_labels(60, 22)
    generator = random.Random(0)
    around_minutes = [1798, 1799, 1800, 1801, 17981, 17982, 17983, 19781, 19782]
    for last in around_minutes + generator.sample(range(1, len(frames)), 200):
        first = generator.randrange(last)
        seconds = round(float((last - first) / NTSC), 3)
        assert moved(frames[first], NTSC, seconds, NTSC) == frames[last]
        assert moved(frames[first], NTSC, seconds, 2 * NTSC) == fields[2 * last]


@pytest.mark.parametrize(
    ("timecode", "rate", "seconds", "new_rate", "expected"),
    [
        ("23:59:59:20", 25, 1, 25, "00:00:00:20"),
        ("01:00:00:00", 25, 0.01, 25, "01:00:00:01"),
        ("01:00:00:00", NTSC, 1001, NTSC, "01:16:40:00"),
        ("01:00:00:15", NTSC, 0, NTSC * 4 / 5, "01:00:00:12"),
        ("01:09:00;15", NTSC, 0, NTSC * 4 / 5, "01:09:00:12"),
        ("reel 3", 25, 0, 25, "reel 3"),
        ("reel 3", 25, 1, 25, None),
        ("01:00:00:40", 25, 1, 25, None),
    ],
)
def test_other_moves(timecode, rate, seconds, new_rate, expected):
    assert moved(timecode, Fraction(rate), seconds, Fraction(new_rate)) == expected


@pytest.mark.parametrize(
    ("name", "output", "rate", "timecode", "start", "expected"),
    [
        ("in.mov", "out.mp4", 30, "10:00:00:28", 0, "10:00:00:28"),
        ("in.mov", "out.mov", NTSC, "00:00:59;28", 0.1001, "00:01:00;03"),
        ("in.mkv", "out.mov", 50, "10:00:00:45", 0.12, "10:00:01:01"),
        ("in.mxf", "out.mkv", 25, "10:00:00:00", 0.08, "10:00:00:02"),
    ],
)
def test_the_timecode_follows_the_start(name, output, rate, timecode, start, expected):
    source = make(name, *pattern(rate=rate, seconds=0.2), "-c:v", "mpeg2video", "-timecode", timecode)
    upscale(source, output, "--start", start)
    assert timecodes(output) == {expected}


@pytest.mark.parametrize(("rate", "expected"), [("field", "01:00:00:40"), ("frame", "01:00:00:20")])
def test_the_timecode_counts_the_frames_of_the_output(rate, expected):
    interlaced = "-vf", "interlace", "-flags", "+ildct", "-c:v", "prores_ks", "-timecode", "01:00:00:20"
    source = from_array("in.mov", pan(0, 12), *interlaced, rate=50)
    upscale(source, "out.mov", "--deinterlace", "on", "--deinterlace-rate", rate)
    assert timecodes("out.mov") == {expected}


def test_a_timecode_that_cannot_be_moved_is_left_out_with_a_warning():
    source = make("in.mkv", *pattern(seconds=0.3), *H264, "-metadata", "timecode=01:00:00:29")
    (warning,) = upscale(source, "out.mkv", "--start", 0.1)["warnings"]
    assert "timecode 01:00:00:29" in warning
    assert not timecodes("out.mkv")


def test_matroska_states_the_true_frame_rate():
    upscale(make("in.mp4", *pattern(rate=50, seconds=0.1), *H264), "out.mkv")
    assert track_properties("out.mkv")[0]["default_duration"] == 20_000_000  # nanoseconds
