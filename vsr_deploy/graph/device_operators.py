"""A stage for ONNX Runtime on a GPU, which sends a node that it has no kernel for to the CPU, and says nothing."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import onnx
from onnx import TensorProto, helper

from vsr_deploy.graph.compact_flow import compact_flow
from vsr_deploy.graph.filter_taps import attributes
from vsr_deploy.graph.fused.substitution import Table
from vsr_deploy.graph.half_precision import element_types
from vsr_deploy.graph.opsets import lower_opset
from vsr_deploy.graph.stage_graph import inferred_shapes, replace_nodes, substitute
from vsr_deploy.graph.writer import Shape, Value, Writer

GPU_TABLE: Table = {
    "lucas_kanade": partial(compact_flow, is_halved=False),
    "halved_flow": partial(compact_flow, is_halved=True),
}
# Beside this, FP32 has no bits left for a fraction. So adding it rounds as Round does: to the nearest, ties to even.
_ROUNDING_SHIFT = 1.5 * 2**23
_VECTOR = 4  # channels that a shader reads at once


def _fix_input_shapes(model: onnx.ModelProto, shapes: Sequence[Shape]) -> None:
    """The runtime then works out all sizes once, as it loads, and not on the CPU at every frame."""
    del model.graph.value_info[:]
    for value, shape in zip(model.graph.input, shapes, strict=True):
        value.type.CopyFrom(helper.make_tensor_type_proto(TensorProto.FLOAT, shape))


def _round(source: Value, node: onnx.NodeProto) -> Value:
    return source + _ROUNDING_SHIFT - _ROUNDING_SHIFT


def _space_to_depth(source: Value, node: onnx.NodeProto) -> Value:
    writer = source.writer
    side = attributes(node)["blocksize"]
    sizes = writer.node("Shape", [source], (4,), np.int64)
    counts = sizes / writer.integers([1, 1, side, side])  # the batch, the channels, and the blocks down and across
    choices = writer.node("Concat", [counts, writer.integers([side])], (5,), np.int64, axis=0)
    blocks = writer.node("Reshape", [source, choices.take(np.array([0, 1, 2, 4, 3, 4]), axis=0)], (), source.dtype)
    moved = writer.node("Transpose", [blocks], (), source.dtype, perm=[0, 3, 5, 1, 2, 4])
    return writer.node("Reshape", [moved, counts * writer.integers([1, side**2, 1, 1])], (), source.dtype)


_SPELLINGS = {"Round": _round, "SpaceToDepth": _space_to_depth}
_MISSING_FROM_WEBGPU = "Round", "SpaceToDepth"


def spell_out(model: onnx.ModelProto, operators: Sequence[str]) -> None:
    """Write each use of these operators with simpler ones."""
    graph = model.graph
    if not any(node.op_type in operators for node in graph.node):
        return
    types = element_types(model)
    nodes = []
    for node in graph.node:
        rounds_another_type = node.op_type == "Round" and types.get(node.input[0]) != TensorProto.FLOAT
        if node.op_type not in operators or rounds_another_type:
            nodes.append(node)
            continue
        writer = Writer(f"{node.output[0]}.parts")
        source = Value(writer, node.input[0], (), np.dtype(np.float32))
        result = _SPELLINGS[node.op_type](source, node)
        nodes += [*writer.nodes, helper.make_node("Identity", [result.name], node.output)]
        graph.initializer.extend(writer.constants)
    replace_nodes(graph, nodes)


def _trips_webgpu(node: onnx.NodeProto, shapes: dict[str, Shape]) -> bool:
    """Provider 0.4.0 sums a convolution wrongly if its inputs are 6, 9, 15... channels: threes, but not fours."""
    if node.op_type != "Conv" or len(shapes.get(node.input[1], ())) != 4 or attributes(node).get("group", 1) != 1:
        return False
    channels = shapes[node.input[1]][1]
    return channels > 3 and channels % 3 == 0 and channels % _VECTOR != 0


def _pad_channels_to_fours(model: onnx.ModelProto) -> None:
    """With zeros, in the input and in the weights. Those convolutions then take the provider's usual path."""
    shapes = inferred_shapes(model)
    nodes = []
    for node in model.graph.node:
        if _trips_webgpu(node, shapes):
            writer = Writer(f"{node.output[0]}.fours")
            missing = -shapes[node.input[1]][1] % _VECTOR
            for index in 0, 1:
                operand = Value(writer, node.input[index], (1, 1, 1, 1), np.dtype(np.float32))
                node.input[index] = operand.pad((0, missing), (0, 0), (0, 0)).name
            nodes += writer.nodes
            model.graph.initializer.extend(writer.constants)
        nodes.append(node)
    replace_nodes(model.graph, nodes)


def prepare_for_gpu(model: onnx.ModelProto, shapes: Sequence[Shape], *, webgpu: bool) -> None:
    """Rewrite a graph of standard operators in place, for inputs of these shapes."""
    _fix_input_shapes(model, shapes)
    substitute(model, GPU_TABLE)
    if webgpu:
        spell_out(model, _MISSING_FROM_WEBGPU)
        _pad_channels_to_fours(model)
    lower_opset(model)
