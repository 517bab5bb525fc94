"""Losses that ask for edges as firm as the truth's, but not for exactly the same place.

Where a network is unsure of an edge's place by a pixel, pixel errors are least for a soft, grey edge. These compare
statistics of small windows instead, which a firm edge that is a pixel off matches, and a soft one doesn't.
Pictures are [..., height, width].
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

TENSOR_WINDOW = 10  # pixels along a side. Windows overlap by half.
EXTREMES_WINDOW = 6
EXTREMES_STRIDE = 4


class Structure(NamedTuple):
    """The structure tensor of each window, in two parts that grow in proportion to the picture's contrast."""

    coherent: Tensor  # a vector: how strong the gradient is in its main direction, and twice that direction's angle
    incoherent: Tensor  # how strong it is at right angles to that, as along a ragged edge, or in noise


def structure(pictures: Tensor) -> Structure:
    planes = pictures.float().flatten(0, -3)[:, None]
    falling = planes[..., 1:, 1:] - planes[..., :-1, :-1]  # the two diagonals' differences lie at the same point
    rising = planes[..., 1:, :-1] - planes[..., :-1, 1:]
    products = torch.cat([falling * falling, rising * rising, falling * rising], 1)
    means = F.avg_pool2d(F.avg_pool2d(products, TENSOR_WINDOW // 2), 2, stride=1)
    anisotropy = torch.stack([means[:, 0] - means[:, 1], 2 * means[:, 2]], 1)
    eigenvalue_gap = (anisotropy.square().sum(1) + 1e-10).sqrt()
    least_eigenvalue = (means[:, 0] + means[:, 1] - eigenvalue_gap).clamp_min(0) / 2
    return Structure(anisotropy / (eigenvalue_gap[:, None] + 1e-4).sqrt(), (least_eigenvalue + 1e-5).sqrt())


def structure_losses(estimate: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """How the edges differ in strength and direction, and how much more ragged they are.

    Too little incoherent texture costs nothing, since a small network could only make it up as a pattern.
    """
    made, true = structure(estimate), structure(truth)
    difference = ((made.coherent - true.coherent).square().sum(1) + 1e-6).sqrt()
    return difference.mean(), (made.incoherent - true.incoherent).relu().mean()


def extremes_loss(estimate: Tensor, truth: Tensor) -> Tensor:
    """How each window's darkest and brightest pixels differ. Grey lines fall short of them, and halos pass them."""

    def extremes(pictures: Tensor) -> Tensor:
        planes = pictures.float().flatten(0, -3)
        return F.max_pool2d(torch.stack([planes, -planes], 1), EXTREMES_WINDOW, EXTREMES_STRIDE)

    return (extremes(estimate) - extremes(truth)).abs().mean()
