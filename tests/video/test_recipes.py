"""The commands of docs/recipes.md, word for word, each on a short input of its kind."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.support import ROOT, cli_json
from tests.video.discs import FILM, MPEG2, PAL, VIDEO, Disc, Part
from tests.video.output.media import file_tags, with_teletext
from tests.video.recipes import TONE, display_aspect, make, pattern, streams, video

pytestmark = pytest.mark.slow


def follow(heading):
    page = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
    command = re.search(rf"^## {heading}\n\n    vsr-deploy (.+)$", page, re.MULTILINE)
    return cli_json(*shlex.split(command[1]))


def size(result):
    return result["width"], result["height"]


def test_a_dvd():
    title = Disc([Part(FILM, 10)]).write("title.vob", *MPEG2, "-aspect", "16:9").read_bytes()
    Path("VIDEO_TS").mkdir()
    cut = 3 * 2048
    Path("VIDEO_TS/VTS_01_1.VOB").write_bytes(title[:cut])
    Path("VIDEO_TS/VTS_01_2.VOB").write_bytes(title[cut:])
    result = follow("A DVD")
    assert (size(result), result["frames"], result["warnings"]) == ((1920, 1080), 8, [])


def test_a_vhs_capture():
    Disc([Part(VIDEO, 4)], PAL, noise=4).write("tape.avi", "-vf", "pad=144:64:8:0", "-c:v", "ffv1")
    result = follow("A VHS capture")
    assert (result["height"], result["frames"], result["warnings"]) == (1080, 8, [])
    assert display_aspect(video("tape.mkv")) == pytest.approx(4 / 3 * 128 / 144, rel=0.01)


def test_a_dv_tape():
    date = "-metadata", "creation_time=1998-07-15T23:34:56Z"
    make("holiday.dv", *pattern("720x576", seconds=0.08, rate=25), "-pix_fmt", "yuv420p", "-aspect", "4:3", *date)
    assert size(follow("A DV tape")) == (1440, 1152)
    assert display_aspect(video("holiday.mkv")) == pytest.approx(4 / 3, rel=0.01)
    assert file_tags("holiday.mkv")["date"].startswith("1998-07-15")


def test_a_tv_recording():
    with_teletext().rename("news.ts")
    result = follow("A TV recording")
    assert size(result) == (1920, 1080)
    (warning,) = result["warnings"]
    assert "teletext" in warning


def web_clip(name):
    return make(name, *pattern(seconds=0.3), *TONE, "-c:a", "nellymoser", "-ar", 22050, "-t", 0.3)


def test_an_old_web_clip():
    web_clip("clip.flv")
    assert size(follow("An old web clip")) == (960, 720)
    assert {stream["codec_name"] for stream in streams("clip.mp4")} == {"h264", "aac"}


def test_for_a_television():
    make("tape.avi", *pattern(seconds=0.2), *TONE, "-c:v", "ffv1", "-c:a", "pcm_s16le")
    result = follow("For a television")
    assert (size(result), result["warnings"]) == ((1440, 1080), [])
    assert [stream["codec_name"] for stream in streams("tape.mp4")] == ["h264", "aac"]


def test_a_folder_of_all_of_them():
    Path("old/tv").mkdir(parents=True)
    web_clip("old/clip.flv")
    shutil.move(with_teletext(), "old/tv/REC0001")
    Path("old/notes.txt").write_text("Summer", encoding="utf-8")
    summary = follow("A folder of all of them")
    assert sorted(Path(result["output"]).as_posix() for result in summary["done"]) == [
        "new/clip.mkv",
        "new/tv/REC0001.mkv",
    ]
    assert [Path(name).name for name in summary["ignored"]] == ["notes.txt"]
