"""A loss for how a picture looks. Pixel errors alone are smallest for a blurred guess."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vsr_deploy.training.feature_network import FeatureNetwork, fetch_weights

# Beside `restore`'s pixel loss. More of these costs fidelity, and invites hatching.
FEATURE_WEIGHT = 0.4
TEXTURE_WEIGHTS = {4: 0.04, 2: 0.08}  # for each scale. At ×4 most texture would have to be made up.
TEXTURE_WINDOW = 8  # features along a side. Texture has to be of the right kind within it, and needn't line up.


def feature_loss(made: Tensor, true: Tensor, scale: int) -> Tensor:
    """Of one layer's features: how their directions differ at each place, and how their local means do."""
    # For vectors of unit length, the squared distance is 2 − 2·cos.
    made_length = (made * made).sum(1).float().add(1e-4).sqrt()
    true_length = (true * true).sum(1).float().add(1e-4).sqrt()
    distance = 2 - 2 * (made * true).sum(1).float() / (made_length * true_length)
    made_mean = F.avg_pool2d(made, TEXTURE_WINDOW, ceil_mode=True).float()
    true_mean = F.avg_pool2d(true, TEXTURE_WINDOW, ceil_mode=True).float()
    texture = (made_mean - true_mean).abs().mean() / true_mean.mean().add(1e-4)
    return FEATURE_WEIGHT * distance.mean() + TEXTURE_WEIGHTS[scale] * texture


class PerceptualLoss(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.features = FeatureNetwork(fetch_weights())

    def forward(self, made: Tensor, true: Tensor, scale: int) -> Tensor:
        """Of two batches of RGB pictures."""
        # The features never reach the picture, so bf16 is exact enough whatever the run's precision.
        in_bf16 = made.is_cpu and torch.cpu._is_avx512_bf16_supported()
        with torch.autocast("cpu", torch.bfloat16, enabled=in_bf16, cache_enabled=False):
            layers = zip(self.features(made), self.features(true), strict=True)
            return torch.stack([feature_loss(*layer, scale) for layer in layers]).mean()
