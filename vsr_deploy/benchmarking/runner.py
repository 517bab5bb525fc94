"""Every combination that was asked for, each in a process of its own."""

import multiprocessing
import signal
import tempfile
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path

from vsr_deploy.backends import BACKENDS
from vsr_deploy.backends.base import Report
from vsr_deploy.benchmarking.arithmetic import peak_rate
from vsr_deploy.benchmarking.footage import write_clip
from vsr_deploy.benchmarking.machine import Machine, this_machine
from vsr_deploy.benchmarking.measurement import Case, Measurement, measure
from vsr_deploy.benchmarking.stream_timer import Effort
from vsr_deploy.engine_record import PRECISIONS
from vsr_deploy.errors import BackendError, MissingExtraError, VsrError, unknown_name
from vsr_deploy.runtime.loader import ModelRequest, Say, load, open_bundle


@dataclass(frozen=True)
class BenchmarkPlan:
    """An empty list leaves the choice to the project, as `upscale` does."""

    sizes: Sequence[tuple[int, int]]  # the input's width and height
    models: Sequence[str] = ()
    backends: Sequence[str] = ()
    precisions: Sequence[str] = ()
    device: str | None = None
    scale: float | None = None
    trust_engine: bool = False
    effort: Effort = field(default_factory=Effort)
    codec: str = "h264"
    encoder_preset: str | None = None


@dataclass(frozen=True)
class Benchmark:
    machine: Machine
    results: list[Measurement]
    warnings: list[str]  # what was left out, and why


def measure_apart(case: Case) -> Measurement:
    """In a new process, so that no case inherits another's memory or threads."""
    quiet_on_ctrl_c = signal.SIGINT, signal.SIG_DFL
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), signal.signal, quiet_on_ctrl_c) as pool:
        try:
            return pool.submit(measure, case).result()
        except BrokenExecutor:
            raise BackendError(
                "the measuring process died, probably because memory ran out: give a smaller --size"
            ) from None


def _check_names(plan: BenchmarkPlan, say: Say) -> None:
    """A mistyped name must not wait for the cases before it."""
    for backend in plan.backends:
        if backend not in BACKENDS:
            raise unknown_name("backend", backend, BACKENDS)
    for precision in plan.precisions:
        if precision not in PRECISIONS:
            raise unknown_name("precision", precision, PRECISIONS)
    for model in plan.models:
        open_bundle(model, say=say)


def _settled(request: ModelRequest, scale: float | None, height: int, say: Say) -> ModelRequest:
    """With no choice left open, and any engine built and verified."""
    loaded = load(request, scale, height, say)
    say(loaded.announcement())
    program = loaded.upscaler.program
    backend = loaded.upscaler.backend
    return ModelRequest(
        str(program.bundle.folder), backend.name, backend.device, program.precision, request.trust_engine
    )


def _requests(plan: BenchmarkPlan) -> list[ModelRequest]:
    """Each combination, once."""
    choices: list[Sequence[str | None]] = [plan.models, plan.backends, plan.precisions]
    combinations = dict.fromkeys(product(*(names or [None] for names in choices)))
    return [
        ModelRequest(model, backend, plan.device, precision, plan.trust_engine)
        for model, backend, precision in combinations
    ]


def run_benchmark(plan: BenchmarkPlan, say: Say, report: Report) -> Benchmark:
    """A combination that this machine can't run is left out with a warning, unless none is left."""
    _check_names(plan, say)
    cases = list(product(dict.fromkeys(plan.sizes), _requests(plan)))
    results = []
    failures = []
    warnings = []
    peaks: dict[ModelRequest, float | None] = {}

    def peak(request: ModelRequest) -> float | None:
        if request not in peaks:
            try:
                peaks[request] = peak_rate(request) / 1e9
            except VsrError as error:
                peaks[request] = None
                warnings.append(f"no peak was measured for {request.backend} in {request.precision}: {error}")
        return peaks[request]

    with tempfile.TemporaryDirectory() as folder:
        for index, ((width, height), request) in enumerate(cases):
            words = " ".join(filter(None, (request.model, request.backend, request.precision, f"{width}x{height}")))
            report(index / len(cases), words)
            clip = Path(folder, f"{width}x{height}.h264")
            if not clip.exists():
                write_clip(clip, width, height)
            try:
                request = _settled(request, plan.scale, height, say)
                result = measure_apart(Case(request, clip, plan.effort, plan.codec, plan.encoder_preset))
            except (BackendError, MissingExtraError) as error:
                failures.append(error)
                warnings.append(f"left out {words}: {error}")
            else:
                results.append(replace(result, peak_gflops=peak(replace(request, model=None))))
    if not results:
        raise failures[0]
    return Benchmark(this_machine(), results, warnings)
