"""The adversarial loss of `train --adversarial`: a second network learns to tell the model's luma from the truth."""

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional as F
from torch.nn.utils.parametrizations import spectral_norm

LEAK = 0.2
DETAIL_GAIN = 6  # these two bring the differences that it sees near unit size
CHANGE_GAIN = 4
RATE = 4e-4
ADAM_BETAS = 0.5, 0.99
RAMP_STEPS = 200  # a discriminator that starts at random has nothing to teach before this many


def _halving(inputs: int, outputs: int) -> nn.Module:
    return spectral_norm(nn.Conv2d(inputs, outputs, 4, stride=2, padding=1, bias=False))


def _keeping(inputs: int, outputs: int) -> nn.Module:
    return spectral_norm(nn.Conv2d(inputs, outputs, 3, padding=1, bias=False))


class Discriminator(nn.Module):
    """A U-Net with spectral normalisation, which gives a logit for each 2×2 pixels.

    It also sees the enlarged input and the frame before, so detail must suit the input and must not flicker.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.entry = nn.Conv2d(4, width, 3, padding=1)
        self.to_half = _halving(width, 2 * width)
        self.to_quarter = _halving(2 * width, 4 * width)
        self.to_eighth = _halving(4 * width, 8 * width)
        self.from_eighth = _keeping(8 * width, 4 * width)
        self.from_quarter = _keeping(4 * width, 2 * width)
        self.head = _keeping(2 * width, 2 * width)
        self.logits = nn.Conv2d(2 * width, 1, 3, padding=1)

    def forward(self, luma: Tensor, last_luma: Tensor, enlarged_input: Tensor) -> Tensor:
        detail = DETAIL_GAIN * (luma - enlarged_input)
        change = CHANGE_GAIN * (luma - last_luma)
        planes = torch.cat([2 * luma - 1, 2 * enlarged_input - 1, detail, change], 1)
        full = F.leaky_relu(self.entry(planes), LEAK)
        half = F.leaky_relu(self.to_half(full), LEAK)
        quarter = F.leaky_relu(self.to_quarter(half), LEAK)
        eighth = F.leaky_relu(self.to_eighth(quarter), LEAK)
        quarter = quarter + F.leaky_relu(self.from_eighth(F.interpolate(eighth, quarter.shape[2:])), LEAK)
        half = half + F.leaky_relu(self.from_quarter(F.interpolate(quarter, half.shape[2:])), LEAK)
        return self.logits(F.leaky_relu(self.head(half), LEAK)).float()

    def losses(self, made: Tensor, true: Tensor, enlarged_input: Tensor) -> tuple[Tensor, Tensor]:
        """The model's loss and the discriminator's own. Each has gradients for that network alone.

        `made` and `true` are [batch, 2, height, width]: the frame before, and the frame that is judged.
        """
        frozen = {name: weight.detach() for name, weight in self.named_parameters()}
        fooling = functional_call(self, frozen, (made[:, 1:], made[:, :1], enlarged_input))
        both = torch.cat([made.detach(), true])
        of_made, of_true = self(both[:, 1:], both[:, :1], enlarged_input.repeat(2, 1, 1, 1)).chunk(2)
        return F.softplus(-fooling).mean(), F.softplus(of_made).mean() + F.softplus(-of_true).mean()
