"""One step of training: the precision, what is frozen, the rates and the update."""

import logging
from collections.abc import Callable

import torch
from torch import Tensor, nn

from vsr_deploy.errors import VsrError, unknown_name
from vsr_deploy.models.architectures.restore import Restore
from vsr_deploy.models.base import Recipe, State, VideoModel
from vsr_deploy.training import discriminator
from vsr_deploy.training.batches import Pair
from vsr_deploy.training.cuda_graph import Replayed, Step
from vsr_deploy.training.distributed import ProcessGroup
from vsr_deploy.training.optimizers import Group, adam, create_optimizers
from vsr_deploy.training.restoring_loss import RestoringLoss
from vsr_deploy.training.run import Position, StoredParts

logger = logging.getLogger(__name__)

LEAST_SQUARED_ERROR = 1e-6  # 60 dB, so that a flat clip can't lift the mean without bound
PRECISIONS = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


def choose_precision(precision: str | None, device: torch.device) -> str:
    """By default, the 16-bit format that the device has, if any."""
    if precision is not None:
        if precision not in PRECISIONS:
            raise unknown_name("precision", precision, PRECISIONS)
        return precision
    if device.type == "cuda":
        return "bf16" if torch.cuda.is_bf16_supported(including_emulation=False) else "fp16"
    return "bf16" if torch.cpu._is_avx512_bf16_supported() else "fp32"


def as_floats(pair: Pair, device: torch.device) -> Pair:
    low, high = (side.to(device).contiguous().float() / 255 for side in pair)
    return low, high


@torch.no_grad()
def mean_psnr(upscale: Callable[[Tensor], Tensor], pair: Pair) -> float:
    errors = []
    for low, high in zip(*pair, strict=True):
        estimate = upscale(low[None])[0].clamp(0, 1)
        errors.append((estimate - high).square().mean())
    decibels = -10 * torch.stack(errors).clamp_min(LEAST_SQUARED_ERROR).log10()
    return float(decibels.mean())


def replays_steps(model: VideoModel, processes: ProcessGroup, precision: str) -> bool:
    """Whether a step can be a CUDA graph. Other models' steps change as a run goes on, and fp16 may skip a step."""
    return (
        processes.device.type == "cuda" and processes.count == 1 and precision != "fp16" and isinstance(model, Restore)
    )


class Learner:
    """A step reads nothing back from the device, so that the host can run ahead of a GPU. Only fp16 has to."""

    def __init__(
        self,
        model: VideoModel,
        recipe: Recipe,
        processes: ProcessGroup,
        precision: str,
        pretrained: set[str],
        restoring_loss: RestoringLoss | None = None,
    ) -> None:
        """`pretrained` names the submodules that don't start from random weights."""
        self.model = model.to(processes.device).train()
        self.recipe = recipe
        self.processes = processes
        self.precision = precision
        self.pretrained = pretrained
        self.restoring_loss = restoring_loss.to(processes.device) if restoring_loss else None
        self.networks: dict[str, nn.Module] = {"model": self.model}
        self.is_replayed = replays_steps(model, processes, precision)
        self.optimizers = create_optimizers(model, recipe, self.is_replayed)
        if restoring_loss and restoring_loss.discriminator:
            self.networks["discriminator"] = restoring_loss.discriminator
            group = {"params": list(restoring_loss.discriminator.parameters()), "full_rate": discriminator.RATE}
            self.optimizers.append(adam([group], discriminator.ADAM_BETAS, self.is_replayed))
        self.scaler = torch.GradScaler(processes.device.type, enabled=precision == "fp16")
        self._progress = 0.0
        self._step_number = torch.zeros((), dtype=torch.long, device=processes.device)
        self._was_finite = torch.ones((), dtype=torch.bool, device=processes.device)
        # A step from an empty state takes another path than one from a carried state, so each has its own graph.
        self._learn_afresh: Step = Replayed(self._learn) if self.is_replayed else self._learn
        self._learn_on: Step = Replayed(self._learn) if self.is_replayed else self._learn

    def stored_parts(self) -> StoredParts:
        return StoredParts(self.networks, self.optimizers)

    def _loss(self, low: Tensor, high: Tensor, state: State | None) -> tuple[Tensor, State | None]:
        if self.restoring_loss is None:
            return self.model.loss(low, high, state, self._progress)
        return self.restoring_loss(self.model, low, high, state, self._step_number)

    def _freeze_parts(self, progress: float) -> None:
        for part in self.recipe.parts:
            may_freeze = part.frozen_if_random or part.name in self.pretrained
            frozen = may_freeze and progress < part.frozen_until
            self.model.get_submodule(part.name).requires_grad_(not frozen)

    def _advance_phase(self, position: Position, progress: float) -> None:
        if self.recipe.second_phase is None or position.phase == 2 or progress < self.recipe.second_phase:
            return
        logger.info("training: the second phase starts at step %d", position.step)
        position.phase = 2
        if not self.pretrained:
            self.model.start_second_phase()

    def _set_rates(self, position: Position, progress: float) -> None:
        factor = self.recipe.schedule(position.step, progress) * position.rate_factor
        for optimizer in self.optimizers:
            for group in optimizer.param_groups:
                self._set_rate(group, group["full_rate"] * factor)

    def _set_rate(self, group: Group, rate: float) -> None:
        """A CUDA graph would keep a plain number as it was at the capture, so there the rate is a tensor."""
        if not self.is_replayed:
            group["lr"] = rate
            return
        if not isinstance(group["lr"], Tensor):
            group["lr"] = torch.empty((), device=self.processes.device)
        group["lr"].fill_(rate)

    def _find_gradients(self, loss: Tensor) -> None:
        weights = [weight for network in self.networks.values() for weight in network.parameters()]
        for weight in weights:
            weight.grad = None
        self.scaler.scale(loss).backward()
        loss = loss.detach()
        self.processes.average([loss, *(weight.grad for weight in weights if weight.grad is not None)])
        self._was_finite &= loss.isfinite()

    def require_finite(self, position: Position) -> None:
        """This waits for the device, so it is asked only before a validation or a checkpoint."""
        if not self._was_finite:
            way_out = "--precision fp32" if self.precision == "fp16" else "another --seed"
            raise VsrError(
                f"the loss was not finite by step {position.step}: the last checkpoint is kept; try {way_out}"
            )

    def _update_weights(self) -> None:
        if self.recipe.clip_gradients:
            for optimizer in self.optimizers:
                self.scaler.unscale_(optimizer)
            torch.nn.utils.clip_grad_norm_(self.model.parameters(), self.recipe.clip_gradients)
        for optimizer in self.optimizers:
            self.scaler.step(optimizer)
        self.scaler.update()

    def _learn(self, low: Tensor, high: Tensor, *state: Tensor) -> State:
        """All of a step's work on the device."""
        device = self.processes.device
        is_mixed = self.precision != "fp32"
        with torch.autocast(device.type, PRECISIONS[self.precision], is_mixed, cache_enabled=not self.is_replayed):
            loss, next_state = self._loss(*as_floats((low, high), device), state or None)
        self._find_gradients(loss)
        self._update_weights()
        return tuple(part.detach() for part in next_state or ())

    def step(self, pair: Pair, state: State | None, position: Position, progress: float) -> State | None:
        """Learn from a batch. Returns the state for the same clips' next frames."""
        self._freeze_parts(progress)
        self._advance_phase(position, progress)
        self._set_rates(position, progress)
        self._progress = progress
        self._step_number.fill_(position.step)
        low, high = (side.to(self.processes.device, non_blocking=True) for side in pair)
        if state is None:
            return self._learn_afresh(low, high) or None
        return self._learn_on(low, high, *state)

    def validate(self, pair: Pair) -> float:
        psnr = mean_psnr(self.model.eval(), pair)
        self.model.train()
        return self.processes.largest(psnr)

    def note_validation(self, psnr: float, position: Position) -> None:
        logger.info("validation at step %d: %.2f dB", position.step, psnr)
        if psnr <= position.best_psnr:
            position.rate_factor *= self.recipe.plateau_factor
        position.best_psnr = max(psnr, position.best_psnr)
