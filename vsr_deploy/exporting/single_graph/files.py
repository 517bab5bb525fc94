"""`export --single-graph` and `export --triton`: where the graph is written, and what it may replace."""

from dataclasses import dataclass
from pathlib import Path

import onnx
from google.protobuf.message import DecodeError

from vsr_deploy.bundle import Bundle, Manifest
from vsr_deploy.engine_record import Precision, Program
from vsr_deploy.engines import verification
from vsr_deploy.engines.folders import EXPORT_FOLDER
from vsr_deploy.errors import OutputError
from vsr_deploy.exporting.replacing import Replaced, keep_aside
from vsr_deploy.exporting.single_graph import triton
from vsr_deploy.exporting.single_graph.contract import WEIGHTS_KEY, Contract
from vsr_deploy.exporting.single_graph.graph import single_graph
from vsr_deploy.files import write_whole

TRITON_FOLDER = EXPORT_FOLDER / "triton"


@dataclass(frozen=True)
class ExportedGraph:
    path: Path  # the ONNX file
    repository: Path | None  # Triton's, if the file is in one
    contract: Contract
    manifest: Manifest  # of the bundle that it was made from
    difference: float | None  # that bundle's largest from PyTorch, or None where PyTorch had no part
    replaced: tuple[Replaced, ...]


def _weights_in(path: Path) -> str | None:
    """None for a file that is no single graph."""
    try:
        model = onnx.load_model_from_string(path.read_bytes())
    except DecodeError:
        return None
    return next((entry.value for entry in model.metadata_props if entry.key == WEIGHTS_KEY), None)


def _write_graph(path: Path, model: onnx.ModelProto, terms: Contract) -> list[Replaced]:
    replaced = []
    if path.exists():
        old_weights = _weights_in(path)
        if old_weights is None:
            raise OutputError(f"{path} exists, and is not a graph that `export` wrote: choose another --output")
        replaced.append(Replaced(path) if old_weights == terms.weights_digest else keep_aside(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, model.SerializeToString())
    return replaced


def _write_config(path: Path, text: str) -> list[Replaced]:
    """One that differs may have been tuned by hand."""
    replaced = []
    if path.exists() and path.read_bytes() != text.encode():
        replaced.append(keep_aside(path, "held other settings"))
    write_whole(path, text.encode())
    return replaced


def _graph_path(terms: Contract, output: Path | None) -> Path:
    if output and output.suffix and not output.is_dir():
        return output
    suffix = "" if terms.precision == "fp32" else f"-{terms.precision}"
    return (output or EXPORT_FOLDER) / f"{terms.model}{suffix}.onnx"


def write_single_graph(
    bundle: Bundle, difference: float | None, precision: Precision, for_triton: bool, output: Path | None
) -> ExportedGraph:
    manifest = bundle.manifest
    model, terms = single_graph(bundle, precision)
    if precision != "fp32":
        verdict = verification.compare(Program(bundle, precision), verification.EmulatedGpu())
        verification.require_pass(verdict, f"{manifest.name} was not written in {precision}: it", precision)

    repository = (output or TRITON_FOLDER) if for_triton else None
    path = repository / terms.model / triton.MODEL_FILE if repository else _graph_path(terms, output)
    try:
        replaced = _write_graph(path, model, terms)
        if repository:
            replaced += _write_config(repository / terms.model / triton.CONFIG_FILE, triton.config(terms))
    except OSError as error:
        raise OutputError(f"can't write {path} ({error.strerror}): choose another --output") from None
    return ExportedGraph(path, repository, terms, manifest, difference, tuple(replaced))
