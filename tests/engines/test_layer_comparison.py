"""`verify --layers`, on engines with a fault in a known place."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.backends import toys
from tests.plugins.tools import need_rtx
from tests.support import cli, cli_json
from vsr_deploy.backends.ort.session import OrtSession
from vsr_deploy.engines import verification
from vsr_deploy.weights import shipped

ENGINE = Path("engine")
OVERFLOWING_GAIN = 1000  # FP16 holds the first product with it, and not the second


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(verification, "LARGEST_CROP", (64, 96))
    monkeypatch.setattr(verification, "FRAMES", 3)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


def build(source, *options):
    cli_json("build-engine", source, "--output", ENGINE, "--no-verify", *options)


def layers():
    return json.loads(cli("verify", ENGINE, "--layers", "--json").stdout)["layers"]


def edit(name, change):
    content = json.loads((ENGINE / name).read_text())
    change(content)
    (ENGINE / name).write_text(json.dumps(content))


def test_a_sound_engine_departs_nowhere_and_each_layer_has_the_noise_of_fp16():
    build(toys.bundle(toys.plain()).folder, "--fp16", "--backend", "openvino")
    report = layers()
    assert report["first_departure"] is None
    (stage,) = report["stages"]
    names = "second", "large", "larger", "smaller", "small", "third", "last", "detail"
    assert tuple(layer["output"] for layer in stage["layers"]) == names
    assert all(55 < layer["snr_db"] < 80 for layer in stage["layers"])  # one rounding to 11 bits leaves about 74 dB
    assert "No stage or layer falls below" in cli("verify", ENGINE, "--layers").stdout


def test_an_overflow_is_named_with_no_gpu_and_the_way_out_works():
    need_rtx()
    for_a_gpu = "--fp16", "--compute-capability", "8.9"
    build(toys.bundle(toys.plain(OVERFLOWING_GAIN)).folder, *for_a_gpu)
    result = cli("verify", ENGINE, "--layers")
    assert result.exit_code == 1
    assert "Emulating its rounding on the CPU" in result.stderr
    assert "first diverges from FP32 in stage 'net', at larger (Mul): NaN or infinity" in result.stdout

    edit("manifest.json", lambda manifest: manifest["stages"][0].update(full_precision=True))
    build(ENGINE, *for_a_gpu)
    assert cli_json("verify", ENGINE, "--layers")["layers"]["first_departure"] is None


def test_a_wrong_range_in_int8_is_named_and_the_way_out_works():
    body = "\n".join(f"v{index + 1} = Conv {toys.SAME} (v{index}, w{index})" for index in range(4))
    weights = {f"w{index}": (8, 8, 3, 3) for index in range(4)}
    in_int8 = "--int8", "--backend", "openvino"
    build(toys.bundle(toys.toy(f"v0 = Relu (first)\n{body}\nlast = Relu (v4)", **weights)).folder, *in_int8)
    assert layers()["first_departure"] is None

    edit("calibration.json", lambda calibration: calibration["ranges"]["net"].update(v3=1e-3))
    build(ENGINE, *in_int8)
    departure = layers()["first_departure"]
    assert (departure["stage"], departure["layer"]["output"]) == ("net", "v3")
    assert 'take "v3" out of calibration.json' in cli("verify", ENGINE, "--layers").stdout
    assert [layer["last_int8"] for layer in layers()["stages"][0]["layers"]] == [None, "v2", "v3", "v4", "v4"]
    assert departure["layer"]["snr_db"] == pytest.approx(0, abs=0.5)  # nearly all of the signal is clipped away

    edit("calibration.json", lambda calibration: calibration["ranges"]["net"].pop("v3"))
    build(ENGINE, *in_int8)
    assert layers()["first_departure"] is None


def test_a_fault_of_the_runtime_is_laid_to_its_own_stage_and_to_no_layer(monkeypatch):
    real_run = OrtSession.run

    def run(session, stage, inputs):
        outputs = real_run(session, stage, inputs)
        if stage.name != "ahead_flow":
            return outputs
        return [session.upload(np.float32(0.9) * session.download(output)) for output in outputs]

    build("fast", "--fp16", "--backend", "onnxruntime", "--device", "cpu")
    monkeypatch.setattr(OrtSession, "run", run)
    report = layers()
    assert report["first_departure"] == {"stage": "ahead_flow", "layer": None}
    ratios = {stage["name"]: stage["snr_db"] for stage in report["stages"]}
    assert ratios.pop("ahead_flow") == pytest.approx(20, abs=0.1)
    assert min(ratios.values()) > 50


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["fp16", "int8"])
@pytest.mark.parametrize(
    "folder", [each for scales in shipped().values() for each in scales.values()], ids=lambda each: each.name
)
def test_sound_engines_of_the_shipped_models_raise_no_false_alarm(folder, precision):
    build(folder, "--precision", precision, "--backend", "openvino")
    result = cli("verify", ENGINE, "--layers")
    print(result.stdout)
    if (folder.name, precision) == ("pgmh-x4", "int8"):  # its heads subtract features that are nearly equal
        assert "first diverges from FP32 in stage 'fuse'" in result.stdout
    else:
        assert "No stage or layer falls below" in result.stdout
