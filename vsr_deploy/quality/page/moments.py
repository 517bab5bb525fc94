"""What the viewer shows: for each of a few moments, a clip of each version of the video."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vsr_deploy.quality.degradations import to_8_bits
from vsr_deploy.quality.regions import WHOLE, Region
from vsr_deploy.video.output.still import Still, encode_still

LANCZOS = "lanczos"  # the key of the version that no model has touched
_THUMBNAIL_HEIGHT = 144  # pixels
_THUMBNAIL_WIDTHS = 32, 4 * _THUMBNAIL_HEIGHT  # the least and the most


class Clip(NamedTuple):
    frames: list[Still]  # more than one are played in a loop
    region: Region = WHOLE  # of the view, which they fill


@dataclass(frozen=True)
class Moment:
    title: str
    caption: str
    width: int  # in pixels, of a clip that fills the view at a zoom of 100%
    aspect: float  # the view's width over its height
    thumbnail: Still
    clips: dict[str, Clip]  # by the keys of the versions
    outline: Region | None = None  # the part of the thumbnail that the clips show


def as_picture(planes: np.ndarray) -> np.ndarray:
    """8-bit [height, width, 3], of RGB planes from 0 to 1."""
    return to_8_bits(255 * planes).transpose(1, 2, 0)


def thumbnail(planes: np.ndarray, aspect: float) -> Still:
    width = int(np.clip(_THUMBNAIL_HEIGHT * aspect, *_THUMBNAIL_WIDTHS))
    return encode_still(as_picture(WHOLE.sample(planes, width, _THUMBNAIL_HEIGHT)), "jpeg")
