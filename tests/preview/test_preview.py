"""What `preview` shows and says, against the jobs that it stands for."""

import shlex
import shutil
import webbrowser
from pathlib import Path

import numpy as np
import pytest

from tests.quality.pages import pictures
from tests.support import ROOT, cli, cli_json, need_data, refusal
from tests.video.output.media import with_teletext
from tests.video.recipes import H264, decoded, from_array, halved, make, pan, pattern, psnr, toy_model, turned
from vsr_deploy.preview import builder, clips, estimates
from vsr_deploy.runtime.downloads.catalogue import model_folder


@pytest.fixture(autouse=True)
def quick_and_alone(monkeypatch):
    monkeypatch.setattr(estimates, "_MOST_RUNS", 1)
    monkeypatch.setenv("VSR_DEPLOY_MODELS", str(Path("models").resolve()))
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)


def preview(source, *options, model="nearest"):
    return cli_json("preview", source, "--model", toy_model(model), *options)


def run_offered(result, *more):
    return cli_json(*shlex.split(result["models"][0]["command"])[1:], *more)


def shown(key):
    """The first moment's frames, and not the whole picture that may follow them."""
    return pictures(key, "preview.html", most=clips.LOOP_FRAMES)


def best_place(part, whole):
    windows = np.lib.stride_tricks.sliding_window_view(whole, part.shape)
    errors = np.abs(windows[..., ::4, ::4] - part[::4, ::4]).mean(axis=(2, 3))
    return np.unravel_index(errors.argmin(), errors.shape)


@pytest.mark.parametrize(
    "options", ["", "--crop 56:40:8:4 --strength 0.5 --aspect 2:1 --scale 3 --sharpen 1 --grain 1"]
)
def test_the_page_holds_the_very_frames_of_the_offered_command(options):
    from_array("in.mkv", pan(0, 24))
    result = preview("in.mkv", "--at", 0.48, "--lossless", *options.split(), model="blur")
    real = decoded(run_offered(result)["output"])[12:20]
    assert np.array_equal(shown("blur-y")[..., 1], real)
    assert psnr(shown("lanczos")[..., 1], real) < 45


def test_an_output_beyond_the_screen_is_reduced_and_says_so(monkeypatch):
    monkeypatch.setattr(clips, "_FULL_HD", (170, 96))
    result = preview(from_array("in.mkv", pan(0, 8)), "--at", 0, "--scale", 4, "--lossless")
    assert psnr(shown("nearest-y")[..., 1], halved(decoded(run_offered(result)["output"]))) > 40
    assert "reduced to 50%" in Path("preview.html").read_text()


@pytest.mark.parametrize("container", ["mp4", "mkv"])
def test_a_large_frame_shows_a_window_upright_and_in_its_colours(monkeypatch, container):
    """MP4 keeps the turn as a flag, and for Matroska the pixels are turned."""
    monkeypatch.setattr(clips, "_LOOP_BYTES", 60_000)
    turned(make("in.mp4", "-i", ROOT / "samples/city.mp4", "-t", 0.4, "-an", "-vf", "scale=128:72", *H264))
    result = preview("in.mp4", "--at", 0, "--centre", "100,0", "--container", container)
    real = decoded(run_offered(result, "--crf", 0)["output"], "rgb24", left_sited=True)[:8]
    loop = shown("nearest-y")
    height, width = loop.shape[1:3]
    top, left = best_place(loop[0, ..., 1], real[0, ..., 1])
    assert top < 20 and left + width > 144 - 30 and height < 100
    assert psnr(loop, real[:, top : top + height, left : left + width]) > 35
    assert "One whole frame" in Path("preview.html").read_text()


def test_noise_shrinks_the_pictures_and_not_their_fidelity(monkeypatch):
    monkeypatch.setattr(clips, "_LOOP_BYTES", 60_000)
    monkeypatch.setattr(clips, "_USUAL_BYTES_A_PIXEL", 0.01)
    noise = np.random.default_rng(0).integers(30, 220, (8, 48, 64))
    preview(from_array("in.mkv", noise), "--at", 0, "--lossless")
    loop = shown("nearest-y")[..., 0]
    real = noise.repeat(2, axis=1).repeat(2, axis=2)
    top, left = (np.subtract(real.shape, loop.shape)[1:] + 1) // 2
    places = [(down, across) for down in (top - 1, top) for across in (left - 1, left)]
    assert any(np.array_equal(loop, real[:, y : y + loop.shape[1], x : x + loop.shape[2]]) for y, x in places)
    assert Path("preview.html").stat().st_size < 60_000 * 4 / 3 + 70_000  # Base64, the thumbnail and the markup


def test_black_and_credits_are_passed_over():
    credits = np.where(pan(4, 80, step=(1, 0)) > 175, 235, 0)
    parts = np.zeros((60, 48, 64)), pan(1, 40), np.zeros((40, 48, 64)), pan(2, 60), credits
    times = preview(from_array("in.mkv", np.concatenate(parts)))["times"]
    assert len(times) == 3
    assert all(60 <= 25 * time < 100 or 140 <= 25 * time < 200 for time in times)
    assert min(times) < 4 < max(times)


@pytest.mark.parametrize(
    ("filters", "options"),
    [
        ("interlace=lowpass=0", ""),
        pytest.param("null", "--preset archive", marks=pytest.mark.slow),
        pytest.param("interlace=lowpass=0", "--deinterlace-rate frame --preset edit", marks=pytest.mark.slow),
        pytest.param("telecine", "--crf 28", marks=pytest.mark.slow),
    ],
)
def test_the_size_is_forecast_for_busy_and_calm_parts_and_the_sound_together(filters, options):
    frames = np.concatenate([pan(1, 120, step=(0, 3)), pan(2, 120, step=(0, 3)) // 2 + 60, pan(3, 120, step=(0, 5))])
    sound = "-f", "lavfi", "-i", "anoisesrc=d=14.4:seed=1", "-c:a", "aac", "-b:a", "64k"
    make("in.mkv", "-i", from_array("parts.mkv", frames), *sound, "-vf", filters, "-c:v", "ffv1")
    result = preview("in.mkv", *options.split())
    real = Path(run_offered(result)["output"]).stat().st_size
    assert result["models"][0]["bytes"] == pytest.approx(real, rel=0.3)


def test_a_tape_s_faults_are_named_and_the_offered_options_mend_them():
    tape = "-vf", "interlace=lowpass=0,format=yuv420p,pad=352:288:16:0,setsar=0", "-c:v", "ffv1"
    make("tape.avi", "-i", from_array("pan.mkv", pan(1, 8, 288, 320, step=(0, 4))), *tape)
    found = " ".join(preview("tape.avi", "--scale", 1)["findings"])
    for words in "is interlaced", "--crop auto cuts them off, which leaves 320×288", "--aspect 4:3", "--preset tv":
        assert words in found
    assert "--aspect 4:3</span> <span>--crop auto" in Path("preview.html").read_text()
    found = " ".join(preview("tape.avi", "--scale", 1, "--aspect", "4:3", "--crop", "auto")["findings"])
    assert "need --aspect" not in found and "has borders" not in found


@pytest.mark.parametrize(
    ("filters", "is_degraded"), [pytest.param("null", False, marks=pytest.mark.slow), ("gblur=1.8", True)]
)
def test_the_default_model_is_upscale_s_and_real_esrgan_is_named_or_shown(monkeypatch, filters, is_degraded):
    monkeypatch.setattr(builder, "EVERYDAY_MODELS", ())
    make("in.y4m", "-i", ROOT / "samples/city.mp4", "-vf", f"crop=128:96,{filters}", "-t", 0.08)
    shutil.copytree(toy_model(), model_folder("realesrgan-anime"))
    monkeypatch.setattr("vsr_deploy.runtime.loader.names_download", lambda model: False)  # a toy can't be steadied
    result = cli_json("preview", "in.y4m", "--scale", 2)
    chosen = cli_json("upscale", "in.y4m", "out.mkv", "--scale", 2)["model"]
    assert [result["chosen"], *(model["model"] for model in result["models"])] == [chosen, chosen, "realesrgan-anime"]
    assert any("models get realesrgan" in finding for finding in result["findings"]) == is_degraded


def test_a_fetched_model_that_cannot_run_costs_only_its_own_place(monkeypatch):
    monkeypatch.setattr(builder, "EVERYDAY_MODELS", ())
    shutil.copytree(toy_model("trails"), model_folder("realesrgan"))  # it is no image model, so it can't be steadied
    result = cli_json("preview", from_array("in.mkv", pan(0, 2)), "--scale", 2)
    assert [model["model"] for model in result["models"]] == [result["chosen"]]
    assert any(warning.startswith("realesrgan is left out") for warning in result["warnings"])


def test_ctrl_c_exits_with_130_and_leaves_no_page(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(builder, "run_trial", interrupt)
    assert cli("preview", from_array("in.mkv", pan(0, 2)), "--model", toy_model()).exit_code == 130
    assert not list(Path().glob("*.html"))


def test_a_video_that_begins_late_shows_no_moment_twice():
    late = "-itsoffset", 6, *pattern(seconds=3, rate=25), "-f", "lavfi", "-i", "sine=d=9", "-vsync", "passthrough"
    times = preview(make("in.mkv", *late, "-c:v", "ffv1"))["times"]
    assert len(set(times)) == len(times) and min(times) >= 6


def test_a_folder_of_pictures_is_previewed_at_its_frame_rate():
    Path("frames").mkdir()
    make("frames/%d.png", *pattern(seconds=0.5))
    result = preview("frames", "--fps", 5, "--at", 0.4)
    assert len(shown("nearest-y")) == 3
    assert run_offered(result)["frames"] == 5


def test_the_offered_command_runs_where_a_stream_must_be_left_out():
    result = preview(with_teletext(), "--container", "mp4")
    assert any("left out" in warning for warning in result["warnings"])
    assert Path(run_offered(result)["output"]).suffix == ".mp4"


def test_the_page_opens_only_on_a_desktop_and_replaces_no_earlier_one(monkeypatch):
    opened = []
    monkeypatch.setattr(webbrowser, "open", lambda address: opened.append(address) or True)
    command = "preview", make("in.mkv", *pattern(seconds=0.1)), "--model", toy_model()
    assert "Wrote preview.html: open it" in cli(*command).stderr
    monkeypatch.setenv("DISPLAY", ":0")
    cli(*command, "--no-open")
    assert "vsr-deploy upscale in.mkv in-nearest-y.mkv --model nearest-y" in cli(*command).stdout
    assert opened == [Path("preview-3.html").resolve().as_uri()]


def test_refusals_leave_every_file_as_it_was():
    Path("videos").mkdir()
    shutil.copy(from_array("in.mkv", pan(0, 2)), "videos")
    Path("old.html").write_text("mine")
    before = sorted(Path().rglob("*"))
    for words, code, cause in [
        ("missing.mkv", 1, "no such file"),
        ("old.html", 1, "not a video"),
        ("-", 2, "pipe"),
        ("videos", 2, "name one of them"),
        ("in.mkv --at 1:00", 2, "past the end"),
        ("in.mkv --model genral", 2, "general"),
        ("in.mkv --model realesrgan", 1, "models get realesrgan"),
        ("in.mkv --scale 2 --size 720p", 2, "contradict"),
        ("in.mkv --output in.mkv --overwrite", 2, "must end in .html"),
        ("in.mkv --output old.html", 1, "--overwrite"),
    ]:
        assert cause in refusal("preview", *words.split(), exit_code=code)
    assert sorted(Path().rglob("*")) == before


@pytest.mark.slow
def test_every_kind_of_old_file_and_container_gets_a_page_or_upscale_s_own_refusal():
    files = [path for folder in ("old-media", "containers") for path in sorted(need_data(folder).rglob("*"))]
    for path in files:
        if path.is_file() and path.suffix not in (".md", ".tsv", ".txt"):
            options = "--model", toy_model(), "--size", "128x", "--overwrite", "--quiet"
            result = cli("preview", path, *options)
            if result.exit_code:
                assert cli("upscale", path, "out.mkv", *options, "--drop-unsupported").stderr == result.stderr, path
