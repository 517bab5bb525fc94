"""Losses that ask for edges as firm as the truth's, but not for exactly the same place.

Where a network is unsure of an edge's place by a pixel, pixel errors are least for a soft, grey edge. These compare
statistics of small windows instead, which a firm edge that is a pixel off matches, and a soft one doesn't.
Fine stripes would match such statistics too, and a network finds that out within some thousand steps. So an edge is
asked for only as far as the estimate has found it, and stripes have losses of their own.
Pictures are [..., height, width].
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

TENSOR_WINDOW = 10  # pixels along a side. Windows overlap by half.
EXTREMES_WINDOW = 6
EXTREMES_STRIDE = 4
EDGE_TOLERANCE = 2  # pixels by which an edge may miss the truth's, and not be spurious
PATTERN_PERIOD = 8  # pixels: the cells of `restore`'s half-size branch, and twice those of the rest
PATTERN_WINDOW = 3  # periods along a side


class Structure(NamedTuple):
    """The structure tensor of each window, in two parts that grow in proportion to the picture's contrast."""

    coherent: Tensor  # a vector: how strong the gradient is in its main direction, and twice that direction's angle
    incoherent: Tensor  # how strong it is at right angles to that, as along a ragged edge, or in noise


class EdgeLosses(NamedTuple):
    strength: Tensor  # how the edges differ in strength and direction
    raggedness: Tensor  # incoherent gradient beyond the truth's. Too little is free, as it could only be made up.
    spurious: Tensor  # gradient where the truth has none nearby


def gradients(pictures: Tensor) -> Tensor:
    """[pictures, 2, height − 1, width − 1]: along the two diagonals, whose differences lie at the same point."""
    planes = pictures.float().flatten(0, -3)
    return torch.stack([planes[:, 1:, 1:] - planes[:, :-1, :-1], planes[:, 1:, :-1] - planes[:, :-1, 1:]], 1)


def _window_means(planes: Tensor) -> Tensor:
    return F.avg_pool2d(F.avg_pool2d(planes, TENSOR_WINDOW // 2), 2, stride=1)


def structure(gradient: Tensor) -> Structure:
    falling, rising = gradient.unbind(1)
    means = _window_means(torch.stack([falling * falling, rising * rising, falling * rising], 1))
    anisotropy = torch.stack([means[:, 0] - means[:, 1], 2 * means[:, 2]], 1)
    eigenvalue_gap = (anisotropy.square().sum(1) + 1e-10).sqrt()
    least_eigenvalue = (means[:, 0] + means[:, 1] - eigenvalue_gap).clamp_min(0) / 2
    return Structure(anisotropy / (eigenvalue_gap[:, None] + 1e-4).sqrt(), (least_eigenvalue + 1e-5).sqrt())


@torch.no_grad()
def _agreement(made: Tensor, true: Tensor) -> Tensor:
    """From 0 to 1 for each window: the correlation of two gradients, smoothed so that a small shift doesn't count."""
    made, true = (_neighbourhood(gradient, torch.add, 1) for gradient in (made, true))
    shared, own, others = (_window_means(product.sum(1)) for product in (made * true, made * made, true * true))
    return (shared / (own * others + 1e-8).sqrt()).clamp_min(0)


def _neighbourhood(planes: Tensor, combine: Callable[[Tensor, Tensor], Tensor], reach: int) -> Tensor:
    """Each pixel combined with those around it. On a CPU this is far quicker than pooling with a stride of 1."""
    height, width = planes.shape[-2:]
    padded = F.pad(planes, (reach,) * 4)
    across = reduce(combine, (padded[..., left : left + width] for left in range(2 * reach + 1)))
    return reduce(combine, (across[..., top : top + height, :] for top in range(2 * reach + 1)))


def edge_losses(estimate: Tensor, truth: Tensor) -> EdgeLosses:
    made_gradient, true_gradient = gradients(estimate), gradients(truth)
    made, true = structure(made_gradient), structure(true_gradient)
    difference = ((made.coherent - true.coherent).square().sum(1) + 1e-6).sqrt()
    allowed = _neighbourhood(true_gradient.abs(), torch.maximum, EDGE_TOLERANCE)
    return EdgeLosses(
        strength=(_agreement(made_gradient, true_gradient) * difference).mean(),
        raggedness=(made.incoherent - true.incoherent).relu().mean(),
        spurious=(made_gradient.abs() - allowed).relu().mean(),
    )


def extremes_loss(estimate: Tensor, truth: Tensor) -> Tensor:
    """How each window's darkest and brightest pixels differ. Grey lines fall short of them, and halos pass them."""

    def extremes(pictures: Tensor) -> Tensor:
        planes = pictures.float().flatten(0, -3)
        return F.max_pool2d(torch.stack([planes, -planes], 1), EXTREMES_WINDOW, EXTREMES_STRIDE)

    return (extremes(estimate) - extremes(truth)).abs().mean()


def pattern_loss(error: Tensor) -> Tensor:
    """The RMS of the part of a [batch, time, 1, height, width] error that repeats from cell to cell.

    The texture that a network with no noise makes up most easily is the same in every cell, and is seen as hatching.
    Missing detail doesn't repeat, so it averages out of this term.
    """
    lasting = error.float().mean(1)
    fine = lasting - F.avg_pool2d(lasting, 5, stride=1, padding=2, count_include_pad=False)
    rows, columns = (side - side % PATTERN_PERIOD for side in fine.shape[2:])
    phases = F.pixel_unshuffle(fine[..., :rows, :columns], PATTERN_PERIOD)
    repeating = F.avg_pool2d(phases, PATTERN_WINDOW, stride=1, padding=PATTERN_WINDOW // 2)
    return repeating.square().mean(1).add(1e-8).sqrt().mean()
