"""A loss for how a picture looks. Pixel errors alone are smallest for a blurred guess.

It has no critic. For a network this small, one makes edges ragged, and draws a grid in flat areas.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from vsr_deploy.models.architectures.restore import Planes
from vsr_deploy.models.layers import luma_chroma
from vsr_deploy.training.feature_network import FeatureNetwork, fetch_weights

# Beside `restore`'s pixel loss. More of the first two costs fidelity and invites hatching, which the third holds down.
FEATURE_WEIGHT = 0.1
TEXTURE_WEIGHT = 0.03
PATTERN_WEIGHT = 2.0
TEXTURE_WINDOW = 8  # features along a side. Texture has to be of the right kind within it, and needn't line up.
FEATURE_STRIDE = 8  # pixels between the coarsest features
PATTERN_PERIOD = 8  # pixels: the cells of `restore`'s half-size branch, and twice those of the rest
PATTERN_WINDOW = 3  # periods along a side


def feature_loss(made: Tensor, true: Tensor) -> Tensor:
    """Of one layer's features: how their directions differ at each place, and how their local means do."""
    # For vectors of unit length, the squared distance is 2 − 2·cos.
    made_length = (made * made).sum(1).float().add(1e-4).sqrt()
    true_length = (true * true).sum(1).float().add(1e-4).sqrt()
    distance = 2 - 2 * (made * true).sum(1).float() / (made_length * true_length)
    made_mean = F.avg_pool2d(made, TEXTURE_WINDOW, ceil_mode=True).float()
    true_mean = F.avg_pool2d(true, TEXTURE_WINDOW, ceil_mode=True).float()
    texture = (made_mean - true_mean).abs().mean() / true_mean.mean().add(1e-4)
    return FEATURE_WEIGHT * distance.mean() + TEXTURE_WEIGHT * texture


def pattern_loss(error: Tensor) -> Tensor:
    """The RMS of the part of a [batch, time, 1, height, width] error that repeats from cell to cell.

    The features reward any texture where the truth has some. The only one that a network with no noise can make up is
    the same in every cell, and is seen as hatching. Missing detail doesn't repeat, so it averages out of this term.
    """
    lasting = error.float().mean(1)
    fine = lasting - F.avg_pool2d(lasting, 5, stride=1, padding=2, count_include_pad=False)
    rows, columns = (side - side % PATTERN_PERIOD for side in fine.shape[2:])
    phases = F.pixel_unshuffle(fine[..., :rows, :columns], PATTERN_PERIOD)
    repeating = F.avg_pool2d(phases, PATTERN_WINDOW, stride=1, padding=PATTERN_WINDOW // 2)
    return repeating.square().mean(1).add(1e-8).sqrt().mean()


def _last_frame(clips: Planes) -> Tensor:
    return luma_chroma.join(clips.luma[:, -1], clips.chroma[:, -1])


def _off_grid(made: Tensor, true: Tensor) -> tuple[Tensor, Tensor]:
    """The same crop of both, at a random offset.

    The model's cells and the feature network's strides would otherwise line up, and the model would learn a fixed
    pattern that pleases the network and not the eye.
    """
    # Seeded by the pictures, so that a resumed run draws the same offsets.
    generator = torch.Generator().manual_seed(int(255 * true.sum()))
    top, left = torch.randint(FEATURE_STRIDE, (2,), generator=generator).tolist()
    rows = slice(top, top - FEATURE_STRIDE)
    columns = slice(left, left - FEATURE_STRIDE)
    return made[..., rows, columns], true[..., rows, columns]


class PerceptualLoss:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.features = FeatureNetwork(fetch_weights()).to(device)
        # The features never reach the picture, so bf16 is exact enough whatever the run's precision.
        self.in_bf16 = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()

    def __call__(self, estimate: Planes, truth: Planes) -> Tensor:
        """Each plane is [batch, time, channels, height, width]."""
        error = estimate.luma - truth.luma
        # The feature network costs more than the model, so it sees one frame. The last was made from all the others.
        made, true = _off_grid(_last_frame(estimate), _last_frame(truth))
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.in_bf16, cache_enabled=False):
            layers = zip(self.features(made), self.features(true), strict=True)
            likeness = torch.stack([feature_loss(*layer) for layer in layers]).mean()
        return likeness + PATTERN_WEIGHT * pattern_loss(error)
