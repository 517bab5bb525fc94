"""The training runs that are stored: small sizes of each network, stopped after two steps."""

from pathlib import Path

import numpy as np
from msgspec import structs

from vsr_deploy.models.registry import MODELS
from vsr_deploy.training import batches, loop

STORED_STEPS = 2
_PGMH = {
    "channels": 4,
    "hfer_blocks": 1,
    "head_channels": 3,
    "offset_groups": 2,
    "trunk_channels": 4,
    "trunk_blocks": 1,
}
_STAN = {"channels": 4, "filter_channels": 4, "groups": 1, "blocks": 1, "reduction": 2}
_NARROW = {"channels": 4, "blocks": 1}
SIZES = {
    "fast-fast": _NARROW,
    "pgmh-compact": _PGMH,
    "pgmh-paper": _PGMH | {"radius": 1, "head_grid": 2},
    "multiboot-compact": _NARROW,
    "multiboot-paper": _NARROW | {"radius": 1},
    "stan-compact": _STAN,
    "stan-paper": _STAN,
    "ervsnet-compact": _NARROW,
}


def prepare(run, monkeypatch):
    """Shrink the run's preset and its validation, and write its data."""
    name, preset = run.split("-")
    presets = MODELS[name].model_class().presets
    monkeypatch.setitem(presets, preset, structs.replace(presets[preset], **SIZES[run]))
    prepare_data(monkeypatch)


def prepare_data(monkeypatch):
    monkeypatch.setattr(batches, "VALIDATION_CLIPS", 1)
    monkeypatch.setattr(batches, "VALIDATION_FRAMES", 1)
    monkeypatch.setattr(batches, "VALIDATION_SIZE", 32)
    monkeypatch.setattr(loop, "VALIDATIONS", 1)
    Path("data").mkdir(exist_ok=True)
    y, x, plane = np.ogrid[:96, :96, :3]
    for number, still in enumerate("abc"):
        pixels = 128 + 100 * np.sin(0.2 * x + number + plane) * np.cos(0.13 * y)
        Path(f"data/{still}.ppm").write_bytes(b"P6 96 96 255\n" + pixels.astype(np.uint8).tobytes())


def train(run, **options):
    name, preset = run.split("-")
    return loop.train(name, [Path("data")], Path(run), preset=preset, batch=2, patch=8, precision="fp32", **options)
