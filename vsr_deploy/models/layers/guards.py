"""Two guards with no parameters, which keep `general` and `fast` from trusting motion that misleads them.

Each has a twin in `cpu/kernels/c/guards.c`.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from vsr_deploy.graph.fused.operators import CELL
from vsr_deploy.models.layers.cells import as_cells
from vsr_deploy.models.layers.optical_flow import warp

ERROR_FLOOR = (1 / 255) ** 2  # a squared error below this is rounding, and speaks for neither flow nor stillness
ERROR_WINDOW = {1: 5, 2: 3}  # cells along a side, for each number of frame pixels along a cell's: 5 or 6 pixels
# Ratios of the error if still to the error if moved. Aliasing alone brings a slow, true flow a little under 1.
TRUSTED_RATIO = 0.8  # from here up, the flow is whole
DISTRUST = 3  # how fast it falls below that: it is gone at 0.47
DETAIL_WINDOW = 5  # cells along a side
DETAIL_UNIT = 8 / 255  # squares of detail in this unit are neither too small nor too large for FP16
NOISE_ENERGY = 2 / 255**2  # 2 levels²: the false detail that the network makes of compression in fast motion
SLOW_SPEED = 0.5  # cells a frame. Up to here nothing is cored.
FAST_SPEED = 1.5  # from here on, all of NOISE_ENERGY is


def guard_flow(frame: Tensor, other: Tensor, flow: Tensor, stride: int) -> Tensor:
    """The flow, with a vector for each cell of `stride` pixels, falling to zero where standing still fits better.

    Subtitles and logos are dragged along by what moves around them, and a fade is taken for motion.
    """
    flow_per_pixel = flow if stride == 1 else stride * F.interpolate(flow, scale_factor=stride, mode="nearest")
    error_if_still = _local_variance(frame - other, stride)
    error_if_moved = _local_variance(frame - warp(other, flow_per_pixel), stride)
    trust = 1 + DISTRUST * (error_if_still / error_if_moved - TRUSTED_RATIO)
    return trust.clamp(0, 1) * flow


def core_detail(up: Tensor, estimate: Tensor, flow: Tensor) -> Tensor:
    """Where the picture moves fast, take the energy of noise off what the estimate adds to the bicubic frame.

    Faint detail goes, and strong stays. A shutter blurs fast motion, so faint detail there is mostly the codec's.
    """
    squared_speed = (flow * flow).sum(1, keepdim=True)
    haste = (squared_speed - SLOW_SPEED**2) * (1 / (FAST_SPEED**2 - SLOW_SPEED**2))
    detail = as_cells(estimate - up)
    scaled = detail * (1 / DETAIL_UNIT)
    energy = _window_mean((scaled * scaled).mean(1, keepdim=True), DETAIL_WINDOW)
    noise = NOISE_ENERGY / DETAIL_UNIT**2
    share_removed = haste.clamp(0, 1) * noise / energy.clamp(min=noise)
    return estimate - F.pixel_shuffle(share_removed * detail, CELL)


def _local_variance(difference: Tensor, stride: int) -> Tensor:
    """Around each cell. The mean is left out, as that is what a fade changes."""
    moments = torch.cat([difference, difference * difference], 1)
    if stride > 1:
        moments = F.avg_pool2d(moments, stride)
    moments = _window_mean(moments, ERROR_WINDOW[stride])
    mean = moments[:, :1]
    mean_square = moments[:, 1:]
    return mean_square - mean * mean + ERROR_FLOOR


def _window_mean(planes: Tensor, side: int) -> Tensor:
    """With zeros around the picture. The padding is a step of its own, as PyTorch pools nothing under its window."""
    return F.avg_pool2d(F.pad(planes, (side // 2,) * 4), side, stride=1)
