"""Finding the fused operators of a graph, and putting a backend's own implementations in their place.

A stored graph has them in two forms: as a call of an ONNX function, or as plain operators between marked values. Here
both become one node, whose type is the operator's name. A region that no implementation takes is never touched, so its
values keep the names that an INT8 calibration knows them by.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import onnx
from onnx import helper

from vsr_deploy.graph.fused import value_names
from vsr_deploy.graph.fused.operators import FUNCTIONS, MARKED

DOMAIN = "vsr_deploy"


class Replacement(NamedTuple):
    """What makes a node's outputs from its inputs. Two replacements that name a value alike share it."""

    nodes: Sequence[onnx.NodeProto]
    constants: Sequence[onnx.TensorProto] = ()


# It takes the operator's node and the model that holds it. With None, it leaves this use to the plain operators.
Implementation = Callable[[onnx.NodeProto, onnx.ModelProto], Replacement | None]
Table = Mapping[str, Implementation]


def _marked_nodes(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """Marks are passed over if this release lacks their operator, or if a rewrite has dropped some of them."""
    ports: dict[tuple[str, str], dict[str, list[str]]] = defaultdict(lambda: {"in": [], "out": []})
    for node in graph.node:
        for name in node.output:
            mark = value_names.parse(name)
            if mark and mark.kernel in MARKED:
                ports[mark.number, mark.kernel][mark.side].append(name)
    return [
        helper.make_node(operator, sorted(names["in"]), sorted(names["out"]), f"{operator}.{number}", domain=DOMAIN)
        for (number, operator), names in ports.items()
        if (len(names["in"]), len(names["out"])) == MARKED[operator].port_counts
    ]


def fused_nodes(graph: onnx.GraphProto) -> dict[str, onnx.NodeProto]:
    """A node for each use of a fused operator, by the name of each of its outputs."""
    calls = [node for node in graph.node if node.domain == DOMAIN and node.op_type in FUNCTIONS]
    return {output: node for node in (*calls, *_marked_nodes(graph)) for output in node.output}


def substituted_nodes(model: onnx.ModelProto, table: Table) -> list[onnx.NodeProto]:
    """The graph's nodes, with the table's implementations in place. Their constants are added to the graph.

    The inside of a replaced region is still among the nodes, though nothing reads it.
    """
    graph = model.graph
    waiting = {output: node for output, node in fused_nodes(graph).items() if node.op_type in table}
    sources = {node.output[0]: node.input[0] for node in graph.node if node.op_type == "Identity"}
    stored = {weight.name for weight in graph.initializer}
    made: set[str] = set()
    nodes = []
    for node in graph.node:
        replacement = None
        if fused := waiting.get(node.output[0]):
            for output in fused.output:
                del waiting[output]
            if fused.op_type in MARKED:  # the marks of its inputs go too
                fused.input[:] = [sources.get(name, name) for name in fused.input]
            replacement = table[fused.op_type](fused, model)
        replacement = replacement or Replacement([node])
        for part in replacement.nodes:
            if part.output[0] not in made:
                made.update(filter(None, part.output))
                nodes.append(part)
        for constant in replacement.constants:
            if constant.name not in stored:
                stored.add(constant.name)
                graph.initializer.append(constant)
    return nodes
