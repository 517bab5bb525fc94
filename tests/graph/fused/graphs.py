"""A graph of one fused operator, as export would store it."""

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from tests.graph.fused.cases import DEFORM_BIAS, DEFORM_WEIGHT
from vsr_deploy.graph.fused import value_names
from vsr_deploy.graph.fused.operators import ADAPTIVE_FILTER, DEFORM_CONV
from vsr_deploy.graph.fused.substitution import DOMAIN
from vsr_deploy.graph.operator_bodies import OPSET


def _marked(operator, inputs, outputs):
    def marks(side, count):
        return [value_names.value_name(0, value_names.port_name(operator, side, index)) for index in range(count)]

    taken = marks("in", len(inputs))
    given = marks("out", len(outputs))
    inner = [f"{name}.plain" for name in outputs]
    entries = [helper.make_node("Identity", [name], [mark]) for name, mark in zip(inputs, taken, strict=True)]
    pairs = zip([*inner, *given], [*given, *outputs], strict=True)
    exits = [helper.make_node("Identity", [source], [target]) for source, target in pairs]
    return [*entries, helper.make_node("PlainOperators", taken, inner), *exits], {}


def _deform_conv(parameters):
    sizes = {name: parameters[name] for name in ("kernel_size", "offset_groups")}
    inputs = "x", "offset", "weight", "bias", "mask"
    node = helper.make_node(DEFORM_CONV, inputs, ["y"], domain=DOMAIN, groups=1, **sizes)
    return [node], {"weight": DEFORM_WEIGHT.numpy(), "bias": DEFORM_BIAS.numpy()}


def _adaptive_filter(parameters):
    """STAN makes its filters by a convolution and a LeakyRelu. These two change nothing."""
    size = parameters["kernel_size"]
    count = parameters["channels"] * size**2
    nodes = [
        helper.make_node("Conv", ["filters", "unit", "zero"], ["linear"]),
        helper.make_node("LeakyRelu", ["linear"], ["active"], alpha=1.0),
        helper.make_node(ADAPTIVE_FILTER, ["x", "active"], ["y"], domain=DOMAIN, kernel_size=size),
    ]
    return nodes, {"unit": np.eye(count, dtype="f")[..., None, None], "zero": np.zeros(count, "f")}


def graph_of(operator, use):
    """Its height and width are free. It has no plain operators, so it runs only once a table has replaced them."""
    inputs = [port.name for port in use.ports.inputs]
    outputs = [port.name for port in use.ports.outputs]
    if operator == DEFORM_CONV:
        nodes, weights = _deform_conv(use.parameters)
    elif operator == ADAPTIVE_FILTER:
        nodes, weights = _adaptive_filter(use.parameters)
    else:
        nodes, weights = _marked(operator, inputs, outputs)

    def declared(port):
        sides = f"height_x{port.scale}", f"width_x{port.scale}"
        shape = (1, *sides, port.channels) if port.is_channels_last else (1, port.channels, *sides)
        return helper.make_tensor_value_info(port.name, TensorProto.FLOAT, shape)

    constants = [numpy_helper.from_array(array, name) for name, array in weights.items()]
    graph = helper.make_graph(nodes, operator, *(list(map(declared, side)) for side in use.ports), constants)
    opsets = [helper.make_opsetid("", OPSET), helper.make_opsetid(DOMAIN, 1)]
    return helper.make_model(graph, ir_version=10, opset_imports=opsets)
