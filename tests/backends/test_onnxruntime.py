"""ONNX Runtime's CUDA path on a machine that has no GPU."""

import json
import os
import subprocess
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest

from tests.backends import toys
from tests.support import ROOT, cli, cli_json, refusal
from vsr_deploy.backends import create_backend, onnxruntime_backend
from vsr_deploy.engine_record import Program
from vsr_deploy.engines.builder import cached_engine
from vsr_deploy.graph.stage_graph import opset
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.weights import shipped_bundle


@pytest.fixture
def lists_cuda(monkeypatch):
    """As onnxruntime-gpu does, whether or not CUDA works."""
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    providers = [onnxruntime_backend.CUDA, onnxruntime_backend.CPU]
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: providers)
    with warnings.catch_warnings(action="ignore"):
        yield


def test_a_fall_back_to_the_cpu_is_announced_and_refused_if_cuda_was_asked_for(lists_cuda):
    toys.bundle(toys.plain())
    assert "falls back to the CPU" in cli("build-engine", "toy", "--backend", "onnxruntime").stderr
    assert "falls back to the CPU" in cli("doctor").stdout
    assert "--device cpu" in refusal("build-engine", "toy", "--backend", "onnxruntime", "--device", "cuda")
    assert not create_backend("onnxruntime", "cpu").notes


@pytest.fixture
def pretend_cuda(monkeypatch):
    """The CPU stands in for the device. The graphs that are loaded, and each request for a place, are recorded."""
    seen = SimpleNamespace(graphs=[], uploads=[], outputs=[], downloads=[])
    real_load = onnxruntime_backend._inference_session
    real_upload = onnxruntime.OrtValue.ortvalue_from_numpy
    real_bind = onnxruntime.IOBinding.bind_output
    real_download = onnxruntime.OrtValue.numpy

    def load(model, gpu):
        seen.graphs.append(model)
        return real_load(model, None)

    def upload(array, *place):
        seen.uploads.append(place)
        return real_upload(array)

    def bind(binding, name, *place):
        seen.outputs.append(place)
        real_bind(binding, name)

    def download(value):
        seen.downloads.append(value.shape())
        return real_download(value).copy()

    monkeypatch.setattr(onnxruntime_backend, "_cuda_problem", lambda gpu: None)
    monkeypatch.setattr(onnxruntime_backend, "_inference_session", load)
    monkeypatch.setattr(onnxruntime.OrtValue, "ortvalue_from_numpy", upload)
    monkeypatch.setattr(onnxruntime.IOBinding, "bind_output", bind)
    monkeypatch.setattr(onnxruntime.OrtValue, "numpy", download)
    return seen


def run_fast_on_cuda():
    backend = create_backend("onnxruntime", "cuda:1")
    with Upscaler(Program(shipped_bundle("fast", 4), "fp16"), backend) as upscaler:
        list(upscaler.upscale_shot(np.full((9, 1, 4, 6), 0.5, np.float32)))
    return backend


def test_on_cuda_only_frames_and_pixels_cross_the_bus(pretend_cuda):
    run_fast_on_cuda()
    assert pretend_cuda.uploads == [("cuda", 1)] * (9 + 1)  # and the zeros of the first hidden state
    assert set(pretend_cuda.outputs) == {("cuda", 1)}
    assert pretend_cuda.downloads == [[1, 1, 16, 24]] * 9


def test_cuda_gets_the_opset_that_it_has_kernels_for_and_nodes_left_on_the_cpu_are_announced(pretend_cuda):
    backend = run_fast_on_cuda()
    assert {opset(model) for model in pretend_cuda.graphs} == {18}
    assert "CUDA has no kernel for" in backend.notes[0]
    assert "GridSample" in backend.notes[0]


def test_int8_on_cuda_says_that_it_is_slower(pretend_cuda):
    backend = create_backend("onnxruntime", "cuda")
    program = cached_engine(toys.bundle(toys.plain()), backend, "int8", None, lambda: None)
    backend.open(program, 8, 8).close()
    assert "INT8 is slower there" in backend.notes[0]


def test_doctor_notices_both_packages(monkeypatch, tmp_path):
    def notes():
        return " ".join(note for backend in cli_json("doctor")["backends"] for note in backend["notes"])

    assert "overwrite each other" not in notes()
    for name in "onnxruntime", "onnxruntime_gpu":
        (tmp_path / f"site/{name}-1.0.dist-info").mkdir(parents=True)
    monkeypatch.syspath_prepend(tmp_path / "site")
    assert "pip uninstall onnxruntime onnxruntime-gpu" in notes()


@pytest.mark.slow
def test_the_cuda_extra_installs_from_the_wheel_and_says_when_it_falls_back(tmp_path):
    def python(*arguments):
        command = tmp_path / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python", *arguments
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""})
        assert done.returncode == 0, done.stderr
        return done.stdout

    subprocess.run([sys.executable, "-m", "venv", "venv"], check=True)
    python("-m", "pip", "install", "--quiet", "--no-compile", f"{ROOT}[cuda]")
    toys.bundle(toys.plain())
    built = json.loads(python("-m", "vsr_deploy", "build-engine", "toy", "--backend", "onnxruntime", "--json"))
    assert "falls back to the CPU" in built["notes"][0]
    sources = "from vsr_deploy.backends.nvidia.plugins import SOURCES; print(*SOURCES.glob('*.cu'))"
    assert python("-c", sources).startswith(str(tmp_path / "venv"))
