"""From `--model`, `--backend` and `--precision` to an Upscaler."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

from vsr_deploy.backends import DEFAULT_BACKEND, create_backend
from vsr_deploy.backends.automatic import AUTO, automatic_backend, cuda_backend
from vsr_deploy.backends.base import Backend
from vsr_deploy.bundle import IMAGE_PRESET, Bundle, Manifest
from vsr_deploy.engine_record import PRECISIONS, RECORD_FILE, Precision, Program, read_record
from vsr_deploy.errors import BackendError, ModelError, VsrError, unknown_name
from vsr_deploy.files import newest_first
from vsr_deploy.inference.scheduler import FIRST_CHUNK, Chunking
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.runtime.sources import Say, names_download, open_bundle
from vsr_deploy.runtime.steadying.request import Steadying, describe_flags

logger = logging.getLogger(__name__)

DEFAULT_MODEL = "general"
ENGINES_FOLDER = Path("engines")


@dataclass(frozen=True)
class ModelRequest:
    """What the user asked to run. None leaves a choice to the project."""

    model: str | None = None
    backend: str | None = None
    device: str | None = None
    precision: str | None = None
    trust_engine: bool = False
    steady: bool | None = None
    every: int | None = None


@dataclass(frozen=True)
class Loaded:
    upscaler: Upscaler
    picked_engine: Path | None = None  # set when the newest engine stood in for a missing --model
    notes: tuple[str, ...] = ()  # what was built or checked on the way

    def announcement(self) -> str:
        manifest = self.upscaler.manifest
        line = f"Running {self.upscaler.describe()}"
        if flags := describe_flags(manifest):
            line += f" with {flags}"
        if self.picked_engine:
            line += f" from the newest engine, {self.picked_engine} (--model {DEFAULT_MODEL} runs the shipped model)"
        if manifest.preset == IMAGE_PRESET:
            line += f". It {manifest.describe_input()}"
        return "\n".join((line, *self.notes))

    def warnings(self) -> list[str]:
        return untrained_warnings(self.upscaler.manifest)


def untrained_warnings(manifest: Manifest) -> list[str]:
    if manifest.weights.trained:
        return []
    if manifest.preset == IMAGE_PRESET:
        cause = "it may be untrained, or need its input normalised differently"
        return [f"the output of {manifest.name} doesn't look like its input: {cause}"]
    return [f"{manifest.name} is untrained: its weights are random, and so is its picture"]


def load(
    request: ModelRequest,
    scale: float | None = None,
    frame_height: int | None = None,
    say: Say | None = None,
    default_model: str = DEFAULT_MODEL,
) -> Loaded:
    """With no model named: the newest engine that is trained and runs here, else `default_model`.

    This may build an engine, which can take minutes. `say` hears of that first. Without it, the announcement tells.
    """
    notes: list[str] = []
    say = say or notes.append
    asked = steadying_for(request.model, request.steady, request.every)
    if request.model is None and (picked := _newest_engine(request, asked, notes, say)):
        upscaler, folder = picked
        return Loaded(upscaler, folder, tuple(notes))
    bundle = open_bundle(request.model or default_model, scale, frame_height, say)
    program, backend = _plan(bundle, request)
    try:
        upscaler = _ready(program, backend, asked, notes, say)
    except BackendError as error:
        is_our_choice = request.backend is None and request.device in (None, AUTO) and read_record(bundle) is None
        if not (backend.is_gpu and is_our_choice):
            raise
        notes.append(f"Using the CPU instead of {backend.hardware}: {error}")
        upscaler = _ready(*_plan(bundle, replace(request, device="cpu")), asked, notes, say)
    return Loaded(upscaler, notes=tuple(notes))


def find_engine(folder: Path | None) -> Program:
    """An engine, by default the newest, as it is stored."""
    if folder is None:
        engines = newest_first(ENGINES_FOLDER, RECORD_FILE)
        if not engines:
            raise ModelError(f"{ENGINES_FOLDER}/ holds no engine: run `vsr-deploy build-engine`, or name an engine")
        folder = engines[0]
    bundle = Bundle.open(folder)
    record = read_record(bundle)
    if record is None:
        raise ModelError(f"{folder} is a bundle, not an engine: run `vsr-deploy build-engine` on it first")
    return Program(bundle, record.precision, record)


def open_engine(engine: Program, device: str | None, trust: bool, say: Say) -> tuple[Program, Backend]:
    """Ready to run on its own backend, and not yet verified."""
    program, backend = _plan(engine.bundle, ModelRequest(None, None, device, engine.precision, trust))
    return _built(program, backend, say), backend


def steadying_for(model: str | None, steady: bool | None, every: int | None) -> Steadying:
    """The models of `models get` are steadied unless the user says no. Any other is left as it is."""
    if steady is None and names_download(model):
        steady = True
    return Steadying(steady, every)


def with_steadying(bundle: Bundle, asked: Steadying) -> Bundle:
    """The bundle itself if it is as asked, else one in the user's cache that is."""
    if not asked.changes(bundle.manifest):
        return bundle
    from vsr_deploy.runtime.steadying.bundles import cached_steadied_bundle

    return cached_steadied_bundle(bundle, asked)


def backend_for(name: str | None, device: str | None, precision: str | None = None) -> Backend:
    """The named backend, else the best installed one for the device."""
    if device == AUTO:
        device = None
    if name is None and device is None:
        return automatic_backend(precision)
    if name is None and device == "webgpu":
        name = "webgpu"
    if name is None and device and device.startswith("cuda"):
        return cuda_backend(device)
    return create_backend(name or DEFAULT_BACKEND, device)


def choose_precision(backend: Backend, precision: str | None, bundle: Bundle | None = None) -> Precision:
    available = backend.precisions()
    if precision is None:
        return backend.default_precision(bundle) if bundle else available[0]
    if precision not in PRECISIONS:
        raise unknown_name("precision", precision, PRECISIONS)
    for candidate in available:
        if candidate == precision:
            return candidate
    raise BackendError(f"{backend.name} has no {precision} on this machine. Choose from: {', '.join(available)}")


def _newest_engine(request: ModelRequest, asked: Steadying, notes: list[str], say: Say) -> tuple[Upscaler, Path] | None:
    for folder in newest_first(ENGINES_FOLDER, RECORD_FILE):
        try:
            program, backend = _plan(Bundle.open(folder), request)
        except VsrError as error:  # damaged, or for a runtime that isn't here
            logger.info("model: not %s, because %s", folder, error)
            continue
        if not (program.bundle.manifest.weights.trained and program.record):
            logger.info("model: not %s, because it is untrained or doesn't fit the options", folder)
            continue
        try:
            return _ready(program, backend, asked, notes, say), folder
        except VsrError as error:
            notes.append(f"Not using {folder}: {error}")
    return None


def _plan(bundle: Bundle, request: ModelRequest) -> tuple[Program, Backend]:
    """What to run and where. The program has a record if the folder is an engine that fits the request."""
    record = read_record(bundle)
    engine_backend = record.backend if record else None
    backend = backend_for(request.backend or engine_backend, request.device, request.precision)
    if record and record.backend == backend.name:
        is_wanted = request.precision in (None, record.precision)
        if is_wanted and record.precision in backend.precisions():
            logger.info("precision: %s, because the engine was built for it", record.precision)
            return Program(bundle, record.precision, record, request.trust_engine), backend
    precision = choose_precision(backend, request.precision, bundle)
    reason = "it was asked for" if request.precision else f"it is the default of {backend.name} for this model"
    logger.info("precision: %s, because %s", precision, reason)
    return Program(bundle, precision), backend


def _ready(program: Program, backend: Backend, asked: Steadying, notes: list[str], say: Say) -> Upscaler:
    """Steadied as asked, built where it has to be, and verified if it is an engine or for a GPU."""
    source = program.bundle
    bundle = with_steadying(source, asked)
    if bundle is not source:
        program = Program(bundle, program.precision)
    program = _built(program, backend, say)
    if program.record or backend.checks_itself:
        _verify_once(program, backend, source.folder, notes)
    notes += backend.notes
    manifest = bundle.manifest
    if manifest.preset == IMAGE_PRESET and len(manifest.stages) == 1 and asked.steady is None:
        notes.append("Its detail may flicker from frame to frame: --steady removes the flicker")
    return Upscaler(program, backend, Chunking(first=FIRST_CHUNK))


def _built(program: Program, backend: Backend, say: Say) -> Program:
    """The program, or an engine of it in the user's cache where it has to be built first."""
    bundle = program.bundle
    record = program.record
    if record and (reason := backend.why_rebuild(program)):
        message = f"{bundle.folder} {reason}: rebuilding it from its ONNX, into your cache"
    elif not record and (backend.compiles or program.precision == "int8"):
        message = f"Building {bundle.manifest.name} for {backend.name} in {program.precision}, once, into your cache"
    else:
        return program
    from vsr_deploy.engines.builder import cached_engine

    max_size = record.max_size if record else None
    return cached_engine(bundle, backend, program.precision, max_size, lambda: say(message))


def _verify_once(program: Program, backend: Backend, named_folder: Path, notes: list[str]) -> None:
    from vsr_deploy.engines import verification

    if verification.is_verified(program, backend):
        return
    verdict = verification.verify(program, backend)
    verification.require_pass(verdict, f"{named_folder} in {program.precision}", program.precision)
    subject = "this engine" if program.record else "this GPU's result"
    notes.append(f"Checked on first use: {subject} {verdict.describe()}")
