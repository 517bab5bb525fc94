"""`--strength`: how much of what a model took out of a frame stays out.

A result that is reduced to its frame's size differs from the frame by just that: grain, blocks, blur and halos. The
difference is enlarged and put back. Detail finer than the frame's pixels is kept, so edges stay smooth at any strength.
The model's own state is left at full strength, so that what is put back can't build up in it.
"""

import numpy as np

from vsr_deploy.video.colour.resampler import even_axes, resample

FULL_STRENGTH = 1.0


def weaken(result: np.ndarray, frame: np.ndarray, strength: float) -> np.ndarray:
    """Both are [planes, height, width]. At a strength of 0, the new result reduces to the frame."""
    small = even_axes(*frame.shape[1:])
    large = even_axes(*result.shape[1:])
    taken_out = frame - resample(result, large, small)
    put_back = resample(np.float32(1 - strength) * taken_out, small, large)
    put_back += result
    return put_back
