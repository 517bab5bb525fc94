"""Videos, frame folders and stills as 8-bit RGB arrays [height, width, 3], for training and evaluation."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Literal

import av
import numpy as np
from av.container import InputContainer
from av.video.reformatter import Interpolation

from vsr_deploy.errors import InputError
from vsr_deploy.video.colour.pixels import UNSPECIFIED

IMAGE_SUFFIXES = frozenset({".bmp", ".jpeg", ".jpg", ".png", ".ppm", ".tif", ".tiff", ".webp"})
VIDEO_SUFFIXES = frozenset(
    {".3gp", ".avi", ".dv", ".flv", ".m2ts", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".mts", ".ogv", ".ts"}
    | {".vob", ".webm", ".wmv", ".y4m"}
)
LOSSLESS_CODECS = frozenset({"bmp", "ffv1", "ffvhuff", "huffyuv", "png", "ppm", "rawvideo", "tiff", "utvideo"})
_MOST_SD_LINES = 576  # untagged video with more is BT.709
# The scaler's default conversion to RGB is a level too dark, and repeats chroma samples.
ACCURATE = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT


@dataclass(frozen=True)
class Footage:
    """One video, one folder of numbered frames, or one still."""

    kind: Literal["video", "frames", "still"]
    path: Path
    files: tuple[Path, ...]

    def frames(self) -> Iterator[np.ndarray]:
        for path in self.files:
            with _open(path) as container:
                yield from map(_to_rgb, container.decode(video=0))


@contextmanager
def _open(path: Path) -> Iterator[InputContainer]:
    # A file object keeps the name from being read as a protocol or a pattern.
    try:
        with path.open("rb") as file, av.open(file, "r", options={"protocol_whitelist": "none"}) as container:
            if not container.streams.video:
                raise InputError(f"{path} has no video stream")
            yield container
    except av.FFmpegError as error:
        raise InputError(f"{path} can't be read as a picture or video: {error.strerror}") from None
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}") from None


def _to_rgb(frame: av.VideoFrame) -> np.ndarray:
    untagged_hd = frame.colorspace == UNSPECIFIED and frame.height > _MOST_SD_LINES
    return frame.to_ndarray(format="rgb24", src_colorspace="ITU709" if untagged_hd else None, interpolation=ACCURATE)


def read_image(path: Path) -> np.ndarray:
    with _open(path) as container:
        for frame in container.decode(video=0):
            return _to_rgb(frame)
    raise InputError(f"{path} holds no picture")


def is_lossless(path: Path) -> bool:
    with _open(path) as container:
        return container.streams.video[0].codec_context.name in LOSSLESS_CODECS


def read_excerpts(path: Path, length: int, most: int) -> Iterator[Iterator[np.ndarray]]:
    """Up to `most` runs of `length` frames, evenly spread over a video and with no frame in two of them."""
    with _open(path) as container:
        stream = container.streams.video[0]
        seconds = (container.duration or 0) / av.time_base
        frame_count = int(seconds * float(stream.guessed_rate or 25))
        count = max(1, min(most, frame_count // (length + 1)))
        for index in range(count):
            start = (container.start_time or 0) / av.time_base + index * seconds / count
            if index:
                container.seek(int(start * av.time_base))
            frames = (frame for frame in container.decode(stream) if frame.pts is None or frame.time >= start)
            yield map(_to_rgb, islice(frames, length))


def natural_order(path: Path) -> list[str | int]:
    """A sort key that puts frame 2 before frame 10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", path.name))]


def _are_frames(images: Sequence[Path]) -> bool:
    """Frames differ in name only by a number, and are all of one size."""
    if len(images) < 2 or len({re.sub(r"[0-9]+", "0", image.name) for image in images}) > 1:
        return False
    samples = {images[0], images[len(images) // 2], images[-1]}
    return len({read_image(image).shape for image in samples}) == 1


def _walk(path: Path) -> Iterator[Footage]:
    if not path.is_dir():
        yield Footage("still" if path.suffix.lower() in IMAGE_SUFFIXES else "video", path, (path,))
        return
    children = sorted((child for child in path.iterdir() if not child.name.startswith(".")), key=natural_order)
    images = tuple(child for child in children if child.suffix.lower() in IMAGE_SUFFIXES)
    wanted = VIDEO_SUFFIXES
    if _are_frames(images):
        yield Footage("frames", path, images)
    else:
        wanted |= IMAGE_SUFFIXES
    for child in children:
        if child.is_dir() or child.suffix.lower() in wanted:
            yield from _walk(child)


def find_footage(path: Path) -> list[Footage]:
    """Everything usable at or under `path`, in a stable order."""
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    try:
        found = list(_walk(path))
    except OSError as error:
        raise InputError(f"{error.filename} can't be read: {error.strerror}") from None
    if not found:
        raise InputError(f"{path} holds no videos or pictures")
    return found
