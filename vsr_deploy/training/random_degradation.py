"""The degradations of old video, drawn at random for each clip: blur, analogue faults, noise and two compressions.

Clips are [time, height, width, channels]. Lengths are in pixels of the small clip, and levels are 8-bit.
"""

from typing import NamedTuple

import cv2
import numpy as np

from vsr_deploy.quality.degradations import resize, to_8_bits
from vsr_deploy.training import analogue
from vsr_deploy.video.compression import Codec, compress

MOST_BLUR = {4: 1.3, 2: 1.7}  # σ at each scale. A tape that was captured at a DVD's size is very soft.
LEAST_SEVERITY = 0.6  # of a clip that is degraded at all
MACROBLOCK = 16


class Shares(NamedTuple):
    """The shares of clips that get each kind of degradation."""

    clean: float  # only reduced, so that the model learns to leave good video alone
    sharp: float  # only H.264, so that it doesn't take every fine detail for ringing
    coarse: float  # of the others: compressed until the blocks are plain to see
    tape: float
    halos: float
    composite: float
    combing: float


LIVE_ACTION = Shares(clean=0.08, sharp=0.1, coarse=0.22, tape=0.14, halos=0.3, composite=0.06, combing=0.04)
ANIMATION = Shares(clean=0.03, sharp=0.05, coarse=0.45, tape=0.11, halos=0.4, composite=0.2, combing=0.15)
RESIZED_SHARE = 0.25  # of clips that were degraded at another size, and resized before they were compressed again
MOTION_JPEG_SHARE = 0.08  # of clips whose every frame was a JPEG, as early cameras' were
LOSSLESS_CAPTURE_SHARE = 0.4  # of tapes


class Degraded(NamedTuple):
    clip: np.ndarray
    severity: float  # 0 for a clean reduction, and 1 from the blur at which fine texture is lost for good


def _converted(clip: np.ndarray, code: int) -> np.ndarray:
    return np.stack([cv2.cvtColor(frame, code) for frame in clip])


def _reduced(clip: np.ndarray, height: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """A sharp kernel leaves ringing, and the area kernel leaves steps."""
    return resize(clip, height, width, str(rng.choice(["area", "bicubic", "lanczos"], p=[0.3, 0.5, 0.2])))


def _recorded(rgb: np.ndarray, blur: float, is_tape: bool, shares: Shares, rng: np.random.Generator) -> np.ndarray:
    """All that happens to a picture before it is compressed."""
    clip = _converted(rgb, cv2.COLOR_RGB2YCrCb).astype(np.float32)
    is_softer_across = is_tape or rng.random() < 0.3
    clip = analogue.blurred(clip, blur, blur * rng.uniform(0.35, 1) if is_softer_across else blur)
    if rng.random() < shares.composite:
        analogue.add_composite_crosstalk(clip, rng)
    if rng.random() < (0.7 if is_tape else 0.27):
        analogue.smear_colour(clip, rng)
    if rng.random() < shares.halos:
        analogue.add_halos(clip, blur, rng)
    if rng.random() < shares.combing:
        analogue.add_combing(clip, rng)
    if is_tape:
        analogue.add_tape_noise(clip, rng.uniform(3, 24), rng)
    elif rng.random() < 0.5:
        analogue.add_grain(clip, 1 + 20 * rng.random() ** 3, rng)
    return _converted(to_8_bits(clip), cv2.COLOR_YCrCb2RGB)


def _compressed(clip: np.ndarray, codec: Codec, strengths: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """The codec's blocks may lie at any offset, as they do after a crop."""
    top, left = rng.integers(MACROBLOCK, size=2)
    padded = np.pad(clip, ((0, 0), (top, 0), (left, 0), (0, 0)), mode="reflect")
    strength = int(rng.integers(*strengths, endpoint=True))
    return np.stack(list(compress(padded, codec, strength)))[:, top:, left:]


def _as_motion_jpeg(clip: np.ndarray, quality: int) -> np.ndarray:
    frames = []
    for frame in clip[..., ::-1]:  # OpenCV's order is BGR
        _, jpeg = cv2.imencode(".jpg", frame, [cv2.IMWRITE_JPEG_QUALITY, quality])
        frames.append(cv2.imdecode(jpeg, cv2.IMREAD_COLOR))
    return np.ascontiguousarray(np.array(frames)[..., ::-1])


def _delivered(clip: np.ndarray, height: int, width: int, is_coarse: bool, rng: np.random.Generator) -> np.ndarray:
    """Up to three generations of compression, with the resize to the final size before the last."""
    if rng.random() < MOTION_JPEG_SHARE:
        clip = _as_motion_jpeg(clip, quality=round(8 * 9 ** rng.random()))
    has_old_codec = rng.random() < 0.55
    if has_old_codec:
        codec: Codec = "mpeg2" if rng.random() < 0.5 else "mpeg4"
        clip = _compressed(clip, codec, (7, 18) if is_coarse else (2, 8), rng)
    elif clip.shape[1] != height:
        clip = _compressed(clip, "h264", (24, 34) if is_coarse else (16, 28), rng)
    clip = resize(np.ascontiguousarray(clip), height, width)
    if not has_old_codec or rng.random() < 0.45:
        clip = _compressed(clip, "h264", (25, 35) if is_coarse else (14, 28), rng)
    return clip


def degrade_randomly(clip: np.ndarray, scale: int, rng: np.random.Generator, shares: Shares = LIVE_ACTION) -> Degraded:
    """Reduce an 8-bit RGB clip, and degrade it."""
    height, width = clip.shape[1] // scale, clip.shape[2] // scale
    kind = rng.random()
    if kind < shares.clean:
        small = _reduced(clip, height, width, rng)
        if rng.random() < 0.75:
            small = _compressed(small, "h264", (1, 16), rng)
        return Degraded(small, severity=0)
    if kind < shares.clean + shares.sharp:
        return Degraded(_compressed(_reduced(clip, height, width, rng), "h264", (17, 27), rng), LEAST_SEVERITY)

    first_size = rng.uniform(0.55, 1.3) if rng.random() < RESIZED_SHARE else 1
    is_coarse = rng.random() < shares.coarse
    # All of the worst at once would leave nothing to learn from.
    most_blur = MOST_BLUR[scale] * min(first_size, 1) ** 2 * (0.6 if is_coarse else 1)
    blur = 0.1 + most_blur * rng.random() ** 1.3
    is_tape = rng.random() < shares.tape
    small = _reduced(clip, round(height * first_size), round(width * first_size), rng)
    small = _recorded(small, blur, is_tape, shares, rng)
    if is_tape and rng.random() < LOSSLESS_CAPTURE_SHARE:
        small = resize(small, height, width)
    else:
        small = _delivered(small, height, width, is_coarse, rng)
    return Degraded(small, severity=min(LEAST_SEVERITY + blur / first_size, 1))
