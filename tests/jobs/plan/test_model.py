"""Which model a job gets when none is named."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import vsr_deploy
from tests.support import ROOT, cli, cli_json, ffmpeg, need_data, refusal
from tests.video.recipes import toy_model
from vsr_deploy.video.analysis.condition import Condition

LOSSLESS = "--lossless", "--precision", "fp32"


def clip(name, filters, frames=2):
    small = f"crop=128:96,{filters}"
    ffmpeg("-i", ROOT / "samples/city.mp4", "-vf", small, "-frames:v", frames, "-pix_fmt", "yuv420p", name)
    return name


def frames_of(path):
    return ffmpeg("-i", path, "-f", "rawvideo", "-")


@pytest.mark.parametrize(
    ("filters", "model", "line"),
    [
        (
            "null",
            "general",
            "The video looks clean, so it gets general (--model restore removes noise, blur and blocks)",
        ),
        ("gblur=1.8", "restore", "The video looks soft, so it gets restore (--model general is for clean video)"),
    ],
)
def test_the_choice_is_explained_and_gives_the_frames_of_naming_it(filters, model, line):
    source = clip("in.y4m", filters)
    chosen = cli("upscale", source, "chosen.mkv", *LOSSLESS)
    assert line in " ".join(chosen.stderr.split())
    named = cli_json("upscale", source, "named.mkv", "--model", model, *LOSSLESS)
    assert named["wear"] is None
    assert (named["width"], named["height"]) == (512, 384)
    assert frames_of("chosen.mkv") == frames_of("named.mkv")


def test_a_named_model_overrules_the_degradation():
    assert cli_json("upscale", clip("in.y4m", "gblur=1.8"), "out.mkv", "--model", "fast")["model"] == "fast"


@pytest.mark.parametrize(("filters", "is_advised"), [("null", False), ("gblur=1.8", True)])
def test_an_engine_that_gets_degraded_video_names_the_better_model(filters, is_advised):
    cli_json("build-engine", toy_model())
    printed = cli("upscale", clip("in.y4m", filters), "out.mkv").stderr
    assert "from the newest engine" in printed
    assert ("--model restore would suit it better" in printed) == is_advised


def test_a_folder_announces_only_the_model_that_it_runs():
    Path("old").mkdir()
    clip("old/in.y4m", "gblur=1.8")
    lines = cli("upscale", "old", "new", "--scale", 2).stderr.splitlines()
    assert [line.split()[1] for line in lines if line.startswith("Running")] == ["restore"]


def test_a_pipe_is_measured_and_loses_no_frame():
    piped = Path(clip("in.y4m", "gblur=1.8", frames=3)).read_bytes()
    command = [sys.executable, "-m", "vsr_deploy", "upscale", "-", "out.mkv", "--json"]
    output = subprocess.run(command, input=piped, capture_output=True, check=True).stdout
    result = json.loads(output)
    assert (result["model"], result["wear"], result["frames"]) == ("restore", "soft", 3)


def test_a_resumed_job_keeps_its_choice(monkeypatch):
    source = clip("in.y4m", "gblur=1.8")

    def stop(*arguments):
        raise vsr_deploy.Cancelled("stopped")

    with monkeypatch.context() as patch, pytest.raises(vsr_deploy.Cancelled):
        patch.setattr("vsr_deploy.jobs.runner.publish", stop)
        vsr_deploy.upscale(source, "out.mkv")
    monkeypatch.setattr("vsr_deploy.jobs.analysis.assess", lambda *arguments: Condition("none", "it is clean"))
    result = vsr_deploy.upscale(source, "out.mkv")
    assert (result.model, result.wear, result.resumed_segments) == ("restore", "soft", 1)


@pytest.mark.parametrize(
    ("animation", "model", "words"),
    [("yes", "cartoon", "It looks like animation, so it gets cartoon"), ("maybe", "restore", "It may be animation")],
)
def test_only_sure_animation_gets_cartoon(animation, model, words, monkeypatch):
    monkeypatch.setattr("vsr_deploy.video.analysis.condition.find_animation", lambda frames: (animation, 0))
    result = cli("upscale", clip("in.y4m", "gblur=1.8"), "out.mkv", "--json")
    assert json.loads(result.stdout)["model"] == model
    assert words in " ".join(result.stderr.split())


@pytest.mark.slow
def test_real_degraded_clips_are_restored_and_only_the_cartoon_as_one():
    for path in sorted(need_data("worn").glob("*.mp4")):
        result = vsr_deploy.upscale(path, "out.mkv", scale=2, duration=0.1, overwrite=True)
        assert result.model == ("cartoon" if "animation" in path.name else "restore"), path.name


def test_restore_large_says_how_to_get_weights():
    assert "--preset large" in refusal("upscale", clip("in.y4m", "null"), "out.mkv", "--model", "restore-large")
