"""The picture that a restoring model is asked for: firm edges, and less fine texture than the truth has.

A small network can't recover that texture from degraded video, and hedges with blur if it is asked to.
"""

from typing import NamedTuple

import cv2
import numpy as np

from vsr_deploy.quality.degradations import to_8_bits

TEXTURE_LEVELS = 12  # differences below about this many 8-bit levels are texture, and are flattened
WIDEST_LINE = {4: 9, 2: 7}  # output pixels, for each scale
LINE_LEVELS = 20  # a dip of far fewer levels than this is texture, and not a line
INKING = 0.8


class Crispness(NamedTuple):
    flattened_share: float  # of the texture
    unsharp_masks: tuple[tuple[float, float], ...]  # each one's σ in output pixels, and its amount
    line_boost: float  # the share by which thin lines, dark or bright, gain contrast
    edge_levels: float  # an edge of this contrast gets half of the sharpening


# At ×2 much of the texture can be recovered, so more of it is asked for.
CRISPNESS = {
    4: Crispness(1.0, ((1.6, 1.0), (3.2, 0.25)), line_boost=0.08, edge_levels=30),
    2: Crispness(0.5, ((1.0, 1.2), (2.0, 0.3)), line_boost=0.08, edge_levels=10),
}


def _line_depth(luma: np.ndarray, scale: int) -> np.ndarray:
    """How far each pixel of a thin dark line lies below the picture on both of its sides."""
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (WIDEST_LINE[scale],) * 2)
    depth = cv2.morphologyEx(luma, cv2.MORPH_BLACKHAT, disc)
    return depth * depth / (depth + LINE_LEVELS)


def _crisp_luma(luma: np.ndarray, scale: int) -> np.ndarray:
    crispness = CRISPNESS[scale]
    flat = luma + crispness.flattened_share * (cv2.bilateralFilter(luma, 7, TEXTURE_LEVELS, 3) - luma)
    sharp = flat
    for sigma, amount in crispness.unsharp_masks:
        sharp = sharp + amount * (sharp - cv2.GaussianBlur(sharp, (0, 0), sigma))
    # No pixel leaves the range of its neighbours, so there are no halos.
    neighbourhood = np.ones((scale + 3, scale + 3), np.uint8)
    darkest, brightest = cv2.erode(flat, neighbourhood), cv2.dilate(flat, neighbourhood)
    sharp = sharp.clip(darkest, brightest)
    sharp += crispness.line_boost * (_line_depth(-flat, scale) - _line_depth(flat, scale))
    # Faint detail can't be told from compression artefacts, and a network that sharpens it draws worms.
    contrast = (brightest - darkest) ** 2
    return flat + contrast / (contrast + crispness.edge_levels**2) * (sharp - flat)


def sharpened_target(clip: np.ndarray, scale: int, share: float) -> np.ndarray:
    """An 8-bit RGB clip, `share` of the way from itself to its crisp form."""
    if share == 0:
        return clip
    frames = []
    for frame in clip:
        rgb = frame.astype(np.float32)
        luma = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
        change = share * (_crisp_luma(luma, scale) - luma)
        frames.append(to_8_bits(rgb + cv2.cvtColor(change, cv2.COLOR_GRAY2RGB)))
    return np.stack(frames)


def inked_target(clip: np.ndarray, scale: int) -> np.ndarray:
    """An 8-bit RGB clip whose thin dark lines are darker still. All else stays, so backgrounds keep their texture."""
    frames = []
    for frame in clip:
        luma = cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY).astype(np.float32)
        depth = _line_depth(luma, scale)
        darkening = INKING * depth / (luma + depth + LINE_LEVELS)
        frames.append(to_8_bits(frame * (1 - darkening)[..., None]))
    return np.stack(frames)
