"""Telling the frames of one video from a folder of separate pictures."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import av
import numpy as np

from vsr_deploy.video.analysis.sampling import luma_levels
from vsr_deploy.video.analysis.scene_cuts import mark_cuts
from vsr_deploy.video.frames import picture_of_planes
from vsr_deploy.video.input.animation import is_animation
from vsr_deploy.video.input.decoder import decode_picture

Item = TypeVar("Item")

_SAMPLES = 24  # files, or pairs of neighbours, from all over the folder


def are_numbered(files: Sequence[Path]) -> bool:
    """Whether the names differ only in their numbers."""
    return len(files) > 1 and len({re.sub(r"\d+", "0", file.name) for file in files}) == 1


def sampled_animations(files: Sequence[Path]) -> list[Path]:
    return [file for file in _samples(files) if is_animation(file)]


def are_separate(files: Sequence[Path]) -> bool:
    """A video's frames are still pictures, and most are like the one before."""
    if sampled_animations(files):
        return True
    cuts = []
    sizes_differ = False
    for paths in _samples(list(pairwise(files))):
        one, other = map(decode_picture, paths)
        if one and other:
            cuts.append(_are_unlike(one, other))
            sizes_differ |= (one.width, one.height) != (other.width, other.height)
    if not are_numbered(files):
        return any(cuts)
    return sizes_differ and sum(cuts) > len(cuts) / 2  # a camera numbers its photographs too


def _samples(items: Sequence[Item]) -> list[Item]:
    places = np.linspace(0, len(items) - 1, min(len(items), _SAMPLES))
    return [items[round(place)] for place in places]


def _are_unlike(*frames: av.VideoFrame) -> bool:
    planes = (luma_levels(frame, frame.width, frame.height)[None] / np.float32(255) for frame in frames)
    return any(picture.begins_shot for picture in mark_cuts(map(picture_of_planes, planes), in_pairs=True))
