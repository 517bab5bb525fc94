"""An image model's bundle, with the stages of `--steady` and `--every` added."""

import logging
import shutil
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from msgspec.structs import replace
from onnx import helper, numpy_helper

from vsr_deploy import trust
from vsr_deploy.bundle import (
    MANIFEST_FILE,
    STEADYING_FORMAT,
    Bundle,
    Input,
    Manifest,
    Stage,
    check_wiring,
    encode_record,
)
from vsr_deploy.engine_record import CALIBRATION_FILE
from vsr_deploy.engines.folders import copy_bundle
from vsr_deploy.graph.stage_graph import read_graph
from vsr_deploy.runtime.bundle_cache import cached_bundle
from vsr_deploy.runtime.steadying import stages
from vsr_deploy.runtime.steadying.request import Steadying, describe_flags
from vsr_deploy.runtime.steadying.stage_writer import WrittenStage
from vsr_deploy.runtime.steadying.stages import FRESH, LUMA, MASK, NEXT, NEXT_FLOW, PAST, PAST_FLOW, RAW
from vsr_deploy.weights import FOLDER

logger = logging.getLogger(__name__)

REVISION = 7  # raised when the stages change, so that the bundles in the cache are made again
FLOW_MARGIN = 32  # frame pixels: the motion that a tile can follow, and the windows around it
# The Lucas–Kanade flow of `fast`, from a luma plane to another. It has no weights, and a C kernel stands in for it.
FLOW_GRAPH = FOLDER / "fast-x4" / "ahead_flow.onnx"


def _flow_stage(name: str, other: Input) -> WrittenStage:
    stage = Stage(name, (Input(LUMA), other), (name,), full_precision=True)
    return WrittenStage(stage, read_graph(FLOW_GRAPH, stage))


def _add_mask(graph: onnx.GraphProto, scale: int) -> None:
    """Multiply the network's result by a last input, which makes true what `Input.is_mask` promises."""
    result = graph.output[0]
    mask, scales, enlarged, masked = (f"{result.name}.{part}" for part in ("mask", "scales", "enlarged", "masked"))
    declaration = graph.input.add()
    declaration.CopyFrom(graph.input[0])
    declaration.name = mask
    declaration.type.tensor_type.shape.dim[1].dim_value = 1
    graph.initializer.append(numpy_helper.from_array(np.array([1, 1, scale, scale], np.float32), scales))
    repeat_pixels: dict[str, Any] = {
        "mode": "nearest",
        "coordinate_transformation_mode": "asymmetric",
        "nearest_mode": "floor",
    }
    graph.node.append(helper.make_node("Resize", [mask, "", scales], [enlarged], enlarged, **repeat_pixels))
    graph.node.append(helper.make_node("Mul", [result.name, enlarged], [masked], masked))
    result.name = masked


def _network_stage(source: Bundle, manifest: Manifest) -> WrittenStage:
    (stage,) = source.manifest.stages
    model = read_graph(source.stage_file(stage), stage)
    inputs = stage.inputs
    if manifest.every > 1:
        _add_mask(model.graph, source.manifest.scale)
        inputs = (*inputs, Input(MASK, is_mask=True))
    output = RAW if stages.is_damped(manifest) else FRESH
    return WrittenStage(replace(stage, inputs=inputs, outputs=(output,)), model)


def _margin(manifest: Manifest) -> int:
    if manifest.fixed_size:  # every pixel of margin is paid for in runs of the network
        return max(manifest.margin, min(FLOW_MARGIN, min(manifest.fixed_size) // 8))
    return max(manifest.margin, FLOW_MARGIN)


def add_stages(folder: Path, asked: Steadying) -> None:
    """Change the bundle in `folder`, which is still being written, to what is asked."""
    source = Bundle.open(folder)
    if not asked.changes(source.manifest):
        return
    every = asked.every or 1
    manifest = replace(
        source.manifest,
        format=STEADYING_FORMAT,
        steady=bool(asked.steady),
        every=every,
        margin=_margin(source.manifest),
    )
    manifest = replace(manifest, tensors=stages.tensors(manifest))
    built = [
        stages.luma_stage(manifest),
        stages.unfaded_stage(PAST, manifest, offset=-1),
        _flow_stage(PAST_FLOW, Input(PAST.luma)),
        stages.trust_stage(manifest),
        _network_stage(source, manifest),
        stages.blend_stage(manifest),
    ]
    if stages.is_damped(manifest):
        built.append(stages.damp_stage(manifest))
    if every > 1:
        built.append(stages.unfaded_stage(NEXT, manifest, step=every))
        built.append(_flow_stage(NEXT_FLOW, Input(NEXT.luma)))
        built.append(stages.clock_stage(manifest))
        built.append(stages.mask_stage(manifest))
    for each in built:
        (folder / f"{each.stage.name}.onnx").write_bytes(each.graph.SerializeToString())
    manifest = replace(manifest, stages=check_wiring(tuple(each.stage for each in built)))
    (folder / MANIFEST_FILE).write_bytes(encode_record(manifest))


def cached_steadied_bundle(source: Bundle, asked: Steadying) -> Bundle:
    """A copy of the bundle in the user's cache, with the stages added."""
    manifest = source.manifest
    calibration = [source.file(CALIBRATION_FILE)] if (source.folder / CALIBRATION_FILE).exists() else []
    settings = REVISION, version("vsr-deploy"), bool(asked.steady), asked.every or 1
    files = source.file(MANIFEST_FILE), *map(source.stage_file, manifest.stages), *calibration, FLOW_GRAPH
    key = trust.digest([repr(settings), *files])

    def fill(partial: Path) -> None:
        copy_bundle(source, partial)
        for file in calibration:  # the network's layers keep their names, so an INT8 engine's ranges still hold
            shutil.copyfile(file, partial / file.name)
        add_stages(partial, asked)

    bundle = cached_bundle(manifest.name, key, fill)
    logger.info("model: %s with the stages of %s, in %s", manifest.name, describe_flags(bundle.manifest), bundle.folder)
    return bundle
