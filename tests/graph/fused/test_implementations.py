"""Every fused operator, on every backend that implements it, against its PyTorch form."""

from functools import partial

import numpy as np
import onnxruntime
import pytest
import torch

from tests.backends.real_gpus import need_gpu_backend, need_nvidia_gpu
from tests.backends.software_gpu import use_software_gpu
from tests.graph.fused.cases import CASES
from tests.graph.fused.graphs import graph_of
from tests.plugins import programs
from vsr_deploy.backends import create_backend
from vsr_deploy.cpu import partition
from vsr_deploy.cpu.kernels.calls import FUSED_KERNELS, plan
from vsr_deploy.cpu.kernels.program import run_call
from vsr_deploy.graph.device_operators import GPU_TABLE, prepare_for_gpu
from vsr_deploy.graph.fused.description import Grid
from vsr_deploy.graph.fused.operators import OPERATORS
from vsr_deploy.graph.lowering import PLUGIN_TABLE, TABLE_WITHOUT_PLUGINS
from vsr_deploy.graph.stage_graph import PORTABLE_TABLE, standard_graph, substitute
from vsr_deploy.models.base import run_stage
from vsr_deploy.weights import shipped_bundle

GRID = Grid(1, 21, 38)  # halving it gives odd and even sides


def feed(model, arrays):
    return {value.name: array for value, array in zip(model.graph.input, arrays, strict=True)}


def kernel_weights(operator):
    if operator != "guided_heads":
        return ()
    bundle = shipped_bundle("pgmh", 4)
    stage = bundle.manifest.stages[-1]
    parts = next(partition.cuts(standard_graph(bundle.stage_file(stage), stage))).parts
    return next(part.work.constants for part in parts if getattr(part.work, "name", None) == operator)


def in_c(operator, use, arrays, request):
    arrays = [*arrays, *kernel_weights(operator)]
    outputs = [np.full(shape, np.nan, np.float32) for shape in use.output_shapes]
    run_call(plan(operator, [array.shape for array in arrays], use.output_shapes), arrays, outputs)
    return outputs


def of_any_size(table, operator, use, arrays, request):
    model = graph_of(operator, use)
    substitute(model, table)
    return onnxruntime.InferenceSession(model.SerializeToString()).run(None, feed(model, arrays))


def on_onnx_runtime(open_backend, operator, use, arrays, request):
    backend = open_backend(request.getfixturevalue("monkeypatch"))
    model = graph_of(operator, use)
    prepare_for_gpu(model, use.input_shapes, webgpu=backend.name == "webgpu")
    return backend.load(model).run(None, feed(model, arrays))


def the_cpu(monkeypatch):
    return create_backend("onnxruntime", "cpu")


def software_gpu(monkeypatch):
    use_software_gpu(monkeypatch)
    return create_backend("webgpu")


def as_a_plugin(make_program, operator, use, arrays, request):
    model = graph_of(operator, use)
    substitute(model, PLUGIN_TABLE)
    program = make_program(request.getfixturevalue("tmp_path_factory").getbasetemp())
    return programs.run_graph(program, model, feed(model, arrays))


def for_this_gpu(scratch):
    return programs.for_a_gpu(scratch, need_nvidia_gpu().architecture)


ANYWHERE = {
    "c": (FUSED_KERNELS, in_c),
    "portable": (PORTABLE_TABLE, partial(of_any_size, PORTABLE_TABLE)),
    "tensorrt-graph": (TABLE_WITHOUT_PLUGINS, partial(of_any_size, TABLE_WITHOUT_PLUGINS)),
    "plugin-on-cpu": (PLUGIN_TABLE, partial(as_a_plugin, programs.for_the_cpu)),
    "cuda-graph": (GPU_TABLE, partial(on_onnx_runtime, the_cpu)),
    "webgpu-software": (GPU_TABLE, partial(on_onnx_runtime, software_gpu)),
}
ON_A_GPU = {
    "plugin": (PLUGIN_TABLE, partial(as_a_plugin, for_this_gpu)),
    "cuda": (GPU_TABLE, partial(on_onnx_runtime, partial(need_gpu_backend, "onnxruntime"))),
    "webgpu": (GPU_TABLE, partial(on_onnx_runtime, partial(need_gpu_backend, "webgpu"))),
}
IMPLEMENTATIONS = [
    pytest.param(case, run, id=f"{case}-{name}", marks=pytest.mark.gpu if name in ON_A_GPU else ())
    for name, (table, run) in (ANYWHERE | ON_A_GPU).items()
    for case in CASES
    if case.operator in table
]


def test_each_operator_has_a_case_and_each_table_holds_only_operators():
    assert {case.operator for case in CASES} == OPERATORS.keys()
    assert {name for table, _ in ANYWHERE.values() for name in table} <= OPERATORS.keys()


@pytest.mark.parametrize(("case", "run"), IMPLEMENTATIONS)
def test_an_implementation_equals_the_pytorch_form(case, run, request):
    use = case.use(GRID)
    inputs = case.inputs(GRID)
    with torch.no_grad():
        expected = run_stage(case.form, *inputs)
    assert tuple(tensor.shape for tensor in expected) == use.output_shapes
    actual = run(case.operator, use, [tensor.contiguous().numpy() for tensor in inputs], request)
    for result, truth in zip(actual, expected, strict=True):
        assert truth.abs().max() > 20 * case.tolerance
        np.testing.assert_allclose(result, truth, atol=case.tolerance, rtol=1e-3)
