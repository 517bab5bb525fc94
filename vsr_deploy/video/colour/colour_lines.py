"""A result whose chroma is a straight line in its luma, as `restore` makes it (models/layers/colour_lines.py)."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class ColourLines:
    """In BT.601, with luma from 0 to 1 and chroma from −0.5 to 0.5. The lines are enlarged bilinearly."""

    luma: np.ndarray  # float32 [height, width]
    lines: np.ndarray  # float32 [4, fewer rows, fewer columns]: the slopes of Cb and Cr, and then their intercepts
    size: tuple[int, int]  # the picture's height and width. What lies beyond is padding.
