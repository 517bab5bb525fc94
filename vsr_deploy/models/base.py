"""What every model provides to training, export and the torch backend."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta, Struct
from torch import Tensor, nn

from vsr_deploy.bundle import Planes, Stage, TensorSpec

StageFunction = Callable[..., Tensor | tuple[Tensor, ...]]
State = tuple[Tensor, ...]
# A weight file states its model's sizes, so they have bounds.
Width = Annotated[int, Meta(ge=2, le=1024)]
Count = Annotated[int, Meta(ge=1, le=64)]
PLANE_COUNTS: dict[Planes, int] = {"y": 1, "rgb": 3}

Schedule = Callable[[int, float], float]  # from the step and the share of the run that is done, to a factor of the rate
WARM_UP_STEPS = 50
# Muon's steps are as long for a trained model as for a new one. At the full rate they undo what a long run has learnt.
MUON_TUNING_RATE = 0.0005
DECAY_SHARE = 0.8  # of the run, at its end
# How a clip may be turned: by any flip, transposition and reversal of time; the same without the reversal; the same
# without the transposition, for faults that follow the scan lines; or by one rotation or one flip.
Augmentation = Literal["space_and_time", "space", "flips", "one_rotation_or_flip"]


def warm_up_then_decay(step: int, progress: float) -> float:
    warm_up = min((step + 1) / WARM_UP_STEPS, 1.0)
    decay = min((1 - progress) / DECAY_SHARE, 1.0)
    return warm_up * decay


def constant(step: int, progress: float) -> float:
    return 1.0


def cosine(step: int, progress: float) -> float:
    return (1 + math.cos(math.pi * progress)) / 2


@dataclass(frozen=True)
class Part:
    """A submodule that is trained in its own way."""

    name: str
    rate: float
    frozen_until: float = 0.0  # a share of the run
    frozen_if_random: bool = True


@dataclass(frozen=True)
class Recipe:
    """How a preset is trained unless the user says otherwise."""

    steps: int
    batch: int
    frames: int  # in one step
    patch: int  # the side of a low-resolution crop
    degradation: str
    optimizer: Literal["muon", "adam"]
    rate: float
    schedule: Schedule = warm_up_then_decay
    carried_steps: int = 1  # a clip and its state last for up to this many steps
    clip_gradients: float | None = None
    varied: bool = False  # drawings, subtitles, fast motion, cuts and long shots are added to the footage
    showings: int = 8  # how often each of those clips is learnt from, on average
    inverts: bool = True  # some clips are shown as negatives
    parts: tuple[Part, ...] = ()
    plateau_factor: float = 1.0  # multiplies the rate whenever validation fails to improve
    second_phase: float | None = None  # the share of the run at which `start_second_phase` is called
    adam_betas: tuple[float, float] = (0.9, 0.999)
    augmentation: Augmentation = "space_and_time"
    favours_texture: bool = True  # a crop is the busiest of a few, and not just any
    context: int = 0  # the low-resolution pixels on each side of a crop that the input has and the truth lacks
    # The least and the most size of a still in a clip, beside its own. By default a JPEG is reduced to hide its noise.
    still_sizes: tuple[float, float] | None = None
    tuning_rate: float | None = None  # in place of `rate`, for a run that starts from trained weights


def compact_recipe(patch: int = 32, **fields: Any) -> Recipe:
    """What learns fastest on one CPU core."""
    rates: dict[str, Any] = {"optimizer": "muon", "rate": 0.01, "tuning_rate": MUON_TUNING_RATE}
    return Recipe(steps=4000, patch=patch, degradation="bi", clip_gradients=0.1, **rates, **fields)


def published_recipe(**fields: Any) -> Recipe:
    """What the papers have in common: Adam, on plain random crops."""
    return Recipe(optimizer="adam", inverts=False, favours_texture=False, **fields)


class VideoModel(nn.Module, ABC):
    """Clips are [batch, time, channels, height, width], with black at 0 and white at 1."""

    presets: ClassVar[dict[str, Struct]]  # the sizes of each preset, stored in checkpoints
    planes: Planes = "rgb"
    size_multiple: int = 1
    margin: int = 32  # input pixels of context that a tile needs. This suits a small network with an optical flow.

    def __init__(self, config: Any, scale: int) -> None:
        super().__init__()
        self.config = config
        self.scale = scale

    @abstractmethod
    def forward(self, clip: Tensor) -> Tensor:
        """Upscale a whole clip at once. This is the oracle for streaming."""

    @abstractmethod
    def stages(self) -> dict[Stage, StageFunction]:
        """The same computation for the scheduler. Each function takes and returns [1, C, H, W] tensors."""

    def state_shapes(self) -> dict[str, TensorSpec]:
        """The shape of each state tensor that starts as zeros. Export can't learn those by running the stage."""
        return {}

    @abstractmethod
    def recipe(self, preset: str) -> Recipe: ...

    @abstractmethod
    def loss(self, low: Tensor, high: Tensor, state: State | None, progress: float) -> tuple[Tensor, State | None]:
        """The loss on a batch, and the state for the clips' next frames. `progress` runs from 0 to 1."""

    def start_from(self, other: "VideoModel") -> bool:
        """Take what can be used of another preset's or scale's weights. False if nothing can."""
        return False

    def config_for_degradation(self, degradation: str) -> dict[str, Any]:
        """The fields of the config that must change before random weights are trained on this kind of input."""
        return {}

    def start_second_phase(self) -> None:
        """Called once in a run that began with random weights, where the recipe has a second phase."""


def run_stage(function: StageFunction, *inputs: Tensor) -> tuple[Tensor, ...]:
    outputs = function(*inputs)
    return outputs if isinstance(outputs, tuple) else (outputs,)
