"""The benchmarks' ways of making low-resolution frames. Pictures are 8-bit [height, width, channels]."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vsr_deploy.errors import unknown_name
from vsr_deploy.video.compression import compress
from vsr_deploy.video.degradation_recipes import DEGRADATION_RECIPES, apply_recipe

REDUCTIONS = ("bi", "bd", "h264")  # a model may be trained on these, and never on the degradation recipes
DEGRADATIONS = (*REDUCTIONS, *DEGRADATION_RECIPES)
H264_CRF = 23
BD_RADIUS = 6  # pixels: DUF's Gaussian has 13 taps
BD_SIGMA_PER_SCALE = 0.4  # pixels: DUF's σ is 1.6 at ×4


class Kernel(NamedTuple):
    weight: Callable[[np.ndarray], np.ndarray]  # as a function of distance
    reach: float  # the distance at which it ends, in pixels


def _cubic(distance: np.ndarray) -> np.ndarray:
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = -0.5 * (distance - 1) * (distance - 2) ** 2
    return np.where(distance < 1, near, far)


KERNELS = {
    "bicubic": Kernel(_cubic, reach=2),
    "lanczos": Kernel(lambda distance: np.sinc(distance) * np.sinc(distance / 3), reach=3),
    "bilinear": Kernel(lambda distance: 1 - distance, reach=1),
    "area": Kernel(np.ones_like, reach=0.5),
}


def degrade(pictures: Iterable[np.ndarray], degradation: str, scale: int) -> Iterator[np.ndarray]:
    """Reduce a clip whose sides are multiples of `scale`. The degradation recipes take RGB only."""
    if degradation not in DEGRADATIONS:
        raise unknown_name("degradation", degradation, DEGRADATIONS)
    if degradation in DEGRADATION_RECIPES:
        return apply_recipe(pictures, DEGRADATION_RECIPES[degradation], scale)
    if degradation == "bd":
        return (_blur_and_decimate(picture, scale) for picture in pictures)
    reduced = (resize(picture, picture.shape[0] // scale, picture.shape[1] // scale) for picture in pictures)
    if degradation == "h264":
        return compress(reduced, "h264", H264_CRF)
    return reduced


def resize(picture: np.ndarray, height: int, width: int, kernel: str = "bicubic") -> np.ndarray:
    """Resize a picture, or a stack of them."""
    old_height, old_width = picture.shape[-3:-1]
    return _apply(picture, _resize_matrix(old_height, height, kernel), _resize_matrix(old_width, width, kernel))


def to_8_bits(levels: np.ndarray) -> np.ndarray:
    return np.clip(levels + 0.5, 0, 255).astype(np.uint8)


def _blur_and_decimate(picture: np.ndarray, scale: int) -> np.ndarray:
    height, width = picture.shape[:2]
    return _apply(picture, _blur_matrix(height, scale), _blur_matrix(width, scale))


def _apply(picture: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    planes = np.ascontiguousarray(np.moveaxis(picture, -1, -3), dtype=np.float32)
    return np.moveaxis(to_8_bits(down @ planes @ across.T), -3, -1)


@lru_cache(maxsize=64)
def _resize_matrix(size: int, new_size: int, kernel_name: str) -> np.ndarray:
    """As MATLAB's `imresize`: the kernel widens when reducing, and the picture is mirrored with its edge repeated."""
    kernel = KERNELS[kernel_name]
    widening = max(size / new_size, 1)
    centres = (np.arange(new_size)[:, None] + 0.5) * size / new_size - 0.5
    radius = int(np.ceil(kernel.reach * widening))
    positions = np.floor(centres).astype(int) + np.arange(-radius, radius + 2)
    distance = np.abs(positions - centres) / widening
    weights = np.where(distance < kernel.reach, kernel.weight(distance), 0)
    folded = positions % (2 * size)
    mirrored = np.minimum(folded, 2 * size - 1 - folded)
    return _as_matrix(weights, mirrored, size)


@lru_cache(maxsize=64)
def _blur_matrix(size: int, scale: int) -> np.ndarray:
    """As DUF: Gaussian taps centred on pixels 0, `scale`, ..., mirrored without repeating the edge."""
    taps = np.arange(-BD_RADIUS, BD_RADIUS + 1)
    weights = np.exp(-(taps**2) / (2 * (BD_SIGMA_PER_SCALE * scale) ** 2))
    positions = np.arange(0, size, scale)[:, None] + taps
    folded = positions % max(2 * size - 2, 1)
    mirrored = np.minimum(folded, 2 * size - 2 - folded)
    return _as_matrix(weights, mirrored, size)


def _as_matrix(weights: np.ndarray, positions: np.ndarray, size: int) -> np.ndarray:
    """A row for each new pixel, which sums to 1."""
    matrix = np.zeros((len(positions), size))
    rows = np.arange(len(positions))[:, None]
    np.add.at(matrix, (rows, positions), weights)
    return (matrix / matrix.sum(axis=1, keepdims=True)).astype(np.float32)
