"""Batches of training pairs, made from a seed so that a run can be repeated and resumed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from vsr_deploy.bundle import Planes
from vsr_deploy.inference.scheduler import mirrored
from vsr_deploy.models.base import Recipe
from vsr_deploy.training.clip_pool import ClipPair, ClipPool, as_tensors
from vsr_deploy.training.degradations import training_pair
from vsr_deploy.training.sources import Framing, Source
from vsr_deploy.training.variety import cartoon_clip, restoring_clip, varied_clip

LANES = 4
POOL = 384  # the newest clips, which a varied round draws from
LONG_SHARE = 0.04  # of a varied round's lanes, which teach a state not to drift
LONG_FACTOR = 4  # how many times the longest usual lane such a one lasts
NEGATIVE_SHARE = 0.25  # of clips, where the recipe inverts
DEGRADED_MARGIN = 96  # output pixels by which a degraded clip is larger than a patch
DEGRADED_FRAMES = 10
VALIDATION_CLIPS = 16
VALIDATION_FRAMES = 10
VALIDATION_SIZE = 160  # output pixels
TIME, ROWS, COLUMNS = range(3)  # a clip's axes

Pair = tuple[Tensor, Tensor]  # low and high resolution, 8-bit [batch, time, planes, height, width]
Round = list[tuple[int, Pair]]  # each step's lane and batch


def _flipped(clip: Tensor, axes: Sequence[int], rng: np.random.Generator) -> Tensor:
    return clip.flip([axis for axis in axes if rng.random() < 0.5])


def _rotated_or_flipped(clip: Tensor, rng: np.random.Generator) -> Tensor:
    choice = int(rng.integers(6))
    if choice < 4:
        return clip.rot90(choice, (ROWS, COLUMNS))
    return clip.flip(ROWS if choice == 4 else COLUMNS)


def _flipped_and_transposed(clip: Tensor, axes: Sequence[int], rng: np.random.Generator) -> Tensor:
    clip = _flipped(clip, axes, rng)
    if rng.random() < 0.5:
        clip = clip.swapaxes(ROWS, COLUMNS)
    return clip


def _augment(clip: Tensor, recipe: Recipe, rng: np.random.Generator, may_flip: bool = True) -> Tensor:
    if not may_flip:
        clip = _flipped_and_transposed(clip, (), rng)
    elif recipe.augmentation == "one_rotation_or_flip":
        clip = _rotated_or_flipped(clip, rng)
    elif recipe.augmentation == "flips":
        clip = _flipped(clip, (TIME, ROWS, COLUMNS), rng)
    elif recipe.augmentation == "space":
        clip = _flipped_and_transposed(clip, (ROWS, COLUMNS), rng)
    else:
        clip = _flipped_and_transposed(clip, (TIME, ROWS, COLUMNS), rng)
    if recipe.inverts and rng.random() < NEGATIVE_SHARE:
        return 255 - clip
    return clip


def _batch(pairs: Sequence[ClipPair]) -> Pair:
    low, high = (torch.stack(clips).permute(0, 1, 4, 2, 3) for clips in zip(*pairs, strict=True))
    return low, high


def _square(clip: Tensor, top: int, left: int, side: int) -> Tensor:
    return clip[:, top : top + side, left : left + side]


@dataclass(frozen=True)
class Rounds(Dataset[Round]):
    """Round `n` is a few steps' batches, each with its lane. A lane's batches are consecutive frames of the same clips.

    A model that only ever starts from an empty state falls apart on long clips, so the loop carries each lane's state
    from step to step. Lanes take turns so that neighbouring steps see different scenes. No state outlives a round.
    """

    sources: Sequence[Source]
    recipe: Recipe
    scale: int
    seed: int
    rank: int = 0
    processes: int = 1

    def __getitem__(self, index: int) -> Round:
        # All processes must end a round together, so they share its plan and draw only their own clips.
        plan = np.random.default_rng([self.seed, index])
        rng = plan if self.processes == 1 else np.random.default_rng([self.seed, index, self.rank + 1])
        frames = self.recipe.frames
        lanes = LANES if self.recipe.carried_steps > 1 else 1
        turns: list[tuple[float, int, Pair]] = []
        for lane in range(lanes):
            steps = self._steps(plan)
            low, high = self._clips(index, steps * frames, rng)
            for step, pair in enumerate(zip(low.split(frames, 1), high.split(frames, 1), strict=True)):
                place_in_round = (step + plan.random()) / steps
                turns.append((place_in_round, lane, pair))
        turns.sort(key=lambda turn: turn[0])
        return [(lane, pair) for _, lane, pair in turns]

    @property
    def _own_clips(self) -> int:
        """This process's share of a batch."""
        return self.recipe.batch // self.processes

    def _steps(self, plan: np.random.Generator) -> int:
        return int(plan.integers(self.recipe.carried_steps)) + 1

    def _clips(self, index: int, frames: int, rng: np.random.Generator) -> Pair:
        recipe = self.recipe
        side = recipe.patch * self.scale
        framing = Framing(recipe.favours_texture, recipe.context * self.scale)
        clips = []
        for choice in rng.integers(len(self.sources), size=self._own_clips):
            clip = self.sources[choice].clip(frames, side, rng, framing)
            clips.append(_augment(torch.from_numpy(clip.copy()), recipe, rng).numpy())
        pairs = []
        for clip in clips:
            low, high = as_tensors(training_pair(clip, recipe.degradation, self.scale, rng))
            pairs.append((low, _square(high, framing.context, framing.context, side)))
        return _batch(pairs)


@dataclass(frozen=True)
class VariedRounds(Rounds):
    """Making a clip takes half as long as a small network takes to learn from it, so each is shown several times.

    It is played to and fro from a random frame, which also gives the long shots that teach a state not to drift.
    """

    pool_size: ClassVar[int] = POOL
    head_start: ClassVar[int] = 0  # the clips that the first round may draw from, beyond its own
    planes: Planes = "y"
    device: str = "cpu"  # where the clips are kept, and the batches are cut from them
    workers: int = 0  # processes that make the clips

    @cached_property
    def _pool(self) -> ClipPool:
        # The workers are given a copy that has no pool of its own.
        return ClipPool(replace(self)._make_clip, torch.device(self.device), self.workers)

    def _steps(self, plan: np.random.Generator) -> int:
        if plan.random() < LONG_SHARE:
            return LONG_FACTOR * self.recipe.carried_steps
        return super()._steps(plan)

    def _make_clip(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([self.seed, self.rank, number, POOL])
        return training_pair(self._sharp_clip(rng), self.recipe.degradation, self.scale, rng)

    def _sharp_clip(self, rng: np.random.Generator) -> np.ndarray:
        frames = self.recipe.carried_steps * self.recipe.frames
        return varied_clip(self.sources, self.planes, frames, self.recipe.patch * self.scale, rng)

    def _shown_part(self, low: Tensor, high: Tensor, rng: np.random.Generator) -> ClipPair:
        return low, high

    def _showing(self, number: int, frames: int, rng: np.random.Generator) -> ClipPair:
        low, high = self._shown_part(*self._pool[number], rng)
        start = int(rng.integers(2 * len(low)))
        order = [mirrored(start + frame, len(low)) for frame in range(frames)]
        # `bd` samples off the centre, so a mirror image would be shifted against its truth.
        may_flip = self.recipe.degradation != "bd"
        shared_seed = rng.integers(2**63)

        def shown(clip: Tensor) -> Tensor:
            played = torch.stack([clip[frame] for frame in order])
            return _augment(played, self.recipe, np.random.default_rng(shared_seed), may_flip)

        return shown(low), shown(high)

    def _clips(self, index: int, frames: int, rng: np.random.Generator) -> Pair:
        showings_so_far = (index + 1) * LANES * self._own_clips
        newest = showings_so_far // self.recipe.showings + self._own_clips + self.head_start
        oldest = max(newest - self.pool_size, 0)
        self._pool.forget_before(oldest)
        numbers = rng.integers(oldest, newest, size=self._own_clips)
        return _batch([self._showing(int(number), frames, rng) for number in numbers])


@dataclass(frozen=True)
class DegradedRounds(VariedRounds):
    """Clips are degraded at more than a patch's size, as a codec needs room, and each showing takes another crop."""

    pool_size: ClassVar[int] = 768
    head_start: ClassVar[int] = 128

    def _sharp_clip(self, rng: np.random.Generator) -> np.ndarray:
        side = self.recipe.patch * self.scale + DEGRADED_MARGIN
        make_clip = cartoon_clip if self.recipe.degradation == "cartoon" else restoring_clip
        return make_clip(self.sources, self.scale, DEGRADED_FRAMES, side, rng)

    def _shown_part(self, low: Tensor, high: Tensor, rng: np.random.Generator) -> ClipPair:
        patch = self.recipe.patch
        top, left = rng.integers(low.shape[1] - patch + 1, size=2)
        return _square(low, top, left, patch), _square(high, self.scale * top, self.scale * left, self.scale * patch)


def validation_pair(sources: Sequence[Source], degradation: str, scale: int) -> Pair:
    rng = np.random.default_rng(0)
    clips = []
    for index in range(VALIDATION_CLIPS):
        source = sources[index % len(sources)]
        if degradation == "cartoon":
            clips.append(cartoon_clip([source], scale, VALIDATION_FRAMES, VALIDATION_SIZE, rng))
        else:
            clips.append(source.clip(VALIDATION_FRAMES, VALIDATION_SIZE, rng))
    return _batch([as_tensors(training_pair(clip, degradation, scale, rng)) for clip in clips])
