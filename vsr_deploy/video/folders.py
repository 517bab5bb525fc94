"""Which files in a folder to upscale. Discs and recorders have endings of their own, so the contents decide."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import av

from vsr_deploy.errors import InputError
from vsr_deploy.video.input.animation import is_animation
from vsr_deploy.video.input.container import open_input
from vsr_deploy.video.input.decoder import create_decoder
from vsr_deploy.video.input.demuxer import Demuxer, is_cover
from vsr_deploy.video.input.dvd import first_part
from vsr_deploy.video.input.footage import VIDEO_SUFFIXES, natural_order
from vsr_deploy.video.locations import PICTURE_SUFFIXES, WORK_SUFFIX
from vsr_deploy.video.picture_sets import are_numbered, are_separate

# A file with such a name is meant as a video. If it is none, that is a failure and not a file to pass over.
_MORE_SUFFIXES = ".3g2 .asf .divx .f4v .m2t .m2v .mod .mxf .ps .qt .rm .rmvb .tod .vro"
_VIDEO_SUFFIXES = VIDEO_SUFFIXES | set(_MORE_SUFFIXES.split())
_PICTURE_FORMATS = ("_pipe", "image2", "ico")  # the ends of FFmpeg's names; a photograph may hold its own thumbnail
_MOST_PACKETS = 600  # of all streams, within which a video shows two frames


@dataclass
class Listing:
    videos: list[Path] = field(default_factory=list)
    stills: list[Path] = field(default_factory=list)  # only in a folder of separate pictures
    ignored: list[Path] = field(default_factory=list)  # other files, and folders that are links or can't be read


def list_folder(folder: Path, skip: Path | None = None) -> Listing:
    """At any depth, hidden files and those under `skip` aside. The first part of a DVD's title stands for the rest."""
    listing = Listing()
    for path in _walk(folder, skip):
        if first_part(path):
            continue
        if _is_named_as_video(path) or _holds_video(path) or (_is_picture(path) and is_animation(path)):
            listing.videos.append(path)
        else:
            listing.ignored.append(path)
    if all(map(_is_picture, listing.videos)) and is_folder_of_separate_pictures(folder):
        listing.stills = [path for path in listing.ignored if _is_picture(path)]
        listing.ignored = [path for path in listing.ignored if not _is_picture(path)]
    return listing


def is_folder_of_videos(folder: Path) -> bool:
    """Numbered pictures are one video, even with an animated GIF of them beside them."""
    paths = list(_walk(folder, None))
    if any(map(_is_named_as_video, paths)):
        return True
    return not are_numbered(_pictures_at_the_top(folder, paths)) and any(map(_holds_video, paths))


def is_folder_of_separate_pictures(folder: Path) -> bool:
    return are_separate(_pictures_at_the_top(folder, _walk(folder, None)))


def _pictures_at_the_top(folder: Path, paths: Iterable[Path]) -> list[Path]:
    return [path for path in paths if path.parent == folder and _is_picture(path)]


def _is_picture(path: Path) -> bool:
    return path.suffix.lower() in PICTURE_SUFFIXES and path.is_file()


def _walk(folder: Path, skip: Path | None) -> Iterator[Path]:
    """Files, and the folders that aren't entered."""
    for child in sorted(folder.iterdir(), key=natural_order):
        if child.name.startswith(".") or child.suffix == WORK_SUFFIX or (child.is_dir() and child.resolve() == skip):
            continue
        if child.is_dir() and not child.is_symlink() and os.access(child, os.R_OK | os.X_OK):
            yield from _walk(child, skip)
        else:
            yield child


def _is_named_as_video(path: Path) -> bool:
    return path.suffix.lower() in _VIDEO_SUFFIXES and not path.is_dir()


def _holds_video(path: Path) -> bool:
    """Whether two frames of it decode: FFmpeg takes many a stray file for some format."""
    if path.suffix.lower() in PICTURE_SUFFIXES or not path.is_file():
        return False
    with suppress(InputError, av.FFmpegError), open_input(path) as container:
        streams = [stream for stream in container.streams.video if stream.codec_context and not is_cover(stream)]
        if not streams or container.format.name.endswith(_PICTURE_FORMATS):
            return False
        decoder = create_decoder(streams[0])
        frames = 0
        for packet in islice(Demuxer(container), _MOST_PACKETS):
            if packet.stream is streams[0]:
                with suppress(av.FFmpegError):
                    frames += len(decoder.decode(packet))
            if frames > 1:
                return True
        return frames + len(decoder.decode(None)) > 1
    return False
