"""Files from cameras, phones and other projects' test suites."""

from pathlib import Path

import numpy as np
import pytest

from tests.support import need_data, refusal
from tests.video.recipes import (
    decoded,
    display_aspect,
    frame_times,
    packet_hashes,
    probe,
    streams,
    toy_model,
    upscale,
    video,
)

QUICK = "bbb_176x144_128kbps_15fps_h263.3gp bear-vp9-odd-dimensions.webm no-initial-keyframe.ts"
OTHERS = """h264_10bits.mp4 iibbibb_editlist_videoonly.mp4 sample_h262_mpeg_audio.ps sample_h264_mpeg_audio.ts
bt601.mov bt709_full_range.mp4 cursed-vfr.mp4 hlg10-color-test.mp4 sample.avi sample_fragmented.mp4
sample_portrait.mp4 sample_rotate_and_reflect.mp4 sample_twos_pcm.mp4 sample_with_ass_subtitles.mkv
sample_with_chapters.mkv sample_with_colr_mdcv_and_clli.mp4 sample_with_pgs_subtitles.mkv sar_2x1.mp4"""


def cases():
    for name in f"{QUICK} {OTHERS}".split():
        yield pytest.param(name, "out.mkv", marks=pytest.mark.slow)
        if "pgs" not in name:
            yield pytest.param(name, "out.mp4", marks=() if name in QUICK else pytest.mark.slow)


def stream_kinds(path):
    return [stream["codec_type"] for stream in streams(path) if stream["codec_type"] != "data"]


def chapter_count(path):
    return len(probe(path, "-show_chapters")["chapters"])


@pytest.mark.parametrize(("name", "output"), list(cases()))
def test_only_the_size_changes(name, output):
    source = need_data(f"containers/{name}")
    before = video(source)
    scale = min(2, 480 / before["width"])  # the file is under test, not the encoder
    result = upscale(source, output, "--scale", scale, "--encoder-preset", "superfast")
    after = video(output)
    assert result["scan"] == "progressive"
    of_players = "4:4:4", "can't play in mp4"  # the small scale causes the first, and MP2 or PCM sound the second
    warnings = [warning for warning in result["warnings"] if not any(words in warning for words in of_players)]
    assert not warnings or "keyframe" in name or "ass" in name
    assert np.nanmax(np.abs(frame_times(output) - frame_times(source))) < 0.002
    assert display_aspect(after) == pytest.approx(display_aspect(before), rel=0.003)

    for key in "color_space", "color_range", "color_primaries", "color_transfer":
        assert after.get(key) == before.get(key) or key not in before
    assert ("10" in after["pix_fmt"]) == ("10" in before["pix_fmt"])
    difference = decoded(output, "rgb24", "16:16") - decoded(source, "rgb24", "16:16")
    assert np.abs(difference).mean(axis=(1, 2, 3)).max() < 2.5

    assert stream_kinds(output) == stream_kinds(source)
    assert chapter_count(output) == chapter_count(source)
    if "pcm" not in name and "keyframe" not in name:  # converted, and AAC without its transport headers
        assert packet_hashes(output, "a") == packet_hashes(source, "a")


def test_a_file_with_no_video_is_refused_by_name():
    source = need_data("containers/multiple-aac-tracks.mp4")
    line = refusal("upscale", source, "out.mp4", "--model", toy_model())
    assert line == f"Error: {source} has no video stream, only audio"
    assert not list(Path().glob("out*"))
