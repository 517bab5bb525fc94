"""Writes an engine: a bundle's stages, rewritten for one precision and built by one backend."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import onnx

from vsr_deploy import engine_record, trust
from vsr_deploy.backends.base import Backend, Report, silent
from vsr_deploy.bundle import MANIFEST_FILE, Bundle, Stage, encode_record
from vsr_deploy.engine_record import EngineRecord, Precision, Program, built_graph_name
from vsr_deploy.engines import verification
from vsr_deploy.engines.calibration import Calibration, calibrate, read_calibration
from vsr_deploy.engines.folders import cached_folder, copy_bundle
from vsr_deploy.errors import ModelError
from vsr_deploy.files import cache_folder
from vsr_deploy.graph.half_precision import to_half
from vsr_deploy.graph.int8 import CPU_WEIGHT_LEVELS, LEVELS, to_int8

log = logging.getLogger(__name__)

REWRITES = 2  # raised when a rewrite changes, so that the engines in the cache are built again


def _rewritten(
    source: Bundle, stage: Stage, backend: Backend, precision: Precision, calibration: Calibration | None
) -> onnx.ModelProto:
    model = backend.graph(source, stage)
    if stage.full_precision:
        return model
    if precision == "fp16" or (precision == "int8" and backend.is_gpu):
        to_half(model)
    if calibration:
        weight_levels = LEVELS if backend.is_gpu else CPU_WEIGHT_LEVELS
        to_int8(model, calibration.ranges.get(stage.name, {}), weight_levels)
    return model


def write_engine(
    source: Bundle,
    folder: Path,
    backend: Backend,
    precision: Precision,
    max_size: tuple[int, int] | None,
    videos: Sequence[Path],
    report: Report,
) -> Program:
    copy_bundle(source, folder)
    calibration = None
    if precision == "int8":
        kept = None if videos else read_calibration(source)
        calibration = kept or calibrate(source, videos or [verification.SAMPLE], report)
        (folder / engine_record.CALIBRATION_FILE).write_bytes(encode_record(calibration))
        if not any(calibration.ranges.values()):
            backend.notes.append(
                f"No layer of {source.manifest.name} can run in INT8, so all of them stay in floating point"
            )
    for stage in source.manifest.stages:
        report(None, f"rewriting {stage.name}")
        onnx.save_model(_rewritten(source, stage, backend, precision, calibration), folder / built_graph_name(stage))
    builder = f"vsr-deploy {version('vsr-deploy')}"
    record = EngineRecord(engine_record.FORMAT, backend.name, precision, backend.version, builder, max_size)
    record = backend.build(Program(Bundle.open(folder), precision, record), folder, report)
    (folder / engine_record.RECORD_FILE).write_bytes(encode_record(record))
    return Program(Bundle.open(folder), precision, record)


def cached_engine(
    source: Bundle, backend: Backend, precision: Precision, max_size: tuple[int, int] | None, say: Callable[[], None]
) -> Program:
    """An engine of `source` in the user's cache. It calls `say` and builds it if it isn't there or no longer fits."""
    files = [source.file(MANIFEST_FILE), *map(source.stage_file, source.manifest.stages)]
    settings = REWRITES, version("vsr-deploy"), backend.name, backend.version, backend.device, precision, max_size
    key = trust.digest([repr(settings), repr(read_calibration(source)), *files])
    folder = cache_folder() / "engines" / f"{source.manifest.name}-{precision}-{key[:20]}"

    def usable() -> Program | None:
        with suppress(ModelError):
            bundle = Bundle.open(folder)
            program = Program(bundle, precision, engine_record.read_record(bundle))
            if program.record and not backend.why_rebuild(program):
                return program
        return None

    def build(partial: Path) -> None:
        say()
        write_engine(source, partial, backend, precision, max_size, (), silent)

    program = cached_folder(folder, usable, build)
    log.info("engine: %s, in the cache", folder.name)
    return program
