"""`benchmark` from end to end. Its times depend on the machine, so only what must hold between them is checked."""

import json
import os

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from tests.backends import doubles, toys
from tests.support import cli, ffmpeg, refusal
from vsr_deploy.benchmarking import arithmetic, runner
from vsr_deploy.benchmarking.arithmetic import convolution_operations
from vsr_deploy.benchmarking.footage import CLIP_FRAMES, write_clip
from vsr_deploy.benchmarking.measurement import measure
from vsr_deploy.benchmarking.stream_timer import Effort
from vsr_deploy.bundle import WEIGHTS_FILE
from vsr_deploy.models.checkpoint import load_weights
from vsr_deploy.weights import shipped_bundle

QUICK = "benchmark", "--model", "toy", "--frames", 2, "--rounds", 2


@pytest.fixture(autouse=True)
def toy(empty_current_folder, monkeypatch):
    for name in "_ON_CPU", "_ON_GPU":
        monkeypatch.setattr(arithmetic, name, ((8, 8), Effort(1, 2, 1)))
    return toys.bundle(toys.plain())


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr(runner, "measure_apart", measure)


def test_the_json():
    done = cli(*QUICK, "--size", "33x17", "--encoder-preset", "ultrafast", "--json")
    report = json.loads(done.stdout)
    (result,) = report["results"]
    assert report["machine"]["cpu"] and {"vsr-deploy", "PyAV"} <= report["machine"]["versions"].keys()
    facts = "model", "backend", "width", "height", "frames", "rounds", "encoder_preset", "gpu"
    assert [result[fact] for fact in facts] == ["toy", "openvino", 33, 17, 2, 2, "ultrafast", None]
    for spread in result["fps"], result["latency_ms"]:
        assert 0 < spread["lowest"] <= spread["median"] <= spread["highest"]
    (stage,) = result["stages"]
    assert result["fps"]["lowest"] <= 1000 / (stage["ms"] + result["between_stages_ms"]) <= result["fps"]["highest"]
    assert result["gflops"] == pytest.approx(1000 * stage["gflop"] / stage["ms"])
    assert all(result[name] > 0 for name in ("decode_ms", "convert_ms", "encode_ms", "python_share", "peak_gflops"))
    assert os.name == "nt" or 50e6 < result["peak_memory_bytes"] < 400e6  # this process, with torch, holds more


def test_every_combination_is_a_row_and_one_that_cannot_run_is_a_warning(in_this_process):
    sizes = "--size", "16x16", "--size", "32x16", "--size", "16x16"
    done = cli(*QUICK, *sizes, "--backend", "openvino", "--backend", "torch", "--precision", "fp16")
    assert done.exit_code == 0
    rows = [line.split()[:5] for line in done.stdout.splitlines()[-2:]]
    assert rows == [["toy", "×2", size, "openvino", "fp16"] for size in ("16x16", "32x16")]
    assert done.stdout.count("stage net") == done.stdout.count("that a plain stack of convolutions reaches") == 2
    assert done.stderr.count("Warning: left out toy torch fp16") == 2


def test_on_a_gpu_it_waits_for_the_stages_and_reads_the_devices_memory(in_this_process, monkeypatch, tmp_path):
    monkeypatch.setenv("VSR_DEPLOY_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(doubles.Driver, "_cuMemGetInfo", lambda driver: driver.free_memory, raising=False)
    with doubles.installed(monkeypatch) as driver:
        done = cli(*QUICK, "--size", "16x16", "--backend", "tensorrt", "--json")
        letters = {"execute": "e", "cuGraphLaunch": "e", "cuStreamSynchronize": "c"}
        order = "".join(letters.get(name, "") for name, _ in driver.log)
    (result,) = json.loads(done.stdout)["results"]
    assert (result["device"], result["gpu"], result["precision"]) == ("cuda:0", "Test GPU", "fp16")
    assert result["peak_gpu_memory_bytes"] >= 4 * (16 * 16 + 32 * 32)
    assert result["peak_gflops"] > 0
    assert "e" * (CLIP_FRAMES + 4) in order  # the frame rate is measured with no waiting
    assert ("e" + "c" * 6) * (CLIP_FRAMES + 3) in order  # and the stages with three streams drained on either side


@pytest.mark.parametrize(
    ("options", "exit_code", "words"),
    [
        *((("--size", size), 2, "--size") for size in ("320", "8x8", "axb", "99999x16", "1x2x3", "")),
        (("--model", "fsat"), 2, "Did you mean 'fast'"),
        (("--backend", "openvino", "--backend", "opnvino"), 2, "unknown backend"),
        (("--precision", "fp8"), 2, "unknown precision"),
        (("--size", "16x16", "--codec", "mp3"), 2, "codec"),
        (("--size", "16x16", "--encoder-preset", "hasty"), 2, "hasty"),
        (("--size", "16x16", "--backend", "openvino", "--device", "cuda"), 1, "--device cpu"),
    ],
)
def test_refusals(in_this_process, options, exit_code, words):
    assert words in refusal(*QUICK, *options, exit_code=exit_code)


def test_the_clip_is_h264_that_ffmpeg_reads(tmp_path):
    write_clip(tmp_path / "clip.h264", 48, 20)
    assert len(ffmpeg("-i", "clip.h264", "-pix_fmt", "gray", "-f", "rawvideo", "-")) == CLIP_FRAMES * 48 * 20


@pytest.mark.parametrize(("name", "stage_name"), [("multiboot", "second"), ("stan", "align"), ("ervsnet", "back")])
@torch.no_grad()
def test_the_operations_are_those_that_pytorch_counts(name, stage_name):
    bundle = shipped_bundle(name, 4)
    functions = load_weights(bundle.file(WEIGHTS_FILE)).model.stages()
    (stage,) = (stage for stage in functions if stage.name == stage_name)
    with FlopCounterMode(display=False) as counter:
        functions[stage](*(torch.zeros(bundle.manifest.tensors[read.tensor].shape(6, 10)) for read in stage.inputs))
    assert convolution_operations(bundle, stage, 6, 10) == counter.get_total_flops()
