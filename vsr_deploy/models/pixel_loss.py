"""The loss of `restore` and `cartoon` that needs no second network."""

from typing import NamedTuple

from torch import Tensor
from torch.nn import functional as F

from vsr_deploy.models.edge_losses import edge_losses, extremes_loss, pattern_loss

LOG_WINDOW = 16  # pixels along a side
LEAST_ERROR = 1 / 255  # is added to an error, so that a flat window can't outweigh the others


class Planes(NamedTuple):
    """A clip as luma and chroma, each [batch, time, channels, height, width]."""

    luma: Tensor
    chroma: Tensor


class LossWeights(NamedTuple):
    """Of luma, where the name doesn't say chroma."""

    log_error: float
    edge_strength: float
    raggedness: float
    spurious_edges: float
    extremes: float
    pattern: float
    l1_error: float = 0.3
    rms_error: float = 0.3
    flicker: float = 0.25
    chroma_log_error: float = 0.012
    chroma_rms_error: float = 1.0
    chroma_edge_strength: float = 0.6
    chroma_spurious_edges: float = 2.0
    chroma_extremes: float = 1.5


_AT_X4 = LossWeights(
    log_error=0.004, edge_strength=2, raggedness=3.5, spurious_edges=2.5, extremes=0.8, pattern=4, rms_error=0.5
)
# For each scale. The target at ×2 keeps more texture, and edge terms as strong as those at ×4 turn that into hatching.
FOR_LIVE_ACTION = {4: _AT_X4, 2: _AT_X4._replace(edge_strength=1.3, raggedness=2.5, spurious_edges=2, extremes=0.5)}
FOR_ANIMATION = LossWeights(log_error=0.002, edge_strength=4, raggedness=5, spurious_edges=3.5, extremes=0.7, pattern=6)


def _log_error(error: Tensor) -> Tensor:
    """The logarithm of each window's L1 error. A small error shows as much in a plain area as a large one in a busy."""
    windows = F.avg_pool2d(error.abs().mean((1, 2)), LOG_WINDOW, ceil_mode=True)
    return (windows + LEAST_ERROR).log().mean()


def _rms_error(error: Tensor) -> Tensor:
    """Of each clip. It weighs large errors the most, such as those of colour that bleeds across an edge."""
    return (error.square().flatten(1).mean(1) + LEAST_ERROR**2).sqrt().mean()


def pixel_loss(estimate: Planes, truth: Planes, weights: LossWeights) -> Tensor:
    error = estimate.luma - truth.luma
    chroma_error = estimate.chroma - truth.chroma
    edges = edge_losses(estimate.luma, truth.luma)
    chroma_edges = edge_losses(estimate.chroma[:, -1], truth.chroma[:, -1])
    return (
        weights.log_error * _log_error(error)
        + weights.l1_error * error.abs().mean()
        + weights.rms_error * _rms_error(error)
        + weights.flicker * error.diff(dim=1).abs().mean()
        + weights.edge_strength * edges.strength
        + weights.raggedness * edges.raggedness
        + weights.spurious_edges * edges.spurious
        + weights.pattern * pattern_loss(error)
        + weights.extremes * extremes_loss(estimate.luma, truth.luma)
        + weights.chroma_log_error * _log_error(chroma_error)
        + weights.chroma_rms_error * _rms_error(chroma_error)
        + weights.chroma_edge_strength * chroma_edges.strength
        + weights.chroma_spurious_edges * chroma_edges.spurious
        + weights.chroma_extremes * extremes_loss(estimate.chroma[:, -1], truth.chroma[:, -1])
    )
