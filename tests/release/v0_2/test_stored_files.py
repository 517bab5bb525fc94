"""Files that release 0.2.0 wrote must open and give the same frames. make_stored.py is their recipe."""

import json
from pathlib import Path

import pytest

import vsr_deploy
from tests.release import fixtures, surface
from tests.release.fixtures import FP32_TOLERANCE, difference, pinned, spoil_marked_operators, unpack
from tests.release.v0_2.cases import BUNDLE_FRAMES
from tests.support import cli_json, need_tool

MARKS = pinned("0.2.0/marks")


def upscaled(model, **options):
    return fixtures.upscaled(model, BUNDLE_FRAMES, **options)


@pytest.mark.parametrize("name", MARKS)
def test_a_bundle_gives_the_same_frames_from_its_plain_operators(name):
    unpack("0.2.0/bundles")
    assert difference(upscaled(name, backend="onnxruntime", device="cpu"), f"0.2.0/bundles/{name}") < FP32_TOLERANCE


@pytest.mark.parametrize("name", MARKS)
def test_the_kernels_take_every_fused_part_of_a_bundle(name, monkeypatch):
    need_tool("cc")
    monkeypatch.delenv("VSR_DEPLOY_KERNELS", raising=False)
    unpack("0.2.0/bundles")
    assert fixtures.fused_marks(name) == MARKS[name]
    spoil_marked_operators(name)
    assert difference(upscaled(name, precision="fp32"), f"0.2.0/bundles/{name}") < FP32_TOLERANCE


def test_a_restore_weight_file_exports_to_the_same_frames():
    unpack("0.2.0/bundles")
    exported = vsr_deploy.export(weights="stored-restore-x2/weights.safetensors", output="again")
    assert exported.bundle.folder.samefile("again")
    assert difference(upscaled("again", precision="fp32"), "0.2.0/bundles/stored-restore-x2") < FP32_TOLERANCE


def test_an_engine_opens_as_it_is():
    unpack("0.2.0/bundles")
    unpack("clips")
    verdict = cli_json("verify", "engine", "--video", "videos/good.mkv")
    assert Path(verdict["ran"]).samefile("engine"), "it was rebuilt"
    assert difference(upscaled("engine"), "0.2.0/bundles/stored-restore-x2") < FP32_TOLERANCE


def test_a_steadied_bundle_builds_into_an_engine():
    unpack("0.2.0/bundles")
    built = vsr_deploy.build_engine("stored-steadied", backend="openvino", precision="fp32", verify=False, output="new")
    assert built.engine.folder.samefile("new")
    assert isinstance(built.notes, list)
    assert difference(upscaled("new"), "0.2.0/bundles/stored-steadied") < FP32_TOLERANCE


@pytest.mark.parametrize("preset", pinned("0.2.0/presets"))
def test_a_weight_file_gives_the_same_frames(preset):
    unpack("0.2.0/weights")
    fixtures.fill_weights(f"{preset}/weights.safetensors")
    frames = fixtures.upscaled(preset, backend="torch", device="cpu")
    assert difference(frames, f"0.2.0/weights/{preset}") < FP32_TOLERANCE


def test_each_preset_keeps_its_tensor_names_and_shapes():
    unpack("0.2.0/layouts")
    for preset, released in json.loads(Path("layouts.json").read_text()).items():
        name, size, _ = preset.split("-")
        current = surface.preset_layout(name, size, 4)
        assert current["shapes"] == released["shapes"], preset
        assert current["config"].items() >= released["config"].items(), preset
