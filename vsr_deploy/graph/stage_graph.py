"""Reading and editing a stage's ONNX graph, and finding the part of it that can run in low precision."""

import math
from collections.abc import Iterator, Sequence, Set
from pathlib import Path

import onnx
import onnx.inliner
from google.protobuf.message import DecodeError, Message

from vsr_deploy.bundle import Stage
from vsr_deploy.errors import ModelError
from vsr_deploy.graph.filter_taps import tap_by_tap
from vsr_deploy.graph.fused.operators import ADAPTIVE_FILTER
from vsr_deploy.graph.fused.substitution import DOMAIN, Table, substituted_nodes

PLUGIN_DOMAIN = DOMAIN
STANDARD_DOMAINS = "", "ai.onnx"
PORTABLE_TABLE: Table = {ADAPTIVE_FILTER: tap_by_tap}  # implementations that suit every runtime
# For each plugin that can compute in FP16, the inputs that share its output's type.
PLUGIN_DATA = {"VsrDeformSample": (0, 2), "VsrAdaptiveFilter": (0, 1)}

_LEARNED = {"Conv", "ConvTranspose", "Gemm", "MatMul"}
_MOST_PICTURE_PLANES = 4  # RGB and alpha
# The input of each operator that says where to sample.
_POSITIONS = {
    "GridSample": 1,
    "DeformConv": 2,
    "VsrDeformSample": 1,
    "AdaptiveFilter": 1,  # its weights, which are as sensitive
    "Gather": 1,
    "GatherElements": 1,
    "GatherND": 1,
}


def _tensors(message: Message) -> Iterator[onnx.TensorProto]:
    if isinstance(message, onnx.TensorProto):
        yield message
        return
    for field, value in message.ListFields():
        if field.message_type is None or field.message_type.name == "ValueInfoProto":
            continue
        children = [value] if isinstance(value, Message) else value
        for child in children:
            yield from _tensors(child)


def read_graph(path: Path, stage: Stage) -> onnx.ModelProto:
    """Load a stage's file. One that would make a runtime open any other file is refused."""
    try:
        model = onnx.load_model_from_string(path.read_bytes())
    except DecodeError:
        raise ModelError(f"{path} is not an ONNX file: export the model again") from None
    if any(tensor.external_data or tensor.data_location == tensor.EXTERNAL for tensor in _tensors(model)):
        raise ModelError(f"{path} keeps weights in another file: save it as one self-contained ONNX file")
    if (len(model.graph.input), len(model.graph.output)) != (len(stage.inputs), len(stage.outputs)):
        raise ModelError(f"{path} doesn't have the inputs and outputs that the manifest lists: export the model again")
    return model


def substitute(model: onnx.ModelProto, table: Table) -> None:
    """Put the table's implementations in the place of their fused operators."""
    replace_nodes(model.graph, substituted_nodes(model, table))


def lowered(model: onnx.ModelProto, table: Table) -> onnx.ModelProto:
    """With the table's implementations in place, and plain operators for all the other fused ones."""
    substitute(model, table)
    model = onnx.inliner.inline_local_functions(model)
    has_plugins = any(node.domain == PLUGIN_DOMAIN for node in model.graph.node)
    if has_plugins and all(entry.domain != PLUGIN_DOMAIN for entry in model.opset_import):
        model.opset_import.add(domain=PLUGIN_DOMAIN, version=1)
    return model


def standard_graph(path: Path, stage: Stage) -> onnx.ModelProto:
    """A stage with each call of a function replaced by standard operators. Marked regions stay as they are."""
    model = read_graph(path, stage)
    return lowered(model, PORTABLE_TABLE) if model.functions else model


def opset(model: onnx.ModelProto) -> int:
    return max((entry.version for entry in model.opset_import if entry.domain in STANDARD_DOMAINS), default=0)


def input_shapes(model: onnx.ModelProto) -> list[tuple[int, ...]]:
    """Of a graph whose shapes are fixed."""
    return [tuple(side.dim_value for side in value.type.tensor_type.shape.dim) for value in model.graph.input]


def inferred_shapes(model: onnx.ModelProto) -> dict[str, tuple[int, ...]]:
    """Of the weights and the values, with 0 for each side that ONNX can't work out."""
    graph = onnx.shape_inference.infer_shapes(model, data_prop=True).graph
    values = *graph.input, *graph.value_info
    shapes = {value.name: tuple(side.dim_value for side in value.type.tensor_type.shape.dim) for value in values}
    return shapes | {weight.name: tuple(weight.dims) for weight in model.graph.initializer}


def subgraphs(node: onnx.NodeProto) -> Iterator[onnx.GraphProto]:
    """The branches of an If, or the body of a loop."""
    for attribute in node.attribute:
        if attribute.HasField("g"):
            yield attribute.g
        yield from attribute.graphs


def all_nodes(graph: onnx.GraphProto) -> Iterator[onnx.NodeProto]:
    """The graph's nodes, and those of its subgraphs."""
    for node in graph.node:
        yield node
        for body in subgraphs(node):
            yield from all_nodes(body)


def _reads(node: onnx.NodeProto) -> Iterator[str]:
    yield from node.input
    for body in subgraphs(node):
        yield from (output.name for output in body.output)
        for inner in body.node:
            yield from _reads(inner)


def replace_nodes(graph: onnx.GraphProto, nodes: Sequence[onnx.NodeProto]) -> None:
    """Make `nodes`, which are in order, the graph's own. Nodes and weights that no output needs are dropped."""
    needed = {output.name for output in graph.output}
    kept = onnx.GraphProto()
    for node in reversed(nodes):
        if needed.intersection(node.output):
            needed.update(name for name in _reads(node) if name)
            kept.node.append(node)
    del graph.node[:]
    del graph.value_info[:]
    graph.node.extend(reversed(kept.node))
    for index in reversed(range(len(graph.initializer))):
        if graph.initializer[index].name not in needed:
            del graph.initializer[index]


def learned_layers(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """The layers that mix features. A filter over a picture's few planes is cheap, and is often a resize or a flow."""
    planes = {weight.name: weight.dims[1] for weight in graph.initializer if len(weight.dims) > 2}

    def filters_a_picture(node: onnx.NodeProto) -> bool:
        return node.op_type == "Conv" and planes.get(node.input[1], math.inf) <= _MOST_PICTURE_PLANES

    return [node for node in graph.node if node.op_type in _LEARNED and not filters_a_picture(node)]


def downstream(graph: onnx.GraphProto, values: Set[str]) -> set[str]:
    """`values` and all that is computed from their contents."""
    found = set(values)
    for node in graph.node:
        if node.op_type != "Shape" and found.intersection(node.input):
            found.update(node.output)
    return found


def upstream(graph: onnx.GraphProto, values: Set[str], short_of: Set[str] = frozenset()) -> set[str]:
    """`values` and all whose contents they are computed from, short of the values in `short_of`."""
    found = set(values)
    for node in reversed(graph.node):
        if node.op_type != "Shape" and found.intersection(node.output) and short_of.isdisjoint(node.output):
            found.update(node.input)
    return found - short_of


def positions(graph: onnx.GraphProto) -> set[str]:
    """The values that say where to sample."""
    return {node.input[_POSITIONS[node.op_type]] for node in graph.node if node.op_type in _POSITIONS}


def trunk_values(graph: onnx.GraphProto) -> set[str]:
    """The outputs of the learned layers and of what lies between them, sampling and its positions aside.

    That is nearly all of the arithmetic. The rest needs FP32: 16 bits can't address a pixel's fraction in a wide frame,
    and bf16's 8 bits of mantissa would put bands into the picture that the trunk's result is added to. A plugin that
    computes in FP16 takes its positions in FP32, so it counts as a layer.
    """
    plugins = [node for node in graph.node if node.domain == PLUGIN_DOMAIN and node.op_type in PLUGIN_DATA]
    layers = {value for node in (*learned_layers(graph), *plugins) for value in node.output}
    samples = {node.output[0] for node in graph.node if node.op_type in ("GridSample", "DeformConv")}
    between = downstream(graph, layers) & upstream(graph, layers)
    return between - samples - upstream(graph, positions(graph), short_of=layers)
