"""Every shown frame comes out once, at its own time relative to the sound."""

from pathlib import Path

import numpy as np
import pytest

from tests.video.recipes import (
    H264,
    TONE,
    decoded,
    frame_times,
    halved,
    make,
    packet_hashes,
    pattern,
    probe,
    psnr,
    upscale,
    video,
)

LONG = (*pattern(seconds=4, rate=25), "-f", "lavfi", "-i", "sine=440:d=4")


def variable_rate():
    uneven = "settb=1/90000,setpts='(N*0.013+floor(N/7)*0.31)/TB'"
    return make("in.mp4", *LONG, "-vf", uneven, "-vsync", "vfr", "-enc_time_base", "1/90000", *H264, "-g", 12)


def edit_list():
    return make("in.mp4", "-ss", 0.5, "-i", make("whole.mp4", *LONG, *H264, "-g", 30), "-c", "copy")


def late_start():
    return make("in.ts", "-itsoffset", 0.3, *LONG, *H264, "-g", 12, "-output_ts_offset", 500)


def no_first_keyframe():
    data = make("whole.ts", *LONG, *H264, "-g", 20, "-c:a", "mp2").read_bytes()
    Path("in.ts").write_bytes(data[: 188 * 3] + data[188 * (len(data) // 188 // 9) :])
    return Path("in.ts")


def open_gop_dvd():
    return make("in.vob", *LONG, "-c:v", "mpeg2video", "-q:v", 2, "-bf", 2, "-g", 12, "-c:a", "ac3")


def avi_with_b_frames():
    return make("in.avi", *LONG, *H264, "-g", 12, "-c:a", "mp3")


def no_timestamps():
    return make("in.h264", *pattern(seconds=4, rate=25), *H264, "-g", 12)


def intra_refresh():
    return make("in.mkv", *LONG, *H264, "-x264-params", "intra-refresh=1:keyint=20", "-c:a", "flac")


RECIPES = variable_rate, edit_list, late_start, no_first_keyframe, open_gop_dvd, avi_with_b_frames, no_timestamps


@pytest.mark.parametrize("recipe", [*RECIPES, intra_refresh])
def test_frames_keep_their_times_across_segments(recipe):
    source = recipe()
    result = upscale(source, "out.mp4", "--crf", 0, "--audio-codec", "copy", "--segment-seconds", 0.7)
    assert result["segments"] > 3
    assert bool(result["warnings"]) == (recipe is no_first_keyframe)
    before = decoded(source)
    after = halved(decoded("out.mp4"))
    assert len(after) == len(before)
    assert min(map(psnr, before, after)) > 50
    expected = frame_times(source)
    times = frame_times("out.mp4")
    if recipe is no_timestamps:
        expected = np.arange(len(times)) / 25
    assert np.nanmax(np.abs(times - expected)) < 0.002
    assert np.diff(times).min() > 0.01


@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
def test_variable_rate_survives_b_frames_and_the_last_frame_is_shown(output):
    source = variable_rate()
    upscale(source, output, "--segment-seconds", 0.7)
    assert np.abs(frame_times(output) - frame_times(source)).max() < 0.002


def test_a_clock_that_restarts_is_made_continuous():
    part = make("part.ts", *pattern(seconds=2, rate=25), "-f", "lavfi", "-i", "sine=d=2", *H264, "-c:a", "mp2")
    Path("in.ts").write_bytes(part.read_bytes() * 2)
    upscale("in.ts", "out.mkv", "--segment-seconds", 0.7)
    times = frame_times("out.mkv")
    sound = [
        float(packet["pts_time"]) for packet in probe("out.mkv", "-show_packets", "-select_streams", "a")["packets"]
    ]
    assert len(times) == 100
    assert 0.035 < np.diff(times).min() <= np.diff(times).max() < 0.2
    assert times[50] - (sound[len(sound) // 2] - sound[0]) == pytest.approx(times[0], abs=0.002)


@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
def test_a_preview_cuts_every_stream_to_match(output):
    Path("words.srt").write_text(
        "1\n00:00:00,100 --> 00:00:00,500\nearly\n\n2\n00:00:01,500 --> 00:00:02,400\nacross\n\n"
        "3\n00:00:03,500 --> 00:00:03,900\nlate\n"
    )
    click = "-f", "lavfi", "-i", "aevalsrc='between(t,2.5,2.52)*sin(6000*t)':d=4"
    source = make("in.mkv", *pattern(seconds=4, rate=25), *click, "-i", "words.srt", *H264, "-g", 12, "-c:a", "flac")
    upscale(source, output, "--start", "0:02", "--duration", 1, "--crf", 0)
    assert psnr(halved(decoded(output)), decoded(source)[50:75]) > 50
    assert float(probe(output, "-show_format")["format"]["duration"]) == pytest.approx(1, abs=0.2)
    sound = np.frombuffer(make("sound.raw", "-i", output, "-f", "s16le", "-ar", 8000).read_bytes(), "<i2")
    first_sound = float(probe(output, "-show_frames", "-select_streams", "a")["frames"][0]["pts_time"])
    heard = first_sound + np.argmax(np.abs(sound) > 5000) / 8000 - float(video(output)["start_time"])
    assert heard == pytest.approx(0.5, abs=0.002)
    words = make("out.srt", "-i", output).read_text()
    assert "across" in words and "early" not in words and "late" not in words


def test_an_mp4_starts_with_its_index():
    source = make("in.mp4", *pattern(), *TONE, *H264)
    upscale(source, "out.mp4")
    data = Path("out.mp4").read_bytes()
    assert data.index(b"moov") < data.index(b"mdat")
    assert packet_hashes("out.mp4", "a") == packet_hashes(source, "a")


@pytest.mark.parametrize("output", ["out.mp4", pytest.param("out.mkv", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("start", "duration", "shown"), [(1.5, 1, [4]), (3, 0.7, [4, 5, 6]), (0.3, 1, [3, 4])])
def test_a_preview_within_a_pause_shows_the_frame_that_stays(start, duration, shown, output):
    pause = "-vf", "setpts='(N+30*gte(N,5))/10/TB'", "-vsync", "vfr"  # the fifth frame stays from 0.4 s to 3.5 s
    source = make("in.mp4", *pattern(), *pause, *H264)
    upscale(source, output, "--start", start, "--duration", duration, "--crf", 0, "--segment-seconds", 0.2)
    assert psnr(halved(decoded(output)), decoded(source)[shown]) > 50
    assert float(probe(output, "-show_frames")["frames"][0]["pts_time"]) == 0
    assert float(probe(output, "-show_format")["format"]["duration"]) == pytest.approx(duration, abs=0.01)
