"""Holds an engine, or a GPU's run of a bundle, against the FP32 ONNX on the CPU."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import fmean

import numpy as np
import onnx

from vsr_deploy import engine_record, trust
from vsr_deploy.backends.base import Backend, Size
from vsr_deploy.backends.openvino_backend import OpenVinoBackend
from vsr_deploy.bundle import MANIFEST_FILE, Manifest, Stage
from vsr_deploy.engine_record import Precision, Program
from vsr_deploy.engines.calibration import model_planes, read_calibration
from vsr_deploy.errors import BackendError, InputError
from vsr_deploy.graph.half_precision import emulate_fp16, to_half
from vsr_deploy.graph.int8 import to_int8
from vsr_deploy.graph.stage_graph import standard_graph
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.quality.degradations import degrade
from vsr_deploy.quality.metrics import MOST_PSNR
from vsr_deploy.video.input.footage import find_footage
from vsr_deploy.weights import FOLDER

log = logging.getLogger(__name__)

SAMPLE = FOLDER / "sample.mp4"
FRAMES = 8
LARGEST_CROP = 144, 256  # the height and width of the true frames
FRAMES_AT_REAL_SIZE = 2  # the fewest that have motion and state, as the CPU is slow at that size
# Each is well below what the precision gives when it works, and well above what a wrong layer gives.
LEAST_AGREEMENT: dict[Precision, float] = {"fp32": 50, "fp16": 45, "bf16": 45, "int16": 45, "int8": 35}


@dataclass(frozen=True)
class Verdict:
    agreement_db: float  # the PSNR of the engine's frames against FP32's
    least_agreement_db: float
    largest_difference: float  # in 8-bit levels
    cost_db: float  # the PSNR against the true frames that the engine has lost
    emulated: bool  # the graph ran on the CPU, in place of compiled stages that can't run here

    @property
    def passed(self) -> bool:
        return self.agreement_db >= self.least_agreement_db

    def describe(self) -> str:
        where = ", emulated on the CPU" if self.emulated else ""
        cost = round(self.cost_db, 3) + 0  # adding 0 turns −0.0 into 0.0
        return (
            f"costs {cost:.3f} dB against FP32 (the two agree to {self.agreement_db:.1f} dB, and "
            f"differ by at most {self.largest_difference:.2f} of 255 levels{where})"
        )


class EmulatedGpu(OpenVinoBackend):
    """Runs on the CPU the rewrites that a GPU engine is compiled from, with real FP16 rounding."""

    can_run = False  # so a verdict from it is an emulated one

    def arithmetic(self, precision: Precision) -> Precision:
        return "fp32"

    def runnable_graph(self, program: Program, stage: Stage) -> onnx.ModelProto:
        model = standard_graph(program.bundle.stage_file(stage), stage)
        if program.precision in ("fp16", "bf16", "int8") and not stage.full_precision:
            to_half(model)
            if program.precision == "int8" and (calibration := read_calibration(program.bundle)):
                to_int8(model, calibration.ranges.get(stage.name, {}))
            emulate_fp16(model)
        return model


def _psnr(estimate: np.ndarray, truth: np.ndarray, peak: float = 1) -> float:
    error = float(np.mean(np.square(estimate - truth, dtype=np.float64)))
    if error == 0:
        return MOST_PSNR
    return min(10 * math.log10(peak**2 / error), MOST_PSNR)


def _middle(picture: np.ndarray, scale: int, max_size: Size | None) -> np.ndarray:
    """It is no larger than an engine takes whole: its tiles would differ from the reference's one frame."""
    most_width, most_height = max_size or LARGEST_CROP[::-1]
    height = min(picture.shape[0], LARGEST_CROP[0], scale * most_height) // scale * scale
    width = min(picture.shape[1], LARGEST_CROP[1], scale * most_width) // scale * scale
    top = (picture.shape[0] - height) // 2
    left = (picture.shape[1] - width) // 2
    return picture[top : top + height, left : left + width].copy()


def _true_pictures(video: Path, scale: int, max_size: Size | None) -> list[np.ndarray]:
    clip = find_footage(video)[0]
    pictures = [_middle(picture, scale, max_size) for picture in islice(clip.frames(), FRAMES)]
    if not pictures or not pictures[0].size or len({picture.shape for picture in pictures}) > 1:
        raise InputError(
            f"{clip.path} has no run of frames of one size, at least {scale} pixels a side: choose another clip"
        )
    return pictures


def _reduced(pictures: list[np.ndarray], manifest: Manifest) -> list[np.ndarray]:
    return [model_planes(picture, manifest) for picture in degrade(pictures, "bi", manifest.scale)]


def sample_frames(manifest: Manifest, video: Path = SAMPLE, max_size: Size | None = None) -> list[np.ndarray]:
    """A few small frames of real video, as the model takes them."""
    return _reduced(_true_pictures(video, manifest.scale, max_size), manifest)


def mirrored_to(frame: np.ndarray, size: Size) -> np.ndarray:
    """A frame of this size, made of a smaller one and its reflections."""
    width, height = size
    part = frame[:, :height, :width]
    return np.pad(part, ((0, 0), (0, height - part.shape[1]), (0, width - part.shape[2])), mode="symmetric")


@dataclass(frozen=True)
class _Results:
    actual: np.ndarray
    expected: np.ndarray  # from FP32 on the CPU

    @property
    def agreement_db(self) -> float:
        return _psnr(self.actual, self.expected, peak=max(1, float(np.abs(self.expected).max())))

    @property
    def largest_difference(self) -> float:
        return 255 * float(np.abs(self.actual - self.expected).max())


def _run_both(program: Program, backend: Backend, frames: Sequence[np.ndarray]) -> _Results:
    with Upscaler(program, backend if backend.can_run else EmulatedGpu()) as tested:
        actual = np.stack(list(tested.upscale_shot(frames)))
    # In the same chunks and tiles, should the GPU have run out of memory.
    with Upscaler(Program(program.bundle, "fp32"), OpenVinoBackend(), *tested.plan) as reference:
        reference.runs_patches = tested.runs_patches
        expected = np.stack(list(reference.upscale_shot(frames)))
    if not (np.isfinite(actual).all() and np.isfinite(expected).all()):
        name = program.bundle.manifest.name
        raise BackendError(f"{name} in {program.precision} computes NaN or infinity: try --precision fp32")
    results = _Results(actual, expected)
    height, width = frames[0].shape[1:]
    log.info("At %dx%d, %s agrees with FP32 on the CPU to %.1f dB", width, height, backend.name, results.agreement_db)
    return results


def _run_both_at(size: Size, program: Program, backend: Backend, frames: Sequence[np.ndarray]) -> _Results:
    return _run_both(program, backend, [mirrored_to(frame, size) for frame in frames[:FRAMES_AT_REAL_SIZE]])


def agreement_at(size: Size, program: Program, backend: Backend) -> float:
    """The PSNR of the program's frames against those of FP32 on the CPU, from frames of this size."""
    return _run_both_at(size, program, backend, sample_frames(program.bundle.manifest)).agreement_db


def compare(program: Program, backend: Backend, video: Path = SAMPLE) -> Verdict:
    """Reduce the first frames of a video, and enlarge them again with the program and with FP32 on the CPU.

    On a GPU that is done at a real size too, and the verdict has the worse of the two.
    """
    manifest = program.bundle.manifest
    pictures = _true_pictures(video, manifest.scale, program.max_size)
    frames = _reduced(pictures, manifest)
    on_sample = _run_both(program, backend, frames)
    runs = [on_sample]
    if size := backend.real_size(program):
        runs.append(_run_both_at(size, program, backend, frames))

    truth = [model_planes(picture, manifest) for picture in pictures]
    fp32_psnr = fmean(map(_psnr, on_sample.expected.clip(0, 1), truth))
    own_psnr = fmean(map(_psnr, on_sample.actual.clip(0, 1), truth))
    return Verdict(
        agreement_db=min(run.agreement_db for run in runs),
        least_agreement_db=LEAST_AGREEMENT[program.precision],
        largest_difference=max(run.largest_difference for run in runs),
        cost_db=fp32_psnr - own_psnr,
        emulated=not backend.can_run,
    )


def _key(program: Program, backend: Backend) -> str:
    """All that a pass depends on."""
    bundle = program.bundle
    stages = bundle.manifest.stages
    files = [bundle.file(MANIFEST_FILE), *map(bundle.stage_file, stages)]
    if program.record:
        built_name = engine_record.compiled_name if backend.compiles else engine_record.built_graph_name
        files += [bundle.file(engine_record.RECORD_FILE), *(bundle.file(built_name(stage)) for stage in stages)]
    runtime = backend.name, backend.version, backend.device, backend.hardware, backend.arithmetic(program.precision)
    return trust.digest([repr(runtime), *files])


def verify(program: Program, backend: Backend, video: Path = SAMPLE) -> Verdict:
    """Compare a program with its FP32 ONNX, and remember if it passes on this device."""
    verdict = compare(program, backend, video)
    if verdict.passed and not verdict.emulated:
        with suppress(OSError):  # without a cache, it is only checked again
            trust.remember("verified", _key(program, backend))
    return verdict


def is_verified(program: Program, backend: Backend) -> bool:
    return trust.is_known("verified", _key(program, backend))


def require_pass(verdict: Verdict, what: object, precision: Precision) -> None:
    if not verdict.passed:
        ways_out = {"fp32": "choose another --backend or --device", "int8": "calibrate on more video, or use FP16"}
        raise BackendError(
            f"{what} agrees with its own FP32 ONNX to only {verdict.agreement_db:.1f} dB, where {precision} should "
            f"reach {verdict.least_agreement_db:g}: {ways_out.get(precision, 'use --precision fp32')}"
        )
