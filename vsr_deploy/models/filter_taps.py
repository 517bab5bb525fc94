"""STAN's adaptive filter for runtimes that have no plugin for it.

Its filters are nine times the size of what they filter, and the operator's own body passes over them five times and
changes their layout. Made and used one tap at a time, they are written once and read once. Needs no torch.
"""

from itertools import product

import numpy as np
import onnx
from onnx import helper, numpy_helper

from vsr_deploy.models.operator_bodies import ADAPTIVE_FILTER, DOMAIN

Weights = dict[str, onnx.TensorProto]


def _fits(node: onnx.NodeProto, conv: onnx.NodeProto, weights: Weights) -> bool:
    """`conv` is a plain 1×1 convolution that makes a whole number of the node's kernels."""
    if conv.op_type != "Conv" or len(conv.input) != 3 or not set(conv.input[1:]) <= weights.keys():
        return False
    size, sides = node.attribute[0].i if node.attribute else 0, list(weights[conv.input[1]].dims)
    plain = {"group": 1, "strides": [1, 1], "dilations": [1, 1], "kernel_shape": [1, 1], "pads": [0, 0, 0, 0]}
    given = {attribute.name: helper.get_attribute_value(attribute) for attribute in conv.attribute}
    return plain | given == plain and sides[2:] == [1, 1] and size % 2 == 1 and sides[0] % size**2 == 0 < sides[0]


class _Writer:
    def __init__(self, graph: onnx.GraphProto) -> None:
        self.graph, self.nodes = graph, list[onnx.NodeProto]()
        self._made: set[str] = set()

    def constant(self, name: str, array: np.ndarray) -> str:
        if name not in self._made:
            self._made.add(name)
            self.graph.initializer.append(numpy_helper.from_array(np.ascontiguousarray(array), name))
        return name

    def node(self, name: str, kind: str, *inputs: str, **attributes: object) -> str:
        """Rounds of filtering share their weights and their shifted input, so a name is made only once."""
        if name not in self._made:
            self._made.add(name)
            self.nodes.append(helper.make_node(kind, inputs, [name], name, **attributes))  # type: ignore[arg-type]
        return name

    def shifted(self, x: str, channels: int, size: int, top: int, left: int) -> str:
        """By a convolution, because a Slice would leave the layout that the runtime convolves in."""
        border = self.constant(f"{x}.border{size}", np.array([0, 0, size // 2, size // 2] * 2, np.int64))
        padded = self.node(f"{x}.padded{size}", "Pad", x, border, mode="edge")
        picker, name = np.zeros((channels, 1, size, size), np.float32), f"{x}.shifted{size}.{top}.{left}"
        picker[:, :, top, left] = 1
        return self.node(name, "Conv", padded, self.constant(f"{name}.picker", picker), group=channels)

    def filter(self, node: onnx.NodeProto, activation: onnx.NodeProto, conv: onnx.NodeProto, weights: Weights) -> None:
        size, total = node.attribute[0].i, None
        slope = {attribute.name: attribute.f for attribute in activation.attribute}
        for tap, (top, left) in enumerate(product(range(size), repeat=2)):
            parts = {
                f"{name}.tap{tap}": numpy_helper.to_array(weights[name])[tap :: size**2] for name in conv.input[1:]
            }
            name, channels = f"{node.output[0]}.tap{tap}", weights[conv.input[1]].dims[0] // size**2
            linear = self.node(f"{name}.linear", "Conv", conv.input[0], *map(self.constant, parts, parts.values()))
            filters = self.node(f"{name}.filters", "LeakyRelu", linear, **slope)
            term = self.node(name, "Mul", filters, self.shifted(node.input[0], channels, size, top, left))
            total = self.node(f"{name}.sum", "Add", total, term) if total else term
        assert total
        self.node(node.output[0], "Identity", total)


def tap_by_tap(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """The graph's nodes, with each AdaptiveFilter that follows a 1×1 convolution and a LeakyRelu written out."""
    makers = {value: node for node in graph.node for value in node.output}
    weights, writer = {weight.name: weight for weight in graph.initializer}, _Writer(graph)
    for node in graph.node:
        is_filter = (node.domain, node.op_type, len(node.input)) == (DOMAIN, ADAPTIVE_FILTER, 2)
        activation = makers.get(node.input[1]) if is_filter else None
        conv = makers.get(activation.input[0]) if activation and activation.op_type == "LeakyRelu" else None
        if activation and conv and _fits(node, conv, weights):
            writer.filter(node, activation, conv, weights)
        else:
            writer.nodes.append(node)
    return writer.nodes
