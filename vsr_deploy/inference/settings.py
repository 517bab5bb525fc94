"""How a stream runs its model."""

from dataclasses import dataclass, field
from typing import Literal

from vsr_deploy.inference.scheduler import Chunking
from vsr_deploy.inference.strength import FULL_STRENGTH

# "ahead" looks two frames ahead, so that a flash is no cut. "instant" looks at none. "marked" finds no cuts of its own.
Cuts = Literal["ahead", "instant", "marked"]


@dataclass(frozen=True)
class Settings:
    chunking: Chunking = field(default_factory=Chunking)
    tile: int | None = None  # the side of a tile in frame pixels, margins aside
    strength: float = FULL_STRENGTH
    cuts: Cuts = "marked"
    # Whether a held picture, or the held rows of one, get the last result again. With None, only a single-image
    # network skips a frame, and only one that is repeated as a whole.
    reuse: bool | None = None
    overlaps: bool = True  # a result may come one picture late, so that the device always has work queued
