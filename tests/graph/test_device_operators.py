"""The rewrites for ONNX Runtime on a GPU. The oracle is the graph as it was, on the CPU."""

import numpy as np
import onnx
import onnx.parser
import onnxruntime
import pytest

from vsr_deploy.engines.verification import mirrored_to, sample_frames
from vsr_deploy.graph.device_operators import prepare_for_gpu
from vsr_deploy.graph.stage_graph import opset, standard_graph
from vsr_deploy.weights import shipped_bundle

HALVES = np.arange(-96, 96, dtype=np.float32).reshape(1, 2, 8, 12) / 8  # with every kind of tie


def run(model, arrays):
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return session.run(None, {value.name: array for value, array in zip(model.graph.input, arrays, strict=True)})


def before_and_after(model, arrays):
    """It rewrites the model."""
    before = run(model, arrays)
    prepare_for_gpu(model, [array.shape for array in arrays], webgpu=True)
    onnx.checker.check_model(model)
    return before, run(model, arrays)


def graph_of(body):
    header = '<ir_version: 9, opset_import: ["": 20]> g (float[1, 2, h, w] x) => (float[n, c, rows, columns] y)'
    return onnx.parser.parse_model(f"{header} {{ {body} }}")


@pytest.mark.parametrize(
    "operator", ["Round (x)", "SpaceToDepth <blocksize = 4> (x)", "Gelu (x)", 'Gelu <approximate = "tanh"> (x)']
)
def test_an_operator_that_a_gpu_lacks_is_written_out(operator):
    model = graph_of(f"y = {operator}")
    before, after = before_and_after(model, [HALVES])
    np.testing.assert_allclose(after, before, atol=1e-6)
    assert operator.split()[0] not in {node.op_type for node in model.graph.node}
    assert opset(model) == 18


@pytest.mark.parametrize("mode", ["linear", "cubic", "nearest"])
def test_sampling_keeps_its_mode_at_the_old_opset(mode):
    model = graph_of(f"""
        turned = Transpose <perm = [0, 2, 3, 1]> (x)
        grid = Sin (turned)
        y = GridSample <mode = "{mode}"> (x, grid)
    """)
    before, after = before_and_after(model, [HALVES])
    np.testing.assert_allclose(after, before, atol=1e-5)
    assert opset(model) == 18


def test_a_graph_that_needs_the_newer_opset_keeps_it():
    model = graph_of('pads = Constant <value_ints = [0, 0, 1, 1, 0, 0, 1, 1]> ()\n y = Pad <mode = "wrap"> (x, pads)')
    before, after = before_and_after(model, [HALVES])
    np.testing.assert_array_equal(after, before)
    assert opset(model) == 20


@pytest.mark.parametrize("scale", [2, 4])
@pytest.mark.parametrize("size", [(62, 34), (2, 2)])
def test_the_compact_flow_is_the_exported_one_in_fewer_nodes(scale, size):
    bundle = shipped_bundle("fast", scale)
    stage = next(stage for stage in bundle.manifest.stages if "flow" in stage.name)
    model = standard_graph(bundle.stage_file(stage), stage)
    exported_nodes = len(model.graph.node)
    frames = [mirrored_to(frame, size)[None] for frame in sample_frames(bundle.manifest)[::5]]
    before, after = before_and_after(model, frames)
    np.testing.assert_allclose(after[0], before[0], atol=1e-3)
    assert len(model.graph.node) < exported_nodes / 2
    assert size == (2, 2) or np.abs(before[0]).max() > 0.5


@pytest.mark.slow
def test_the_compact_flow_holds_at_the_size_of_a_dvd():
    bundle = shipped_bundle("fast", 2)
    stage = next(stage for stage in bundle.manifest.stages if "flow" in stage.name)
    frames = [mirrored_to(frame, (720, 480))[None] for frame in sample_frames(bundle.manifest)[::5]]
    (before,), (after,) = before_and_after(standard_graph(bundle.stage_file(stage), stage), frames)
    print(f"The flows differ by at most {np.abs(after - before).max():.2g} pixels")
    assert np.quantile(np.abs(after - before), 0.999) < 0.01
