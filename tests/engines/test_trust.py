"""Which compiled stages are loaded, when an engine is rebuilt, and `verify`."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest

from tests.backends import toys
from tests.support import cli, cli_json, refusal
from vsr_deploy.backends import create_backend
from vsr_deploy.backends.nvidia.memory import DeviceMemory
from vsr_deploy.bundle import Bundle
from vsr_deploy.engine_record import Program, read_record
from vsr_deploy.errors import BackendError, ModelError
from vsr_deploy.graph.stage_graph import standard_graph
from vsr_deploy.runtime.loader import ModelRequest, load

ENGINE = Path("engines/toy")


def build(*options):
    toys.bundle(toys.plain())
    return cli_json("build-engine", "toy", "--output", ENGINE, *options)


def run(**request):
    said = []
    loaded = load(ModelRequest(**{"model": str(ENGINE)} | request), say=said.append)
    with loaded.upscaler as upscaler:
        assert len(list(upscaler.upscale_shot(np.full((2, 1, 32, 32), 0.5, np.float32)))) == 2
    return " ".join([*said, *loaded.notes])


def edit_record(**changes):
    path = ENGINE / "engine.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def loaded_code(driver):
    return {data for (data,) in driver.calls("deserialize")}


def test_with_a_gpu_the_default_is_tensorrt_and_its_engine_is_ready(driver):
    built = build("--max-size", "200x100")
    assert [built[key] for key in ("backend", "precision", "target", "max_size")] == [
        "tensorrt",
        "fp16",
        "sm_89",
        [200, 100],
    ]
    assert not built["against_fp32"]["emulated"]
    assert run(model=None) == ""
    assert loaded_code(driver) == {(ENGINE / "net.engine").read_bytes()}
    assert len(driver.calls("compile")) == 1


def test_without_a_gpu_the_default_is_the_cpu_and_it_says_so(driver):
    build()
    driver.gpus = ()
    result = cli("build-engine", "toy", "--fp16", "--output", "other")
    assert "Building for the CPU" in result.stderr
    assert "for openvino in fp16" in result.stderr
    assert "--backend openvino" in refusal("verify", ENGINE)
    assert load(ModelRequest()).picked_engine is None
    run(backend="openvino")


def test_a_strangers_code_is_loaded_only_with_trust_engine(driver):
    build("--max-size", "200x100")
    own = (ENGINE / "net.engine").read_bytes()
    strange = b" " + own
    (ENGINE / "net.engine").write_bytes(strange)
    assert "didn't build (--trust-engine" in run()
    assert run() == ""
    assert cli_json("verify")["ran"] != str(ENGINE)
    bundle = Bundle.open(ENGINE)
    with pytest.raises(ModelError, match="didn't build"):
        create_backend("tensorrt").open(Program(bundle, "fp16", read_record(bundle)), 32, 32)
    assert loaded_code(driver) == {own}
    assert len(driver.calls("compile")) == 2
    assert (ENGINE / "net.engine").read_bytes() == strange

    assert "Checked on first use" in run(trust_engine=True)
    assert loaded_code(driver) == {own, strange}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"runtime_version": "10.0.1"}, "built with TensorRT '10.0.1'"),
        ({"target": "sm_86"}, "built for 'sm_86'"),
        ({"plugins": "../../elsewhere"}, "other plugins"),
        ({"max_size": None}, "not compiled"),
    ],
)
def test_an_engine_from_elsewhere_is_rebuilt_even_when_trusted(driver, changes, reason):
    build("--no-verify")
    edit_record(**changes)
    said = run(trust_engine=True)
    assert reason in said
    assert "rebuilding" in said
    assert len(driver.calls("compile")) == 2


def as_release_0_1_0_wrote_it():
    path = ENGINE / "engine.json"
    record = json.loads(path.read_text())
    del record["layers_checked"], record["min_size"]
    path.write_text(json.dumps(record))
    stage = Bundle.open(ENGINE).manifest.stages[0]
    onnx.save_model(standard_graph(ENGINE / "net.onnx", stage), ENGINE / "net.built.onnx")  # in opset 20's spelling


def test_an_engine_with_the_sampling_fault_opens_and_is_rebuilt(driver):
    toys.bundle(toys.custom_operators())
    cli_json("build-engine", "toy", "--output", ENGINE, "--no-verify")
    as_release_0_1_0_wrote_it()
    assert "rebuilding" not in run()  # the parser of TensorRT-RTX 1.7 is sound
    edit_record(runtime_version="10.13.3.9")
    said = run(trust_engine=True)
    assert "can warp frames wrongly (run `vsr-deploy build-engine` on it" in said
    assert len(driver.calls("compile")) == 2

    cli_json("build-engine", ENGINE, "--output", ENGINE)
    assert run() == ""


def test_an_old_engine_that_samples_nothing_has_no_such_fault(driver):
    build("--no-verify")
    as_release_0_1_0_wrote_it()
    edit_record(runtime_version="10.13.3.9")
    assert "warps" not in run()


def test_an_engine_that_is_wrong_only_at_its_real_size_fails(driver, monkeypatch):
    build("--max-size", "200x100", "--no-verify")
    download = DeviceMemory.finish_download

    def wrong_when_wide(memory, pending):
        array = download(memory, pending)
        return 0.9 * array if array.shape[-1] == 400 else array

    monkeypatch.setattr(DeviceMemory, "finish_download", wrong_when_wide)
    assert "agrees with its own FP32 ONNX to only" in refusal("verify")


def test_a_rebuild_for_another_gpu_keeps_the_size_and_the_calibration(driver):
    build("--int8", "--max-size", "200x100")
    path = ENGINE / "calibration.json"
    path.write_text(path.read_text().replace("sample.mp4", "mine.mp4"))
    program = load(ModelRequest(str(ENGINE), device="cuda:1")).upscaler.program
    assert (program.record.target, program.record.max_size, program.precision) == ("sm_75", (200, 100), "int8")
    assert program.bundle.file("calibration.json").read_text() == path.read_text()


@pytest.mark.parametrize("request_", [{"backend": "tensorrt"}, {"device": "cuda"}, {"precision": "int8"}])
def test_a_plain_bundle_is_built_once_into_the_cache(driver, request_):
    toys.bundle(toys.plain())
    assert "into your cache" in run(model="toy", **request_)
    assert run(model="toy", **request_) == ""
    assert sorted(path.name for path in Path("toy").iterdir()) == ["manifest.json", "net.onnx"]
    for graph in Path("cache/engines").glob("*/net.built.onnx"):
        graph.with_name("manifest.json").write_text("{")
    assert "into your cache" in run(model="toy", **request_)


@pytest.mark.parametrize(("message", "words"), [("bad magic tag", "bad magic tag"), ("OutOfMemory (2)", "--tile")])
def test_an_engine_that_tensorrt_refuses(driver, message, words):
    build("--no-verify")
    (ENGINE / "net.engine").write_text(message)
    assert words in refusal("verify", "--trust-engine")


def test_first_use_verifies_once(monkeypatch, tmp_path):
    monkeypatch.setenv("VSR_DEPLOY_CACHE", str(tmp_path / "cache"))
    build("--backend", "openvino", "--fp16", "--no-verify")
    announcement = load(ModelRequest()).announcement().splitlines()
    assert announcement[0].startswith("Running toy")
    assert "Checked on first use" in announcement[1]
    assert run() == ""
    shutil.rmtree("cache")
    assert "Checked on first use" in run()


def test_an_engine_that_differs_from_its_onnx_is_not_used():
    build("--backend", "openvino", "--precision", "fp32")
    assert cli_json("verify")["agreement_db"] == 100
    onnx.save_model(toys.custom_operators(), ENGINE / "net.built.onnx")
    assert "agrees with its own FP32 ONNX to only" in refusal("verify")
    assert json.loads(cli("verify", "--json").stdout)["passed"] is False
    with pytest.raises(BackendError, match="agrees"):
        run()
    loaded = load(ModelRequest())
    assert loaded.picked_engine is None
    assert f"Not using {ENGINE}" in loaded.announcement()


def test_verify_with_no_engine():
    assert "build-engine" in refusal("verify")
    assert "is a bundle" in refusal("verify", toys.bundle(toys.plain()).folder)
    assert "missing" in refusal("verify", "missing")
