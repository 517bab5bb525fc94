"""Opening a user's file, and hearing what FFmpeg has to say about it."""

import io
import logging
import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Literal, cast

import av
import av.logging
from av.container import InputContainer

from vsr_deploy.errors import InputError
from vsr_deploy.video.input.dvd import JoinedFiles, title_parts

Search = Literal["brief", "usual", "thorough"]

PYAV_VERSION = tuple(map(int, re.findall(r"\d+", av.__version__)[:2]))
# Arguments of `av.open` that keep the bytes of a tag that isn't UTF-8. PyAV 19 always keeps them.
TAGS_IN_ANY_ENCODING: dict[str, Any] = {"metadata_errors": "surrogateescape"} if PYAV_VERSION < (19,) else {}

logging.getLogger("libav").addHandler(logging.NullHandler())
_GUESS_TIMESTAMPS = cast(int, av.container.Flags.gen_pts.value)
_SEARCHES: dict[Search, dict[str, str]] = {
    "brief": {"analyzeduration": "1", "fpsprobesize": "0"},
    "usual": {},
    "thorough": {"probesize": "100000000", "analyzeduration": "1800000000"},  # 100 MB, or half an hour
}
_SHARES_DESCRIPTORS = sys.platform != "win32"  # there, FFmpeg's C runtime need not be Python's
_level_lock = threading.Lock()
_levels: list[int] = []


@contextmanager
def ffmpeg_log(level: int = av.logging.ERROR) -> Iterator[list[tuple[int, str, str]]]:
    """Collect what FFmpeg logs in this thread. Demuxers and decoders report most damage in no other way."""
    with _level_lock:
        _levels.append(level)
        av.logging.set_skip_repeated(False)
        av.logging.set_level(max(_levels))
    try:
        with av.logging.Capture() as lines:
            yield lines
    finally:
        with _level_lock:
            _levels.remove(level)
            av.logging.set_level(max(_levels, default=None))


def _open_files(parts: list[io.FileIO], search: Search) -> InputContainer:
    """FFmpeg gets no name that it could read as a protocol or a pattern, and may open nothing that the file names."""
    file: str | BinaryIO = "fd:"
    options = {"fd": str(parts[0].fileno()), "protocol_whitelist": "fd"}
    if len(parts) > 1 or not _SHARES_DESCRIPTORS:
        file = cast(BinaryIO, JoinedFiles(parts))
        options = {"protocol_whitelist": "none"}
    container = av.open(file, "r", container_options=options | _SEARCHES[search], **TAGS_IN_ANY_ENCODING)
    container.flags &= ~_GUESS_TIMESTAMPS  # its guesses are in the wrong order where there are B-frames
    return container


@contextmanager
def open_input(path: Path, search: Search = "usual", complaints: list[str] | None = None) -> Iterator[InputContainer]:
    """`search` is how far FFmpeg reads ahead for streams, which in a DVD or a broadcast may begin anywhere.

    What the demuxer has to say of that stretch is added to `complaints`. It isn't said again as the packets are read.
    """
    with ExitStack() as stack:
        try:
            parts = [stack.enter_context(part.open("rb", buffering=0)) for part in title_parts(path)]
        except OSError as error:
            raise InputError(f"{error.filename or path} can't be read: {error.strerror}") from None
        if os.fstat(parts[0].fileno()).st_size == 0:
            raise InputError(f"{path} is empty")
        with ffmpeg_log() as lines:
            try:
                container = stack.enter_context(_open_files(parts, search))
            except av.FFmpegError:
                raise InputError(_why_unreadable(path, " ".join(line[2] for line in lines))) from None
        if complaints is not None:
            complaints += (text for _, name, text in lines if name == container.format.name)
        yield container


def _why_unreadable(path: Path, log: str) -> str:
    if "moov atom not found" in log:
        return f"{path} is an MP4 or MOV file without its index: it was cut off or never finished, and needs repair"
    if "max_streams" in log:
        return f"{path} has more than the 1000 streams that FFmpeg reads"
    if "whitelist" in log or "Impossible to open" in log or "Unsafe file name" in log:
        return f"{path} is a playlist that names other files, not a video: upscale those files"
    return f"{path} is not a video, or its header is damaged"
