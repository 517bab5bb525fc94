"""From `export`'s options to what writes the bundle: a copy, a trace of PyTorch, or an image model's conversion."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from vsr_deploy.bundle import MANIFEST_FILE, WEIGHTS_FILE, Bundle
from vsr_deploy.engines.folders import copy_bundle
from vsr_deploy.errors import ModelError, UsageError, is_installed, require_extra
from vsr_deploy.graph.lowering import forbid_plugins
from vsr_deploy.graph.operator_bodies import DOMAIN
from vsr_deploy.graph.stage_graph import standard_graph
from vsr_deploy.models import registry
from vsr_deploy.runtime.image_models.bundles import (
    is_compact_checkpoint,
    model_name,
    read_model_file,
    write_file_bundle,
)
from vsr_deploy.runtime.model_files import is_checkpoint, is_onnx_file
from vsr_deploy.runtime.sources import names_download, open_bundle
from vsr_deploy.runtime.steadying.bundles import add_stages
from vsr_deploy.runtime.steadying.request import Steadying
from vsr_deploy.weights import shipped_bundle

if TYPE_CHECKING:
    from vsr_deploy.models.checkpoint import NamedModel

_TORCH_EXTRA = "torch", "onnxscript", "safetensors"


@dataclass(frozen=True)
class Request:
    model: str | None
    preset: str | None
    scale: int | None
    weights: Path | None
    untrained: bool
    no_plugins: bool
    steadying: Steadying
    for_single_graph: bool  # the bundle is only a step on the way, so one that exists will do


@dataclass(frozen=True)
class Source:
    name: str
    # It fills a folder, and returns the bundle's largest difference from PyTorch, or None where PyTorch had no part.
    write: Callable[[Path], float | None]


def _inline_operators(bundle: Bundle) -> None:
    for stage in bundle.manifest.stages:
        path = bundle.stage_file(stage)
        model = standard_graph(path, stage)
        standard = [opset for opset in model.opset_import if opset.domain != DOMAIN]
        del model.opset_import[:]
        model.opset_import.extend(standard)
        forbid_plugins(model)
        path.write_bytes(model.SerializeToString())


def _copy(bundle: Bundle, request: Request, folder: Path) -> None:
    copy_bundle(bundle, folder)
    add_stages(folder, request.steadying)
    if request.no_plugins:
        _inline_operators(Bundle.open(folder))


def _trace(named: "NamedModel", request: Request, folder: Path) -> float:
    from vsr_deploy.exporting.parity import check_bundle
    from vsr_deploy.exporting.tracer import write_bundle

    write_bundle(named, folder)
    if request.no_plugins:
        _inline_operators(Bundle.open(folder))
    return check_bundle(Bundle.open(folder), named.model)


def _convert(data: bytes, path: Path, request: Request, folder: Path) -> None:
    write_file_bundle(data, path, folder)
    add_stages(folder, request.steadying)


def _trace_through_spandrel(weights: Path, request: Request, folder: Path) -> float:
    from vsr_deploy.exporting.community import write_community_bundle

    difference = write_community_bundle(weights, folder)
    add_stages(folder, request.steadying)
    return difference


def _refuse_options(what: str, **options: object) -> None:
    if given := [name for name, value in options.items() if value]:
        raise UsageError(f"{what}: leave out --{given[0]}")


def _shipped(name: str, preset: str | None, scale: int | None) -> Bundle:
    preset = registry.choose_preset(name, preset)
    scale = registry.choose_scale(name, scale)
    if bundle := shipped_bundle(name, scale, preset):
        return bundle
    raise ModelError(f"no weights ship for {name} ({preset}, ×{scale}): give --weights, or --untrained for random ones")


def _video_model(model: str, request: Request) -> Source:
    if not registry.is_code(model):
        if Path(model).suffix and Path(model).is_file():
            raise UsageError(f"--model takes a name, a .py file or an image model: give {model} as --weights")
        registry.entry(model)
    if request.steadying.adds_stages:
        raise request.steadying.refusal(model)
    name = Path(model).stem
    weights = request.weights
    if not (weights or request.untrained):
        if registry.is_code(model):
            raise UsageError(f"{model} has no shipped weights: give --weights, or --untrained for random ones")
        shipped = _shipped(model, request.preset, request.scale)
        if request.for_single_graph or not is_installed(*_TORCH_EXTRA):
            return Source(name, partial(_copy, shipped, request))
        weights = shipped.file(WEIGHTS_FILE)
    require_extra("torch", "exporting anything but a shipped model", *_TORCH_EXTRA)
    from vsr_deploy.models.checkpoint import load_model

    return Source(name, partial(_trace, load_model(model, request.preset, request.scale, weights), request))


def _image_model(model: str, request: Request) -> Source:
    """On the base install."""
    path = Path(model)
    if names_download(model):
        return Source(model_name(path), partial(_copy, open_bundle(model), request))
    return Source(model_name(path), partial(_convert, read_model_file(path), path, request))


def _runs_without_torch(weights: Path) -> bool:
    """Whether `--model` would take this checkpoint as it is."""
    return is_checkpoint(weights) and weights.is_file() and is_compact_checkpoint(weights)


def _is_read_directly(weights: Path) -> bool:
    """A checkpoint goes through spandrel where that is installed, since its export is then compared with PyTorch."""
    if is_onnx_file(weights):
        return True
    return not is_installed("spandrel", *_TORCH_EXTRA) and _runs_without_torch(weights)


def _model_in(weights: Path) -> str | None:
    """The project's model that the file is for, or None for an image model of the community."""
    if not weights.is_file():
        raise ModelError(f"{weights}: no such file")
    extra = "torch" if weights.name == WEIGHTS_FILE else "spandrel"  # the second brings the first
    require_extra(extra, f"exporting {weights}", *_TORCH_EXTRA)
    from vsr_deploy.models.checkpoint import model_in

    return model_in(weights)


def _names_bundle(model: str) -> bool:
    return model not in registry.MODELS and Path(model, MANIFEST_FILE).is_file()


def find_source(request: Request) -> Source:
    model = request.model
    weights = request.weights
    if weights and request.untrained:
        raise UsageError("give --weights or --untrained, not both")
    if model is None and weights and _is_read_directly(weights):
        model = str(weights)
        weights = None
    sizes = {"preset": request.preset, "scale": request.scale}

    if model is None:
        if weights is None:
            raise UsageError(f"give --weights, or --model with one of: {', '.join(registry.MODELS)}")
        if named := _model_in(weights):
            return _video_model(named, request)
        _refuse_options(f"{weights} is a complete single-image model", **sizes)
        return Source(model_name(weights), partial(_trace_through_spandrel, weights, request))

    if request.for_single_graph and _names_bundle(model):
        _refuse_options(f"{model} is exported already", weights=weights, untrained=request.untrained, **sizes)
        bundle = Bundle.open(Path(model))
        return Source(bundle.manifest.name, partial(_copy, bundle, request))
    if names_download(model) or is_onnx_file(Path(model)) or is_checkpoint(Path(model)):
        _refuse_options(
            f"{model} is a complete single-image model", weights=weights, untrained=request.untrained, **sizes
        )
        return _image_model(model, request)
    return _video_model(model, request)
