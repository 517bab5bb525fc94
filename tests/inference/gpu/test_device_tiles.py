"""Tiles on a device. The oracle is the host's tiling."""

import numpy as np
import pytest
from msgspec.structs import replace

from tests.backends import toys
from tests.backends.software_gpu import use_software_gpu
from tests.plugins.tools import need_rtx
from vsr_deploy.backends import create_backend
from vsr_deploy.bundle import Bundle
from vsr_deploy.engine_record import Program
from vsr_deploy.inference.gpu import device_tiles
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.weights import shipped_bundle

POOLING = "mean = GlobalAveragePool (first)\n last = Mul (first, mean)"


def toy(pools):
    bundle = toys.bundle(toys.toy(POOLING) if pools else toys.plain())
    (stage,) = bundle.manifest.stages
    return Bundle(bundle.folder, replace(bundle.manifest, stages=(replace(stage, pools_whole_frame=pools),)))


def tiled(bundle, backend, size, on_device):
    backend.runs_own_graphs = on_device
    frames = np.random.default_rng(0).random((3, 1, *size), np.float32) * np.linspace(0, 1, size[1], dtype=np.float32)
    with Upscaler(Program(bundle, "fp32"), backend, tile=32) as upscaler:
        down, across = upscaler.cuts(*size, upscaler.settings.tile)
        assert len(down.spans) * len(across.spans) > 1
        return np.stack(list(upscaler.upscale_shot(frames)))


@pytest.mark.parametrize("size", [(70, 90), (20, 90), (70, 20)])
@pytest.mark.parametrize("pools", [False, True])
def test_pasted_and_blended_tiles_equal_the_hosts(pools, size):
    bundle = toy(pools)
    backend = create_backend("onnxruntime", "cpu")
    np.testing.assert_allclose(tiled(bundle, backend, size, True), tiled(bundle, backend, size, False), atol=1e-6)


def test_state_and_flow_cross_the_tiles_borders_as_on_the_host():
    bundle = shipped_bundle("fast", 4)
    backend = create_backend("onnxruntime", "cpu")
    np.testing.assert_array_equal(tiled(bundle, backend, (12, 200), True), tiled(bundle, backend, (12, 200), False))


@pytest.mark.slow
@pytest.mark.parametrize("pools", [False, True])
def test_on_webgpu(monkeypatch, pools):
    use_software_gpu(monkeypatch)
    bundle = toy(pools)
    backend = create_backend("webgpu")
    np.testing.assert_allclose(
        tiled(bundle, backend, (70, 90), True), tiled(bundle, backend, (70, 90), False), atol=1e-6
    )


@pytest.mark.slow
def test_tensorrt_builds_the_graphs():
    need_rtx()
    backend = create_backend("tensorrt", compute_capability="8.9")
    upscaler = Upscaler(Program(toy(False), "fp32"), backend)
    cuts = upscaler.cuts(70, 90, 32)
    spec = upscaler.manifest.tensors["out"]
    graphs = [device_tiles._joining_graph(device_tiles._Joining(spec, blends), *cuts) for blends in (False, True)]
    assert min(map(len, backend.compile_own_graphs([device_tiles._cutting_graph(spec, *cuts), *graphs]))) > 500
