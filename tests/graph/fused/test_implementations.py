"""Every fused operator, on every backend that implements it, against its PyTorch form."""

import numpy as np
import onnxruntime
import pytest
import torch

from tests.backends.software_gpu import use_software_gpu
from tests.graph.fused.cases import CASES
from tests.graph.fused.graphs import graph_of
from vsr_deploy.backends import create_backend
from vsr_deploy.cpu import partition
from vsr_deploy.cpu.kernels.calls import FUSED_KERNELS, plan
from vsr_deploy.cpu.kernels.program import run_call
from vsr_deploy.graph.device_operators import GPU_TABLE, prepare_for_gpu
from vsr_deploy.graph.fused.description import Grid
from vsr_deploy.graph.fused.operators import OPERATORS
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


def as_a_portable_graph(operator, use, arrays, request):
    model = graph_of(operator, use)
    substitute(model, PORTABLE_TABLE)
    return onnxruntime.InferenceSession(model.SerializeToString()).run(None, feed(model, arrays))


def as_cuda_gets_it(operator, use, arrays, request):
    model = graph_of(operator, use)
    prepare_for_gpu(model, use.input_shapes, webgpu=False)
    return onnxruntime.InferenceSession(model.SerializeToString()).run(None, feed(model, arrays))


def on_webgpu(operator, use, arrays, request):
    use_software_gpu(request.getfixturevalue("monkeypatch"))
    model = graph_of(operator, use)
    prepare_for_gpu(model, use.input_shapes, webgpu=True)
    return create_backend("webgpu").load(model).run(None, feed(model, arrays))


TABLES = {
    in_c: FUSED_KERNELS,
    as_a_portable_graph: PORTABLE_TABLE,
    as_cuda_gets_it: GPU_TABLE,
    on_webgpu: GPU_TABLE,
}
IMPLEMENTATIONS = [
    pytest.param(case, run, id=f"{case}-{run.__name__}")
    for run, table in TABLES.items()
    for case in CASES
    if case.operator in table
]


def test_each_operator_has_a_case_and_each_table_holds_only_operators():
    assert {case.operator for case in CASES} == OPERATORS.keys()
    assert {name for table in TABLES.values() for name in table} <= OPERATORS.keys()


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
