"""Graphs in the older spellings that GPU runtimes know.

Note [GridSample's modes]
Opset 20 renamed `bilinear` to `linear` and `bicubic` to `cubic`. The parsers of TensorRT 10.13, 11.1 and TensorRT-RTX
1.5 know only the old names, and take any other for `nearest` without a word. That of TensorRT-RTX 1.7 knows both.
ONNX Runtime picks kernels by opset, and runs a node on the CPU if its GPU provider has none for that version. So
both get an old opset, which has the old names.
"""

import math

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from vsr_deploy.graph.filter_taps import attributes
from vsr_deploy.graph.half_precision import element_types
from vsr_deploy.graph.stage_graph import STANDARD_DOMAINS, all_nodes, opset, replace_nodes
from vsr_deploy.graph.writer import OPSET

_OLD_SAMPLING_MODES = {b"linear": b"bilinear", b"cubic": b"bicubic"}
# Between opsets 18 and 20 these gained only types, or the options in `_has_new_option`.
_UNCHANGED = {
    *("AveragePool", "Cast", "CastLike", "Constant", "ConstantOfShape", "DequantizeLinear", "Equal", "GridSample"),
    *("Identity", "If", "IsInf", "IsNaN", "Loop", "Pad", "QuantizeLinear", "ReduceMax", "ReduceMin", "Reshape"),
    *("Resize", "Scan", "Shape", "Size"),
}
_NEWEST_KNOWN = 20
_LAST_WITH_OLD_NAMES = 19
_GELU_CUBIC_TERM = 0.044715  # of the tanh approximation


def use_old_sampling_names(graph: onnx.GraphProto) -> None:
    """See Note [GridSample's modes]. At opset 20 the result is for TensorRT's parser alone: it is not valid ONNX."""
    for node in all_nodes(graph):
        if node.op_type != "GridSample":
            continue
        for attribute in node.attribute:
            if attribute.name == "mode":
                attribute.s = _OLD_SAMPLING_MODES.get(attribute.s, attribute.s)


def _has_new_option(node: onnx.NodeProto, types: dict[str, int]) -> bool:
    options = attributes(node)
    if node.op_type == "Pad":
        return options.get("mode") == b"wrap"
    if node.op_type == "Resize":
        return options.get("coordinate_transformation_mode") == b"half_pixel_symmetric"
    if node.op_type == "AveragePool":
        return any(step != 1 for step in options.get("dilations", ()))
    if node.op_type in ("QuantizeLinear", "DequantizeLinear"):
        return types.get(node.input[1]) != TensorProto.FLOAT
    return False


def _exists_at_old_opset(node: onnx.NodeProto, version: int, target: int, types: dict[str, int]) -> bool:
    if node.domain not in STANDARD_DOMAINS:
        return True
    if not onnx.defs.has(node.op_type, version):
        return False
    if onnx.defs.get_schema(node.op_type, version).since_version <= target:
        return True
    return node.op_type in _UNCHANGED and not _has_new_option(node, types)


def _gelu(node: onnx.NodeProto, graph: onnx.GraphProto, kind: int) -> list[onnx.NodeProto]:
    """x/2 × (1 + erf(x/√2)), or its approximation by tanh. Runtimes fuse these patterns again."""
    (source,) = node.input
    (result,) = node.output
    nodes: list[onnx.NodeProto] = []

    def step(operator: str, *inputs: str) -> str:
        name = f"{result}.step{len(nodes)}"
        nodes.append(helper.make_node(operator, inputs, [name], name))
        return name

    def number(value: float) -> str:
        name = f"{result}.number{len(nodes)}"
        graph.initializer.append(numpy_helper.from_array(np.array(value, helper.tensor_dtype_to_np_dtype(kind)), name))
        return name

    if attributes(node).get("approximate") == b"tanh":
        cube = step("Mul", step("Mul", source, source), source)
        inner = step("Add", source, step("Mul", cube, number(_GELU_CUBIC_TERM)))
        curve = step("Tanh", step("Mul", inner, number(math.sqrt(2 / math.pi))))
    else:
        curve = step("Erf", step("Div", source, number(math.sqrt(2))))
    doubled = step("Mul", source, step("Add", curve, number(1)))
    return [*nodes, helper.make_node("Mul", [doubled, number(0.5)], [result], node.name)]


def _drop_new_attributes(node: onnx.NodeProto, target: int) -> None:
    known = onnx.defs.get_schema(node.op_type, target).attributes
    for index in reversed(range(len(node.attribute))):
        if node.attribute[index].name not in known:
            del node.attribute[index]


def lower_opset(model: onnx.ModelProto, target: int = OPSET) -> None:
    """Bring a graph of opset 19 or 20 down to 18 or 19, in place. One that needs something newer is left as it is."""
    version = opset(model)
    if not target < version <= _NEWEST_KNOWN:
        return
    graph = model.graph
    types = element_types(model)
    gelus = {node.output[0] for node in graph.node if node.op_type == "Gelu" and types.get(node.output[0])}
    others = (node for node in all_nodes(graph) if node.output[0] not in gelus)
    if not all(_exists_at_old_opset(node, version, target, types) for node in others):
        return

    nodes = []
    for node in graph.node:
        if node.output[0] in gelus:
            nodes += _gelu(node, graph, types[node.output[0]])
        else:
            nodes.append(node)
    replace_nodes(graph, nodes)
    use_old_sampling_names(graph)
    for node in all_nodes(graph):
        if node.domain in STANDARD_DOMAINS:
            _drop_new_attributes(node, target)
    for entry in model.opset_import:
        if entry.domain in STANDARD_DOMAINS:
            entry.version = target


def spell_sampling_for_tensorrt(model: onnx.ModelProto) -> None:
    """Rewrite a graph in place so that any of TensorRT's parsers, that of `trtexec` too, samples as it says.

    See Note [GridSample's modes]. The graph stays valid ONNX unless it has something else that only opset 20 has.
    """
    if any(node.op_type == "GridSample" for node in all_nodes(model.graph)):
        lower_opset(model, _LAST_WITH_OLD_NAMES)
        use_old_sampling_names(model.graph)
