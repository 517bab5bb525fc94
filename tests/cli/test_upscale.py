"""`upscale` as a command: its refusals, names, folders and sequences."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

from tests.support import ROOT, cli, refusal, unavailable
from tests.video.recipes import (
    H264,
    TONE,
    decoded,
    frame_times,
    from_array,
    halved,
    make,
    packet_hashes,
    pan,
    pattern,
    psnr,
    toy_model,
    upscale,
    video,
)


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return make(tmp_path_factory.mktemp("clip") / "in.mp4", *pattern(), *TONE, *H264).read_bytes()


@pytest.fixture
def source(clip):
    Path("in.mp4").write_bytes(clip)
    return Path("in.mp4")


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_the_shipped_model_upscales_the_sample():
    source = ROOT / "samples" / "city.mp4"
    assert source.read_bytes() == (ROOT / "vsr_deploy" / "weights" / "sample.mp4").read_bytes()
    result = cli("upscale", source, "out.mp4", "--duration", 0.12, "--json")
    assert result.stderr.startswith("Running general ×4 on openvino")
    assert json.loads(result.stdout).items() >= {"width": 1024, "height": 576, "frames": 3, "codec": "h264"}.items()
    assert psnr(decoded("out.mp4", size="256:144"), decoded(source)[:3]) > 24


@pytest.mark.parametrize(
    ("arguments", "words", "exit_code"),
    [
        ("missing.mp4 out.mp4", "missing.mp4: no such file", 1),
        ("empty.mp4 out.mp4", "empty.mp4 is empty", 1),
        ("notes.txt out.mp4", "notes.txt is not a video", 1),
        ("unfinished.mp4 out.mp4", "without its index", 1),
        ("list.ffconcat out.mp4", "list.ffconcat is", 1),
        ("list.m3u8 out.mp4", "list.m3u8 is", 1),
        ("huge.y4m out.mp4", "limit", 1),
        ("nothing out", "holds no videos", 1),
        ("in.mp4 out.mp4 --model generall", "Did you mean 'general'", 2),
        ("in.mp4 nowhere/out.mp4", "folder doesn't exist", 1),
        ("in.mp4 notes.txt/out.mp4", "can't be written", 1),
        ("in.mp4 in.mp4 --overwrite", "is the input itself", 1),
        ("in.mp4 soft.mp4 --overwrite", "is the input itself", 1),
        ("in.mp4 hard.mp4 --overwrite", "is the input itself", 1),
        ("in.mp4 . --overwrite", "is the input itself", 1),
        ("in.mp4 empty.mp4", "--overwrite", 1),
        ("in.mp4 out.xyz", "must end in .mp4", 2),
        ("in.mp4 out.png", "out%06d.png", 2),
        ("in.mp4 out.mp4 --lossless", "name the output .mkv", 2),
        ("in.mp4 out.webm --codec h264", "can't be written as webm", 2),
        ("in.mp4 out.mp4 --codec h266", "unknown codec", 2),
        ("in.mp4 out.mp4 --crf 99", "from 0 to 51", 2),
        ("in.mp4 out.mp4 --encoder-preset slwo", "Did you mean 'slow'", 2),
        ("in.mp4 out.mp4 --scale 2 --size 100x100", "contradict", 2),
        ("in.mp4 out.mp4 --scale nan", "above 0", 2),
        ("in.mp4 out.mp4 --size 20000x100", "limit", 1),
        ("in.mp4 out.mp4 --size 8x8 --codec hevc", "hevc can't encode 8×8", 1),
        ("in.mp4 out.mp4 --start 5", "its last is at 0:00.90", 2),
        ("in.mp4 out.mp4 --fps 30", "folder of pictures", 2),
    ],
)
def test_bad_input_gets_one_line_and_touches_nothing(source, arguments, words, exit_code):
    Path("empty.mp4").touch()
    Path("notes.txt").write_text("some words\n" * 500)
    Path("unfinished.mp4").write_bytes(source.read_bytes()[:3000])
    Path("list.ffconcat").write_text("ffconcat version 1.0\nfile in.mp4\n")
    Path("list.m3u8").write_text("#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nin.mp4\n#EXT-X-ENDLIST\n")
    Path("huge.y4m").write_bytes(b"YUV4MPEG2 W16000 H9000 F25:1 C420\nFRAME\n")
    Path("nothing").mkdir()
    Path("soft.mp4").symlink_to(source)
    Path("hard.mp4").hardlink_to(source)
    model = toy_model()
    before = snapshot()
    assert words in refusal("upscale", "--model", model, *arguments.split(), exit_code=exit_code)
    assert snapshot() == before


def test_an_unwritable_folder_is_refused(source):
    Path("locked").mkdir(mode=0o555)
    folder = "/proc" if os.access("locked", os.W_OK) else "locked"  # root may write anywhere else
    if not Path(folder).is_dir():
        unavailable("no folder here is closed to root")
    assert "out.mp4 can't be written" in refusal("upscale", source, f"{folder}/out.mp4", "--model", toy_model())


def test_nvenc_works_or_names_the_way_out(source):
    result = cli("upscale", source, "out.mp4", "--model", toy_model(), "--codec", "h264_nvenc", "--scale", 4)
    if result.exit_code == 0:
        assert video("out.mp4")["codec_name"] == "h264"
    else:
        assert "use --codec h264" in result.stderr


@pytest.mark.parametrize(
    "name", ['it\'s "a" b', "50%d %03d", "concat:a|b", "pipe:1", "-dash", "夏 Ünï 🎥", "caf\udce9", "x" * 245]
)
def test_a_name_is_only_a_name(source, name):
    source = source.rename(f"{name}.mov")
    result = cli("upscale", "--model", toy_model(), "--json", "--", source, f"{name}.mp4")
    assert json.loads(result.stdout)["frames"] == 10
    assert {path.name for path in Path().iterdir()} == {source.name, f"{name}.mp4", "nearest-y"}


def test_overwrite_replaces_the_output_and_the_input_is_never_written(source, clip):
    Path("out.mp4").write_bytes(b"old")
    upscale(source, "out.mp4", "--overwrite")
    assert packet_hashes("out.mp4", "a") == packet_hashes(source, "a")
    assert source.read_bytes() == clip


def test_a_folder_goes_on_past_a_bad_file_and_ends_with_a_summary(clip):
    Path("tapes/1999").mkdir(parents=True)
    for name, data in {"a.mp4": clip, "b.mp4": b"junk", "c.avi": clip, "c.mpg": clip, "1999/d.flv": clip}.items():
        Path("tapes", name).write_bytes(data)
    Path("tapes/notes.txt").write_text("not a video")
    arguments = "upscale", "tapes", "tapes/large", "--model", toy_model()
    result = cli(*arguments)
    assert result.exit_code == 1
    assert result.stderr.splitlines()[-2] == "4 done, 0 skipped, 1 failed"
    assert "b.mp4 is not a video" in result.stderr.splitlines()[-1]
    made = {str(path.relative_to("tapes/large")) for path in Path("tapes/large").rglob("*.*")}
    assert made == {"a.mp4", "c.avi.mkv", "c.mpg.mkv", "1999/d.mkv"}
    Path("tapes/b.mp4").write_bytes(clip)
    again = json.loads(cli(*arguments, "--json").stdout)
    assert [len(again[key]) for key in ("done", "skipped", "failed")] == [1, 4, 0]


def test_image_sequences_in_and_out():
    frames = pan(0, 12)
    Path("in").mkdir()
    from_array("in/f%d.png", frames, "-pix_fmt", "rgb24")  # f10 comes after f9
    upscale("in", "out.mkv", "--lossless", "--fps", "23.976", "--segment-seconds", 0.2)
    assert np.allclose(frame_times("out.mkv"), np.arange(12) * 1001 / 24000, atol=0.001)
    assert np.array_equal(halved(decoded("out.mkv")), frames)
    upscale("in/f%d.png", "large")
    assert np.array_equal(halved(decoded("large/%06d.png")), frames)
    Path("large/mine.png").write_bytes(b"mine")
    assert "--overwrite" in refusal("upscale", "out.mkv", "large/%06d.png", "--model", toy_model())
    upscale("out.mkv", "large/%06d.png", "--overwrite", "--duration", 0.1, "--scale", 1)
    assert sorted(path.name for path in Path("large").iterdir()) == [
        "000001.png",
        "000002.png",
        "000003.png",
        "mine.png",
    ]
    assert "input itself" in refusal("upscale", "in", "in", "--overwrite", "--model", toy_model())


@pytest.mark.parametrize("suffix", ["jpg", "tiff"])
def test_other_picture_formats(source, suffix):
    assert "audio" in upscale(source, f"frames/%03d.{suffix}")["warnings"][0]
    assert psnr(decoded(f"frames/%03d.{suffix}", "rgb24", "8:6"), decoded(source, "rgb24", "8:6", left_sited=True)) > 30
