"""What a finished job returns."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Result:
    """These are also the fields of `upscale --json`."""

    input: Path
    output: Path
    model: str
    backend: str
    precision: str
    width: int
    height: int
    codec: str
    frames: int
    scan: str
    cuts: int
    chunk: int
    tile: int | None
    segments: int
    resumed_segments: int
    workers: int
    seconds: float
    warnings: tuple[str, ...]
    wear: str | None = None  # "blocky", "noisy", "soft", "none" or "unknown"; not measured where a model is named
