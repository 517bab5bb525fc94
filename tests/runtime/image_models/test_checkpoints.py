"""`--model some.pth` with no PyTorch. The oracle is PyTorch."""

import io
import os
import pickle
import random
import subprocess
import sys
import zipfile
from collections import Counter, OrderedDict
from contextlib import suppress
from pathlib import Path

import numpy as np
import onnx
import pytest
import safetensors.torch
import torch
from onnx import numpy_helper

from tests.runtime.image_models.compact_network import Compact
from tests.support import ROOT, cli_json, need_data, refusal
from vsr_deploy.checkpoints import reader
from vsr_deploy.errors import ModelError
from vsr_deploy.runtime.image_models.compact import compact_graph
from vsr_deploy.runtime.image_models.onnx_file import UnfitError
from vsr_deploy.runtime.loader import ModelRequest, load

LAYOUTS = "zip", "stream"


def saved(stored, layout="zip", **options):
    if layout == "safetensors":
        return safetensors.torch.save(stored)
    file = io.BytesIO()
    torch.save(stored, file, _use_new_zipfile_serialization=layout == "zip", **options)
    return file.getvalue()


def read_tensors(data):
    return reader.read_tensors(data, Path("model.pth"))


def written(data, name="model.pth"):
    Path(name).write_bytes(data)
    return name


def upscaled(path, frame):
    with load(ModelRequest(str(path), precision="fp32")).upscaler as upscaler:
        (result,) = upscaler.upscale_shot(frame.numpy())
    return result


@pytest.mark.parametrize(
    ("layout", "sizes"),
    [
        ("zip", {"scale": 4, "width": 16}),
        ("stream", {"scale": 3, "width": 5, "depth": 0}),
        ("safetensors", {"scale": 1, "planes": 1, "depth": 3}),
    ],
)
def test_a_checkpoint_gives_the_frames_of_pytorch(layout, sizes):
    network = Compact(**sizes)
    state = network.state_dict()
    if layout == "safetensors":
        path = written(saved(state, layout), "model.safetensors")
    else:
        path = written(saved({"params": state}, layout))
    frame = torch.rand(1, sizes.get("planes", 3), 21, 30)
    np.testing.assert_allclose(upscaled(path, frame), network(frame)[0], atol=2e-5)


@pytest.mark.slow
def test_the_makers_weights_give_the_frames_of_their_onnx_file():
    peer = need_data("peers/realesr-general-x4v3.onnx")
    stored = {weight.name: numpy_helper.to_array(weight) for weight in onnx.load(peer).graph.initializer}
    state = {
        name: torch.tensor(stored[name]).reshape(tensor.shape)
        for name, tensor in Compact(width=64, depth=32, scale=4).state_dict().items()
    }
    frame = torch.rand(1, 3, 24, 32)
    for layout in LAYOUTS:
        path = written(saved({"params": state}, layout))
        np.testing.assert_allclose(upscaled(path, frame), upscaled(peer, frame), atol=1e-4)


@pytest.mark.parametrize("protocol", [2, 4])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_views_types_and_wrappers(layout, protocol):
    shared = torch.rand(6, 8)
    state = {
        "transposed": shared.T,
        "strided": shared[1::2, 3:],
        "half": shared.half(),
        "bf16": shared.bfloat16(),
        "double": shared.double(),
        "parameter": torch.nn.Parameter(shared.clone()),
        "scalar": torch.tensor(3),
    }
    stored = {"iter": 7, "notes": [1.5, None, "x"], "params": {"stale": shared}, "params_ema": state}
    tensors = read_tensors(saved(stored, layout, pickle_protocol=protocol))
    assert tensors.keys() == state.keys()
    for name, tensor in state.items():
        expected = tensor.detach().float() if tensor.is_floating_point() else tensor
        np.testing.assert_array_equal(tensors[name], expected.numpy(), strict=True)


@pytest.mark.parametrize("protocol", [2, 4])
@pytest.mark.parametrize("wrappers", [["model_state_dict"], ["net"], ["state_dict", "params-ema"], ["any name"]])
def test_what_pytorch_s_safe_loader_takes_beside_the_weights_is_passed_over(wrappers, protocol):
    stored = {"module.weight": torch.ones(2, 2), "steps": torch.ones(2, dtype=torch.int16), "pro": 1}
    for wrapper in reversed(wrappers):
        stored = {wrapper: stored}
    if wrappers != ["any name"]:
        stored["trainer"] = {
            "milestones": Counter([10, 20]),
            (1, 2): [torch.Size([3]), torch.device("cpu"), torch.float16, {1, 2}, b"\xff", 1j],
            0.5: None,
        }
    state = reader.read_state_dict(saved(stored, pickle_protocol=protocol), Path("model.pth"))
    assert {name: np.asarray(value).tolist() for name, value in state.items()} == {
        "weight": [[1, 1], [1, 1]],
        "steps": [1, 1],
        "pro": 1,
    }


def test_an_ordered_dict_as_python_2_stored_it():
    class OldOrderedDict:
        def __reduce__(self):
            return OrderedDict, ([["weight", torch.ones(2)]],)

    assert read_tensors(saved(OldOrderedDict(), "stream"))["weight"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("depth", "reason"),
    [
        (300, "302 convolutions, and the limit for SRVGGNetCompact is 256"),
        (2100, "2,102 layers, and the limit is 2,000"),
    ],
)
def test_a_network_of_too_many_layers_is_refused_before_it_is_tried(depth, reason, monkeypatch):
    monkeypatch.delattr("vsr_deploy.runtime.image_models.bundles.probe")
    layer = {"weight": torch.zeros(3, 3, 3, 3), "bias": torch.zeros(3)}
    state = {f"body.{2 * index}.{name}": tensor for index in range(depth + 2) for name, tensor in layer.items()}
    state |= {f"body.{2 * index + 1}.weight": layer["bias"] for index in range(depth + 1)}
    path = written(saved(state))
    assert reason in refusal("export", "--model", path)
    assert reason in refusal("export", "--weights", path)


def test_it_exports_with_no_pytorch_to_be_had():
    path = written(saved(Compact().state_dict()))
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["torch", "safetensors", "spandrel", "onnxscript"]))
import vsr_deploy
assert vsr_deploy.export(weights={path!r}, steady=True, every=2).bundle.manifest.steady
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)
    assert Path("export/model/image.onnx").exists()


class Trap:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize(
    "dump",
    [saved, lambda stored: saved(stored, "stream"), pickle.dumps, lambda stored: saved(stored, pickle_protocol=4)],
)
def test_a_pickle_that_holds_code_is_refused_and_not_run(dump):
    path = written(dump({"trap": Trap(), "params": Compact().state_dict()}))
    assert "would run code" in refusal("export", "--model", path)
    assert not Path("ran").exists()
    assert not any(Path("export").iterdir())


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_is_refused():
    torch.jit.trace(torch.nn.Conv2d(3, 3, 1), torch.zeros(1, 3, 4, 4)).save("model.pt")
    assert "TorchScript" in refusal("build-engine", "model.pt")


def test_another_family_names_the_extra(monkeypatch):
    monkeypatch.setattr("vsr_deploy.runtime.image_models.bundles.is_installed", lambda *modules: False)
    line = refusal("build-engine", written(saved({"conv_first.weight": torch.zeros(8, 3, 3, 3)})))
    assert "[spandrel]" in line
    assert "vsr-deploy export --weights model.pth" in line


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "not a checkpoint"),
        (b"<!DOCTYPE html>", "not a checkpoint"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (saved([1, 2]), "no named tensors"),
        (saved(Compact(planes=4).state_dict()), "4 planes"),
        (saved(Compact().state_dict() | {"body.2.weight": torch.zeros(8, 7, 3, 3)}), "[8, 7, 3, 3]"),
        (saved({"vast": torch.zeros(1).expand(2**20, 2**20)}), "too much to read"),
    ],
    ids=["empty", "page", "pointer", "list", "alpha", "misfit", "vast"],
)
def test_other_files_are_refused_with_the_reason(data, reason):
    line = refusal("build-engine", written(data))
    assert "model.pth" in line
    assert reason in line


def test_the_limit_holds_for_what_a_file_unpacks_to_and_grows_with_the_file(monkeypatch):
    monkeypatch.setattr(reader, "LEAST_ALLOWANCE", 10_000)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model/data/0", bytes(20_000))
    for data in packed.getvalue(), saved({"zeros": torch.zeros(1).expand(3000)}, "stream"):
        with pytest.raises(ModelError, match="too much to read"):
            read_tensors(data)
    assert read_tensors(saved({"zeros": torch.zeros(30_000).half()}))["zeros"].shape == (30_000,)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("layout", [*LAYOUTS, "safetensors"])
def test_a_damaged_file_is_read_or_refused_and_a_short_one_is_refused(layout):
    whole = saved(Compact(width=2, depth=0, scale=1).state_dict(), layout)
    rng = random.Random(0)
    for _ in range(300):
        damaged = bytearray(whole)
        damaged[rng.randrange(len(whole))] = rng.randrange(256)
        with suppress(ModelError, UnfitError):
            compact_graph(read_tensors(bytes(damaged)))
        with pytest.raises(ModelError):
            read_tensors(whole[: rng.randrange(len(whole))])


def test_export_takes_a_checkpoint_as_its_model():
    assert cli_json("export", "--model", written(saved(Compact(scale=3).state_dict())))["scale"] == 3
