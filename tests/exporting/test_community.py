"""`export --weights` with the community's image models. The slow tests need the [spandrel] extra."""

import os
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from tests.support import cli_json, refusal, unavailable
from vsr_deploy import errors
from vsr_deploy.runtime.loader import ModelRequest, load

# Small networks of spandrel's own: the class, its sizes, and the file that it is saved in.
NETWORKS = {
    "Compact": ({"num_feat": 8, "num_conv": 2, "upscale": 3}, "params.pth"),
    "ESRGAN": ({"num_filters": 8, "num_blocks": 1, "scale": 4, "in_nc": 12, "shuffle_factor": 2}, "params_ema.pth"),
    "SPAN": ({"num_in_ch": 3, "num_out_ch": 3, "feature_channels": 8, "upscale": 2}, "half.safetensors"),
    "RCAN": ({"n_resgroups": 1, "n_resblocks": 1, "n_feats": 16, "scale": 2}, "plain.safetensors"),
    "SAFMN": ({"dim": 8, "n_blocks": 1, "upscaling_factor": 2}, "plain.pth"),  # it traces at a fixed size only
    "SwinIR": (
        {"embed_dim": 12, "depths": [2], "num_heads": [2], "window_size": 8, "upscale": 2, "upsampler": "pixelshuffle"},
        "plain.pth",
    ),
}


@pytest.fixture
def spandrel():
    if not errors.is_installed("spandrel"):
        unavailable("the [spandrel] extra is not installed")
    import spandrel

    return spandrel


def checkpoint(architecture, sizes, file):
    torch.manual_seed(0)
    module = __import__(f"spandrel.architectures.{architecture}", fromlist=[architecture])
    tensors = getattr(module, architecture)(**sizes).state_dict()
    if file.endswith(".pth"):
        torch.save(tensors if file == "plain.pth" else {Path(file).stem: tensors}, file)
    else:
        halved = file.startswith("half")
        safetensors.torch.save_file(
            {key: (each.half() if halved else each).clone() for key, each in tensors.items()}, file
        )
    return file


@pytest.mark.slow
@pytest.mark.parametrize("architecture", NETWORKS)
def test_the_bundle_matches_spandrel_s_own_reading_of_the_file(spandrel, architecture, capfd):
    file = checkpoint(architecture, *NETWORKS[architecture])
    exported = cli_json("export", "--weights", file)
    assert capfd.readouterr().out == ""
    reference = spandrel.ModelLoader().load_from_file(file).eval()
    with load(ModelRequest(exported["bundle"], precision="fp32")).upscaler as upscaler:
        width, height = upscaler.manifest.fixed_size or (144, 48)
        frame = torch.rand(1, 3, height, width)
        (result,) = upscaler.upscale_shot(frame.numpy())
    assert exported["scale"] == reference.scale
    assert (upscaler.manifest.fixed_size is not None) == (architecture == "SAFMN")
    assert result.std() > 1e-3
    np.testing.assert_allclose(result, reference(frame)[0], atol=1e-3)
    assert cli_json("build-engine", "--backend", "openvino", "--fp16")["against_fp32"]["agreement_db"] > 45


@pytest.mark.slow
def test_other_checkpoints_are_refused_with_the_reason(spandrel):
    denoiser = checkpoint("Compact", {"num_feat": 8, "num_conv": 2, "upscale": 1}, "plain.pth")
    assert cli_json("export", "--weights", denoiser, "--steady", "--output", "denoiser")["scale"] == 1
    with_alpha = checkpoint("Compact", {"num_in_ch": 4, "num_out_ch": 4, "num_feat": 8, "num_conv": 2}, "plain.pth")
    assert "4 planes" in refusal("export", "--weights", with_alpha)
    for stored, reason in (
        ({"weight": torch.zeros(3)}, "has an architecture that spandrel"),
        ([1, 2], "plain.pth"),
        (3, "not a checkpoint"),
    ):
        torch.save(stored, "plain.pth")
        assert reason in refusal("export", "--weights", "plain.pth")
    assert not any(Path("export").iterdir())


class Trap:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize("file", ["model.pth", "model.safetensors"])
def test_a_checkpoint_that_would_run_code_is_refused(file):
    torch.save({"params": {"weight": torch.zeros(1)}, "trap": Trap()}, file)
    assert "would run code" in refusal("export", "--weights", file)
    assert not Path("ran").exists()


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_is_refused():
    torch.jit.trace(torch.nn.Conv2d(3, 3, 1), torch.zeros(1, 3, 4, 4)).save("model.pt")
    assert "TorchScript" in refusal("export", "--weights", "model.pt")


def test_without_the_extra_the_install_command_is_named(monkeypatch):
    real = errors.is_installed
    monkeypatch.setattr(errors, "is_installed", lambda *modules: "spandrel" not in modules and real(*modules))
    torch.save({"weight": torch.zeros(1)}, "model.pth")
    assert errors.install_command("spandrel") in refusal("export", "--weights", "model.pth")
    assert "leave out --model" in refusal("export", "--model", "stan", "--weights", "model.pth")
