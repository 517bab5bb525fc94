"""Ground truth: videos, frame folders and stills, each able to give a random 8-bit clip [time, size, size, planes]."""

import hashlib
import logging
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch.nn import functional as F

from vsr_deploy.bundle import Planes
from vsr_deploy.errors import InputError
from vsr_deploy.training.layouts import training_footage
from vsr_deploy.training.motion import animate, random_corner, textured_corner
from vsr_deploy.video.colour.pixels import SMPTE170M, from_rgb
from vsr_deploy.video.input.footage import Footage, is_lossless, read_excerpts, read_image

logger = logging.getLogger(__name__)

EXCERPT_FRAMES = 36
MIN_EXCERPTS = 3  # of each video that is long enough
EXCERPTS_IN_ALL = 36  # a few videos give more each
HELD_OUT_SHARE = 0.06  # of the files
CACHED_PICTURES = 256
LOSSLESS_REDUCTIONS = 0.45, 1  # the range of a still's size in a clip, beside its own
LOSSY_REDUCTIONS = 0.35, 0.67  # reducing by a third or more hides compression noise
_LUMA = from_rgb(SMPTE170M)[:1].T

Sizes = tuple[float, float]


class Framing(NamedTuple):
    favours_texture: bool = True
    context: int = 0  # further pixels on each side of the square. Past the frame, its edge repeats


USUAL_FRAMING = Framing()


class Source(Protocol):
    def clip(self, frames: int, size: int, rng: np.random.Generator, framing: Framing = ...) -> np.ndarray: ...


class Split(NamedTuple):
    training: list[Source]
    validation: list[Source]


def _in_planes(rgb: np.ndarray, planes: Planes) -> np.ndarray:
    return (rgb @ _LUMA + 0.5).astype(np.uint8) if planes == "y" else rgb


@lru_cache(maxsize=CACHED_PICTURES)
def _picture(path: Path, planes: Planes) -> np.ndarray:
    return _in_planes(read_image(path), planes)


def _crop(pictures: Sequence[np.ndarray], top: int, left: int, size: int, context: int) -> np.ndarray:
    """A picture that is smaller than the square is mirrored to fill it."""
    height, width = pictures[0].shape[:2]
    rows = slice(max(top - context, 0), top + size + context)
    columns = slice(max(left - context, 0), left + size + context)
    clip = np.stack([picture[rows, columns] for picture in pictures])
    clip = np.pad(clip, ((0, 0), (0, max(size - height, 0)), (0, max(size - width, 0)), (0, 0)), mode="symmetric")
    if not context:
        return clip
    above = max(context - top, 0)
    before = max(context - left, 0)
    below = size + 2 * context - above - clip.shape[1]
    after = size + 2 * context - before - clip.shape[2]
    return np.pad(clip, ((0, 0), (above, below), (before, after), (0, 0)), mode="edge")


def _crop_run(
    run: Sequence[np.ndarray], frames: int, size: int, rng: np.random.Generator, framing: Framing
) -> np.ndarray:
    """A random square of consecutive pictures. A run that is too short is mirrored."""
    order = np.pad(np.arange(len(run)), (0, max(frames - len(run), 0)), mode="reflect")
    start = int(rng.integers(len(order) - frames + 1))
    pictures = [run[index] for index in order[start : start + frames]]
    choose_corner = textured_corner if framing.favours_texture else random_corner
    top, left = choose_corner(pictures[0], size, rng)
    return _crop(pictures, top, left, size, framing.context)


@dataclass(frozen=True)
class Still:
    """The simulated camera always looks for texture."""

    path: Path
    planes: Planes
    lossless: bool
    sizes: Sizes | None = None  # in place of those that suit its format

    def clip(self, frames: int, size: int, rng: np.random.Generator, framing: Framing = USUAL_FRAMING) -> np.ndarray:
        least, most = self.sizes or (LOSSLESS_REDUCTIONS if self.lossless else LOSSY_REDUCTIONS)
        reduction = rng.uniform(least, most)
        return animate(_picture(self.path, self.planes), reduction, frames, size + 2 * framing.context, rng)


@dataclass(frozen=True)
class FrameFolder(Sequence[np.ndarray]):
    """Read from disk as needed, so a data set may be far larger than memory."""

    files: tuple[Path, ...]
    planes: Planes

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> np.ndarray:  # type: ignore[override]
        return _picture(self.files[index], self.planes)

    def clip(self, frames: int, size: int, rng: np.random.Generator, framing: Framing = USUAL_FRAMING) -> np.ndarray:
        return _crop_run(self, frames, size, rng, framing)


@dataclass(frozen=True)
class Excerpt:
    """Frames of a video, decoded once."""

    pictures: np.ndarray

    def clip(self, frames: int, size: int, rng: np.random.Generator, framing: Framing = USUAL_FRAMING) -> np.ndarray:
        return _crop_run(list(self.pictures), frames, size, rng, framing)


def _halved(picture: np.ndarray) -> np.ndarray:
    planes = torch.from_numpy(picture).permute(2, 0, 1)[None]
    size = [max(side // 2, 1) for side in picture.shape[:2]]
    return F.interpolate(planes, size=size, mode="bicubic", antialias=True)[0].permute(1, 2, 0).numpy()


def _on_disk(pictures: Sequence[np.ndarray]) -> np.ndarray:
    """Mapped from a file, so that many videos don't fill the memory."""
    with tempfile.TemporaryFile() as file:
        stored = np.memmap(file, np.uint8, "w+", shape=(len(pictures), *pictures[0].shape))
    stored[:] = pictures
    return stored


def _excerpts(path: Path, planes: Planes, most: int) -> list[Excerpt]:
    """A lossy video is halved, which hides its compression noise."""
    lossless = is_lossless(path)
    excerpts = []
    for run in read_excerpts(path, EXCERPT_FRAMES, most):
        pictures = [_in_planes(picture if lossless else _halved(picture), planes) for picture in run]
        of_first_size = [picture for picture in pictures if picture.shape == pictures[0].shape]
        if of_first_size:
            excerpts.append(Excerpt(_on_disk(of_first_size)))
    if not excerpts:
        raise InputError(f"{path} has no frames that decode: take it out of --data")
    return excerpts


def _sources(footage: Footage, planes: Planes, excerpts: int, still_sizes: Sizes | None) -> Sequence[Source]:
    if footage.kind == "video":
        return _excerpts(footage.path, planes, excerpts)
    if footage.kind == "frames":
        return [FrameFolder(footage.files, planes)]
    return [Still(footage.path, planes, is_lossless(footage.path), still_sizes)]


def _all_but_the_last_fifth(frames: int) -> int:
    return frames * 4 // 5


def _split_one(footage: Footage, planes: Planes) -> Split:
    """With a single video or frame folder, its end is held out."""
    if footage.kind == "still":
        raise InputError(f"{footage.path} is one picture: give at least two, so that one can be held out")
    if footage.kind == "frames":
        cut = _all_but_the_last_fifth(len(footage.files))
        return Split([FrameFolder(footage.files[:cut], planes)], [FrameFolder(footage.files[cut:], planes)])
    *earlier, last = _excerpts(footage.path, planes, EXCERPTS_IN_ALL)
    if earlier:
        return Split([*earlier], [last])
    cut = _all_but_the_last_fifth(len(last.pictures))
    if not cut:
        raise InputError(f"{footage.path} has one frame: give more data, so that some can be held out")
    return Split([Excerpt(last.pictures[:cut])], [Excerpt(last.pictures[cut:])])


def _name_digest(footage: Footage) -> bytes:
    return hashlib.sha256(footage.path.name.encode(errors="replace")).digest()


def load_sources(paths: Sequence[Path], planes: Planes, still_sizes: Sizes | None = None) -> Split:
    """The split goes by name, so every seed and model gets the same one."""
    _picture.cache_clear()  # an earlier run in this process may have had other files at the same paths
    by_place = {footage.path.resolve(): footage for path in paths for footage in training_footage(path)}
    found = sorted(by_place.values(), key=_name_digest)
    if len(found) == 1:
        logger.info("data: %s, whose end is held out", found[0].path)
        return _split_one(found[0], planes)
    videos = sum(footage.kind == "video" for footage in found)
    excerpts = max(MIN_EXCERPTS, EXCERPTS_IN_ALL // max(videos, 1))
    loaded = [_sources(footage, planes, excerpts, still_sizes) for footage in found]
    held_out = max(1, round(HELD_OUT_SHARE * len(found)))
    logger.info(
        "training on %d videos, frame folders and stills; %d more are held out", len(found) - held_out, held_out
    )
    return Split(list(chain(*loaded[held_out:])), list(chain(*loaded[:held_out])))
