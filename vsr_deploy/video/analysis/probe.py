"""A quick look at an input: its tags, and a few runs of its pictures."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import chain, islice
from os import fsencode
from pathlib import Path
from typing import NamedTuple

import av
from av.container import InputContainer
from msgspec.structs import replace

from vsr_deploy.errors import InputError
from vsr_deploy.video.analysis.stretches import MOST_INTERLACED_LINES, sample_scan
from vsr_deploy.video.analysis.tags import DEFAULT_RATE, LEAST_TICKS_PER_SECOND, describe, main_video
from vsr_deploy.video.colour.pixels import pixels_of, planar, planes_of
from vsr_deploy.video.input.animation import refuse_animated_webp
from vsr_deploy.video.input.container import open_input
from vsr_deploy.video.input.decoder import create_decoder, decode_picture
from vsr_deploy.video.input.demuxer import Demuxer
from vsr_deploy.video.input.frame_properties import hidden_properties
from vsr_deploy.video.source import Scan, Source

FIRST_RUN = 26  # frames: five 3:2 cycles, and one frame to compare the first with
_LATER_RUN = 11  # frames
_MOST_LATER_RUNS = 6
_SAME_PIXEL_ASPECT = 0.01  # Matroska stores a display size in whole pixels, which rounds it
_TICKS_A_FRAME_DIVISOR = 4  # so that the fields and the film frames of a sequence fall on whole ticks


def probe_file(path: Path) -> Source:
    with open_input(path) as container:
        stream = main_video(container, path)
        decoder = create_decoder(stream)
        frames = _frames(container, stream, decoder)
        first = next(frames, None)
        if first is None:
            refuse_animated_webp(path)
            raise InputError(f"{path} has no frame that can be decoded: it is damaged, cut off or encrypted")
        tagged = describe(path, container, stream, first)
        sampler = Sampler(tagged)
        sampler.add_run(chain([first], islice(frames, FIRST_RUN - 1)))
        for run in _later_runs(container, stream, decoder, tagged, first.pts):
            sampler.add_run(run)
        return sampler.source()


def probe_sequence(folder: Path, files: Sequence[Path], rate: Fraction | None) -> Source:
    rate = rate or DEFAULT_RATE
    with open_input(files[0]) as container:
        stream = main_video(container, files[0])
        first = next(_frames(container, stream, create_decoder(stream)), None)
        if first is None:
            refuse_animated_webp(files[0])
            raise InputError(f"{files[0]} is damaged: remove or replace it")
        least_ticks = rate.numerator * _TICKS_A_FRAME_DIVISOR
        source = replace(
            describe(folder, container, stream, first),
            rate=rate.as_integer_ratio(),
            ticks_per_second=least_ticks * math.ceil(LEAST_TICKS_PER_SECOND / least_ticks),
            start=0.0,
            duration=float(len(files) / rate),
            pictures=tuple(fsencode(file.name) for file in files),
        )
    sampler = Sampler(source)
    sampler.add_run(filter(None, map(decode_picture, files[:_LATER_RUN])))
    return sampler.source()


def _frames(
    container: InputContainer, stream: av.VideoStream, decoder: av.VideoCodecContext
) -> Iterator[av.VideoFrame]:
    for packet in Demuxer(container):
        if packet.stream is stream:
            with suppress(av.FFmpegError):
                yield from decoder.decode(packet)
    with suppress(av.FFmpegError):
        yield from decoder.decode(None)


def _later_runs(
    container: InputContainer,
    stream: av.VideoStream,
    decoder: av.VideoCodecContext,
    source: Source,
    first_stamp: int | None,
) -> Iterator[Iterator[av.VideoFrame]]:
    """Runs from all over the file, as its start is often a still title, or the end of another programme."""
    duration = source.duration or 0
    frames = duration * Fraction(*source.rate)
    count = min(int(frames // (2 * FIRST_RUN)), _MOST_LATER_RUNS)
    seen = {first_stamp}
    for index in range(count):
        seconds = source.start + duration * (index + 1) / (count + 1)
        try:
            container.seek(int(seconds * av.time_base))
        except (av.FFmpegError, OverflowError):
            return
        decoder.flush_buffers()
        run = _frames(container, stream, decoder)
        first = next(run, None)
        if first is not None:
            # With few keyframes the seek leads to frames already seen, so read on past them.
            skipped = FIRST_RUN + index * _LATER_RUN if first.pts in seen else 0
            seen.add(first.pts)
            yield islice(run, skipped, skipped + _LATER_RUN)


class _Geometry(NamedTuple):
    width: int
    height: int
    pixel_aspect: Fraction


class Sampler:
    """Completes a Source with what only the pictures can tell."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._scan_votes: Counter[Scan] = Counter()
        self._geometries: Counter[_Geometry] = Counter()  # by the runs that begin with each
        self._largest = (source.width, source.height)
        self._transparent = False

    def add_run(self, frames: Iterable[av.VideoFrame]) -> None:
        self._scan_votes += sample_scan(self._looked_at(frames), self._source)

    def _looked_at(self, frames: Iterable[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        for index, frame in enumerate(frames):
            if index == 0:
                self._geometries[_Geometry(frame.width, frame.height, hidden_properties(frame).pixel_aspect)] += 1
            self._largest = max(self._largest, (frame.width, frame.height), key=math.prod)
            pixels = pixels_of(frame, None)
            try:
                planes = planes_of(planar(frame, pixels), pixels.depth)
            except av.FFmpegError:
                name = frame.format.name
                raise InputError(f"{self._source.file} has the pixel format {name}, which can't be read") from None
            if pixels.alpha and planes[-1].min() < pixels.most:
                self._transparent = True
            yield frame
            if frame.height > MOST_INTERLACED_LINES and not pixels.alpha:
                return

    def source(self) -> Source:
        scan = max(self._scan_votes, key=self._scan_votes.__getitem__, default=Scan())
        source = replace(self._source, largest=self._largest, transparent=self._transparent, scan=scan)
        if not self._frames_state_the_aspect():
            return source
        ((main, _),) = self._geometries.most_common(1)
        source = replace(source, width=main.width, height=main.height, aspect_in_frames=True)
        if self._is_as_stated(main):
            return source
        return replace(source, pixel_aspect=main.pixel_aspect.as_integer_ratio())

    def _is_as_stated(self, geometry: _Geometry) -> bool:
        return abs(geometry.pixel_aspect / Fraction(*self._source.pixel_aspect) - 1) < _SAME_PIXEL_ASPECT

    def _frames_state_the_aspect(self) -> bool:
        """A container that agrees with none of its frames overrules them, as it does in players."""
        if not self._geometries:
            return False
        return self._source.aspect_in_frames or any(map(self._is_as_stated, self._geometries))
