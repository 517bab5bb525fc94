"""The degradation recipes against the ffmpeg program."""

import numpy as np
import pytest

from tests.support import ROOT, cli, cli_json, ffmpeg
from vsr_deploy.errors import InputError
from vsr_deploy.quality.degradations import degrade, resize
from vsr_deploy.video.input.footage import find_footage

RECIPES = ("web", "disc", "tape")
FILTERS = {
    "web": "gblur=0.6",
    "disc": "gblur=0.5,noise=alls=6:allf=t",
    "tape": "gblur=1.1:sigmaV=0.5:planes=1,gblur=3:sigmaV=1:planes=6,unsharp=7:3:0.6,noise=alls=10:allf=t",
}
ENCODERS = {
    "web": ["-c:v mpeg4 -q:v 6", "-c:v libx264 -crf 26"],
    "disc": ["-c:v mpeg2video -q:v 5 -bf 2"],
    "tape": ["-c:v libx264 -crf 20"],
}


def frames_of(path):
    (footage,) = find_footage(path)
    return np.stack(list(footage.frames()))


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    """Long enough for a second key frame."""
    path = tmp_path_factory.mktemp("recipes") / "truth.mkv"
    ffmpeg("-i", ROOT / "samples/city.mp4", "-frames:v", 14, "-pix_fmt", "bgr0", "-c:v", "ffv1", path)
    return path


def degraded_by_ffmpeg(truth, recipe, scale, folder):
    reduction = f"scale=iw/{scale}:ih/{scale}:flags=bicubic+accurate_rnd:out_color_matrix=bt601,format=yuv444p"
    source = ["-i", truth, "-vf", f"{reduction},{FILTERS[recipe]}"]
    for generation, encoder in enumerate(ENCODERS[recipe]):
        path = folder / f"{generation}.mkv"
        ffmpeg(*source, *encoder.split(), "-pix_fmt", "yuv420p", "-colorspace", "smpte170m", "-threads", 1, path)
        source = ["-i", path]
    return frames_of(path)


def rms(first, second):
    return np.sqrt(np.mean(np.square(first.astype(float) - second)))


@pytest.mark.parametrize(("recipe", "scale"), [("web", 4), ("disc", 4), ("tape", 4), ("disc", 2)])
def test_a_recipe_does_what_the_ffmpeg_program_does(truth, recipe, scale, tmp_path):
    sharp = frames_of(truth)
    clean = resize(sharp, sharp.shape[1] // scale, sharp.shape[2] // scale)
    ours = np.stack(list(degrade(sharp, recipe, scale)))
    theirs = degraded_by_ffmpeg(truth, recipe, scale, tmp_path)
    assert rms(ours, clean) == pytest.approx(rms(theirs, clean), rel=0.01)
    assert rms(ours, theirs) < 0.4 * rms(theirs, clean)  # another build of an encoder may round otherwise


@pytest.mark.parametrize("recipe", RECIPES)
def test_odd_sides_are_kept_with_no_dark_edge(recipe):
    grey = np.full((3, 68, 76, 3), 160, np.uint8)
    degraded = np.stack(list(degrade(grey, recipe, 4)))
    assert degraded.shape == (3, 17, 19, 3)
    assert degraded[:, -1].mean() == pytest.approx(160, abs=4)
    assert degraded[:, :, -1].mean() == pytest.approx(160, abs=4)


def test_a_tiny_clip_is_refused():
    with pytest.raises(InputError, match="too small to degrade at ×4: it needs 64 a side"):
        list(degrade(np.zeros((2, 12, 200, 3), np.uint8), "web", 4))


@pytest.mark.parametrize("recipe", RECIPES)
def test_evaluate_scores_degraded_input_below_clean(truth, recipe):
    command = "evaluate", truth, "--model", "lanczos", "--metrics", "psnr"
    degraded = cli_json(*command, "--degradation", recipe)
    assert degraded["degradation"] == recipe
    assert degraded["psnr"] < cli_json(*command)["psnr"] - 0.2


@pytest.mark.parametrize("recipe", RECIPES)
def test_train_refuses_the_yardstick(truth, recipe):
    result = cli("train", "--model", "fast", "--data", truth, "--degradation", recipe, "--output", "run")
    assert result.exit_code == 2
    assert f"unknown degradation '{recipe}'" in result.stderr
