"""Recognising a graph of nothing but plain convolutions, channels last, which the project's kernel can run."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import onnx
from onnx import helper, numpy_helper

from vsr_deploy.kernels import convolutions

_TO_PLANES, _TO_CHANNELS_LAST = [0, 3, 1, 2], [0, 2, 3, 1]


class Layer(NamedTuple):
    """`output = leaky_relu(convolution(input) + bias, slope) + skip`, where each name is of a value."""

    input: str
    output: str
    weights: np.ndarray
    bias: np.ndarray
    slope: float = 1
    skip: str | None = None


def _convolution(node: onnx.NodeProto, given: dict[str, object], constants: dict[str, np.ndarray]) -> Layer | None:
    kernel = constants.get(node.input[1])
    if kernel is None or kernel.ndim != 4 or kernel.dtype != np.float32:
        return None
    weights, side = np.ascontiguousarray(kernel.transpose(2, 3, 1, 0)), kernel.shape[-1]
    bias = constants.get(node.input[2]) if any(node.input[2:]) else np.zeros(len(kernel), np.float32)
    usual = {"auto_pad": b"NOTSET", "dilations": [1, 1], "group": 1, "kernel_shape": [side] * 2, "strides": [1, 1]}
    is_plain = usual | {"pads": [0] * 4} | given == usual | {"pads": [side // 2] * 4}
    if not is_plain or not convolutions.takes(weights.shape) or bias is None or bias.shape != (len(kernel),):
        return None
    return Layer(node.input[0], node.output[0], weights, bias.astype(np.float32))


def plain_layers(graph: onnx.GraphProto) -> list[Layer] | None:
    """The layers in order, from the graph's inputs to its outputs. None if it holds anything else."""
    constants = {weight.name: numpy_helper.to_array(weight) for weight in graph.initializer}
    inputs, outputs = ({value.name for value in side} for side in (graph.input, graph.output))
    reads = Counter(name for node in graph.node for name in node.input)
    stored: dict[str, str] = {}  # each value in planes, and the channels-last one that holds it
    layers: list[Layer] = []
    for node in graph.node:
        given = {item.name: helper.get_attribute_value(item) for item in node.attribute}
        kind, result = node.op_type if not node.domain else None, node.output[0]
        if kind == "Transpose" and given.get("perm") == _TO_PLANES and node.input[0] in inputs:
            stored[result] = node.input[0]
            continue
        if not node.input or node.input[0] not in stored:
            return None
        if kind == "Conv" and (layer := _convolution(node, given, constants)):
            layers.append(layer._replace(input=stored[layer.input]))
        elif kind == "Transpose" and given.get("perm") == _TO_CHANNELS_LAST and result in outputs:
            old = stored[node.input[0]]
            if old in inputs | outputs:
                return None
            stored = {name: result if held == old else held for name, held in stored.items()}
            layers = [_renamed(layer, old, result) for layer in layers]
            continue
        elif layers and (layer := _extended(layers[-1], kind, list(node.input), given, stored, reads)):
            layers[-1] = layer._replace(output=result)
        else:
            return None
        stored[result] = result
    made = {layer.output for layer in layers}
    return layers if outputs <= made and outputs.isdisjoint(stored) else None


def _renamed(layer: Layer, old: str, new: str) -> Layer:
    names = {"input": layer.input, "output": layer.output, "skip": layer.skip}
    return layer._replace(**{field: new for field, name in names.items() if name == old})  # type: ignore[arg-type]


def _extended(
    last: Layer, kind: str | None, taken: list[str], given: dict, stored: dict[str, str], reads: Counter[str]
) -> Layer | None:
    """The last layer with an activation or a sum taken into it, if nothing else needs what it made so far."""
    if last.output not in taken or reads[last.output] != 1 or last.skip:
        return None
    if kind in ("Relu", "LeakyRelu") and last.slope == 1:
        return last._replace(slope=given.get("alpha", 0.01) if kind == "LeakyRelu" else 0)
    other = next((name for name in taken if name != last.output), "")
    return last._replace(skip=stored[other]) if kind == "Add" and other in stored else None
