"""Stops a job at the first frame that overflow has ruined, before it can be encoded."""

import numpy as np

from vsr_deploy.cpu.kernels.extremes import extremes
from vsr_deploy.cpu.kernels.library import library
from vsr_deploy.cpu.kernels.thread_pool import default_pool
from vsr_deploy.engine_record import Program
from vsr_deploy.errors import BackendError

# A clamp in the network turns NaN and infinity into plain black or white, so those are looked for too.
# Both levels are shares of the range from black to white.
_FLAT = 0.02  # a frame that stays this near to black or to white is blank
_LEAST_CHANGE = 0.05  # and its input was not, if the input's mean is this much further off
_SAMPLING_STEP = 4  # pixels, down and across: plenty for a mean
_LEAST_SHARED_SAMPLES = 1 << 18  # NumPy is through fewer before the threads have woken


def mean_level(planes: np.ndarray) -> float:
    return float(planes[..., ::_SAMPLING_STEP, ::_SAMPLING_STEP].mean())


def extreme_levels(result: np.ndarray) -> tuple[float, float]:
    """On all threads where that pays."""
    is_plain = result.dtype == np.float32 and result.flags.c_contiguous
    if is_plain and result.size >= _LEAST_SHARED_SAMPLES and library():
        return extremes(result, default_pool())
    return float(result.min()), float(result.max())


def _damage(darkest: float, brightest: float, input_level: float, may_be_clamped: bool) -> str | None:
    if not np.isfinite([darkest, brightest]).all():
        return "holds NaN or infinite values"
    if not may_be_clamped:
        return None
    if brightest < _FLAT and input_level > _FLAT + _LEAST_CHANGE:
        return "is black, and its input is not"
    if darkest > 1 - _FLAT and input_level < 1 - _FLAT - _LEAST_CHANGE:
        return "is white, and its input is not"
    return None


def require_sound(darkest: float, brightest: float, input_level: float, program: Program) -> None:
    """Raise BackendError if a result with these extremes is ruined."""
    manifest = program.bundle.manifest
    can_overflow = program.precision != "fp32"
    may_be_clamped = can_overflow and manifest.weights.trained  # random weights can give a blank frame by themselves
    if damage := _damage(darkest, brightest, input_level, may_be_clamped):
        way_out = "it overflowed, so run it with --precision fp32" if can_overflow else "check its weights"
        raise BackendError(f"a frame from {manifest.name} in {program.precision} {damage}: {way_out}")
