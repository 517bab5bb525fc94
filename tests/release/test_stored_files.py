"""Files that release 0.1.0 wrote must open and give the same frames. make_stored.py is their recipe."""

import json
from pathlib import Path

import numpy as np
import pytest

import vsr_deploy
from tests.release import fixtures, surface
from tests.release.fixtures import (
    FP32_TOLERANCE,
    difference,
    pinned,
    released_frames,
    spoil_marked_operators,
    unpack,
    upscaled,
)
from tests.support import cli_json, ffmpeg, need_tool

MARKS = pinned("marks")
PRESETS = pinned("presets")
INT8_TOLERANCE = 2  # instruction sets round a few values to different integers


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weights")
    unpack("weights", folder)
    unpack("layouts", folder)
    return folder


@pytest.mark.parametrize("name", MARKS)
def test_a_bundle_gives_the_same_frames_from_its_plain_operators(name):
    unpack("bundles")
    assert difference(upscaled(name, backend="onnxruntime", device="cpu"), f"bundles/{name}") < FP32_TOLERANCE


@pytest.mark.parametrize("name", MARKS)
def test_the_kernels_take_every_fused_part_of_a_bundle(name, monkeypatch):
    need_tool("cc")
    monkeypatch.delenv("VSR_DEPLOY_KERNELS", raising=False)
    unpack("bundles")
    spoil_marked_operators(name)
    assert difference(upscaled(name, precision="fp32"), f"bundles/{name}") < FP32_TOLERANCE


def test_vsr_deploy_kernels_turns_them_off(monkeypatch):
    monkeypatch.setenv("VSR_DEPLOY_KERNELS", "0")
    unpack("bundles")
    spoil_marked_operators("stored-general")
    assert difference(upscaled("stored-general", precision="fp32"), "bundles/stored-general") > 10 * FP32_TOLERANCE


def test_a_weight_file_exports_with_the_same_fused_names():
    unpack("bundles")
    exported = vsr_deploy.export(weights="stored-general/weights.safetensors", output="again")
    assert exported.bundle.folder.samefile("again")
    marks = fixtures.fused_marks("again")
    for stage, released in MARKS["stored-general"].items():
        assert set(marks[stage]) >= set(released)


def test_an_int8_engine_gives_the_same_frames():
    unpack("engine")
    unpack("clips")
    verdict = cli_json("verify", "engine", "--video", "clip.mkv")
    assert (verdict["backend"], verdict["precision"]) == ("openvino", "int8")
    assert Path(verdict["ran"]).samefile("engine"), "it was rebuilt"
    assert difference(upscaled("engine"), "engine") < INT8_TOLERANCE


def test_a_new_engine_is_built_from_the_stored_calibration():
    unpack("engine")
    vsr_deploy.build_engine("engine", backend="openvino", precision="int8", verify=False, output="again")
    released = json.loads(Path("engine/calibration.json").read_text())
    rebuilt = json.loads(Path("again/calibration.json").read_text())
    assert rebuilt["videos"] == released["videos"]
    assert rebuilt["ranges"] == released["ranges"]


@pytest.mark.parametrize("preset", PRESETS)
def test_a_weight_file_gives_the_same_frames(preset, weights):
    fixtures.fill_weights(weights / preset / "weights.safetensors")
    frames = upscaled(weights / preset, backend="torch", device="cpu")
    assert difference(frames, f"weights/{preset}") < FP32_TOLERANCE


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_keeps_its_tensor_names_and_shapes(preset, weights):
    """At full size. The stored weight files of the large presets are narrower and shallower."""
    released = json.loads((weights / "layouts.json").read_text())[preset]
    name, size, scale = preset.split("-")
    current = surface.preset_layout(name, size, int(scale.removeprefix("x")))
    assert current["shapes"] == released["shapes"]
    assert current["config"].items() >= released["config"].items()


def test_an_unfinished_job_resumes_and_keeps_its_finished_segments():
    unpack("job")
    result = cli_json("upscale", "in.mkv", "out.mkv", *fixtures.JOB_FLAGS.split())
    assert (result["resumed_segments"], result["segments"], result["frames"]) == (2, 4, 48)
    assert not Path("out.mkv.vsr-job").exists()

    frames = fixtures.job_frames("out.mkv")
    released = released_frames("job")
    half = len(released) // 2
    np.testing.assert_array_equal(frames[:half], released[:half])
    np.testing.assert_allclose(frames[half:], released[half:], atol=1)
    sound = "-vn", "-f", "s16le", "-"
    assert ffmpeg("-i", "out.mkv", *sound) == ffmpeg("-i", "in.mkv", *sound)
