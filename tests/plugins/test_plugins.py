"""The plugins' own source against the PyTorch operators: on the CPU under sanitisers, and on a GPU with `-m gpu`."""

import os
from functools import partial

import numpy as np
import onnxruntime
import pytest
import torch

from tests.backends.toys import custom_operators
from tests.plugins import programs
from tests.plugins.programs import run
from tests.plugins.tools import need_headers, need_nvcc
from tests.support import ROOT, need_tool
from vsr_deploy.graph.half_precision import to_half
from vsr_deploy.graph.lowering import TABLE_WITH_PLUGINS
from vsr_deploy.graph.stage_graph import lowered
from vsr_deploy.models.operators import adaptive_filter, deform_conv2d

TYPES = [np.float32, np.float16]


@pytest.fixture
def plugin(program):
    return partial(programs.run_plugin, program)


def exact(*arrays):
    return [torch.from_numpy(array.astype(np.float64)) for array in arrays]


def assert_rounded_once(actual, truth):
    """In FP16, half a step from the exact result. Positions or sums in FP16 would be several."""
    np.testing.assert_allclose(actual, truth, rtol=2**-11 if actual.dtype == np.float16 else 0, atol=1e-5)


def test_nvcc_compiles_for_every_architecture_with_no_warning():
    cmake = need_tool("cmake")
    settings = f"-DTENSORRT_INCLUDE_DIR={need_headers()}", f"-DCMAKE_CUDA_COMPILER={need_nvcc()}"
    run(cmake, "-S", ROOT / "plugins", "-B", "build", "-DVSR_WARNINGS_AS_ERRORS=ON", *settings)
    done = run(cmake, "--build", "build", "--verbose")
    assert not done.stderr
    assert all(f"sm_{number}".encode() in done.stdout for number in (75, 80, 86, 89, 90, 100, 120))
    assert any(name.startswith("libvsr_deploy_plugins") for name in os.listdir("build"))  # noqa: PTH208


@pytest.mark.slow
def test_the_program_for_a_gpu_builds_and_passes_on_what_cuda_says(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    x = np.ones((1, 1, 1, 1), np.float32)
    with pytest.raises(AssertionError, match="CUDA: "):
        programs.run_plugin(
            programs.for_a_gpu(tmp_path_factory.getbasetemp(), 89), "VsrAdaptiveFilter", [x, x], 1, kernel_size=1
        )


def test_the_plugin_interface(tmp_path_factory):
    assert run(programs.for_the_cpu(tmp_path_factory.getbasetemp(), "interface_test")).stdout == b"passed\n"


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize(
    ("shape", "size", "groups", "masked"),
    [
        ((1, 1, 1, 1), 3, 1, False),
        ((2, 6, 7, 5), 3, 2, True),
        ((3, 3, 2, 9), 5, 3, False),
        ((1, 4, 17, 19), 1, 4, True),
        ((1, 2, 3, 1920), 3, 1, True),
    ],
)
def test_deformable_sampling_equals_pytorch(plugin, kind, shape, size, groups, masked):
    rng = np.random.default_rng(0)
    batch, channels, *sides = shape
    x = rng.normal(size=shape).astype(kind)
    offset = rng.normal(0, 2, (batch, groups * size**2 * 2, *sides)).astype(np.float32)
    offset = np.where(rng.random(offset.shape) < 0.3, offset.round(), offset)  # right on pixels, and so on the borders
    mask = [rng.random((batch, groups * size**2, *sides)).astype(kind)] if masked else []
    count = channels * size**2
    each_tap = np.eye(count).reshape(count, channels, size, size)
    truth = deform_conv2d(*exact(x, offset, each_tap, np.zeros(count), *mask))
    assert_rounded_once(
        plugin("VsrDeformSample", [x, offset, *mask], count, kernel_size=size, offset_groups=groups), truth
    )


@pytest.mark.parametrize("wild", [np.nan, np.inf, -np.inf, 3e9, -3e9, 65535, -65535])
def test_a_wild_offset_reads_zero_and_stays_inside_the_tensor(plugin, wild):
    x = np.ones((1, 1, 2, 32768), np.float32)
    offset = np.zeros((1, 2, 2, 32768), np.float32)
    offset[0, 0, 0] = offset[0, 1, 1] = wild
    assert not plugin("VsrDeformSample", [x, offset], 1, kernel_size=1, offset_groups=1).any()


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize(
    ("shape", "size"), [((1, 1, 1, 1), 3), ((2, 3, 17, 19), 3), ((1, 2, 2, 7), 5), ((1, 5, 9, 1), 1)]
)
def test_the_adaptive_filter_equals_pytorch(plugin, kind, shape, size):
    rng = np.random.default_rng(0)
    x = rng.normal(size=shape).astype(kind)
    filters = rng.normal(size=(shape[0], shape[1] * size**2, *shape[2:])).astype(kind)
    actual = plugin("VsrAdaptiveFilter", [x, filters], shape[1], kernel_size=size)
    assert_rounded_once(actual, adaptive_filter(*exact(x, filters)))


def test_more_planes_than_a_grid_has_rows(plugin):
    x = np.random.default_rng(0).random((65540, 1, 1, 1), np.float32)
    np.testing.assert_array_equal(plugin("VsrAdaptiveFilter", [x, x], 1, kernel_size=1), x * x)
    still = np.zeros((len(x), 2, 1, 1), np.float32)
    np.testing.assert_array_equal(plugin("VsrDeformSample", [x, still], 1, kernel_size=1, offset_groups=1), x)


@pytest.mark.parametrize("kind", TYPES)
def test_the_graph_that_tensorrt_gets_equals_the_operators_bodies(program, kind):
    seen = []
    feed = {"frame": np.random.default_rng(0).random((1, 1, 5, 7), np.float32)}
    (truth,) = onnxruntime.InferenceSession(custom_operators().SerializeToString()).run(None, feed)
    model = lowered(custom_operators(), TABLE_WITH_PLUGINS)
    if kind == np.float16:
        to_half(model)
    (actual,) = programs.run_graph(program, model, feed, seen)
    np.testing.assert_allclose(actual, truth, atol=1e-5 if kind == np.float32 else 3e-3)
    assert seen == [[kind, np.float32, kind], [kind, kind]]
