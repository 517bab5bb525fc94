"""Finding the torn lines at the foot of a tape's picture, where the player switches heads.

A torn line is a displaced copy of the one above it in its field, or it is noise. Lines of text differ as much from each
other, but their strokes run on from line to line. So a line is judged by how its gradients correlate with those above.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_HEAD_SWITCH_SHARE = 1 / 30  # of the lines at most: 16 of 480
_SHIFT_SHARE = 1 / 16  # of the width, by which torn lines are displaced at most
_LEAST_WIDTH = 64

# The differences between lines that a tear shows in one frame.
_LEAST_SHARE_TORN = 1 / 3  # of the frames: a tear doesn't show where the picture's foot is flat
_LEAST_TEAR = 3  # mean difference between lines, in levels of 255
_NOISE_CONTRAST = 2.5  # the difference between lines, in times the usual one
_TEAR_CONTRAST = 1.3  # the same
_LEAST_NOISE_EVENNESS = 0.3  # the contrast of the flattest line of noise, in times that of the busiest
_SMOOTHING_PIXELS = 4  # along a line, against the tape's grain

# The correlations between lines.
_GRADIENT_SHARE = 1 / 120  # of the width, over which a gradient is taken
_STEEPEST_GRADIENT = 20  # levels, so that one slanting edge can't outvote the rest of its line
_LEAST_SHIFT = 3  # pixels
_LEAST_GAIN = 0.15  # in correlation
_LEAST_LIKENESS = 0.3  # of a mended line's correlation, in times that of whole lines
_LEAST_LIKENESS_IN_ONE_FRAME = 0.6  # higher, as text has letters that match by chance
_MOST_NOISE_CORRELATION = 0.35  # between neighbouring lines


def torn_lines(frames: Sequence[np.ndarray]) -> int:
    """How many lines at the foot of these luma planes are displaced sideways, or are noise."""
    height, width = frames[0].shape
    most = int(height * _HEAD_SWITCH_SHARE)
    if most < 2 or width < _LEAST_WIDTH:
        return 0
    feet = np.stack([frame[-3 * most :] for frame in frames]).astype(np.float32)
    counts = [_torn_in_one_frame(foot, most) for foot in feet]
    plainly_torn = int(np.quantile(counts, 1 - _LEAST_SHARE_TORN, method="lower"))
    # A tear keeps its place and its shift, so it adds up over the frames, while grain and the picture don't.
    faintly_torn = _displaced_counts(feet, most, _LEAST_LIKENESS)
    return max([plainly_torn, *faintly_torn])


def _smoothed(lines: np.ndarray, pixels: int) -> np.ndarray:
    return sliding_window_view(lines, pixels, axis=-1).mean(axis=-1)


def _torn_in_one_frame(foot: np.ndarray, most: int) -> int:
    smooth = _smoothed(foot, _SMOOTHING_PIXELS)
    steps = np.abs(smooth[2:] - smooth[:-2]).mean(axis=1)
    usual = float(np.median(steps[:-most]))
    is_step = steps > max(_TEAR_CONTRAST * usual, usual + _LEAST_TEAR)
    is_large_step = is_step & (steps > _NOISE_CONTRAST * usual)
    displaced_counts = _displaced_counts(foot[None], most, _LEAST_LIKENESS_IN_ONE_FRAME)
    for count in range(most, 1, -1):
        if is_step[-count] and count in displaced_counts:
            return count
        # One edge in the picture gives two steps.
        if count > 2 and is_large_step[-count:].all() and _is_noise(foot[-count:]):
            return count
    return 0


def _is_noise(lines: np.ndarray) -> bool:
    """All lines are busy, and none is like its neighbour. Text has blank lines below it, or lines that are alike."""
    contrasts = lines.std(axis=1)
    if contrasts.min() < _LEAST_NOISE_EVENNESS * contrasts.max():
        return False
    shifts, correlations = _line_correlations(lines[None], distance=1)
    return bool(correlations[:, shifts == 0].max() < _MOST_NOISE_CORRELATION)


def _displaced_counts(feet: np.ndarray, most: int, least_likeness: float) -> list[int]:
    """The numbers of last lines that are much more like the lines above them once they are moved sideways."""
    shifts, correlations = _line_correlations(feet, distance=2)
    in_place = correlations[:, shifts == 0][:, 0]
    moved = correlations[:, np.abs(shifts) >= _LEAST_SHIFT].max(axis=1)
    counts = []
    for count in range(2, most + 1):
        first = len(in_place) - count
        torn = in_place[first : first + 2].max()  # the first torn line of each field
        mended = moved[first : first + 2].min()
        whole = in_place[first - 2 : first].min()
        if min(mended, whole) > torn + _LEAST_GAIN and mended > least_likeness * whole:
            counts.append(count)
    return counts


def _line_correlations(feet: np.ndarray, distance: int) -> tuple[np.ndarray, np.ndarray]:
    """The shifts, and how each line's gradients correlate at each shift with those `distance` lines above."""
    width = feet.shape[-1]
    span = max(round(width * _GRADIENT_SHARE), 2)
    smooth = _smoothed(feet, span)
    gradients = (smooth[..., span:] - smooth[..., :-span]).clip(-_STEEPEST_GRADIENT, _STEEPEST_GRADIENT)
    gradients -= gradients.mean(axis=-1, keepdims=True)
    spectra = np.fft.rfft(gradients, 2 * width)
    products = np.fft.irfft((spectra[:, distance:] * spectra[:, :-distance].conj()).sum(axis=0))
    norms = np.sqrt(np.square(gradients).sum(axis=(0, 2)) + 1)  # a flat line correlates with nothing
    reach = int(width * _SHIFT_SHARE)
    shifts = np.arange(-reach, reach + 1)
    return shifts, products[:, shifts] / (norms[distance:] * norms[:-distance])[:, None]
