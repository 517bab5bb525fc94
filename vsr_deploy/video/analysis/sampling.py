"""Short runs of decoded frames from all over an input."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from os import fsdecode
from typing import cast

import av
import numpy as np
from av.container import InputContainer

from vsr_deploy.video.colour.pixels import pixels_of, planar, planes_of
from vsr_deploy.video.input.container import open_input
from vsr_deploy.video.input.decoder import create_decoder, decode_picture
from vsr_deploy.video.input.demuxer import Demuxer
from vsr_deploy.video.source import Source


def spread_runs(source: Source, count: int, length: int) -> Iterator[list[av.VideoFrame]]:
    """Up to `count` different runs of `length` frames. Each starts at a keyframe, so few keyframes give few runs."""
    if source.pictures:
        yield from _runs_of_pictures(source, count, length)
        return
    if not source.duration:
        return
    seen = set()
    with open_input(source.file) as container:
        for index in range(count):
            time = source.start + source.duration * (index + 0.5) / count
            try:
                container.seek(int(time * av.time_base))
            except (av.FFmpegError, OverflowError):
                return
            frames = _frames(container, source)
            first = next(frames, None)
            if first is not None and first.pts not in seen:
                seen.add(first.pts)
                yield [first, *islice(frames, length - 1)]


def first_frames(source: Source, count: int) -> Iterator[av.VideoFrame]:
    """For an input in which seeking finds too little."""
    if source.pictures:
        yield from _pictures(source, 0, count)
        return
    with open_input(source.file) as container:
        yield from islice(_frames(container, source), count)


def luma_levels(frame: av.VideoFrame, width: int, height: int) -> np.ndarray:
    """At that size, with black at 0 and white at 255. Of RGB it is the brightest plane."""
    pixels = pixels_of(frame, None)
    planes = planes_of(planar(frame, pixels), pixels.depth)
    plane = np.max(planes[:3], axis=0) if pixels.family == "rgb" else planes[0]
    rows = np.arange(height) * frame.height // height
    columns = np.arange(width) * frame.width // width
    black, span = pixels.luma_codes()
    levels = (plane[rows][:, columns].astype(np.float32) - black) * (255 / span)
    return levels.clip(0, 255).round().astype(np.uint8)


def _runs_of_pictures(source: Source, count: int, length: int) -> Iterator[list[av.VideoFrame]]:
    possible_starts = max(len(source.pictures) - length + 1, 1)
    starts = {int(possible_starts * (index + 0.5) / count) for index in range(count)}
    for start in sorted(starts):
        if run := list(_pictures(source, start, length)):
            yield run


def _pictures(source: Source, start: int, count: int) -> Iterator[av.VideoFrame]:
    names = source.pictures[start : start + count]
    return filter(None, (decode_picture(source.file / fsdecode(name)) for name in names))


def _frames(container: InputContainer, source: Source) -> Iterator[av.VideoFrame]:
    """From the next keyframe on: a frame without one is grey or black in part."""
    stream = cast(av.VideoStream, container.streams[source.stream])
    decoder = create_decoder(stream)
    decoder.flush_buffers()
    has_begun = False
    for packet in Demuxer(container):
        has_begun |= packet.stream is stream and packet.is_keyframe
        if has_begun and packet.stream is stream:
            with suppress(av.FFmpegError):
                yield from decoder.decode(packet)
    with suppress(av.FFmpegError):
        yield from decoder.decode(None)
