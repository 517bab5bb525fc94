"""The convolution kernels as functions of arrays: pictures [N, H, W, C], and weights [y, x, input, output]."""

import ctypes
from concurrent.futures import Executor
from itertools import pairwise

import numpy as np

from vsr_deploy.kernels.calls import call_c

_TILE = 4
_LEAST_SHARE = 4096  # pixels. Less work than this isn't worth another thread.


def takes(weights: tuple[int, ...]) -> bool:
    """Whether the kernels take weights of this shape."""
    return len(weights) == 4 and weights[:2] in ((1, 1), (3, 3)) and min(weights[2:]) >= 16 and weights[3] % 16 == 0


def _tiles(pictures: np.ndarray) -> int:
    count, height, width, _ = pictures.shape
    return count * -(-height // _TILE) * -(-width // _TILE)


def _scratch(inputs: int, outputs: int) -> np.ndarray:
    return np.empty(37 * (inputs + 48) * (outputs + 24), np.float32)


def convolve(
    pictures: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    slope: float,
    skip: np.ndarray | None,
    result: np.ndarray,
    helpers: Executor | None = None,
    threads: int = 1,
) -> None:
    """`leaky_relu(convolution + bias, slope) + skip`, with zeros around the picture. Threads change no result."""
    count, height, width, inputs = pictures.shape
    outputs = weights.shape[-1]
    shapes = weights.shape[2], bias.shape, result.shape, result.shape if skip is None else skip.shape
    if not takes(weights.shape) or shapes != (inputs, (outputs,), *2 * [(count, height, width, outputs)]):
        raise ValueError(f"weights of {weights.shape} can't make {result.shape} from {pictures.shape}")
    is_wide, pixels = len(weights) == 3, count * height * width
    name, sizes = ("convolve", (height, width)) if is_wide else ("mix_channels", ())

    def share(first: int, end: int) -> None:
        arrays = pictures, weights, bias, skip, result, _scratch(inputs, outputs)
        call_c(name, (*sizes, inputs, outputs, first, end), arrays, ctypes.c_float(slope))

    shares = max(min(threads, pixels // _LEAST_SHARE), 1) if helpers else 1
    whole = _tiles(pictures) if is_wide else pixels
    own, *others = pairwise(whole * index // shares for index in range(shares + 1))
    started = [(helpers.submit(share, *other), other) for other in others if helpers]
    try:
        share(*own)
    finally:  # the arrays must outlive every thread that writes to them
        for future, other in started:
            share(*other) if future.cancel() else future.result()


def weight_gradient(pictures: np.ndarray, of_result: np.ndarray) -> np.ndarray:
    """Of a 3×3 convolution."""
    inputs, outputs = pictures.shape[-1], of_result.shape[-1]
    gradient = np.empty((3, 3, inputs, outputs), np.float32)
    if not takes(gradient.shape) or pictures.shape[:3] != of_result.shape[:3] or not pictures.size:
        raise ValueError(f"no convolution makes {of_result.shape} from {pictures.shape}")
    sizes = *pictures.shape[1:], outputs, _tiles(pictures)
    call_c("convolve_adjoint", sizes, (pictures, of_result, gradient, _scratch(inputs, outputs)))
    return gradient
