"""Cutting a stage's graph where a C kernel can stand in for a part of it.

Such a part is a fused operator (`graph/fused/`), or plain convolutions and what lies between them.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import onnx
from onnx import helper, numpy_helper

from vsr_deploy.cpu.channels_last import VIEW_ORDERS, Kernel, Rewritten
from vsr_deploy.cpu.kernels import heads
from vsr_deploy.cpu.kernels.calls import FUSED_KERNELS
from vsr_deploy.graph.fused.substitution import fused_nodes
from vsr_deploy.graph.stage_graph import downstream, upstream

_MOST_GRAPHS = 24  # in a stage. Each is compiled apart, and its results go through memory.
_GRAPHS_AROUND_A_RUN = 2  # of kernels: the network's first layer, and its last
_LEAST_WINOGRAD_SHARE = 0.9  # of the weights. The rest would be twice as fast in bf16.


class Part(NamedTuple):
    work: Kernel | onnx.ModelProto
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


class Parts(NamedTuple):
    parts: list[Part]  # in order
    outputs: tuple[str, ...]  # the values that are the graph's outputs

    def describe(self) -> str:
        kernels = [part.work.name for part in self.parts if isinstance(part.work, Kernel)]
        graph_count = len(self.parts) - len(kernels)
        kernel_count = sum(name not in VIEW_ORDERS for name in kernels)
        return f"{kernel_count} kernels and {graph_count} graphs"


def uncut(model: onnx.ModelProto) -> Parts:
    inputs = tuple(value.name for value in model.graph.input)
    outputs = tuple(value.name for value in model.graph.output)
    return Parts([Part(model, inputs, outputs)], outputs)


def _fused_parts(graph: onnx.GraphProto) -> dict[str, Part]:
    """The fused operators that have a kernel, by the name of each of their outputs."""
    parts = {}
    for output, node in fused_nodes(graph).items():
        if node.op_type not in FUSED_KERNELS:
            continue
        part: Part | None = Part(Kernel(node.op_type), tuple(node.input), tuple(node.output))
        if part and node.op_type == "guided_heads":
            part = _with_weights(graph, part)
        if part:
            parts[output] = part
    return parts


def _with_weights(graph: onnx.GraphProto, part: Part) -> Part | None:
    """A kernel that stands for convolutions gets their weights from the graph. Rounded ones it leaves to the graph."""
    inside = upstream(graph, set(part.outputs), set(part.inputs))
    nodes = [node for node in graph.node if node.output[0] in inside]
    if any(node.op_type == "QuantizeLinear" for node in nodes):
        return None
    stored = {weight.name: weight for weight in graph.initializer if weight.data_type == weight.FLOAT}
    layers = [node for node in nodes if node.op_type in ("Conv", "Reshape")]
    in_order_of_use = dict.fromkeys(name for node in layers for name in node.input if name in stored)
    packed = heads.pack([numpy_helper.to_array(stored[name]) for name in in_order_of_use])
    if packed is None:
        return None
    return part._replace(work=Kernel("guided_heads", (packed,)))


def _subgraph(model: onnx.ModelProto, nodes: list[onnx.NodeProto], outputs: list[str], given: set[str]) -> Part:
    """The nodes that make `outputs` from the values in `given`."""
    needed = set(outputs)
    kept = []
    for node in reversed(nodes):
        if needed.intersection(node.output) - given:
            needed.update(node.input)
            kept.append(node)
    inputs = sorted(needed & given)
    graph = helper.make_graph(
        kept[::-1],
        model.graph.name,
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None) for name in inputs],
        [helper.make_empty_tensor_value_info(name) for name in outputs],
        [weight for weight in model.graph.initializer if weight.name in needed],
    )
    part = helper.make_model(graph, opset_imports=model.opset_import, ir_version=model.ir_version)
    return Part(part, tuple(inputs), tuple(outputs))


def kernels_hold_network(models: Sequence[onnx.ModelProto]) -> bool:
    """Whether these stages spend most of their time in kernels, which only FP32 and INT16 can use."""
    operators = {node.op_type for model in models for node in fused_nodes(model.graph).values()}
    if operators & {"align", "carry", "guided_heads"}:
        return True
    all_weights = sum(math.prod(weight.dims) for model in models for weight in model.graph.initializer)
    return sum(map(_winograd_weights, models)) > _LEAST_WINOGRAD_SHARE * all_weights


def _winograd_weights(model: onnx.ModelProto) -> int:
    """How many of a graph's weights go into the kernels' 3×3 convolutions. Only a long run of those counts."""
    parts = next(cuts(model), uncut(model)).parts
    kernels = [part.work for part in parts if isinstance(part.work, Kernel)]
    if len(parts) - len(kernels) > _GRAPHS_AROUND_A_RUN:
        return 0
    return sum(kernel.layer.weights.size for kernel in kernels if kernel.layer and len(kernel.layer.weights) == 3)


def sole_kernel(model: onnx.ModelProto) -> str | None:
    """The name of the kernel that does all of a graph's work, from its inputs to its outputs in their order."""
    parts = next(cuts(model), None)
    if parts is None or len(parts.parts) != 1:
        return None
    work, inputs, outputs = parts.parts[0]
    is_whole = inputs == tuple(value.name for value in model.graph.input) and outputs == parts.outputs
    return work.name if is_whole and isinstance(work, Kernel) else None


def cuts(model: onnx.ModelProto) -> Iterator[Parts]:
    """The ways to run the graph as kernels and the graphs between them, the fastest first."""
    graph = model.graph
    has_subgraphs = any(item.HasField("g") or item.graphs for node in graph.node for item in node.attribute)
    if has_subgraphs:
        return
    marked = _fused_parts(graph)
    rewritten = Rewritten(graph)
    found = {
        name: Part(rewritten.kernels[name], tuple(node.input), (name,))
        for node in rewritten.nodes
        for name in node.output
        if name in rewritten.kernels
    }
    if found and (parts := _cut(model, rewritten.nodes, marked | found, rewritten.views)):
        yield parts
    if marked and (parts := _cut(model, graph.node, marked, set())):
        yield parts


class _Rounds:
    """Graphs and kernels take turns. Even rounds belong to graphs and odd ones to kernels, and each value is made in
    the first round that can make it."""

    def __init__(self, nodes: Sequence[onnx.NodeProto], kernels: dict[str, Part]) -> None:
        self.of_value: dict[str, int] = defaultdict(int)
        self.nodes: list[onnx.NodeProto] = []  # the graphs' own, with no Identity
        self.kernels: dict[tuple[str, ...], Part] = {}
        self._originals: dict[str, str] = {}
        for node in nodes:
            if part := kernels.get(node.output[0]):
                self._add_kernel(node.output[0], part)
            elif node.op_type == "Identity":
                self._originals[node.output[0]] = self.original(node.input[0])
            else:
                self._add_node(node)

    def original(self, name: str) -> str:
        """The value that another is only a name for."""
        return self._originals.get(name, name)

    def _latest(self, names: Sequence[str]) -> int:
        return max((self.of_value[name] for name in names), default=0)

    def _add_kernel(self, output: str, part: Part) -> None:
        inputs = tuple(map(self.original, part.inputs))
        self.kernels[part.outputs] = part._replace(inputs=inputs)
        self.of_value[output] = (self._latest(inputs) + 1) // 2 * 2 + 1

    def _add_node(self, node: onnx.NodeProto) -> None:
        copy = onnx.NodeProto()
        copy.CopyFrom(node)
        copy.input[:] = [self.original(name) for name in node.input]
        self.nodes.append(copy)
        latest = self._latest(copy.input)
        self.of_value.update(dict.fromkeys(node.output, latest + latest % 2))


def _cut(
    model: onnx.ModelProto, nodes: Sequence[onnx.NodeProto], kernels: dict[str, Part], views: set[str]
) -> Parts | None:
    """None if it takes too many graphs. It works back from the outputs, so nothing is made that isn't wanted."""
    rounds = _Rounds(nodes, kernels)
    inputs = {value.name for value in model.graph.input}
    outputs = tuple(rounds.original(value.name) for value in model.graph.output)
    graph = helper.make_graph(nodes, "", model.graph.input, model.graph.output)
    stored = downstream(graph, inputs | set(kernels)) - views  # all else is worked out again wherever it is needed
    wanted = set(outputs) - inputs
    parts: list[Part] = []
    graph_count = 0
    for now in reversed(range(max(rounds.of_value.values(), default=0) + 1)):
        made = sorted(name for name in wanted if rounds.of_value[name] == now)
        if not made:
            continue
        if now % 2:
            found = [part for names, part in rounds.kernels.items() if not set(names).isdisjoint(made)]
        else:
            graph_count += 1
            if graph_count > _MOST_GRAPHS:
                return None
            known = inputs | {name for name in stored if rounds.of_value[name] < now}
            found = [_subgraph(model, rounds.nodes, made, known)]
        wanted.update(name for part in found for name in part.inputs if name not in inputs)
        parts += found
    return Parts(parts[::-1], outputs)
