"""Reading anyone's ONNX file into one plain form: FP32 throughout, a recent opset, one input and nothing outside."""

from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

import numpy as np
import onnx
import onnx.inliner
import onnx.version_converter
from google.protobuf.message import DecodeError, Message
from onnx import AttributeProto, NodeProto, TensorProto, TypeProto, helper, numpy_helper

from vsr_deploy.checkpoints.reader import MOST_LAYERS
from vsr_deploy.errors import one_line
from vsr_deploy.graph.operator_bodies import OPSET
from vsr_deploy.graph.stage_graph import opset, replace_nodes

Part = TypeVar("Part", bound=Message)

_OTHER_FLOATS = TensorProto.FLOAT16, TensorProto.BFLOAT16, TensorProto.DOUBLE
_LAYERS = "Conv", "ConvTranspose", "Gemm", "MatMul"
_OLDEST_USABLE_OPSET = 13  # the adapters are written for it
_LEAST_IR_VERSION = 9  # older ones want every weight listed as an input too
_FIRST_OPSET_WITH_RESIZE_RULES = 11
_OLD_RESIZE_RULE = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}


class UnfitError(Exception):
    """Why a graph can't serve as an upscaler, in words that follow the name of its file."""


def _parts(message: Message, kind: type[Part]) -> Iterator[Part]:
    """Every part of that kind, in subgraphs and functions too."""
    if isinstance(message, kind):
        yield message
    if isinstance(message, TensorProto):
        return
    for field, value in message.ListFields():
        if field.message_type is None:
            continue
        children = [value] if isinstance(value, Message) else value
        for child in children:
            yield from _parts(child, kind)


def _to_fp32(model: onnx.ModelProto) -> None:
    """A bundle is FP32. An engine brings 16 bits back where they are safe."""
    for tensor in _parts(model, TensorProto):
        if tensor.data_type in _OTHER_FLOATS:
            tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float32), tensor.name))
    for declared in _parts(model, TypeProto.Tensor):
        if declared.elem_type in _OTHER_FLOATS:
            declared.elem_type = TensorProto.FLOAT
    for attribute in _parts(model, AttributeProto):
        if attribute.name in ("to", "dtype") and attribute.i in _OTHER_FLOATS:
            attribute.i = TensorProto.FLOAT


def _in_order(graph: onnx.GraphProto) -> list[NodeProto]:
    """FP16 converters leave their casts at the end of the list."""
    makers = {name: index for index, node in enumerate(graph.node) for name in node.output if name}
    sources = {}
    for index, node in enumerate(graph.node):
        reads = (name for inner in _parts(node, NodeProto) for name in inner.input)
        sources[index] = {makers[name] for name in reads if name in makers}
    if all(source < index for index in sources for source in sources[index]):
        return list(graph.node)
    return [graph.node[index] for index in TopologicalSorter(sources).static_order()]


def _upgraded(model: onnx.ModelProto) -> onnx.ModelProto:
    """The FP16 and INT8 rewrites need a recent opset."""
    version = opset(model)
    if version >= OPSET:
        return model
    try:
        onnx.checker.check_model(model)  # the converter takes a valid graph for granted
        model = onnx.version_converter.convert_version(model, OPSET)
    except Exception as error:  # its errors come from C++, in many classes
        if version >= _OLDEST_USABLE_OPSET:
            return model
        raise UnfitError(f"can't be upgraded from opset {version} ({one_line(error)}): export it again") from None
    if version < _FIRST_OPSET_WITH_RESIZE_RULES:
        _state_old_resize_rule(model)
    return model


def _state_old_resize_rule(model: onnx.ModelProto) -> None:
    """Resizing had one rule at first, and the converter leaves today's default in its place."""
    resizes = [node for node in _parts(model, NodeProto) if node.op_type == "Resize"]
    for node in resizes:
        stated = {attribute.name for attribute in node.attribute}
        for name, value in _OLD_RESIZE_RULE.items():
            if name not in stated:
                node.attribute.append(helper.make_attribute(name, value))


def _check_input(graph: onnx.GraphProto) -> None:
    if len(graph.input) != 1:
        names = ", ".join(repr(value.name) for value in graph.input[:4]) or "none"
        raise UnfitError(
            f"takes {len(graph.input)} inputs ({names}), and only models with one input can be run: export it with "
            "the frames in one tensor, and any setting such as a noise level as a constant"
        )
    kind = graph.input[0].type.tensor_type.elem_type
    if kind not in (TensorProto.FLOAT, TensorProto.UINT8):
        name = TensorProto.DataType.Name(kind).lower()
        raise UnfitError(f"takes {name} values, and pictures can only be given as floating-point numbers or uint8")


def _check_layer_count(graph: onnx.GraphProto) -> None:
    layers = sum(node.op_type in _LAYERS for node in graph.node)
    if layers > MOST_LAYERS:
        raise UnfitError(f"has {layers:,} layers, and the limit is {MOST_LAYERS:,}")


def _ir_version_needed(model: onnx.ModelProto) -> int:
    return helper.find_min_ir_version_for(model.opset_import, ignore_unknown=True)


def _plain(model: onnx.ModelProto) -> onnx.ModelProto:
    model.ir_version = max(_ir_version_needed(model), _LEAST_IR_VERSION)
    if model.functions:
        model = onnx.inliner.inline_local_functions(model)
    graph = model.graph
    _check_layer_count(graph)
    graph.name = graph.name or "image"
    weights = {weight.name for weight in graph.initializer}
    for index in reversed(range(len(graph.input))):
        if graph.input[index].name in weights:  # older files list their weights as inputs
            del graph.input[index]
    replace_nodes(graph, _in_order(graph))
    _to_fp32(model)
    _check_input(graph)
    return _upgraded(model)


def read_image_graph(data: bytes) -> onnx.ModelProto:
    """The graph in FP32, with one input. One that would make a runtime open any other file is refused."""
    try:
        model = onnx.load_model_from_string(data)
    except DecodeError:
        model = onnx.ModelProto()
    if not (model.graph.node and model.graph.output and opset(model)):
        cause = "is a Git LFS pointer" if data.startswith(b"version https://git-lfs") else "is not a complete ONNX file"
        raise UnfitError(f"{cause}: download or export the model again")
    if any(tensor.external_data or tensor.data_location == tensor.EXTERNAL for tensor in _parts(model, TensorProto)):
        raise UnfitError("keeps weights in another file: save it as one, with onnx.save(onnx.load(OLD), NEW)")
    try:
        model = _plain(model)
    except (ValueError, TypeError, RuntimeError, CycleError, onnx.checker.ValidationError) as error:
        raise UnfitError(f"is not a valid ONNX file ({one_line(error)}): export it again") from None
    model.ir_version = max(model.ir_version, _ir_version_needed(model))
    del model.graph.value_info[:]
    return model
