"""A folder run finds videos by their contents, and names the rest."""

import os
from pathlib import Path

import numpy as np
import pytest

from tests.support import cli, cli_json
from tests.video.recipes import H264, TONE, decoded, from_array, halved, make, pan, pattern, texture, toy_model, upscale

SHORT = pattern(seconds=0.2, rate=25)


def test_videos_of_any_name_are_found_and_other_files_are_named():
    Path("in/MPEGAV").mkdir(parents=True)
    make("in/MPEGAV/AVSEQ01.DAT", *SHORT, "-f", "vcd", "-c:v", "mpeg1video")
    make("in/no ending", *SHORT, *H264, "-f", "mp4")
    make("in/loop.gif", *SHORT)
    make("in/still.gif", *SHORT, "-frames:v", 1)
    make("in/cover.jpg", *SHORT, "-frames:v", 1)
    make("in/song.mp3", *TONE, "-i", "in/cover.jpg", "-map", 0, "-map", 1, "-c:v", "copy")
    Path("in/notes.txt").write_text("Summer of 1998\n" * 500, encoding="utf-8")
    Path("in/MPEGAV/INFO.VCD").write_bytes(np.random.default_rng(0).bytes(4096))
    Path("in/empty").touch()
    others = ["MPEGAV/INFO.VCD", "cover.jpg", "empty", "notes.txt", "song.mp3", "still.gif"]
    if hasattr(os, "mkfifo"):
        os.mkfifo("in/tube")  # opening it would wait for ever
        others.append("tube")

    said = cli("upscale", "in", "out", "--model", toy_model(), "--quiet").stderr
    frames = {path.relative_to("out").as_posix(): len(decoded(path)) for path in Path("out").rglob("*.mkv")}
    assert frames == {"MPEGAV/AVSEQ01.mkv": 5, "no ending.mkv": 5, "loop.mkv": 5}
    assert all(Path(name).name in said for name in others)
    again = cli_json("upscale", "in", "out", "--model", toy_model())
    assert [Path(path) for path in again["ignored"]] == [Path("in", name) for name in others]
    assert (len(again["skipped"]), again["failed"]) == (3, [])


def picture(name, seed=0, height=32, width=48):
    Path(name).parent.mkdir(exist_ok=True)
    return from_array(name, texture(seed, height, width)[None], "-update", 1)


@pytest.mark.parametrize(
    "sizes",
    [
        {"cat.png": (32, 48), "cat.tiff": (32, 48), "dog.png": (32, 48)},
        {"IMG_1.png": (32, 48), "IMG_2.png": (48, 32), "IMG_3.png": (20, 30)},
    ],
    ids=["by their names", "by their sizes"],
)
def test_separate_pictures_keep_their_names_and_sizes(sizes):
    for seed, (name, size) in enumerate(sizes.items()):
        picture(f"in/{name}", seed, *size)
    summary = upscale("in", "out", model=toy_model("trails"))
    assert len(summary["done"]) == len(list(Path("out").iterdir())) == 3
    for result in summary["done"]:
        assert Path(result["output"]).name.startswith(Path(result["input"]).stem)
        assert np.abs(halved(decoded(result["output"])) - decoded(result["input"])).max() <= 1


def test_frames_with_names_that_are_no_numbers_stay_one_sequence():
    Path("in").mkdir()
    for name, frame in zip("abc", pan(0, 3), strict=True):
        from_array(f"in/{name}.png", frame[None], "-update", 1)
    assert upscale("in", "out")["frames"] == 3


def test_unrelated_pictures_in_a_sequence_do_not_bleed_and_keep_their_shapes():
    for number in range(14):
        picture(f"in/{number}.png", number, width=24 if number == 13 else 48)
    assert upscale("in", "out.mkv", "--lossless", model=toy_model("trails"))["cuts"] == 13
    *alike, narrow = halved(decoded("out.mkv"))
    assert np.abs(np.subtract(alike, [texture(seed, 32, 48) for seed in range(13)])).max() <= 1
    assert np.abs(narrow[:, 12:36] - texture(13, 32, 24)).max() <= 1
    assert narrow[:, :12].max() == narrow[:, 36:].max() == 0


def test_animated_pictures_keep_their_frames_or_are_warned_of():
    picture("in/sticker1.png")
    make("in/sticker2.png", *SHORT, "-f", "apng")
    upscale("in", "out")
    assert {path.name: len(decoded(path)) for path in Path("out").iterdir()} == {"sticker1.png": 1, "sticker2.mkv": 5}
    assert "sticker2.png give only their first frames" in upscale("in", "both.mkv")["warnings"][0]


def test_numbered_pictures_stay_one_video_beside_a_gif_of_them():
    Path("in").mkdir()
    make("in/%03d.png", *SHORT)
    make("in/preview.gif", *SHORT)
    assert upscale("in", "out.mp4")["frames"] == 5
