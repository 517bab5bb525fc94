"""The logic of `benchmarks/gpu.py`, with no GPU. No time that it gives here means anything."""

import re
import subprocess
import sys
from importlib import import_module

import pytest

from tests.backends.software_gpu import use_software_gpu
from tests.plugins.tools import need_rtx
from tests.support import ROOT
from vsr_deploy.backends import create_backend

SIZE = 32, 24
# The job crashes, one peer hangs and another is missing, and one model is refused.
UNRELIABLE_STEP = """
import json, os, sys, time
name, request = sys.argv[1], json.loads(sys.argv[2])
if name == "job":
    os._exit(9)
if request["backend"] == "tensorrt":
    time.sleep(600)
if request["backend"] == "torch" or request.get("model") == "fast-x2":
    sys.exit("noise\\nit is not there")
print("noise")
print(json.dumps([{"network": 600, "eager": 300, "peer": 100, "agreement": 50}.get(name), name]))
"""


@pytest.fixture
def benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return import_module


def test_it_goes_on_after_a_crash_a_hang_and_an_error(benchmarks, monkeypatch, capsys):
    gpu = benchmarks("gpu")
    monkeypatch.setattr(gpu, "STEP_COMMAND", (sys.executable, "-S", "-c", UNRELIABLE_STEP))
    monkeypatch.setattr(gpu, "MOST_SHARE_OF_A_STEP", 0.01)
    monkeypatch.setattr(sys, "argv", ["gpu.py", "--models", "fast-x4", "fast-x2", "--seconds", "300"])
    gpu.main()
    text = capsys.readouterr().out
    assert "| 50.0 dB at worst, in 1 of 2 | 45 dB | NO |" in text
    assert "| 6.00 times | 5 times | yes |" in text
    assert "| 2.00 times | 3 times | NO |" in text
    assert "| none | 0.7 times | NO |" in text
    assert "- job: failed: status 9" in text
    assert "on tensorrt: unfinished: stopped after 3 s" in text
    assert "- fast-x2: failed: it is not there" in text


def test_nothing_is_started_once_the_time_is_up(benchmarks, monkeypatch, capsys):
    gpu = benchmarks("gpu")
    monkeypatch.setattr(gpu, "STEP_COMMAND", ("no-such-program",))
    monkeypatch.setattr(sys, "argv", ["gpu.py", "--seconds", "0"])
    gpu.main()
    assert capsys.readouterr().out.count("| none |") == 4


@pytest.mark.slow
def test_the_steps_on_the_double_of_tensorrt(benchmarks, driver, monkeypatch):
    steps = benchmarks("gpu_steps")
    monkeypatch.setattr(steps, "ROUND_SECONDS", 0.01)
    monkeypatch.setattr(steps, "WARM_UP_FRAMES", 2)
    backend = create_backend("tensorrt")
    steps.network(backend, SIZE)
    steps.peer(backend, SIZE)
    assert driver.calls("cuGraphLaunch")
    assert not driver.calls("cuMemcpyDtoHAsync")  # a network alone pays for no download
    assert "over 24 frames" in steps.job(backend, SIZE, frames=24)[1]
    assert steps.agreement(backend, SIZE, "fast-x4")[0] > 45


@pytest.mark.slow
def test_tensorrt_builds_the_peer(benchmarks):
    need_rtx()
    steps = benchmarks("gpu_steps")
    model = steps.wholly_in_fp16(steps.PEERS[steps.PEER]().onnx_model(), (720, 480))
    (engine,) = create_backend("tensorrt", compute_capability="8.9").compile_own_graphs([model])
    assert 2e6 < len(engine) < 4e6  # its 1.2 million weights have two bytes each


@pytest.mark.slow
@pytest.mark.parametrize("device", ["cpu", "webgpu"])
def test_a_whole_run(device, monkeypatch):
    options = ["--device", device, "--size", "32x24", "--frames", "12", "--models", "restore-x2", "--seconds", "3000"]
    if device == "cpu":
        options += "--backend", "onnxruntime"
    else:
        use_software_gpu(monkeypatch)
    done = subprocess.run([sys.executable, ROOT / "benchmarks" / "gpu.py", *options], capture_output=True, text=True)
    print(done.stdout)
    assert "in 1 of 1 | 45 dB | yes |" in done.stdout
    ratios = re.findall(r"\d+\.\d\d times", done.stdout)
    assert len(ratios) == {"cpu": 3, "webgpu": 2}[device]  # PyTorch has no WebGPU
