"""One trial of the GPU report: a model on one backend in one precision. It has a process to itself, as drivers crash.

It reads a `Trial` as JSON on stdin, and writes a line `@vsr {...}` as each step begins and ends.
"""

import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable
from itertools import cycle, islice
from pathlib import Path

import msgspec

from vsr_deploy.backends import create_backend
from vsr_deploy.benchmarking.footage import write_clip
from vsr_deploy.bundle import Bundle
from vsr_deploy.engine_record import Precision, Program
from vsr_deploy.engines import verification
from vsr_deploy.engines.builder import cached_engine
from vsr_deploy.errors import VsrError, one_line
from vsr_deploy.inference.gpu.recovery import ExecutionPlan
from vsr_deploy.inference.scheduler import FIRST_CHUNK, Chunking
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.runner import upscale_video
from vsr_deploy.runtime.loader import ModelRequest

EVENT = "@vsr "
NOT_OFFERED = "not offered"
WARM_UP_FRAMES = 4  # kernels are compiled, and CUDA graphs captured, in the first of them
TIMED_FRAMES = 56  # the first chunk, and two whole ones


class Trial(msgspec.Struct, frozen=True):
    backend: str
    device: str
    precision: Precision
    model: str  # a bundle's folder
    size: tuple[int, int]  # the input's width and height


class Step(msgspec.Struct, frozen=True):
    name: str
    passed: bool | None = None  # None while it runs
    detail: str = ""


class _Steps:
    """Each returns what it found in a few words, or raises."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial

    def start(self) -> str:
        self.backend = create_backend(self.trial.backend, self.trial.device)
        return f"{self.backend.version} on {self.backend.hardware or self.backend.device}"

    def build(self) -> str:
        trial = self.trial
        if trial.precision not in self.backend.precisions():
            return NOT_OFFERED
        bundle = Bundle.open(Path(trial.model))
        self.program = Program(bundle, trial.precision)
        if not self.backend.compiles and trial.precision != "int8":
            return "needs no engine"
        started = time.perf_counter()
        self.program = cached_engine(bundle, self.backend, trial.precision, trial.size, lambda: None)
        return f"in {time.perf_counter() - started:.0f} s"

    def verify(self) -> str:
        verdict = verification.verify(self.program, self.backend)
        verification.require_pass(verdict, "it", self.trial.precision)
        return verdict.describe()

    def time(self) -> str:
        sample = verification.sample_frames(self.program.bundle.manifest)
        frames = [verification.mirrored_to(frame, self.trial.size) for frame in sample]
        with Upscaler(self.program, self.backend, Chunking(first=FIRST_CHUNK)) as upscaler:
            deque(upscaler.upscale_shot(frames[:WARM_UP_FRAMES]), maxlen=0)
            started = time.perf_counter()
            deque(upscaler.upscale_shot(islice(cycle(frames), TIMED_FRAMES)), maxlen=0)
            rate = TIMED_FRAMES / (time.perf_counter() - started)
        return "; ".join([f"{rate:.1f} frames a second, as floats in and out", *self.backend.notes])

    def job(self) -> str:
        """From file to file, which also tries the planning of memory, colour on the GPU and its encoder."""
        trial = self.trial
        bundle = str(self.program.bundle.folder)
        model = ModelRequest(bundle, backend=trial.backend, device=trial.device, precision=trial.precision)
        with tempfile.TemporaryDirectory() as folder:
            clip = Path(folder, "clip.h264")
            write_clip(clip, *trial.size)
            result = upscale_video(clip, Path(folder, "upscaled.mp4"), Options(model=model))
        plan = ExecutionPlan(Chunking(result.chunk), result.tile).describe()
        return "; ".join([f"{result.frames} frames to {result.width}x{result.height}, as {plan}", *result.warnings])


def _attempt(name: str, work: Callable[[], str]) -> Step:
    try:
        return Step(name, True, work())
    except VsrError as error:
        return Step(name, False, str(error))
    except Exception as error:  # the report is there to catch what nobody foresaw
        return Step(name, False, f"{type(error).__name__}: {one_line(error)}")


def run_trial(trial: Trial, tell: Callable[[Step], None]) -> None:
    """A failed check doesn't stop the later steps. A failure to start or to build does."""
    steps = _Steps(trial)
    for work in steps.start, steps.build, steps.verify, steps.time, steps.job:
        tell(Step(work.__name__))
        step = _attempt(work.__name__, work)
        tell(step)
        if step.detail == NOT_OFFERED or (step.name in ("start", "build") and not step.passed):
            return


def _print(step: Step) -> None:
    print(f"\n{EVENT}{msgspec.json.encode(step).decode()}", flush=True)


if __name__ == "__main__":
    run_trial(msgspec.json.decode(sys.stdin.buffer.read(), type=Trial), _print)
