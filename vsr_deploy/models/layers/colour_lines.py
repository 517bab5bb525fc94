"""The fixed arithmetic around the colour network of `restore`. Its twin is cpu/kernels/c/colour_lines.c.

Degraded video has far less detail in chroma than in luma, but their edges lie in the same places. So within each cell,
chroma is a straight line in the restored luma: the network gives its slope, and the cell's mean colour.

A `colour` tensor has three planes of cell means: luma, and the two of chroma.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from vsr_deploy.graph.fused.operators import CELL
from vsr_deploy.models.layers import cells, luma_chroma
from vsr_deploy.models.layers.optical_flow import warp

# The gains bring the network's inputs and outputs near unit size. Trained weights depend on every figure here.
LUMA_DETAIL_GAIN = 6
CHROMA_DETAIL_GAIN = 24
LUMA_RESIDUAL_GAIN = 12
SLOPE_GAIN = 0.3
TINT_GAIN = 0.04
MOST_CHROMA = 0.6  # leaves room for overshoot, and keeps the state from growing


def input_features(
    estimate: Tensor, luma: Tensor, chroma: Tensor, flow: Tensor, last_colour: Tensor, stride: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The network's input, channels last; the cells' colour; and what `fit` needs of their surroundings and past.

    Chroma varies by a few levels around a far larger mean. A network that is shown it plainly hardly learns to use
    it, so the features are differences from the surroundings. The mean itself is withheld, so that a flat colour looks
    like grey to the network, and isn't tinted.
    """
    quarters = cells.as_cells(F.avg_pool2d(estimate, CELL // 2), 2)
    cell_luma = quarters.mean(1, keepdim=True)
    cell_chroma = cells.cell_means(chroma, stride)
    colour = torch.cat([cell_luma, cell_chroma], 1)
    around = cells.surroundings(colour)
    past = warp(last_colour, flow)
    luma_detail = cell_luma - around[:, :1]
    chroma_detail = CHROMA_DETAIL_GAIN * (cell_chroma - around[:, 1:])
    features = [
        LUMA_DETAIL_GAIN * (quarters - around[:, :1]),
        chroma_detail,
        LUMA_DETAIL_GAIN * luma_detail * chroma_detail,  # a slope is nearly this over the next one
        LUMA_DETAIL_GAIN**2 * luma_detail * luma_detail,
        2 * around[:, :1] - 1,
        torch.zeros_like(cell_chroma),  # padding, as the convolution kernels want 16 channels
        LUMA_RESIDUAL_GAIN * (cells.cell_means(luma, stride) - cell_luma),  # how degraded the frame is here
        LUMA_RESIDUAL_GAIN * (past[:, :1] - cell_luma),  # how wrong the flow is
        CHROMA_DETAIL_GAIN * (past[:, 1:] - cell_chroma),
    ]
    return torch.cat(features, 1).permute(0, 2, 3, 1), colour, torch.cat([luma_detail, past[:, 1:]], 1)


def fit(colour: Tensor, context: Tensor, decision: Tensor) -> tuple[Tensor, Tensor]:
    """The cells' cleaned colour, and their lines: two planes of slopes, and two of intercepts."""
    luma, chroma = colour[:, :1], colour[:, 1:]
    luma_detail, past = context[:, :1], context[:, 1:]
    planes = decision.permute(0, 3, 1, 2)
    slopes = SLOPE_GAIN * planes[:, :2]
    fresh = chroma + slopes * luma_detail + TINT_GAIN * planes[:, 2:4]
    cleaned = (fresh + planes[:, 4:].sigmoid() * (past - fresh)).clamp(-MOST_CHROMA, MOST_CHROMA)
    return torch.cat([luma, cleaned], 1), torch.cat([slopes, cleaned - slopes * luma], 1)


def chroma_of(estimate: Tensor, lines: Tensor) -> Tensor:
    """At the estimate's size."""
    lines = F.interpolate(lines, scale_factor=CELL, mode="bilinear")
    return lines[:, :2] * estimate + lines[:, 2:]


def paint(estimate: Tensor, lines: Tensor) -> Tensor:
    """The finished picture, in RGB."""
    return luma_chroma.join(estimate, chroma_of(estimate, lines))
