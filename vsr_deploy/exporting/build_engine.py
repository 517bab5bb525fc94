"""`build-engine`: a bundle becomes an engine for one backend and precision."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from vsr_deploy.backends import BACKENDS, DEFAULT_BACKEND, create_backend
from vsr_deploy.backends.automatic import AUTO
from vsr_deploy.backends.base import Backend, Report
from vsr_deploy.bundle import MANIFEST_FILE, Bundle, Manifest
from vsr_deploy.engine_record import EngineRecord, Precision
from vsr_deploy.engines import verification
from vsr_deploy.engines.builder import silent, write_engine
from vsr_deploy.engines.folders import EXPORT_FOLDER, replacing_folder
from vsr_deploy.errors import ModelError, UsageError, VsrError
from vsr_deploy.files import newest_first
from vsr_deploy.runtime.loader import ENGINES_FOLDER, backend_for, choose_precision, steadying_for, with_steadying
from vsr_deploy.runtime.model_names import canonical_name_or_bundle
from vsr_deploy.runtime.sources import open_bundle


@dataclass(frozen=True)
class Built:
    source: Path
    engine: Bundle
    record: EngineRecord
    verdict: verification.Verdict | None
    notes: list[str] = field(default_factory=list)


def _newest_bundle() -> Bundle:
    if folders := newest_first(EXPORT_FOLDER, MANIFEST_FILE):
        return Bundle.open(folders[0])
    raise ModelError(f"{EXPORT_FOLDER}/ holds no bundle: run `vsr-deploy export --model general`, or name a bundle")


def _choose_backend(name: str | None, device: str | None, compute_capability: str | None) -> Backend:
    if compute_capability is not None:
        if name not in (None, "tensorrt"):
            raise UsageError(f"--compute-capability is for --backend tensorrt, not {name}")
        return create_backend("tensorrt", device, compute_capability=compute_capability)
    if name or device not in (None, AUTO):
        return backend_for(name, device)
    try:
        return create_backend("tensorrt")
    except VsrError as error:
        backend = create_backend(DEFAULT_BACKEND)
        cause = str(error) if BACKENDS["tensorrt"].installed else "TensorRT is not installed"
        backend.notes.append(f"Building for the CPU, since {cause} (`vsr-deploy doctor` says more)")
        return backend


def _check_max_size(max_size: tuple[int, int], manifest: Manifest) -> None:
    if manifest.fixed_size not in (None, max_size):
        raise UsageError(f"{manifest.name} takes one size only, and every frame is tiled to it: leave out --max-size")
    if min(max_size) < manifest.size_multiple:
        raise UsageError(f"--max-size is too small: {manifest.name} needs {manifest.size_multiple} pixels a side")


def _default_folder(manifest: Manifest, backend: Backend, precision: Precision) -> Path:
    words = [manifest.name, f"x{manifest.scale}"]
    if manifest.steady:
        words.append("steady")
    if manifest.every > 1:
        words.append(f"every{manifest.every}")
    return ENGINES_FOLDER / "-".join([*words, backend.name, precision])


def build_engine(
    bundle: str | Path | None = None,
    *,
    backend: str | None = None,
    device: str | None = None,
    precision: str | None = None,
    calibration: Sequence[str | Path] = (),
    max_size: tuple[int, int] | None = None,
    compute_capability: str | None = None,
    verify: bool = True,
    output: str | Path | None = None,
    report: Report = silent,
    steady: bool | None = None,
    every: int | None = None,
) -> Built:
    """`bundle` is anything that `--model` takes. The default is the newest bundle in export/."""
    if calibration and precision != "int8":
        raise UsageError("--calibration is for INT8: add --int8")
    name = canonical_name_or_bundle(os.fspath(bundle)) if bundle else None
    asked = steadying_for(name, steady, every)
    source = open_bundle(name, say=lambda line: report(None, line)) if name else _newest_bundle()
    steadied = with_steadying(source, asked)
    runtime = _choose_backend(backend, device, compute_capability)
    chosen = choose_precision(runtime, precision, steadied)
    if max_size:
        _check_max_size(max_size, steadied.manifest)
    folder = Path(output or _default_folder(steadied.manifest, runtime, chosen))

    videos = [Path(video) for video in calibration]
    verdict = None
    with replacing_folder(folder) as partial:
        program = write_engine(steadied, partial, runtime, chosen, max_size, videos, report)
        if verify:
            report(None, "comparing with FP32")
            verdict = verification.verify(program, runtime)
            verification.require_pass(verdict, f"the engine of {bundle or source.folder} was not written: it", chosen)
    if (arithmetic := runtime.arithmetic(chosen)) != chosen:
        runtime.notes.append(f"This CPU has no {chosen} arithmetic, so it computes the engine in {arithmetic}")
    assert program.record
    return Built(source.folder, Bundle.open(folder), program.record, verdict, runtime.notes)
