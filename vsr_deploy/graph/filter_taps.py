"""STAN's adaptive filter for runtimes that have no plugin for it.

Its filters are nine times the size of what they filter, and the operator's own body passes over them five times and
changes their layout. Made and used one tap at a time, they are written once and read once. Needs no torch.
"""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import helper, numpy_helper

from vsr_deploy.graph.fused.substitution import Replacement

Weights = dict[str, onnx.TensorProto]
_DEFAULT_SLOPE = 0.01  # of LeakyRelu


def attributes(node: onnx.NodeProto) -> dict[str, Any]:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def is_plain_convolution(node: onnx.NodeProto, side: int) -> bool:
    """It is square, mixes all channels and keeps the picture's size."""
    if node.op_type != "Conv":
        return False
    plain = {"auto_pad": b"NOTSET", "dilations": [1, 1], "group": 1, "kernel_shape": [side] * 2, "strides": [1, 1]}
    with_defaults = plain | {"pads": [0] * 4} | attributes(node)
    return with_defaults == plain | {"pads": [side // 2] * 4}


def _kernel_size(node: onnx.NodeProto) -> int:
    return attributes(node).get("kernel_size", 0)


def _makes_the_filters(conv: onnx.NodeProto, node: onnx.NodeProto, weights: Weights) -> bool:
    """`conv` is a plain 1×1 convolution that makes a whole number of the node's kernels."""
    if not is_plain_convolution(conv, 1) or len(conv.input) != 3 or not set(conv.input[1:]) <= weights.keys():
        return False
    size = _kernel_size(node)
    sides = list(weights[conv.input[1]].dims)
    if sides[2:] != [1, 1] or size % 2 == 0:
        return False
    return sides[0] > 0 and sides[0] % size**2 == 0


class _TapWriter:
    """Rounds of filtering give their weights and their shifted input the same names, and so share them."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def constant(self, name: str, array: np.ndarray) -> str:
        self.constants.append(numpy_helper.from_array(np.ascontiguousarray(array), name))
        return name

    def node(self, name: str, kind: str, *inputs: str, **given: object) -> str:
        self.nodes.append(helper.make_node(kind, inputs, [name], name, **given))  # type: ignore[arg-type]
        return name

    def shifted(self, x: str, channels: int, size: int, top: int, left: int) -> str:
        """By a convolution, because a Slice would leave the layout that the runtime convolves in."""
        border = self.constant(f"{x}.border{size}", np.array([0, 0, size // 2, size // 2] * 2, np.int64))
        padded = self.node(f"{x}.padded{size}", "Pad", x, border, mode="edge")
        name = f"{x}.shifted{size}.{top}.{left}"
        picker = np.zeros((channels, 1, size, size), np.float32)
        picker[:, :, top, left] = 1
        return self.node(name, "Conv", padded, self.constant(f"{name}.picker", picker), group=channels)

    def filter(self, node: onnx.NodeProto, activation: onnx.NodeProto, conv: onnx.NodeProto, weights: Weights) -> None:
        size = _kernel_size(node)
        guide, *parameters = conv.input
        channels = weights[parameters[0]].dims[0] // size**2
        total = None
        for tap, (top, left) in enumerate(product(range(size), repeat=2)):
            name = f"{node.output[0]}.tap{tap}"
            own_parameters = [
                self.constant(f"{parameter}.tap{tap}", numpy_helper.to_array(weights[parameter])[tap :: size**2])
                for parameter in parameters
            ]
            linear = self.node(f"{name}.linear", "Conv", guide, *own_parameters)
            filters = self.node(f"{name}.filters", "LeakyRelu", linear, **attributes(activation))
            term = self.node(name, "Mul", filters, self.shifted(node.input[0], channels, size, top, left))
            total = self.node(f"{name}.sum", "Add", total, term) if total else term
        assert total
        self.node(node.output[0], "Identity", total)


def _maker_of_input(
    node: onnx.NodeProto | None, index: int, kind: str, makers: Mapping[str, onnx.NodeProto]
) -> onnx.NodeProto | None:
    """The node that makes this input, if there is one and it is of this kind."""
    maker = makers.get(node.input[index]) if node else None
    return maker if maker and maker.op_type == kind else None


def tap_by_tap(node: onnx.NodeProto, model: onnx.ModelProto) -> Replacement | None:
    """An AdaptiveFilter written out, if it follows a 1×1 convolution and a LeakyRelu."""
    if len(node.input) != 2:
        return None
    makers = {value: maker for maker in model.graph.node for value in maker.output}
    weights = {weight.name: weight for weight in model.graph.initializer}
    activation = _maker_of_input(node, 1, "LeakyRelu", makers)
    conv = _maker_of_input(activation, 0, "Conv", makers)
    if not (activation and conv and _makes_the_filters(conv, node, weights)):
        return None
    writer = _TapWriter()
    writer.filter(node, activation, conv, weights)
    return Replacement(writer.nodes, writer.constants)


class Filter(NamedTuple):
    source: str
    guide: str
    weights: np.ndarray  # [guide's channel, tap, channel]
    bias: np.ndarray  # [tap, channel]
    slopes: np.ndarray


class _Tap(NamedTuple):
    conv: onnx.NodeProto
    activation: onnx.NodeProto
    padding: onnx.NodeProto


def _tap(term: str, makers: Mapping[str, onnx.NodeProto]) -> _Tap | None:
    """A term's nodes, unless rounding or the like has been put between them."""
    product_node = makers.get(term)
    if product_node is None or product_node.op_type != "Mul":
        return None
    activation = _maker_of_input(product_node, 0, "LeakyRelu", makers)
    conv = _maker_of_input(activation, 0, "Conv", makers)
    shift = _maker_of_input(product_node, 1, "Conv", makers)
    padding = _maker_of_input(shift, 0, "Pad", makers)
    if conv and activation and padding:
        return _Tap(conv, activation, padding)
    return None


def recognise_filter(
    node: onnx.NodeProto, makers: Mapping[str, onnx.NodeProto], constant: Callable[[str], np.ndarray | None]
) -> Filter | None:
    """The 3×3 filter that `tap_by_tap` wrote out and ended with this sum, for a kernel that can do all taps at once."""
    name, is_last, suffix = node.output[0].rpartition(".tap8.sum")
    if not is_last or node.op_type != "Add" or f"{name}.tap9{suffix}" in makers:
        return None
    taps = [tap for index in range(9) if (tap := _tap(f"{name}.tap{index}{suffix}", makers))]
    arrays = [[constant(weight) for weight in tap.conv.input[1:]] for tap in taps]
    if len(taps) != 9 or any(len(pair) != 2 or pair[0] is None or pair[1] is None for pair in arrays):
        return None
    conv, activation, padding = taps[0]
    weights, bias = (np.stack(side) for side in zip(*arrays, strict=True))
    slopes = np.full(bias.shape[1], attributes(activation).get("alpha", _DEFAULT_SLOPE), np.float32)
    return Filter(padding.input[0], conv.input[0], weights[..., 0, 0].transpose(2, 0, 1).copy(), bias, slopes)
