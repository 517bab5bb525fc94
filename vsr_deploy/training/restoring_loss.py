"""The loss of `restore` and `cartoon` when it has more than pixel errors: features, a discriminator, or both."""

import torch
from torch import Tensor, nn

from vsr_deploy.models.architectures.restore import Restore
from vsr_deploy.models.base import State
from vsr_deploy.models.layers import luma_chroma
from vsr_deploy.models.pixel_loss import pixel_loss
from vsr_deploy.training.discriminator import RAMP_STEPS, Discriminator
from vsr_deploy.training.perceptual import PerceptualLoss

COARSEST_STRIDE = 8  # pixels, of the feature network and of the discriminator


def _off_grid(pictures: Tensor, step: Tensor) -> Tensor:
    """A crop at an offset that changes from step to step.

    The model's cells and the judging network's strides would otherwise line up, and the model would learn a fixed
    pattern that pleases that network and not the eye.
    """
    top = step % COARSEST_STRIDE
    left = step // COARSEST_STRIDE % COARSEST_STRIDE
    rows, columns = (torch.arange(side - COARSEST_STRIDE, device=step.device) for side in pictures.shape[-2:])
    return pictures.index_select(-2, top + rows).index_select(-1, left + columns)


class RestoringLoss(nn.Module):
    def __init__(self, is_perceptual: bool, adversarial_weight: float | None) -> None:
        super().__init__()
        self.perceptual = PerceptualLoss() if is_perceptual else None
        self.adversarial_weight = adversarial_weight or 0
        self.discriminator = Discriminator() if adversarial_weight else None

    def forward(
        self, model: Restore, low: Tensor, high: Tensor, state: State | None, step: Tensor
    ) -> tuple[Tensor, State]:
        """`step` is the step's number, on the device. The discriminator's own loss is part of the sum."""
        estimate, truth, state = model.estimate_and_truth(low, high, state)
        loss = pixel_loss(estimate, truth, model.loss_weights)
        # These networks cost more than the model, so they judge one frame. The last was made from all the others.
        if self.perceptual:
            made, true = (luma_chroma.join(clip.luma[:, -1], clip.chroma[:, -1]) for clip in (estimate, truth))
            loss = loss + self.perceptual(_off_grid(made, step), _off_grid(true, step), model.scale)
        if self.discriminator:
            enlarged_input = model.enlarge(luma_chroma.split(low[:, -1])[0])
            judged = estimate.luma[:, -2:, 0], truth.luma[:, -2:, 0], enlarged_input
            model_loss, own_loss = self.discriminator.losses(*(_off_grid(planes, step) for planes in judged))
            loss = loss + self.adversarial_weight * (step / RAMP_STEPS).clamp(max=1) * model_loss + own_loss
        return loss, state
