"""Joins a bundle's stages into one graph."""

from collections.abc import Sequence

import onnx
import onnx.compose
import onnx.version_converter
from onnx import helper

from vsr_deploy.bundle import FRAME, OUT, Bundle, Manifest, Stage, TensorSpec, check_wiring
from vsr_deploy.engine_record import Precision, Program
from vsr_deploy.errors import ModelError, UsageError, one_line
from vsr_deploy.exporting.replacing import weights_digest
from vsr_deploy.exporting.single_graph import colour, contract
from vsr_deploy.exporting.single_graph.contract import Contract
from vsr_deploy.exporting.single_graph.history import History, delays
from vsr_deploy.graph.device_operators import spell_out
from vsr_deploy.graph.half_precision import program_graph
from vsr_deploy.graph.operator_bodies import OPSET as EXPORTED_OPSET
from vsr_deploy.graph.opsets import lower_opset
from vsr_deploy.graph.stage_graph import STANDARD_DOMAINS, all_nodes, opset, replace_nodes
from vsr_deploy.graph.writer import FREE, OPSET, Value, Writer, name_sides
from vsr_deploy.weights import shipped

# Opset 20 renamed GridSample's modes: see Note [GridSample's modes]. A graph of opset 18 is valid at 19 too.
NEWEST_OPSET = 19
_CHROMA = "frame chroma"  # a tensor of this module's own. No manifest's name has a space.


def is_bidirectional(manifest: Manifest) -> bool:
    return any(stage.runs_backwards for stage in manifest.stages)


def suitable_models() -> list[str]:
    """The shipped models that can be one graph."""
    manifests = {name: Bundle.open(folders[max(folders)]).manifest for name, folders in shipped().items()}
    return sorted(name for name, manifest in manifests.items() if not is_bidirectional(manifest))


def _require_suitable(manifest: Manifest) -> None:
    if is_bidirectional(manifest):
        raise UsageError(
            f"{manifest.name} is bidirectional: it also runs backwards from later frames, which a graph that takes one "
            f"frame at a time can't do. Choose from: {', '.join(suitable_models())}, or an image model"
        )
    if any(read.step > 1 for stage in manifest.stages for read in stage.inputs):
        raise UsageError(
            "--every skips the network on most frames, but a single graph runs completely on every frame: "
            "export the model without --every"
        )


def _portable_graph(program: Program, stage: Stage) -> onnx.ModelProto:
    """The stage in standard operators, at opset 18 or 19."""
    model = program_graph(program, stage)
    problem = f"{program.bundle.manifest.name} can't be written at opset {NEWEST_OPSET}"
    way_out = f"export the network at opset {OPSET}"
    for node in all_nodes(model.graph):
        if node.domain not in STANDARD_DOMAINS:
            raise ModelError(f"{problem}, as {node.domain}.{node.op_type} is not a standard operator: {way_out}")
    if not OPSET <= opset(model) <= EXPORTED_OPSET:
        try:
            model = onnx.version_converter.convert_version(model, EXPORTED_OPSET)
        except (RuntimeError, onnx.version_converter.ConvertError) as error:
            raise ModelError(f"{problem} ({one_line(error)}): {way_out}") from None
    # With dynamic sides, OpenVINO gives this operator's result a huge upper bound, which overflows in later layers.
    spell_out(model, ["SpaceToDepth"])
    lower_opset(model)
    if opset(model) > NEWEST_OPSET:
        raise ModelError(f"{problem}, as it uses an operator or an attribute from a later opset: {way_out}")
    return model


def _inline(writer: Writer, model: onnx.ModelProto, stage: Stage, inputs: Sequence[Value]) -> list[str]:
    """Add a stage's graph to the writer's. Returns the names of its outputs there."""
    graph = onnx.compose.add_prefix_graph(model.graph, f"{stage.name}/")
    for declaration, value in zip(graph.input, inputs, strict=True):
        value.named(declaration.name)
    writer.nodes += graph.node
    writer.constants += graph.initializer
    return [output.name for output in graph.output]


def _take_frame(rgb: Value, history: History, manifest: Manifest) -> None:
    planes = rgb
    if manifest.planes == "y":
        planes, chroma = colour.split(rgb)
        history.add(_CHROMA, chroma)
    black, white = manifest.value_range
    if (black, white) != (0, 1):
        planes = planes * (white - black) + black
    history.add(FRAME, planes)


def _give_frame(history: History, manifest: Manifest, delay: int) -> Value:
    result = history.aged(OUT, 0)
    black, white = manifest.value_range
    if (black, white) != (0, 1):
        result = (result - black) / (white - black)
    if manifest.planes == "y":
        result = colour.join(result, history.aged(_CHROMA, delay), manifest.scale)
    return result.clip(0, 1).named(contract.OUT)


def _declare_sides(model: onnx.ModelProto, terms: Contract) -> None:
    declarations = {value.name: value for value in (*model.graph.input, *model.graph.output)}
    for name, spec in terms.pictures().items():
        if terms.fixed_size:
            declarations[name].type.CopyFrom(helper.make_tensor_type_proto(onnx.TensorProto.FLOAT, terms.shape(name)))
        else:
            name_sides(declarations[name], spec.scale)


def single_graph(bundle: Bundle, precision: Precision = "fp32") -> tuple[onnx.ModelProto, Contract]:
    manifest = bundle.manifest
    _require_suitable(manifest)
    stages = check_wiring(manifest.stages)
    delay_of = delays(stages)

    writer = Writer("graph")
    rgb = writer.input((1, 3, FREE, FREE), name=contract.FRAME)
    reset = writer.input((1,), name=contract.RESET)
    history = History(rgb, reset, manifest.tensors | {_CHROMA: TensorSpec(2, 1)}, delay_of)
    _take_frame(rgb, history, manifest)
    version = OPSET
    for stage in stages:
        if stage.outputs[0] not in delay_of:  # nothing reads it
            continue
        graph = _portable_graph(Program(bundle, precision), stage)
        version = max(version, opset(graph))
        inputs = [history.read(read, delay_of[stage.outputs[0]]) for read in stage.inputs]
        for tensor, name in zip(stage.outputs, _inline(writer, graph, stage, inputs), strict=True):
            shape = 1, manifest.tensors[tensor].channels, FREE, FREE
            history.add(tensor, Value(writer, name, shape, rgb.dtype))
    out = _give_frame(history, manifest, delay_of[OUT])

    terms = Contract(
        model=manifest.name,
        scale=manifest.scale,
        delay=delay_of[OUT],
        size_multiple=manifest.size_multiple,
        fixed_size=manifest.fixed_size,
        states=history.states,
        precision=precision,
        weights_digest=weights_digest(bundle),
    )
    model = writer.model([out, *history.next_states()], version)
    replace_nodes(model.graph, list(model.graph.node))
    _declare_sides(model, terms)
    model.producer_name = "vsr-deploy"
    helper.set_model_props(model, terms.metadata())
    onnx.checker.check_model(model, full_check=True)
    return model, terms
