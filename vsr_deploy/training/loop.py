"""The training loop."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.data import DataLoader

from vsr_deploy.bundle import WEIGHTS_FILE, Provenance
from vsr_deploy.errors import OutputError, UsageError, VsrError, unknown_name
from vsr_deploy.models.architectures.restore import Restore
from vsr_deploy.models.base import Recipe, State
from vsr_deploy.models.checkpoint import NamedModel, save_weights
from vsr_deploy.resources import cores, cpu_threads
from vsr_deploy.training.batches import DegradedRounds, Pair, Round, Rounds, VariedRounds, validation_pair
from vsr_deploy.training.clip_pool import ENDLESS
from vsr_deploy.training.degradations import RESTORING_DEGRADATIONS
from vsr_deploy.training.distributed import ProcessGroup, join_process_group
from vsr_deploy.training.learner import Learner, as_floats, choose_precision, mean_psnr
from vsr_deploy.training.restoring_loss import RestoringLoss
from vsr_deploy.training.run import (
    CHECKPOINT_FILE,
    Budget,
    Position,
    Settings,
    command_line,
    format_at_start,
    restore_checkpoint,
    save_checkpoint,
)
from vsr_deploy.training.sources import Source, load_sources
from vsr_deploy.training.starting_point import Request, starting_point

logger = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 60
VALIDATIONS = 10  # in a run, evenly spread
MOST_LOADER_WORKERS = 16  # processes that make clips while a GPU learns
LOSSES = ("pixel", "perceptual")


@dataclass(frozen=True)
class Status:
    """Where a run stands. The PSNRs are on held-out clips, in the model's own planes."""

    steps: int
    seconds: float
    progress: float
    validation_psnr: float
    bicubic_psnr: float
    device: str
    weights: Path
    precision: str
    processes: int
    first_validation_psnr: float | None = None  # before the first step, if the run started from trained weights


@dataclass(frozen=True)
class _Run:
    named: NamedModel
    settings: Settings
    budget: Budget
    output: Path
    learner: Learner

    def _command(self) -> str:
        # A checkpoint with sizes of its own has a preset that can't be asked for by name.
        names_preset = self.settings.preset in self.named.model.presets
        command = command_line(self.settings, self.budget, self.output, names_preset)
        processes = self.learner.processes.count
        return command if processes == 1 else f"{command}  # in {processes} processes"

    def _restore(self) -> Position:
        checkpoint = self.output / CHECKPOINT_FILE
        weights = self.output / WEIGHTS_FILE
        position = Position()
        if checkpoint.exists():
            position = restore_checkpoint(checkpoint, self.settings, self.learner.stored_parts())
            logger.info("training: resuming from step %d of %s", position.step, checkpoint)
        elif weights.exists():
            raise OutputError(f"{weights} exists, with no checkpoint to resume from: choose another --output")
        if not self.learner.processes.agree(position.step):
            raise OutputError(f"{checkpoint} differs between the machines: copy the newest one to all of them")
        return position

    def _save(self, position: Position) -> None:
        """Every machine keeps a copy, so they need no shared disk to resume."""
        self.learner.require_finite(position)
        if not self.learner.processes.first_on_machine:
            return
        before = self.named.provenance
        provenance = Provenance(
            trained=before.trained or position.step > 0,
            source="vsr-deploy train",
            commands=(*before.commands, self._command()),
            steps=before.steps + position.step,
        )
        try:
            self.output.mkdir(parents=True, exist_ok=True)
            save_checkpoint(self.output / CHECKPOINT_FILE, self.settings, position, self.learner.stored_parts())
            save_weights(replace(self.named, provenance=provenance), self.output / WEIGHTS_FILE)
        except OSError as error:
            raise OutputError(f"can't write to {self.output} ({error.strerror}): choose another --output") from None

    def _rounds(self, sources: Sequence[Source], first_round: int) -> Iterable[Round]:
        recipe = self.learner.recipe
        processes = self.learner.processes
        plan = sources, recipe, self.settings.scale, self.settings.seed, processes.rank, processes.count
        is_on_gpu = processes.device.type == "cuda"
        workers = min(MOST_LOADER_WORKERS, cores() - 1) if is_on_gpu else 0
        numbers = range(first_round, ENDLESS)
        if not recipe.varied:
            return DataLoader(
                Rounds(*plan), batch_size=None, sampler=numbers, num_workers=workers, pin_memory=is_on_gpu
            )
        rounds_class = DegradedRounds if recipe.degradation in RESTORING_DEGRADATIONS else VariedRounds
        rounds = rounds_class(*plan, self.named.model.planes, str(processes.device), workers)
        return (rounds[number] for number in numbers)

    def _first_status(self, validation: Pair) -> Status:
        def bicubic(clips: Tensor) -> Tensor:
            return F.interpolate(clips[0], scale_factor=self.settings.scale, mode="bicubic")[None]

        return Status(
            steps=0,
            seconds=0,
            progress=0,
            validation_psnr=self.learner.validate(validation),
            bicubic_psnr=mean_psnr(bicubic, validation),
            device=self.learner.processes.device.type,
            weights=self.output / WEIGHTS_FILE,
            precision=self.learner.precision,
            processes=self.learner.processes.count,
        )

    def go(self, report: Callable[[Status], None]) -> Status:
        learner = self.learner
        position = self._restore()
        paths = [Path(path) for path in self.settings.data]
        sources, held_out = load_sources(paths, self.named.model.planes, learner.recipe.still_sizes)
        self._save(position)
        validation = validation_pair(held_out, learner.recipe.degradation, self.settings.scale)
        validation = as_floats(validation, learner.processes.device)
        status = self._first_status(validation)
        if position.step == 0 and self.named.provenance.trained:
            position.first_psnr = status.validation_psnr
        status = replace(status, first_validation_psnr=position.first_psnr)

        started = time.monotonic() - position.seconds
        saved_at = position.seconds
        progress = self.budget.share_used(position)
        validations_done = int(progress * VALIDATIONS)
        for batches in self._rounds(sources, position.round):
            lane_states: dict[int, State | None] = {}
            for lane, pair in batches:
                if progress >= 1:
                    break
                lane_states[lane] = learner.step(pair, lane_states.get(lane), position, progress)
                position.step += 1
                position.seconds = learner.processes.largest(time.monotonic() - started)
                progress = min(self.budget.share_used(position), 1)
                if int(progress * VALIDATIONS) > validations_done:
                    validations_done = int(progress * VALIDATIONS)
                    learner.require_finite(position)
                    status = replace(status, validation_psnr=learner.validate(validation))
                    learner.note_validation(status.validation_psnr, position)
                report(replace(status, steps=position.step, seconds=position.seconds, progress=progress))
            position.round += 1
            if progress >= 1 or position.seconds - saved_at >= CHECKPOINT_SECONDS:
                self._save(position)
                saved_at = position.seconds
            if progress >= 1:
                break
        return replace(status, steps=position.step, seconds=position.seconds, progress=1)


def _check_loss(named: NamedModel, loss: str | None, adversarial: float | None) -> None:
    if loss not in (None, *LOSSES):
        raise unknown_name("loss", str(loss), LOSSES)
    if isinstance(named.model, Restore):
        return
    if loss == "perceptual":
        raise UsageError(f"only restore and cartoon have a perceptual loss, and {named.name} doesn't: leave out --loss")
    if adversarial:
        raise UsageError(
            f"only restore and cartoon have a discriminator, and {named.name} doesn't: leave out --adversarial"
        )


def _check_batch(recipe: Recipe, processes: ProcessGroup) -> None:
    if recipe.batch % processes.count:
        fitting = math.ceil(recipe.batch / processes.count) * processes.count
        raise UsageError(f"{processes.count} processes can't share a batch of {recipe.batch}: give --batch {fitting}")


def train(
    model: str,
    data: Sequence[Path],
    output: Path,
    *,
    preset: str | None = None,
    scale: int | None = None,
    degradation: str | None = None,
    weights: Path | None = None,
    flow_weights: Path | None = None,
    batch: int | None = None,
    patch: int | None = None,
    multi_head_weight: float | None = None,
    assignments: Sequence[str] = (),
    loss: str | None = None,
    adversarial: float | None = None,
    rate: float | None = None,
    precision: str | None = None,
    steps: int | None = None,
    minutes: float | None = None,
    seed: int = 0,
    report: Callable[[Status], None] = lambda status: None,
) -> Status:
    """Train into `output`, going on from the checkpoint there if there is one. `assignments` are those of --set."""
    if steps is not None and minutes is not None:
        raise UsageError("give --steps or --minutes, not both")
    request = Request(
        model=model,
        preset=preset,
        scale=scale,
        seed=seed,
        weights=weights,
        flow_weights=flow_weights,
        degradation=degradation,
        batch=batch,
        patch=patch,
        rate=rate,
        multi_head_weight=multi_head_weight,
        assignments=assignments,
    )
    start = starting_point(request, format_at_start(output))
    named = start.named
    recipe = start.recipe
    _check_loss(named, loss, adversarial)
    settings = Settings(
        model=model,
        preset=named.preset,
        scale=named.model.scale,
        data=tuple(map(str, data)),
        degradation=recipe.degradation,
        seed=seed,
        weights=str(weights) if weights else None,
        flow_weights=str(flow_weights) if flow_weights else None,
        batch=batch,
        patch=patch,
        multi_head_weight=multi_head_weight,
        loss=loss,
        rate=rate,
        set=tuple(sorted(assignments)),
        adversarial=adversarial,
    )
    budget = Budget(steps or recipe.steps, minutes)
    if threads := cpu_threads():
        torch.set_num_threads(threads)
    with join_process_group() as processes:
        _check_batch(recipe, processes)
        precision = choose_precision(precision, processes.device)
        logger.info(
            "training %s (%s, ×%d) on %s in %s", named.name, named.preset, settings.scale, processes.device, precision
        )
        logger.info(
            "a step is %d clips of %d frames, %d pixels a side, from %s; %s at the rate %g",
            recipe.batch,
            recipe.frames,
            recipe.patch,
            recipe.degradation,
            recipe.optimizer,
            recipe.rate,
        )
        try:
            is_perceptual = loss == "perceptual"
            restoring_loss = RestoringLoss(is_perceptual, adversarial) if is_perceptual or adversarial else None
            learner = Learner(named.model, recipe, processes, precision, start.pretrained, restoring_loss)
            return _Run(named, settings, budget, output, learner).go(report)
        except torch.OutOfMemoryError:
            raise VsrError(
                f"a batch of {recipe.batch} doesn't fit in memory: use more GPUs, or another --batch and --output"
            ) from None
