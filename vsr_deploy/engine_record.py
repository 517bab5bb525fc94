"""An engine: a bundle's folder, plus each stage prepared for one backend and precision, and a record of the build."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct

from vsr_deploy.bundle import Bundle, Name, Stage, decode_versioned

FORMAT = 1
RECORD_FILE = "engine.json"
CALIBRATION_FILE = "calibration.json"
LONGEST_SIDE = 16384

Precision = Literal["fp32", "bf16", "fp16", "int16", "int8"]
PRECISIONS: tuple[Precision, ...] = get_args(Precision)
Side = Annotated[int, Meta(ge=1, le=LONGEST_SIDE)]


class EngineRecord(Struct, frozen=True):
    format: int
    backend: Name
    precision: Precision
    runtime_version: str
    built_by: str
    max_size: tuple[Side, Side] | None = None  # width and height
    target: str | None = None  # the GPU that compiled stages are for
    plugins: str | None = None  # a digest of the plugins' sources, if a compiled stage calls one
    min_size: tuple[Side, Side] | None = None  # the smallest frame that the compiled stages take
    layers_checked: bool = False  # the parser's layers were compared with the graph, which release 0.1.0 did not do


def built_graph_name(stage: Stage) -> str:
    return f"{stage.name}.built.onnx"


def compiled_name(stage: Stage) -> str:
    return f"{stage.name}.engine"


@dataclass(frozen=True)
class Program:
    """What a backend is asked to run: a bundle or an engine, at one precision."""

    bundle: Bundle
    precision: Precision
    record: EngineRecord | None = None  # set when the engine's own built stages are to be used
    trusted: bool = False  # the user vouches for compiled stages that they didn't build

    @property
    def max_size(self) -> tuple[int, int] | None:
        """The width and height beyond which a frame is tiled, if it has such a limit."""
        return self.record.max_size if self.record else None

    def graph_file(self, stage: Stage) -> Path:
        if self.record:
            return self.bundle.file(built_graph_name(stage))
        return self.bundle.stage_file(stage)


def read_record(bundle: Bundle) -> EngineRecord | None:
    """The record of the build, or None for a plain bundle."""
    if not (bundle.folder / RECORD_FILE).exists():
        return None
    path = bundle.file(RECORD_FILE)
    return decode_versioned(path.read_bytes(), EngineRecord, FORMAT, path)
