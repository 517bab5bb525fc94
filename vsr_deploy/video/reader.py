"""The whole way in: decoded frames become progressive pictures, each with its duration and its place in a shot."""

import dataclasses
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from fractions import Fraction

import av

from vsr_deploy.errors import InputError
from vsr_deploy.video.analysis.scene_cuts import mark_cuts
from vsr_deploy.video.analysis.stretches import follow_stretches
from vsr_deploy.video.converter import Converter, Picture
from vsr_deploy.video.input import deinterlacer, deinterlacer_0_1
from vsr_deploy.video.input.captions import CaptionQueue
from vsr_deploy.video.source import Source
from vsr_deploy.video.timeline import PAUSE_SECONDS, Timeline

# Of a step, by which a picture may be late for a place in a steady rate. Just under a half, where no cadence puts one.
_MOST_LATENESS = 0.45


def read_pictures(
    frames: Iterable[av.VideoFrame],
    converter: Converter,
    needed_from: int | None,
    note_dropped: Callable[[int], None] = lambda time: None,
) -> Generator[Picture, None, None]:
    """Each picture from `needed_from` on. `note_dropped` gets the time of each that a steady rate has no place for."""
    source = converter.source
    captions = CaptionQueue()
    if needed_from is not None:
        frames = (frame for frame in frames if (frame.pts or 0) >= needed_from)
    if converter.output.family == "yuv":
        frames = captions.collect(frames)
    try:
        pictures = _completed(map(converter.split, progressive_frames(frames, source)), source, captions)
        if timeline := source.timeline:
            pictures = _on_timeline(pictures, timeline, source)
            if timeline.steady_rate:
                step = source.ticks_per_second / Fraction(*timeline.steady_rate)
                pictures = _at_steady_rate(pictures, timeline.stretches[0].start, step, note_dropped)
        yield from mark_cuts(pictures, in_pairs=bool(source.pictures))
    except av.FFmpegError as error:
        raise InputError(f"{source.file} has frames that FFmpeg can't convert: {error.strerror}") from None


def progressive_frames(frames: Iterable[av.VideoFrame], source: Source) -> Iterable[av.VideoFrame]:
    timeline = source.timeline
    if timeline is None:
        return deinterlacer_0_1.whole_frames(frames, source)
    if timeline.live:
        with_stretches = follow_stretches(frames, source, timeline.live)
    else:
        with_stretches = ((frame, timeline.stretch_at(frame.pts or 0)) for frame in frames)
    return deinterlacer.whole_frames(with_stretches, source, timeline.both_fields)


def _completed(pictures: Iterable[Picture], source: Source, captions: CaptionQueue) -> Iterator[Picture]:
    """A picture lasts until the next, and has the captions of that time. Only the last one's own duration counts."""
    held = None
    step = round(source.frame_ticks / source.scan.rate_factor)
    for picture in pictures:
        if held is not None:
            held.duration = step = picture.time - held.time
            held.captioned = captions.take(until=picture.time)
            yield held
        held = picture
    if held is not None:
        held.duration = held.duration or step
        held.captioned = captions.take(until=None)
        yield held


def _on_timeline(pictures: Iterable[Picture], timeline: Timeline, source: Source) -> Iterator[Picture]:
    """Give each picture its shape, and cut those that pause across an end of the excerpt."""
    pause = PAUSE_SECONDS * source.ticks_per_second
    for picture in pictures:
        picture.aspect_factor = timeline.aspect_factor_at(picture.time)
        end = picture.time + picture.duration
        if timeline.held_at is not None and picture.time < timeline.held_at < end:
            picture.time = timeline.held_at
        if timeline.ends_at is not None and picture.time < timeline.ends_at < end - pause:
            end = timeline.ends_at
        picture.duration = end - picture.time
        yield picture


def _at_steady_rate(
    pictures: Iterable[Picture], origin: int, step: Fraction, note_dropped: Callable[[int], None]
) -> Iterator[Picture]:
    """For each place `origin` + n × `step`, the picture that is on show then."""

    def first_place_from(time: int) -> int:
        return math.ceil((time - origin) / step - _MOST_LATENESS)

    for picture in pictures:
        places = range(first_place_from(picture.time), first_place_from(picture.time + picture.duration))
        if not places:
            note_dropped(picture.time)
        for place in places:
            yield dataclasses.replace(picture, time=origin + round(place * step), duration=round(step))
