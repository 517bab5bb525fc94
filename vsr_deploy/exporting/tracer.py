"""A PyTorch model's stages as ONNX files with dynamic height and width."""

import io
import warnings
from pathlib import Path

import onnx
import onnx_ir as ir
import onnxscript.optimizer
import torch
from onnx_ir.passes import common as passes
from torch import Tensor, nn

from vsr_deploy import bundle
from vsr_deploy.bundle import FRAME, Input, Manifest, Stage, TensorSpec, check_wiring
from vsr_deploy.graph.fused import value_names
from vsr_deploy.graph.operator_bodies import DOMAIN, OPSET, attach_bodies
from vsr_deploy.graph.stage_graph import replace_nodes
from vsr_deploy.models.base import StageFunction, VideoModel, run_stage
from vsr_deploy.models.checkpoint import NamedModel, save_weights
from vsr_deploy.models.layers.fused import MARK

TRACE_SIZE = 32, 48  # height and width, in units of the model's size multiple


class _StageModule(nn.Module):
    def __init__(self, model: VideoModel, function: StageFunction) -> None:
        super().__init__()
        self.model = model  # so that the trace finds the weights
        self.function = function

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return run_stage(self.function, *inputs)


def _input_name(read: Input) -> str:
    return f"{read.tensor}.at{read.offset:+}"


def _example_inputs(stage: Stage, tensors: dict[str, Tensor], model: VideoModel, size: tuple[int, int]) -> list[Tensor]:
    def example(read: Input) -> Tensor:
        if read.edge == "zeros" and read.tensor in stage.outputs:
            return torch.zeros(model.state_shapes()[read.tensor].shape(*size))
        return tensors[read.fallback or read.tensor].clone()

    return [example(read) for read in stage.inputs]


def _trace(module: _StageModule, stage: Stage, inputs: list[Tensor]) -> onnx.ModelProto:
    names = [_input_name(read) for read in stage.inputs]
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The tracing exporter takes 2 s on the flow stage, where the one built on torch.export takes over a minute.
        torch.onnx.export(
            module,
            tuple(inputs),
            file,  # type: ignore[arg-type]
            dynamo=False,
            autograd_inlining=False,  # a custom operator stays one node, and its inside is not traced
            opset_version=OPSET,
            input_names=names,
            output_names=list(stage.outputs),
            dynamic_axes={name: {2: "height", 3: "width"} for name in names},
        )
    return onnx.load_model_from_string(file.getvalue())


def _declare_shapes(graph: onnx.GraphProto, stage: Stage, specs: dict[str, TensorSpec]) -> None:
    """Tensors of one scale share the names of their sides, which tells a builder that they are equal."""
    tensors = [*(read.tensor for read in stage.inputs), *stage.outputs]
    for value, tensor in zip([*graph.input, *graph.output], tensors, strict=True):
        spec = specs[tensor]
        suffix = "" if spec.scale == 1 else f"_x{spec.scale:g}"
        shape = 1, spec.channels, f"height{suffix}", f"width{suffix}"
        value.type.CopyFrom(onnx.helper.make_tensor_type_proto(onnx.TensorProto.FLOAT, shape))


def _simplified(model: onnx.ModelProto) -> onnx.ModelProto:
    """Fold constants, and drop the notes that tracing leaves: they hold paths of the machine that ran it."""
    graph = ir.from_proto(model)
    # onnxscript's own `optimize` takes nine times as long on the flow stage, and leaves as many nodes.
    merge_repeats = ir.passes.Sequential(
        passes.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0),
        passes.DeduplicateInitializersPass(),
        passes.CommonSubexpressionEliminationPass(),
        passes.RemoveUnusedNodesPass(),
    )
    merge_repeats(graph)
    onnxscript.optimizer.fold_constants(graph, onnx_shape_inference=True)
    ir.passes.Sequential(merge_repeats, passes.NameFixPass())(graph)
    model = ir.to_proto(graph)
    del model.graph.value_info[:]
    for item in (*model.graph.node, *model.graph.initializer, *model.graph.input, *model.graph.output):
        item.ClearField("doc_string")
        item.ClearField("metadata_props")
    return model


def _name_marks(model: onnx.ModelProto) -> None:
    """Each mark becomes a standard operator that does nothing, with a result that a CPU backend knows by its name."""
    nodes = []
    numbers: dict[int, int] = {}  # from those of the whole process to ones that start at 0 in each stage
    for node in model.graph.node:
        if (node.domain, node.op_type) != (DOMAIN, MARK):
            nodes.append(node)
            continue
        number = onnx.helper.get_node_attr_value(node, "number")
        port = onnx.helper.get_node_attr_value(node, "port").decode()
        name = value_names.value_name(numbers.setdefault(number, len(numbers)), port)
        nodes.append(onnx.helper.make_node("Identity", node.input, [name], name))
        nodes.append(onnx.helper.make_node("Identity", [name], node.output, node.name))
    replace_nodes(model.graph, nodes)
    if not any(node.domain == DOMAIN for node in model.graph.node):
        standard = [opset for opset in model.opset_import if opset.domain != DOMAIN]
        del model.opset_import[:]
        model.opset_import.extend(standard)


def _stage_graph(
    module: _StageModule, stage: Stage, inputs: list[Tensor], specs: dict[str, TensorSpec]
) -> onnx.ModelProto:
    model = _trace(module, stage, inputs)
    _declare_shapes(model.graph, stage, specs)
    model = _simplified(model)
    _name_marks(model)
    attach_bodies(model)  # last, because simplifying would inline them
    return model


@torch.no_grad()
def write_bundle(named: NamedModel, folder: Path) -> None:
    model = named.model.eval()
    height, width = (side * model.size_multiple for side in TRACE_SIZE)
    functions = model.stages()
    stages = check_wiring(tuple(functions))
    planes = 1 if model.planes == "y" else 3
    tensors = {FRAME: torch.rand(1, planes, height, width)}
    specs = {FRAME: TensorSpec(planes, 1)}
    for stage in stages:
        module = _StageModule(model, functions[stage]).eval()
        inputs = _example_inputs(stage, tensors, model, (height, width))
        for name, tensor in zip(stage.outputs, module(*inputs), strict=True):
            tensors[name] = tensor
            specs[name] = TensorSpec(channels=tensor.shape[1], scale=tensor.shape[2] / height)
        onnx.save_model(_stage_graph(module, stage, inputs, specs), folder / f"{stage.name}.onnx")
    manifest = Manifest(
        format=bundle.FORMAT,
        name=named.name,
        preset=named.preset,
        scale=model.scale,
        planes=model.planes,
        value_range=(0, 1),
        size_multiple=model.size_multiple,
        margin=model.margin,
        tensors=specs,
        stages=stages,
        weights=named.provenance,
    )
    save_weights(named, folder / bundle.WEIGHTS_FILE)
    (folder / bundle.MANIFEST_FILE).write_bytes(bundle.encode_record(manifest))
