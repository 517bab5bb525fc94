"""`export`: a model and its weights become a bundle, or one ONNX graph."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypedDict, Unpack, overload

from vsr_deploy.bundle import MANIFEST_FILE, Bundle
from vsr_deploy.engine_record import Precision
from vsr_deploy.engines.folders import EXPORT_FOLDER, replacing_folder
from vsr_deploy.errors import UsageError, unknown_name
from vsr_deploy.exporting.replacing import Replaced, holds_other_weights, keep_aside
from vsr_deploy.exporting.single_graph.files import ExportedGraph, write_single_graph
from vsr_deploy.exporting.sources import Request, Source, find_source
from vsr_deploy.runtime.loader import steadying_for
from vsr_deploy.runtime.model_names import canonical_name

GRAPH_PRECISIONS: tuple[Precision, ...] = "fp32", "fp16"


@dataclass(frozen=True)
class Exported:
    bundle: Bundle
    difference: float | None  # the largest from PyTorch, or None where PyTorch had no part
    replaced: tuple[Replaced, ...] = ()


class _Options(TypedDict, total=False):
    preset: str | None
    scale: int | None
    weights: str | Path | None
    untrained: bool
    no_plugins: bool
    output: str | Path | None
    steady: bool | None
    every: int | None
    precision: str | None


def _write_bundle(source: Source, folder: Path) -> Exported:
    replaced: tuple[Replaced, ...] = ()
    with replacing_folder(folder) as partial:
        difference = source.write(partial)
        if (folder / MANIFEST_FILE).exists():
            is_worth_keeping = holds_other_weights(folder, Bundle.open(partial))
            replaced = (keep_aside(folder) if is_worth_keeping else Replaced(folder),)
    return Exported(Bundle.open(folder), difference, replaced)


def _graph_precision(precision: str | None) -> Precision:
    for known in GRAPH_PRECISIONS:
        if known == (precision or "fp32").lower():
            return known
    raise unknown_name("precision of a single graph", str(precision), GRAPH_PRECISIONS)


@overload
def export(model: str | Path | None = None, **options: Unpack[_Options]) -> Exported: ...
@overload
def export(
    model: str | Path | None = None, *, single_graph: Literal[True], triton: bool = False, **options: Unpack[_Options]
) -> ExportedGraph: ...
@overload
def export(model: str | Path | None = None, *, triton: Literal[True], **options: Unpack[_Options]) -> ExportedGraph: ...
def export(
    model: str | Path | None = None,
    *,
    preset: str | None = None,
    scale: int | None = None,
    weights: str | Path | None = None,
    untrained: bool = False,
    no_plugins: bool = False,
    output: str | Path | None = None,
    steady: bool | None = None,
    every: int | None = None,
    single_graph: bool = False,
    triton: bool = False,
    precision: str | None = None,
) -> Exported | ExportedGraph:
    """`model` is a name, a Python file or an image model's file. Without it, `weights` says which model it is for.

    For `single_graph` and `triton`, it may also be a bundle's folder.
    """
    name = canonical_name(os.fspath(model)) if model else None
    place = Path(output) if output else None
    is_one_graph = single_graph or triton
    chosen = _graph_precision(precision)
    if chosen != "fp32" and not is_one_graph:
        raise UsageError(
            f"a bundle is always FP32: add --single-graph, or run `vsr-deploy build-engine --{chosen}` on it"
        )
    request = Request(
        model=name,
        preset=preset,
        scale=scale,
        weights=Path(weights) if weights else None,
        untrained=untrained,
        no_plugins=no_plugins,
        steadying=steadying_for(name, steady, every),
        for_single_graph=is_one_graph,
    )
    source = find_source(request)
    if not is_one_graph:
        return _write_bundle(source, place or EXPORT_FOLDER / source.name)
    with tempfile.TemporaryDirectory() as scratch:
        difference = source.write(Path(scratch))
        return write_single_graph(Bundle.open(Path(scratch)), difference, chosen, triton, place)
