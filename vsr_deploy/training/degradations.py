"""The low-resolution side of a training pair: a benchmark's degradation, or a random one like real video's."""

import numpy as np

from vsr_deploy.errors import require_extra
from vsr_deploy.quality import degradations
from vsr_deploy.quality.degradations import resize, to_8_bits
from vsr_deploy.video.compression import compress

RESTORING_DEGRADATIONS = ("worn", "cartoon")
TRAINING_DEGRADATIONS = (*degradations.REDUCTIONS, "mixed", *RESTORING_DEGRADATIONS)
# The shares of clips in `mixed`.
MIXED_KERNELS = {"bicubic": 0.84, "lanczos": 0.08, "area": 0.08}
MIXED_CODECS = {"none": 0.62, "h264": 0.3, "mpeg2": 0.08}
MIXED_NOISY_SHARE = 0.08


def training_pair(
    clip: np.ndarray, degradation: str, scale: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The input that is made from a sharp clip, and what the model should make of it."""
    if degradation not in RESTORING_DEGRADATIONS:
        return degrade_clip(clip, degradation, scale, rng), clip
    require_extra("torch", "training on degraded video", "cv2")
    from vsr_deploy.training.random_degradation import ANIMATION, degrade_randomly
    from vsr_deploy.training.sharpened_target import inked_target, sharpened_target

    channels = clip.shape[-1]
    rgb = np.ascontiguousarray(np.broadcast_to(clip, (*clip.shape[:-1], 3)))
    if degradation == "cartoon":
        degraded = degrade_randomly(rgb, scale, rng, ANIMATION)
        target = inked_target(rgb, scale)
    else:
        degraded = degrade_randomly(rgb, scale, rng)
        target = sharpened_target(rgb, scale, degraded.severity)
    return degraded.clip[..., :channels], target[..., :channels]


def degrade_clip(clip: np.ndarray, degradation: str, scale: int, rng: np.random.Generator) -> np.ndarray:
    """Reduce an 8-bit clip [time, height, width, channels]."""
    if degradation == "mixed":
        return _mixed(clip, scale, rng)
    return np.stack(list(degradations.degrade(clip, degradation, scale)))


def _draw(shares: dict[str, float], rng: np.random.Generator) -> str:
    return str(rng.choice(list(shares), p=list(shares.values())))


def _mixed(clip: np.ndarray, scale: int, rng: np.random.Generator) -> np.ndarray:
    low = resize(clip, clip.shape[1] // scale, clip.shape[2] // scale, _draw(MIXED_KERNELS, rng))
    if rng.random() < MIXED_NOISY_SHARE:
        noise_levels = rng.uniform(0.5, 3)
        low = to_8_bits(low + rng.normal(0, noise_levels, low.shape))
    codec = _draw(MIXED_CODECS, rng)
    if codec == "h264":
        crf = int(rng.integers(16, 32))
        return np.stack(list(compress(low, "h264", crf)))
    if codec == "mpeg2":
        quantiser = int(rng.integers(2, 9))
        return np.stack(list(compress(low, "mpeg2", quantiser)))
    return low
