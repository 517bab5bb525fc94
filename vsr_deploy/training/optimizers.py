"""The optimisers that recipes can name."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from vsr_deploy.models.base import Recipe

Group = dict[str, Any]

NEWTON_SCHULZ_STEPS = 5
NEWTON_SCHULZ_COEFFICIENTS = 3.4445, -4.775, 2.0315  # of x, x³ and x⁵, as Muon's authors tuned them
BIAS_RATE_FACTOR = 0.1  # under Muon, Adam takes the biases at this share of the rate


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Push every singular value towards 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    linear, cubic, quintic = NEWTON_SCHULZ_COEFFICIENTS
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(NEWTON_SCHULZ_STEPS):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (quintic * gram @ gram + cubic * gram) @ matrix
    return matrix


class Muon(torch.optim.Optimizer):
    """Muon (Jordan et al., 2024) for convolutions. PyTorch's own takes matrices only, and works in bf16."""

    def __init__(self, groups: list[Group], lr: float, momentum: float = 0.95, decay: float = 0.02) -> None:
        super().__init__(groups, {"lr": lr, "momentum": momentum, "decay": decay})

    def _update(self, weight: Tensor, gradient: Tensor, group: Group) -> None:
        state = self.state[weight]
        if not state:
            state["average"] = torch.zeros_like(weight)
        average = state["average"]
        average.lerp_(gradient, 1 - group["momentum"])
        nesterov = gradient.lerp(average, group["momentum"])
        update = _orthogonalised(nesterov.flatten(1))
        outputs, inputs = update.shape
        shape_factor = max(1, outputs / inputs) ** 0.5
        weight.mul_(1 - group["lr"] * group["decay"])
        weight.sub_(group["lr"] * shape_factor * update.reshape(weight.shape))

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    self._update(weight, weight.grad, group)


def _groups(model: nn.Module, recipe: Recipe, wanted: Callable[[Tensor], bool], factor: float = 1) -> list[Group]:
    """The wanted parameters, grouped by their rate before any schedule."""
    part_rates = {part.name: part.rate for part in recipe.parts}
    by_rate: dict[float, list[Tensor]] = {}
    for name, parameter in model.named_parameters():
        if parameter.requires_grad and wanted(parameter):
            submodule = name.partition(".")[0]
            rate = part_rates.get(submodule, recipe.rate) * factor
            by_rate.setdefault(rate, []).append(parameter)
    return [{"params": parameters, "full_rate": rate} for rate, parameters in by_rate.items()]


def adam(groups: list[Group], betas: tuple[float, float], is_replayed: bool) -> torch.optim.Adam:
    """In a CUDA graph, Adam has to keep its count of steps on the GPU."""
    if is_replayed:
        is_on_gpu = groups[0]["params"][0].is_cuda
        return torch.optim.Adam(groups, betas=betas, fused=True, capturable=is_on_gpu)
    return torch.optim.Adam(groups, betas=betas)


def create_optimizers(model: nn.Module, recipe: Recipe, is_replayed: bool) -> list[torch.optim.Optimizer]:
    if recipe.optimizer == "adam":
        return [adam(_groups(model, recipe, lambda parameter: True), recipe.adam_betas, is_replayed)]
    kernels = _groups(model, recipe, lambda parameter: parameter.ndim > 1)
    biases = _groups(model, recipe, lambda parameter: parameter.ndim <= 1, BIAS_RATE_FACTOR)
    return [Muon(kernels, recipe.rate), adam(biases, recipe.adam_betas, is_replayed)]
