"""FP16 and bf16 as casts in the graph. A stage's inputs and outputs stay FP32, and so does all outside its trunk."""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from vsr_deploy.bundle import Stage
from vsr_deploy.engine_record import Program
from vsr_deploy.errors import ModelError
from vsr_deploy.graph.stage_graph import PLUGIN_DATA, PLUGIN_DOMAIN, opset, replace_nodes, standard_graph, trunk_values

HALF = ".half"  # a value keeps its name in FP32, and this suffix marks its 16-bit form
LARGEST_FP16 = float(np.finfo(np.float16).max)

_COMPUTING = {
    *("Conv", "ConvTranspose", "Gemm", "MatMul", "AveragePool", "Resize"),
    *("Add", "Sub", "Mul", "LeakyRelu", "PRelu", "Gelu", "Sigmoid", "Tanh"),
}
EXACT_OPERATORS = {
    *("Neg", "Abs", "Min", "Max", "Clip", "Relu", "MaxPool"),
    *("Concat", "Split", "Slice", "Gather", "Pad", "Expand", "Tile", "Identity"),
    *("Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "DepthToSpace", "SpaceToDepth"),
}
# Any other operator stays FP32. Sums over a frame, exponentials, powers and divisions are where FP16 overflows.
_SAFE = _COMPUTING | EXACT_OPERATORS
# See `_rounding`. From `overflow` up, FP16 rounds to infinity.
_ROUNDING_CONSTANTS = {"shift": 2**13, "floor": 0.75, "overflow": 65520}


def _with_plugins_as_identities(model: onnx.ModelProto) -> onnx.ModelProto:
    """ONNX's inference knows nothing of a plugin, whose output has the type of its first input."""
    copy = onnx.ModelProto()
    copy.CopyFrom(model)
    for node in copy.graph.node:
        if node.domain == PLUGIN_DOMAIN:
            node.CopyFrom(helper.make_node("Identity", node.input[:1], node.output))
    return copy


def element_types(model: onnx.ModelProto) -> dict[str, int]:
    graph = onnx.shape_inference.infer_shapes(_with_plugins_as_identities(model)).graph
    types = {value.name: value.type.tensor_type.elem_type for value in (*graph.input, *graph.value_info, *graph.output)}
    return types | {weight.name: weight.data_type for weight in graph.initializer}


def _data_inputs(node: onnx.NodeProto, version: int) -> list[int]:
    """The positions of the inputs that share the output's type, or none for an operator that stays FP32."""
    if node.domain == PLUGIN_DOMAIN:
        return [index for index in PLUGIN_DATA.get(node.op_type, ()) if index < len(node.input)]
    if node.op_type not in _SAFE or not onnx.defs.has(node.op_type, version, node.domain):
        return []
    schema = onnx.defs.get_schema(node.op_type, version)
    last = len(schema.inputs) - 1  # which stands for all that follow it
    kinds = [schema.inputs[min(index, last)].type_str for index in range(len(node.input))]
    return [index for index, kind in enumerate(kinds) if kind == schema.outputs[0].type_str and node.input[index]]


def _fits_fp16(weight: TensorProto) -> bool:
    largest = float(np.abs(numpy_helper.to_array(weight)).max(initial=0))
    return largest == 0 or (largest <= LARGEST_FP16 and bool(np.float16(largest) > 0))


def _cast(source: str, target: str, to: int) -> onnx.NodeProto:
    return helper.make_node("Cast", [source], [target], f"{target}.cast", to=to)


def to_half(model: onnx.ModelProto, kind: int = TensorProto.FLOAT16) -> None:
    """Rewrite a graph in place, so that its trunk computes in `kind`."""
    graph = model.graph
    version = opset(model)
    trunk = trunk_values(graph)
    types = element_types(model)
    weights = {weight.name: weight for weight in graph.initializer}
    nodes: list[onnx.NodeProto] = []
    halved: set[str] = set()

    def half(name: str) -> str:
        if name in weights and name not in halved:
            array = numpy_helper.to_array(weights[name]).astype(helper.tensor_dtype_to_np_dtype(kind))
            graph.initializer.append(numpy_helper.from_array(array, name + HALF))
        elif name not in halved:
            nodes.append(_cast(name, name + HALF, kind))
        halved.add(name)
        return name + HALF

    def inputs_to_halve(node: onnx.NodeProto) -> list[int]:
        is_float = all(types.get(value) == TensorProto.FLOAT for value in node.output)
        if not is_float or trunk.isdisjoint(node.output):
            return []
        data = _data_inputs(node, version)
        constants = (weights[node.input[index]] for index in data if node.input[index] in weights)
        if kind == TensorProto.FLOAT16 and not all(map(_fits_fp16, constants)):
            return []
        return data

    for node in graph.node:
        data = inputs_to_halve(node)
        if not data:
            nodes.append(node)
            continue
        for index in data:
            node.input[index] = half(node.input[index])
        outputs = list(node.output)
        node.output[:] = [name + HALF for name in outputs]
        halved.update(outputs)
        nodes += [node, *(_cast(name + HALF, name, TensorProto.FLOAT) for name in outputs)]
    replace_nodes(graph, nodes)


def _is_own_cast(node: onnx.NodeProto) -> bool:
    """One that `to_half` put in, in either direction."""
    if node.op_type != "Cast":
        return False
    source = node.input[0]
    result = node.output[0]
    return source == result + HALF or result == source + HALF


def to_float32(model: onnx.ModelProto) -> None:
    """Turn a graph from `to_half` into an FP32 one with the rounded weights, for a CPU that has no FP16."""
    for weight in model.graph.initializer:
        if weight.name.removesuffix(".scale").endswith(HALF):  # INT8's scales have the type of what they round
            weight.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(weight).astype(np.float32), weight.name))
    for node in model.graph.node:
        if _is_own_cast(node):
            node.op_type = "Identity"
            del node.attribute[:]


def _rounding(source: str, target: str) -> list[onnx.NodeProto]:
    """FP32 arithmetic that rounds to FP16. Runtimes drop a plain cast down and up again, as an optimisation.

    Beside 2¹³ times itself, a number keeps only its first 11 bits. Beside 0.75, it keeps FP16's smallest step, 2⁻²⁴.
    """
    size, scaled, large, rest, rounded, fits, divisor = (f"{target}.step{index}" for index in range(7))
    return [
        helper.make_node("Abs", [source], [size]),
        helper.make_node("Mul", [size, "rounding.shift"], [scaled]),
        helper.make_node("Max", [scaled, "rounding.floor"], [large]),
        helper.make_node("Sub", [large, source], [rest]),
        helper.make_node("Sub", [large, rest], [rounded]),
        helper.make_node("Less", [size, "rounding.overflow"], [fits]),
        helper.make_node("Cast", [fits], [divisor], to=TensorProto.FLOAT),
        helper.make_node("Div", [rounded, divisor], [target]),
    ]


def emulate_fp16(model: onnx.ModelProto) -> None:
    """Turn a graph from `to_half` into an FP32 one that rounds and overflows after each operator, as a GPU does."""
    graph = model.graph
    for name, value in _ROUNDING_CONSTANTS.items():
        graph.initializer.append(numpy_helper.from_array(np.array(value, np.float32), f"rounding.{name}"))
    nodes = []
    for node in graph.node:
        result = node.output[0]
        if result.endswith(HALF) and node.op_type == "Cast":
            nodes += _rounding(node.input[0], result)
        elif result.endswith(HALF) and node.op_type in _COMPUTING:
            node.output[0] = f"{result}.exact"
            nodes += [node, *_rounding(node.output[0], result)]
        else:
            nodes.append(node)
    replace_nodes(graph, nodes)
    to_float32(model)


def program_graph(program: Program, stage: Stage) -> onnx.ModelProto:
    """A stage in standard operators at the program's precision: an engine's as it was built, a bundle's rewritten."""
    if program.precision == "int8" and not program.record:
        raise ModelError(f"{program.bundle.folder} is not calibrated for INT8: run `vsr-deploy build-engine --int8`")
    model = standard_graph(program.graph_file(stage), stage)
    if program.precision == "fp16" and not program.record and not stage.full_precision:
        to_half(model)
    return model
