"""Which clips and frames of a folder are scored, and in which colours. Each benchmark has its own rule."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from vsr_deploy.errors import InputError
from vsr_deploy.quality.data_sets import (
    REDS4,
    VIMEO_FRAMES,
    VIMEO_TEST_LIST,
    VIMEO_TRAINING_LIST,
    find_reds_truth,
    find_vimeo_root,
    read_vimeo_list,
    vimeo_clip,
)
from vsr_deploy.video.input.footage import IMAGE_SUFFIXES, VIDEO_SUFFIXES, Footage, find_footage

logger = logging.getLogger(__name__)

VIMEO_SCORED_FRAME = 4  # im4.png


@dataclass(frozen=True)
class Protocol:
    name: str
    description: str
    scored_in: Literal["luma", "rgb"] = "luma"
    scored_index: int | None = None  # of each clip's one scored frame, from 0. The model still sees them all


EVERY_CLIP = Protocol("every-clip", "every frame of every clip, on luma")
VIMEO_90K_T = Protocol(
    "vimeo-90k-t",
    f"Vimeo-90K-T, which is the fourth frame of each clip in {VIMEO_TEST_LIST}, on luma",
    scored_index=VIMEO_FRAMES.index(VIMEO_SCORED_FRAME),
)
REDS_4 = Protocol("reds4", f"REDS4, which is every frame of the clips {', '.join(REDS4)}, in RGB", scored_in="rgb")


@dataclass(frozen=True)
class ScoredClip:
    name: str
    truth: Footage  # with `inputs`, only the frames that are scored
    inputs: Footage | None = None  # the data set's own low-resolution frames


@dataclass(frozen=True)
class Benchmark:
    protocol: Protocol
    clips: list[ScoredClip]


def _vimeo_clips(root: Path, has_inputs: bool) -> list[ScoredClip]:
    listing = root / VIMEO_TEST_LIST
    if not listing.is_file():
        raise InputError(f"{root} is Vimeo-90K, but has no {listing.name}: add it, or give --all-clips")
    frames = [VIMEO_SCORED_FRAME] if has_inputs else VIMEO_FRAMES
    return [ScoredClip(name, vimeo_clip(listing, name, frames)) for name in read_vimeo_list(listing)]


def _holds_reds4_alone(folder: Path) -> bool:
    if not all((folder / name).is_dir() for name in REDS4):
        return False
    return sorted(child.name for child in folder.iterdir() if child.is_dir() and child.name[0] != ".") == list(REDS4)


def _find_reds4(path: Path) -> Path | None:
    """The folder with the four clips' truth: in REDS itself, or in a copy of those four alone."""
    return find_reds_truth(path) or next(filter(_holds_reds4_alone, (path, path / "GT")), None)


def _only_clip(path: Path) -> Footage:
    found = find_footage(path)
    if len(found) > 1:
        raise InputError(f"{path} must be one clip: a video, or numbered frames of one size")
    return found[0]


def _reds4_clips(truth: Path) -> list[ScoredClip]:
    for name in REDS4:
        if not (truth / name).is_dir():
            raise InputError(f"{truth} lacks the clip {name} of REDS4: unpack it, or give --all-clips")
    return [ScoredClip(name, _only_clip(truth / name)) for name in REDS4]


def _every_clip(data: Path) -> list[ScoredClip]:
    clips = []
    for footage in find_footage(data):
        name = footage.path.name if footage.path == data else footage.path.relative_to(data).as_posix()
        if footage.kind != "frames":
            name = name.removesuffix(footage.path.suffix)
        clips.append(ScoredClip(name, footage))
    return clips


def _find_inputs(name: str, folder: Path, scale: int) -> Path | None:
    """The data sets keep their reduced clips under the truth's names, some of them one folder down."""
    for parent in folder, folder / f"X{scale}", folder / "sequences":
        if (parent / name).is_dir():
            return parent / name
        for suffix in sorted(VIDEO_SUFFIXES | IMAGE_SUFFIXES):
            if (file := parent / f"{name}{suffix}").is_file():
                return file
    return None


def _with_inputs(benchmark: Benchmark, inputs: Path, scale: int) -> Benchmark:
    """Every clip is matched before any is scored, since that may take hours."""
    if not inputs.exists():
        raise InputError(f"{inputs}: no such file or folder")
    clips = []
    for clip in benchmark.clips:
        path = _find_inputs(clip.name, inputs, scale)
        if path is None and len(benchmark.clips) == 1:
            path = inputs
        if path is None:
            raise InputError(f"{inputs} has no clip {clip.name}: --inputs must use the ground truth's clip names")
        footage = _only_clip(path)
        whole_clip = len(VIMEO_FRAMES) if benchmark.protocol is VIMEO_90K_T else len(clip.truth.files)
        if "video" not in (footage.kind, clip.truth.kind) and len(footage.files) != whole_clip:
            raise InputError(f"{path} has {len(footage.files)} frames, and the clip {clip.name} has {whole_clip}")
        clips.append(replace(clip, inputs=footage))
    return replace(benchmark, clips=clips)


def _recognise(data: Path, has_inputs: bool) -> Benchmark:
    if root := find_vimeo_root(data, [VIMEO_TEST_LIST, VIMEO_TRAINING_LIST]):
        return Benchmark(VIMEO_90K_T, _vimeo_clips(root, has_inputs))
    if truth := _find_reds4(data):
        return Benchmark(REDS_4, _reds4_clips(truth))
    return Benchmark(EVERY_CLIP, _every_clip(data))


def find_benchmark(data: Path, scale: int, inputs: Path | None = None, all_clips: bool = False) -> Benchmark:
    """What to score of `data`. With `all_clips`, a known data set is treated as any other folder."""
    benchmark = Benchmark(EVERY_CLIP, _every_clip(data)) if all_clips else _recognise(data, inputs is not None)
    logger.info(
        "%s has %d clips to score. The protocol: %s", data, len(benchmark.clips), benchmark.protocol.description
    )
    return benchmark if inputs is None else _with_inputs(benchmark, inputs, scale)
