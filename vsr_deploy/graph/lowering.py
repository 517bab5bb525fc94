"""A stage's graph as TensorRT takes it: fused operators bound to plugins, and nothing that its docs rule out."""

from functools import partial
from typing import Any

import onnx
from onnx import TensorProto, helper, numpy_helper

from vsr_deploy.errors import BackendError
from vsr_deploy.graph.device_operators import GPU_TABLE
from vsr_deploy.graph.filter_taps import attributes
from vsr_deploy.graph.fused import flow
from vsr_deploy.graph.fused.operators import ADAPTIVE_FILTER, DEFORM_CONV
from vsr_deploy.graph.fused.substitution import Replacement, Table, fused_nodes
from vsr_deploy.graph.stage_graph import PLUGIN_DOMAIN, PORTABLE_TABLE, all_nodes, subgraphs

_NO_PLUGINS = onnx.StringStringEntryProto(key="vsr_deploy.plugins", value="no")


def input_name(index: int) -> str:
    return f"stage.input{index}"


def output_name(index: int) -> str:
    return f"stage.output{index}"


def count_plugins(model: onnx.ModelProto) -> int:
    return sum(node.domain == PLUGIN_DOMAIN for node in model.graph.node)


def _plugin(
    kind: str, source: onnx.NodeProto, inputs: list[str], output: str, *kept: str, **given: Any
) -> onnx.NodeProto:
    """The plugin's node, with the `given` attributes, and those of `source` that are named in `kept`."""
    identity = {"plugin_version": "1", "plugin_namespace": PLUGIN_DOMAIN}
    node = helper.make_node(kind, inputs, [output], source.name, domain=PLUGIN_DOMAIN, **(identity | given))
    node.attribute.extend(attribute for attribute in source.attribute if attribute.name in kept)
    return node


def _deform_conv(node: onnx.NodeProto, model: onnx.ModelProto) -> Replacement:
    """The plugin samples, and TensorRT's own 1×1 convolution mixes the channels on tensor cores."""
    if len(node.input) not in (4, 5):
        raise BackendError(f"node {node.name!r} has {len(node.input)} inputs, not 4 or 5: export the model again")
    x, offset, weight, bias, *mask = node.input
    columns = f"{node.output[0]}.columns"
    mixing = f"{weight}.pointwise"
    sampled = [x, offset, *filter(None, mask)]
    nodes = [_plugin("VsrDeformSample", node, sampled, columns, "kernel_size", "offset_groups")]
    constants = []
    if stored := next((tensor for tensor in model.graph.initializer if tensor.name == weight), None):
        array = numpy_helper.to_array(stored)
        constants.append(numpy_helper.from_array(array.reshape(len(array), -1, 1, 1), mixing))
    else:
        nodes.append(helper.make_node("Constant", [], [f"{mixing}.shape"], value_ints=[0, -1, 1, 1]))
        nodes.append(helper.make_node("Reshape", [weight, f"{mixing}.shape"], [mixing]))
    groups = attributes(node).get("groups", 1)
    mix = helper.make_node(
        "Conv", [columns, mixing, bias], node.output, f"{node.name}.mix", group=groups, kernel_shape=[1, 1]
    )
    return Replacement([*nodes, mix], constants)


def _adaptive_filter(node: onnx.NodeProto, model: onnx.ModelProto) -> Replacement:
    return Replacement([_plugin("VsrAdaptiveFilter", node, list(node.input), node.output[0], "kernel_size")])


def _optical_flow(node: onnx.NodeProto, model: onnx.ModelProto, is_halved: bool) -> Replacement:
    plugin = _plugin(
        "VsrOpticalFlow",
        node,
        list(node.input),
        node.output[0],
        levels=flow.HALVED_LEVELS if is_halved else flow.LEVELS,
        iterations=flow.ITERATIONS,
        halved=int(is_halved),
        ridge=flow.RIDGE,
        window=flow.WINDOW,
        smoothing=flow.SMOOTHING,
        halving=flow.HALVING,
        derivative=flow.DERIVATIVE,
    )
    return Replacement([plugin])


PLUGIN_TABLE: Table = {
    DEFORM_CONV: _deform_conv,
    ADAPTIVE_FILTER: _adaptive_filter,
    "lucas_kanade": partial(_optical_flow, is_halved=False),
    "halved_flow": partial(_optical_flow, is_halved=True),
}
TABLE_WITHOUT_PLUGINS: Table = {**PORTABLE_TABLE, **GPU_TABLE}
TABLE_WITH_PLUGINS: Table = {**TABLE_WITHOUT_PLUGINS, **PLUGIN_TABLE}


def forbid_plugins(model: onnx.ModelProto) -> None:
    """Note in the graph that its engines are to need no plugin, though its marks stay for the other backends."""
    if wants_plugins(model):
        model.metadata_props.append(_NO_PLUGINS)


def wants_plugins(model: onnx.ModelProto) -> bool:
    has_use = any(node.op_type in PLUGIN_TABLE for node in fused_nodes(model.graph).values())
    return has_use and _NO_PLUGINS not in model.metadata_props


def _rename(graph: onnx.GraphProto, names: dict[str, str]) -> None:
    for value in (*graph.input, *graph.output, *graph.value_info):
        value.name = names.get(value.name, value.name)
    for node in graph.node:
        node.input[:] = [names.get(name, name) for name in node.input]
        node.output[:] = [names.get(name, name) for name in node.output]
        for body in subgraphs(node):
            _rename(body, names)


def name_everything(graph: onnx.GraphProto) -> None:
    """TensorRT binds tensors by name where a manifest goes by position, and its errors name a node."""
    names = {value.name: input_name(index) for index, value in enumerate(graph.input)}
    for index, value in enumerate(graph.output):
        if value.name in names:  # an input that is passed on, or one value for two outputs
            graph.node.append(helper.make_node("Identity", [value.name], [output_name(index)]))
            value.name = output_name(index)
        names[value.name] = output_name(index)
    _rename(graph, names)
    taken: set[str] = set()
    for node in all_nodes(graph):
        if not node.name or node.name in taken:
            node.name = f"{node.op_type}:{node.output[0]}"
        taken.add(node.name)


def quantisation_problem(graph: onnx.GraphProto) -> str | None:
    """A form of Q/DQ that TensorRT's docs rule out, and that its builder lets through."""
    weights = {weight.name: weight for weight in graph.initializer}
    weights |= {node.output[0]: node.attribute[0].t for node in graph.node if node.op_type == "Constant"}
    for node in graph.node:
        if node.op_type != "QuantizeLinear":
            continue
        source, scale, zero = [*node.input, ""][:3]
        stated_type = attributes(node).get("output_dtype") or TensorProto.UINT8
        rounded_type = weights[zero].data_type if zero in weights else stated_type
        if rounded_type == TensorProto.UINT8:
            return f"node {node.name!r} quantises to uint8, and TensorRT takes int8"
        if source not in weights and scale in weights and any(size > 1 for size in weights[scale].dims):
            return f"node {node.name!r} has a scale for each channel of an activation, and TensorRT takes one"
    return None
