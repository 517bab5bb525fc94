"""The low-resolution side of a training pair: a benchmark's degradation, or a random one like real video's."""

import numpy as np

from vsr_deploy.quality import degradations
from vsr_deploy.quality.degradations import resize, to_8_bits
from vsr_deploy.video.compression import compress

TRAINING_DEGRADATIONS = (*degradations.DEGRADATIONS, "mixed")


def degrade_clip(clip: np.ndarray, degradation: str, scale: int, rng: np.random.Generator) -> np.ndarray:
    """Reduce an 8-bit clip [time, height, width, channels]."""
    if degradation == "mixed":
        return _mixed(clip, scale, rng)
    return np.stack(list(degradations.degrade(clip, degradation, scale)))


def _mixed(clip: np.ndarray, scale: int, rng: np.random.Generator) -> np.ndarray:
    kernel = str(rng.choice(["bicubic", "lanczos", "area"], p=[0.84, 0.08, 0.08]))
    low = resize(clip, clip.shape[1] // scale, clip.shape[2] // scale, kernel)
    if rng.random() < 0.08:
        low = to_8_bits(low + rng.normal(0, rng.uniform(0.5, 3), low.shape))
    codec = rng.choice(["none", "h264", "mpeg2"], p=[0.62, 0.3, 0.08])
    if codec == "h264":
        return np.stack(list(compress(low, "h264", int(rng.integers(16, 32)))))
    if codec == "mpeg2":
        return np.stack(list(compress(low, "mpeg2", int(rng.integers(2, 9)))))
    return low
