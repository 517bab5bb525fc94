"""Short passages from anywhere in a video, deinterlaced as a job would, and where possible without reading it all."""

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import dropwhile, islice
from typing import cast

import av
import numpy as np
from av.container import InputContainer
from msgspec.structs import replace

from vsr_deploy.errors import InputError
from vsr_deploy.video.analysis.scene_cuts import mark_cuts
from vsr_deploy.video.analysis.stretches import Deinterlace, find_stretches
from vsr_deploy.video.colour.pixels import Pixels
from vsr_deploy.video.converter import Converter, Picture
from vsr_deploy.video.input.container import open_input
from vsr_deploy.video.input.decoder import Decoder
from vsr_deploy.video.input.demuxer import Demuxer, seconds
from vsr_deploy.video.input.packet_index import PacketIndex, index_packets
from vsr_deploy.video.reader import progressive_frames
from vsr_deploy.video.source import Source, Turn
from vsr_deploy.video.timeline import Stretch, Timeline

VideoFrame = av.VideoFrame  # for the type annotations of those who may not import PyAV

_MOST_INDEXED_BYTES = 200_000_000  # listing the packets of such a file takes about a second
_SEEK_LEAD = 1.0  # seconds: a program stream seeks to any packet, and the next keyframe must still come in time
_TRIAL_SEEKS = 24
_MOST_SEEK_ERROR = 20.0  # seconds, which is two of the longest usual keyframe intervals
_MOST_BYTE_GAP = 6  # times the mean, between two trial seeks. More is a part that the timestamps don't reach


@dataclass(frozen=True)
class Passage:
    """Consecutive progressive frames."""

    source: Source
    frames: list[av.VideoFrame]
    cuts: list[bool]  # whether each begins a shot
    stretches: list[Stretch]  # how the fields of the input's frames related
    reading_cost: float  # CPU seconds to decode, analyse and deinterlace one of the input's frames

    @property
    def times(self) -> list[float]:
        """In seconds from the video's start."""
        return [(frame.pts or 0) / self.source.ticks_per_second - self.source.start for frame in self.frames]

    def part(self, first: int, stop: int) -> "Passage":
        return Passage(self.source, self.frames[first:stop], self.cuts[first:stop], self.stretches, self.reading_cost)

    def pictures(self, converter: Converter) -> Iterator[Picture]:
        for frame, is_cut in zip(self.frames, self.cuts, strict=True):
            picture = converter.split(frame)
            picture.begins_shot = is_cut
            yield picture


class Passages:
    """Any thread may read from it.

    A large file is sought by its timestamps. One whose clock restarts, as some DVDs' do, has its packets listed first.
    """

    def __init__(
        self, source: Source, deinterlace: Deinterlace, both_fields: bool, report: Callable[[float], None]
    ) -> None:
        self._source = source
        self._deinterlace = deinterlace
        self._both_fields = both_fields
        self._packets: PacketIndex | None = None
        self.frame_seconds = source.frame_ticks / source.ticks_per_second
        self.length = source.duration or 0.0  # in seconds
        self.frame_count = round(self.length / self.frame_seconds)
        if source.pictures or not _is_worth_seeking(source):
            self._packets = index_packets(source, None, report)
            if not len(self._packets.times):
                raise InputError(f"{source.file} has no frames")
            self.length = float(self._packets.times[-1]) / source.ticks_per_second - source.start + self.frame_seconds
            self.frame_count = len(self._packets.times)

    def read(self, start: float, count: int, slack: float = 0) -> Passage:
        """`count` of the input's frames from `start` on, or from a keyframe up to `slack` seconds earlier."""
        source = self._source
        began = time.thread_time()
        earliest = round((source.start + start - slack) * source.ticks_per_second)
        frames = []
        decoded = 0
        with closing(self._frames_before(start)) as found:
            for frame in found:
                decoded += 1
                if (frame.pts or 0) >= earliest:
                    frames.append(frame)
                if len(frames) == count:
                    break
        if not frames:
            return Passage(source, [], [], [], 0.0)
        decoded_at = time.thread_time()

        stretches = [Stretch(0, source.frame_ticks, frames=len(frames))]
        if self._deinterlace != "off":
            stretches = find_stretches(frames, source, self._deinterlace)
        source = replace(source, timeline=Timeline(tuple(stretches), both_fields=self._both_fields))
        try:
            whole = list(progressive_frames(frames, source))
            cost = (decoded_at - began) / decoded + (time.thread_time() - decoded_at) / len(frames)
            luma = Converter(source, "y", Pixels("gray", matrix=source.pixels.matrix), 1, 1, Turn())
            cuts = [picture.begins_shot for picture in mark_cuts(map(luma.split, whole))]
        except av.FFmpegError as error:
            raise InputError(f"{source.file} has frames that FFmpeg can't convert: {error.strerror}") from None
        return Passage(source, whole, cuts, stretches, cost)

    def _frames_before(self, start: float) -> Generator[av.VideoFrame, None, None]:
        """From a keyframe at or before that time."""
        source = self._source
        decoder = Decoder(source, None, None, lambda: None)
        if self._packets:
            tick = round((source.start + start) * source.ticks_per_second)
            yield from decoder.frames(self._packets.entries_before(tick) if self._packets.ordered else (), tick)
            return
        with open_input(source.file) as container:
            stream = cast(av.VideoStream, container.streams[source.stream])
            yield from decoder.in_order(decoder.decode(stream, _packets_before(container, source, start)))


def _packets_before(container: InputContainer, source: Source, start: float) -> Iterator[av.Packet]:
    container.seek(int((source.start + start - _SEEK_LEAD) * av.time_base))
    packets = (packet for packet in Demuxer(container) if packet.stream_index == source.stream)
    return dropwhile(lambda packet: not packet.is_keyframe, packets)


def _is_worth_seeking(source: Source) -> bool:
    """Whether the file is large, and seeks to evenly spaced times arrive there, and are spread over all its bytes."""
    with open_input(source.file) as container:
        size = container.size or 0
        if size <= _MOST_INDEXED_BYTES or not source.duration:
            return False
        positions = [0]
        for start in (np.arange(_TRIAL_SEEKS) + 0.5) * source.duration / _TRIAL_SEEKS:
            try:
                found = list(islice(_packets_before(container, source, start), 2))
            except (av.FFmpegError, OverflowError):
                return False
            if not found or abs(seconds(found[0]) - source.start - start) > _MOST_SEEK_ERROR:
                return False
            positions += [packet.pos for packet in found if packet.pos is not None][:1]
    gaps = np.diff([*positions, size])
    return bool(gaps.min() >= 0 and gaps.max() <= _MOST_BYTE_GAP * size / _TRIAL_SEEKS)
