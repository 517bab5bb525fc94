"""Every command takes a model's name in any case."""

import pytest

from tests.support import cli, cli_json, refusal
from tests.video.recipes import make, pattern, toy_model


@pytest.fixture
def clip(monkeypatch):
    monkeypatch.setenv("VSR_DEPLOY_THREADS", "1")
    return make("clip.mkv", *pattern("64x64", seconds=0.3), "-c:v", "ffv1")


@pytest.mark.parametrize(
    ("words", "answer"),
    [
        ("export --model PGMH --preset none", "preset of pgmh"),
        ("train --model PGMH --preset none --data clip.mkv --output run", "preset of pgmh"),
        ("models get FAST", "fast is not a model to download"),
        ("models get RealESRGAN --from missing.pth", "missing.pth"),
        ("upscale clip.mkv out.mkv --model RealESRGAN", "models get realesrgan"),
        ("evaluate clip.mkv --model RealESRGAN", "models get realesrgan"),
        ("benchmark --model fast --model RealESRGAN", "models get realesrgan"),
        ("build-engine RealESRGAN", "models get realesrgan"),
    ],
)
def test_a_command_knows_the_model_that_it_refuses(clip, words, answer):
    """Each stops soon after it has looked the name up, which keeps this quick."""
    result = cli(*words.split())
    assert result.exit_code != 0
    assert answer in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("words", ["evaluate clip.mkv --metrics psnr --model FAST", "build-engine FAST --no-verify"])
def test_a_shipped_model_runs(clip, words):
    assert cli_json(*words.split())["model"] == "fast"


def test_a_bundle_with_just_that_spelling_comes_first(clip):
    toy_model(folder="FAST")
    assert cli_json("upscale", clip, "out.mkv", "--model", "FAST")["model"] == "nearest"


def test_an_unknown_name_is_shown_as_it_was_typed():
    assert "Yours" in refusal("build-engine", "Yours", exit_code=2)
