"""The adaptive filter written out tap by tap, against the operator's own body."""

import numpy as np
import onnx
import onnx.inliner
import onnx.parser
import pytest
from onnx import numpy_helper
from onnx.reference import ReferenceEvaluator

from vsr_deploy.graph.operator_bodies import attach_bodies
from vsr_deploy.graph.stage_graph import PORTABLE_TABLE, standard_graph, substitute
from vsr_deploy.weights import shipped_bundle


def two_rounds(size, activation="LeakyRelu <alpha = 0.3>", conv="Conv", side=1, bias=", bias"):
    model = onnx.parser.parse_model(f"""
        <ir_version: 10, opset_import: ["": 20, "vsr_deploy": 1]>
        rounds (float[2, 3, 5, 6] x, float[2, 3, 5, 6] y0) => (float[2, 3, 5, 6] y2) {{
            linear0 = {conv} (y0, kernel{bias})
            filters0 = {activation} (linear0)
            y1 = vsr_deploy.AdaptiveFilter <kernel_size = {size}> (x, filters0)
            linear1 = {conv} (y1, kernel{bias})
            filters1 = {activation} (linear1)
            y2 = vsr_deploy.AdaptiveFilter <kernel_size = {size}> (x, filters1)
        }}""")
    rng = np.random.default_rng(0)
    for name, shape in ("kernel", (3 * size**2, 3, side, side)), ("bias", (3 * size**2,)):
        model.graph.initializer.append(numpy_helper.from_array(rng.normal(0, 0.3, shape).astype(np.float32), name))
    attach_bodies(model)
    return model


def result(model):
    x, y0 = np.random.default_rng(1).normal(size=(2, 2, 3, 5, 6)).astype(np.float32)
    return ReferenceEvaluator(onnx.inliner.inline_local_functions(model)).run(None, {"x": x, "y0": y0})[0]


@pytest.mark.parametrize("size", [1, 3, 5])
def test_it_equals_the_body_and_shifts_its_input_once(size):
    model = two_rounds(size)
    expected = result(model)
    substitute(model, PORTABLE_TABLE)
    onnx.checker.check_model(model, full_check=True)
    kinds = [node.op_type for node in model.graph.node]
    assert ("AdaptiveFilter" in kinds, kinds.count("Conv")) == (False, 3 * size**2)
    np.testing.assert_allclose(result(model), expected, atol=1e-4)


@pytest.mark.parametrize(
    "change", [{"activation": "Relu"}, {"bias": ""}, {"conv": "Conv <pads = [1, 1, 1, 1]>", "side": 3}]
)
def test_filters_that_are_made_in_another_way_are_left_alone(change):
    model = two_rounds(3, **change)
    substitute(model, PORTABLE_TABLE)
    assert model.graph.node == two_rounds(3, **change).graph.node


def test_the_shipped_stan_runs_tap_by_tap():
    bundle = shipped_bundle("stan", 4)
    (align,) = (stage for stage in bundle.manifest.stages if stage.name == "align")
    assert "ReduceSum" not in {node.op_type for node in standard_graph(bundle.stage_file(align), align).graph.node}
