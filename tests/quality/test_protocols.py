"""Small folders in the benchmarks' layouts. Every frame is noise of its own, so a score tells which was scored."""

import zlib
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.support import cli, cli_json, ffmpeg, refusal
from vsr_deploy.quality.degradations import resize
from vsr_deploy.quality.evaluation import Enlarge, evaluate, with_resampler
from vsr_deploy.quality.metrics import luma, psnr, ssim

BICUBIC = "--model", "bicubic", "--metrics", "ssim", "--no-lanczos"
VIMEO_FRAMES = [f"im{number}.png" for number in range(1, 8)]
VIMEO_TEST = ["00001/0002", "00003/0001"]
REDS4 = ["000", "011", "015", "020"]
REDS_FRAMES = ["00000000.png", "00000001.png"]


def write_clips(parent, clips, frames, side=16):
    for clip in clips:
        Path(parent, clip).mkdir(parents=True, exist_ok=True)
        for frame in frames:
            path = Path(parent, clip, frame)
            rng = np.random.default_rng(zlib.crc32(bytes(path)))
            Image.fromarray(rng.integers(256, size=(side, side, 3), dtype=np.uint8)).save(path)


def read(*parts):
    return np.array(Image.open(Path(*parts)))


def bicubic_round_trip(truth):
    return resize(resize(truth, 4, 4), 16, 16)


def frames_by_clip(result):
    return {clip["name"]: clip["frames"] for clip in result["clips"]}


@pytest.fixture
def vimeo():
    root = Path("set/vimeo_septuplet")
    write_clips(root / "sequences", ["00001/0001", *VIMEO_TEST, "00009/0009"], VIMEO_FRAMES)
    (root / "sep_trainlist.txt").write_text("00001/0001\n")
    (root / "sep_testlist.txt").write_text("\n".join(VIMEO_TEST))
    return root


@pytest.fixture
def reds():
    write_clips("REDS/train/train_sharp", ["001", *REDS4], REDS_FRAMES)
    write_clips("REDS/train/train_sharp_bicubic/X4", ["001", *REDS4], REDS_FRAMES, side=4)
    write_clips("REDS/val/val_sharp", ["000"], REDS_FRAMES)
    return Path("REDS/train/train_sharp")


@pytest.mark.parametrize("path", ["set", "set/vimeo_septuplet", "set/vimeo_septuplet/sequences"])
def test_vimeo_is_scored_on_the_fourth_frame_of_its_test_list(vimeo, path):
    result = cli_json("evaluate", path, *BICUBIC)
    assert (result["protocol"], result["scored_in"]) == ("vimeo-90k-t", "luma")
    assert frames_by_clip(result) == dict.fromkeys(VIMEO_TEST, 1)
    truths = [read(vimeo, "sequences", clip, "im4.png") for clip in VIMEO_TEST]
    assert result["psnr"] == pytest.approx(np.mean([psnr(luma(bicubic_round_trip(t)), luma(t)) for t in truths]))


def test_the_model_sees_all_seven_frames(vimeo):
    lengths = []

    def frames(pictures):
        pictures = list(pictures)
        lengths.append(len(pictures))
        return with_resampler("bicubic", 4).frames(pictures)

    evaluate(vimeo, Enlarge(frames), 4)
    assert lengths == [7, 7]


def test_a_real_model_stops_and_starts_again_for_each_clip(vimeo):
    model = "--model", "ervsnet", "--metrics", "psnr", "--no-lanczos"
    both = cli_json("evaluate", vimeo, *model)["clips"]
    (vimeo / "sep_testlist.txt").write_text(VIMEO_TEST[1])
    assert cli_json("evaluate", vimeo, *model)["clips"] == both[1:]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", ["{0}\r\n{1}\r\n", "\n\n{0}\n\n{1}\n\n", "{0}\r{1}", " {0} \t\n{1}\n{0}\n"])
def test_the_list_as_editors_save_it(vimeo, text, encoding):
    (vimeo / "sep_testlist.txt").write_bytes(text.format(*VIMEO_TEST).encode(encoding))
    assert [clip.name for clip in evaluate(vimeo, with_resampler("bicubic", 4), 4).clips] == VIMEO_TEST


def test_a_blank_clip_is_pointed_out_and_a_long_table_is_cut(vimeo, monkeypatch):
    for frame in VIMEO_FRAMES:
        Image.new("RGB", (16, 16)).save(vimeo / "sequences" / VIMEO_TEST[0] / frame)
    monkeypatch.setattr(import_module("vsr_deploy.cli.evaluate"), "MOST_LISTED_CLIPS", 1)
    done = cli("evaluate", vimeo, *BICUBIC)
    assert "Vimeo-90K-T" in done.stderr
    assert "1 of the clips are reproduced exactly" in done.stderr
    assert VIMEO_TEST[0] not in done.stdout
    assert "each of the 2 clips" in done.stdout


@pytest.mark.parametrize("path", ["REDS", "REDS/train", "REDS/train/train_sharp"])
def test_reds_is_scored_on_its_four_test_clips_in_rgb(reds, path):
    result = cli_json("evaluate", path, *BICUBIC)
    assert (result["protocol"], result["scored_in"]) == ("reds4", "rgb")
    assert frames_by_clip(result) == dict.fromkeys(REDS4, 2)
    decibels = []
    likenesses = []
    for truth in (read(reds, clip, frame) for clip in REDS4 for frame in REDS_FRAMES):
        estimate = bicubic_round_trip(truth).astype(float)
        decibels.append(10 * np.log10(255**2 / np.mean((estimate - truth) ** 2)))
        for channel in range(3):  # `ssim` takes 16 to 235 as 0 to 1
            likenesses.append(ssim((estimate[..., channel] - 16) / 219, (truth[..., channel] - 16.0) / 219))
    assert result["rgb_psnr"] == pytest.approx(np.mean(decibels))
    assert result["rgb_ssim"] == pytest.approx(np.mean(likenesses), abs=1e-5)
    assert cli("evaluate", path, *BICUBIC).stdout.split()[2:6] == ["RGB", "PSNR", "RGB", "SSIM"]


@pytest.mark.parametrize("path", ["four", "four/GT"])
def test_a_copy_of_the_four_clips_is_reds4_too(path):
    write_clips("four/GT", REDS4, REDS_FRAMES)
    write_clips("four/sharp_bicubic", REDS4, REDS_FRAMES, side=4)
    result = cli_json("evaluate", path, *BICUBIC)
    assert (result["protocol"], list(frames_by_clip(result))) == ("reds4", REDS4)


def test_other_folders_and_all_clips_are_scored_whole(reds, vimeo):
    assert cli_json("evaluate", "REDS/val", *BICUBIC)["protocol"] == "every-clip"
    assert len(cli_json("evaluate", reds, "--all-clips", *BICUBIC)["clips"]) == 5
    assert list(frames_by_clip(cli_json("evaluate", vimeo, "--all-clips", *BICUBIC)).values()) == [7] * 4


def test_a_benchmark_with_a_part_missing_is_refused(reds, vimeo):
    (reds / "015").rename(reds / "016")
    assert "lacks the clip 015" in refusal("evaluate", "REDS", *BICUBIC)
    (vimeo / "sep_testlist.txt").unlink()
    assert "no sep_testlist.txt" in refusal("evaluate", vimeo, *BICUBIC)


@pytest.mark.parametrize("inputs", ["REDS/train/train_sharp_bicubic", "REDS/train/train_sharp_bicubic/X4"])
def test_reds_with_its_own_inputs(reds, inputs):
    result = cli_json("evaluate", "REDS", "--inputs", inputs, *BICUBIC)
    assert (result["degradation"], result["inputs"]) == (None, inputs)
    lows = [read("REDS/train/train_sharp_bicubic/X4/011", frame) for frame in REDS_FRAMES]
    truths = [read(reds, "011", frame) for frame in REDS_FRAMES]
    expected = [psnr(luma(resize(low, 16, 16)), luma(truth)) for low, truth in zip(lows, truths, strict=True)]
    assert result["clips"][1]["psnr"] == pytest.approx(np.mean(expected))


def test_with_its_own_inputs_vimeo_needs_only_the_fourth_truth():
    write_clips("test/target", VIMEO_TEST, ["im4.png"])
    write_clips("test/low_resolution", VIMEO_TEST, VIMEO_FRAMES, side=4)
    Path("test/sep_testlist.txt").write_text("\n".join(VIMEO_TEST))
    first, _ = cli_json("evaluate", "test", "--inputs", "test/low_resolution", *BICUBIC)["clips"]
    estimate = resize(read("test/low_resolution", VIMEO_TEST[0], "im4.png"), 16, 16)
    assert first["psnr"] == pytest.approx(psnr(luma(estimate), luma(read("test/target", VIMEO_TEST[0], "im4.png"))))


def test_inputs_may_be_videos_and_a_single_clip_needs_no_name():
    write_clips("truth", ["a", "b"], REDS_FRAMES)
    write_clips("low", ["a", "other"], REDS_FRAMES, side=4)
    ffmpeg("-i", "low/other/%08d.png", "-c:v", "ffv1", "low/b.mkv")
    _, from_video = cli_json("evaluate", "truth", "--inputs", "low", *BICUBIC)["clips"]
    assert cli_json("evaluate", "truth/b", "--inputs", "low/other", *BICUBIC)["clips"] == [from_video]


def test_inputs_that_do_not_fit():
    write_clips("truth", ["a", "b"], REDS_FRAMES)
    write_clips("one_missing", ["a"], REDS_FRAMES, side=4)
    write_clips("too_long", ["a", "b"], [*REDS_FRAMES, "00000002.png"], side=4)
    write_clips("too_large", ["a", "b"], REDS_FRAMES, side=8)
    ffmpeg("-i", "too_long/a/%08d.png", "-c:v", "ffv1", "too_long.mkv")
    causes = {"absent": "no such", "one_missing": "no clip b", "too_long": "has 3 frames", "too_large": "needs 4x4"}
    for inputs, cause in causes.items():
        assert cause in refusal("evaluate", "truth", "--inputs", inputs, *BICUBIC)
    assert "same number of frames" in refusal("evaluate", "truth/a", "--inputs", "too_long.mkv", *BICUBIC)
    assert "not both" in refusal("evaluate", "truth", "--inputs", "truth", "--degradation", "bi", exit_code=2)
