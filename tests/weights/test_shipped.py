"""The bundles inside the wheel."""

from pathlib import Path

import numpy as np
import pytest

from tests.support import ROOT, cli, cli_json, need_data
from vsr_deploy.bundle import WEIGHTS_FILE, Bundle
from vsr_deploy.exporting.parity import check_bundle
from vsr_deploy.models.checkpoint import load_weights
from vsr_deploy.runtime.loader import ModelRequest, load
from vsr_deploy.weights import FOLDER, shipped
from vsr_deploy.weights.catalogue import read_scores

FOLDERS = [folder for scales in shipped().values() for folder in scales.values()]
each_bundle = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


@each_bundle
@pytest.mark.parametrize("with_kernels", [False, True])
def test_a_bundle_computes_what_its_pytorch_model_does(folder, with_kernels):
    model = load_weights(folder / WEIGHTS_FILE).model
    bundle = Bundle.open(folder)
    assert set(bundle.manifest.stages) == set(model.stages())
    assert check_bundle(bundle, model, with_kernels) < 1e-3


@pytest.mark.parametrize("scale", [4, 2])
@pytest.mark.parametrize("name", ["general", "fast"])
def test_flat_frames_stay_flat_and_a_gradient_gains_no_texture(name, scale):
    levels = np.array([16, 16, 16, 20, 128, 128, 235], np.float32).reshape(-1, 1, 1, 1) / 255
    ramp = np.linspace(0.2, 0.2 + 31 / 1023, 32, dtype=np.float32)  # one 10-bit level a pixel
    with load(ModelRequest(name, precision="fp32"), scale).upscaler as upscaler:
        flat = np.stack(list(upscaler.upscale_shot(np.tile(levels, (1, 1, 24, 32)))))
        sloped = np.stack(list(upscaler.upscale_shot(np.tile(ramp, (6, 1, 24, 1)))))
    assert np.abs(flat - levels).max() < 0.05 / 255
    truth = np.interp((np.arange(32 * scale) + 0.5) / scale - 0.5, np.arange(32), ramp)
    assert np.abs(sloped - truth).max() < 1 / 1023


@pytest.mark.slow
@each_bundle
def test_a_bundle_equals_a_fresh_export(folder):
    import onnx

    bundle = Bundle.open(folder)
    cli_json("export", "--model", bundle.manifest.name, "--scale", bundle.manifest.scale, "--output", "fresh")
    fresh = Bundle.open(Path("fresh"))
    assert fresh.manifest == bundle.manifest
    for stage in bundle.manifest.stages:
        old, new = (onnx.load(side.stage_file(stage)).graph for side in (bundle, fresh))
        assert [node.op_type for node in old.node] == [node.op_type for node in new.node]
        for pair in zip(old.initializer, new.initializer, strict=True):
            np.testing.assert_allclose(*map(onnx.numpy_helper.to_array, pair), atol=1e-6)


def test_everything_shipped_is_small_and_names_no_local_path():
    files = [path for path in FOLDER.rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    assert sum(path.stat().st_size for path in files) < 28e6
    assert not [
        path for path in files if any(mark in path.read_bytes() for mark in (b"site-packages", bytes(ROOT) + b"/"))
    ]


def test_models_lists_each_bundle_with_its_command_and_a_current_score():
    listed = {f"{model['name']}-x{model['scale']}": model for model in cli_json("models")["models"]}
    assert listed.keys() == {folder.name for folder in FOLDERS} >= {"general-x4", "general-x2", "fast-x4", "fast-x2"}
    for name, model in listed.items():
        assert model["psnr"], f"run benchmarks/score_shipped.py for {name}"
        assert model["trained_with"][0].startswith("vsr-deploy train ")
        assert "vid4" not in " ".join(model["trained_with"]).lower()
        stored = load_weights(FOLDER / name / WEIGHTS_FILE).model.state_dict()
        assert model["parameters"] == sum(tensor.numel() for tensor in stored.values())
    assert f"{listed['general-x4']['psnr']:.2f}" in cli("models").stdout


@pytest.mark.slow
@each_bundle
def test_the_listed_score_is_what_evaluate_measures(folder):
    result = cli_json("evaluate", need_data("vid4"), "--model", folder, "--precision", "fp32")
    assert result["psnr"] == pytest.approx(read_scores()[folder.name].psnr, abs=0.005)
