"""The two operators, in PyTorch and as ONNX bodies, against plain loops."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import onnx
import onnx.inliner
import onnxruntime as ort
import pytest
import torch
from onnx import helper

from vsr_deploy.backends import create_backend
from vsr_deploy.graph.operator_bodies import ADAPTIVE_FILTER, DEFORM_CONV, DOMAIN, OPSET, attach_bodies
from vsr_deploy.models.operators import adaptive_filter, deform_conv2d


class Deform(NamedTuple):
    batch: int
    channels: int
    outputs: int
    height: int
    width: int
    kernel: int
    groups: int
    offset_groups: int
    spread: float  # of the offsets


DEFORMS = [
    Deform(1, 2, 3, 5, 7, 3, 1, 1, 1),
    Deform(2, 6, 4, 3, 5, 3, 2, 3, 2),
    Deform(3, 4, 4, 4, 3, 1, 4, 2, 1),
    Deform(1, 2, 2, 1, 1, 5, 1, 2, 1),
    Deform(1, 2, 1, 7, 9, 3, 1, 1, 12),
]
FILTERS = [(1, 2, 5, 7, 3), (2, 3, 3, 4, 5), (1, 1, 1, 1, 3), (2, 2, 2, 3, 1)]  # batch, channels, height, width, kernel
each_deform = pytest.mark.parametrize(("case", "masked"), list(product(DEFORMS, (False, True))), ids=str)
each_filter = pytest.mark.parametrize("case", FILTERS, ids=str)


def deform_operands(case, masked):
    batch, channels, outputs, height, width, size, groups, offset_groups, spread = case
    rng = np.random.default_rng(0)
    taps = offset_groups * size**2
    offset = spread * rng.normal(size=(batch, 2 * taps, height, width))
    offset[0, :2, 0, 0] = -1e4 - 0.5, 3e5 + 0.5
    weight = rng.normal(size=(outputs, channels // groups, size, size))
    bias = rng.normal(size=outputs)
    mask = [rng.random((batch, taps, height, width))] if masked else []
    return [rng.normal(size=(batch, channels, height, width)), offset, weight, bias, *mask]


def filter_operands(case):
    batch, channels, height, width, size = case
    rng = np.random.default_rng(0)
    return [rng.normal(size=(batch, planes, height, width)) for planes in (channels, channels * size**2)]


def bilinear(plane, y, x):
    corners = product((math.floor(y), math.floor(y) + 1), (math.floor(x), math.floor(x) + 1))
    return sum(
        plane[row, column] * (1 - abs(y - row)) * (1 - abs(x - column))
        for row, column in corners
        if 0 <= row < plane.shape[0] and 0 <= column < plane.shape[1]
    )


def deform_loop(x, offset, weight, bias, mask=None):
    outputs, group_channels, size, _ = weight.shape
    groups = x.shape[1] // group_channels
    offset_groups = offset.shape[1] // (2 * size**2)
    result = np.zeros((len(x), outputs, *x.shape[2:])) + bias[:, None, None]
    for n, out, row, column in np.ndindex(result.shape):
        for within, ky, kx in np.ndindex(weight.shape[1:]):
            channel = out // (outputs // groups) * group_channels + within
            tap = (channel // (x.shape[1] // offset_groups) * size + ky) * size + kx
            dy, dx = offset[n, 2 * tap : 2 * tap + 2, row, column]
            value = bilinear(x[n, channel], row + ky - size // 2 + dy, column + kx - size // 2 + dx)
            gain = 1 if mask is None else mask[n, tap, row, column]
            result[n, out, row, column] += weight[out, within, ky, kx] * value * gain
    return result


def filter_loop(x, filters):
    size = math.isqrt(filters.shape[1] // x.shape[1])
    height, width = x.shape[2:]
    result = np.zeros_like(x)
    for n, channel, row, column, ky, kx in np.ndindex(*x.shape, size, size):
        source_row = min(max(row + ky - size // 2, 0), height - 1)
        source_column = min(max(column + kx - size // 2, 0), width - 1)
        weight = filters[n, (channel * size + ky) * size + kx, row, column]
        result[n, channel, row, column] += weight * x[n, channel, source_row, source_column]
    return result


def one_node(op_type, operands, domain=DOMAIN, **attributes):
    """A graph with open height and width, and its inputs."""
    feed = {f"input{index}": operand.astype(np.float32) for index, operand in enumerate(operands)}
    inputs = [
        helper.make_tensor_value_info(name, 1, array.shape if index in (2, 3) else [*array.shape[:2], "h", "w"])
        for index, (name, array) in enumerate(feed.items())
    ]
    node = helper.make_node(op_type, list(feed), ["y"], domain=domain, **attributes)
    graph = helper.make_graph([node], "one", inputs, [helper.make_tensor_value_info("y", 1, [None] * 4)])
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=9)
    attach_bodies(model)
    onnx.checker.check_model(model, full_check=True)
    return model, feed


def on_onnxruntime(model, feed):
    return ort.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"]).run(None, feed)[0]


def on_openvino(model, feed):
    core = create_backend("openvino").core
    graph = core.read_model(onnx.inliner.inline_local_functions(model).SerializeToString())
    return core.compile_model(graph, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})(feed)[0]


def in_torch(operator, operands):
    return operator(*map(torch.from_numpy, operands)).numpy()


@each_deform
def test_the_deformable_convolution_and_its_body_equal_a_loop(case, masked):
    operands = deform_operands(case, masked)
    expected = deform_loop(*operands)
    np.testing.assert_allclose(in_torch(deform_conv2d, operands), expected, atol=1e-9)
    graph = one_node(
        DEFORM_CONV, operands, kernel_size=case.kernel, groups=case.groups, offset_groups=case.offset_groups
    )
    for runtime in on_onnxruntime, on_openvino:
        np.testing.assert_allclose(runtime(*graph), expected, atol=1e-4)


@each_deform
def test_the_deformable_convolution_equals_onnx_runtimes_own(case, masked):
    operands = deform_operands(case, masked)
    attributes = {"pads": [case.kernel // 2] * 4, "group": case.groups, "offset_group": case.offset_groups}
    model, feed = one_node("DeformConv", operands, domain="", **attributes)
    model.graph.node[0].input[1:3] = "input2", "input1"  # it takes the weight before the offset
    np.testing.assert_allclose(in_torch(deform_conv2d, operands), on_onnxruntime(model, feed), atol=1e-4)


@each_filter
def test_the_adaptive_filter_and_its_body_equal_a_loop(case):
    operands = filter_operands(case)
    expected = filter_loop(*operands)
    np.testing.assert_allclose(in_torch(adaptive_filter, operands), expected, atol=1e-9)
    graph = one_node(ADAPTIVE_FILTER, operands, kernel_size=case[-1])
    for runtime in on_onnxruntime, on_openvino:
        np.testing.assert_allclose(runtime(*graph), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("operator", "operands"),
    [
        (deform_conv2d, deform_operands((1, 4, 2, 3, 2, 3, 2, 2, 1), masked=True)),
        (deform_conv2d, deform_operands((2, 2, 2, 2, 3, 1, 1, 1, 1), masked=False)),
        (adaptive_filter, filter_operands((2, 2, 2, 3, 3))),
    ],
)
def test_gradients(operator, operands):
    assert torch.autograd.gradcheck(operator, [torch.tensor(array, requires_grad=True) for array in operands])


def test_nodes_with_different_attributes_share_a_graph():
    x, filters = filter_operands((1, 1, 4, 5, 3))
    model, feed = one_node(ADAPTIVE_FILTER, [x, filters], kernel_size=3)
    del model.functions[:]
    model.graph.node.insert(0, helper.make_node(ADAPTIVE_FILTER, ["input0"] * 2, ["x2"], domain=DOMAIN, kernel_size=1))
    model.graph.node[1].input[0] = "x2"
    attach_bodies(model)
    np.testing.assert_allclose(on_openvino(model, feed), filter_loop(x * x, filters), atol=1e-4)


def test_mixed_precision_keeps_the_fraction_of_a_far_position():
    x = (torch.arange(2000.0) % 2).reshape(1, 1, 1, -1)
    offset = torch.zeros(1, 2, 1, 2000)
    offset[:, 1] = 0.25
    with torch.autocast("cpu", torch.bfloat16):
        result = deform_conv2d(x.bfloat16(), offset.bfloat16(), torch.ones(1, 1, 1, 1), torch.zeros(1))
    assert result[0, 0, 0, -4:-2].tolist() == [0.25, 0.75]


def test_shapes_that_do_not_fit_are_refused():
    x = torch.zeros(1, 4, 3, 3)
    with pytest.raises(ValueError, match="square and odd"):
        deform_conv2d(x, torch.zeros(1, 8, 3, 3), torch.zeros(1, 4, 2, 2), torch.zeros(1))
    with pytest.raises(ValueError, match="54 offsets"):
        deform_conv2d(x, torch.zeros(1, 54, 3, 3), torch.zeros(1, 4, 3, 3), torch.zeros(1))
    with pytest.raises(ValueError, match="odd square"):
        adaptive_filter(x, torch.zeros(1, 16, 3, 3))
