"""Decoding from any point of an input: every frame once, in order, with its time in ticks."""

import heapq
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from fractions import Fraction
from itertools import chain, islice, pairwise
from os import fsdecode
from pathlib import Path
from typing import NamedTuple, cast

import av
from av.container import InputContainer

from vsr_deploy.errors import InputError
from vsr_deploy.video.input.container import ffmpeg_log, open_input
from vsr_deploy.video.input.damage import Damage, Kind, note
from vsr_deploy.video.input.demuxer import Demuxer, stamp
from vsr_deploy.video.input.packet_index import Entry
from vsr_deploy.video.source import MOST_INPUT_PIXELS, Source

_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # FFmpeg's own drop the alpha plane
_HIDES_FRAMES = ("vp8", "vp9", "av1")  # a packet may hold a frame that is never shown
_PLACEHOLDER_BYTES = 8  # MPEG-4's "same as before"
_SEEK_LEADS = (0, 3)  # seconds before a keyframe to aim at, as many formats seek only roughly
_MOST_PACKETS_AFTER_SEEK = 2000  # before the keyframe is looked for from the file's start
_MPEG_SEQUENCE = b"\0\0\1\xb3"  # the start code of a sequence header
_MPEG_SIZE_BYTES = 3  # follow it: the width and the height


def create_decoder(stream: av.VideoStream) -> av.VideoCodecContext:
    decoder = stream.codec_context
    has_alpha = any(key.lower() == "alpha_mode" and value == "1" for key, value in stream.metadata.items())
    if has_alpha and decoder.name in _ALPHA_DECODERS:
        decoder = cast(av.VideoCodecContext, av.CodecContext.create(_ALPHA_DECODERS[decoder.name], "r"))
    if not decoder.is_open:
        decoder.thread_count = 1  # threads hide errors, and conceal them differently from run to run
        decoder.options = {"max_pixels": str(2 * MOST_INPUT_PIXELS)}
    return decoder


def decode_picture(path: Path) -> av.VideoFrame | None:
    with suppress(InputError, av.FFmpegError), open_input(path) as container:
        for stream in container.streams.video[:1]:
            if stream.codec_context is not None:
                create_decoder(stream)
                return next(container.decode(stream), None)
    return None


class Decoder:
    """Reads frames, and notes the damage that it meets from `start` up to `end`."""

    def __init__(
        self,
        source: Source,
        start: int | None,
        end: int | None,
        check: Callable[[], None],
        keyframes_only: bool = False,
        see_packet: Callable[[av.Packet], None] = lambda packet: None,
    ) -> None:
        self.source = source
        self.damage: list[Damage] = []
        self._start = start
        self._end = end
        self._check = check  # is called for each packet, and raises to stop the work
        self._keyframes_only = keyframes_only
        self._see_packet = see_packet  # is given each packet of the video

    def frames(self, entries: Sequence[Entry], needed_from: int | None) -> Generator[av.VideoFrame, None, None]:
        """From the first of the entries that yields frames early enough, or else from the file's start."""
        for entry in (*entries, None):
            self.damage.clear()
            with closing(self._sequence(entry) if self.source.pictures else self._file(entry)) as frames:
                first = list(islice(frames, 1))
                is_early_enough = first and needed_from is not None and (first[0].pts or 0) <= needed_from
                if entry is None or is_early_enough:
                    yield from self.in_order(chain(first, frames))
                    return

    def note_dropped(self, time: int) -> None:
        """Of a frame that decoded, but has no place in the output."""
        self._note("dropped", time)

    def _note(self, kind: Kind, time: int) -> None:
        if self._start is not None and time < self._start:
            return
        if self._end is not None and time >= self._end:
            return
        seconds = time / self.source.ticks_per_second
        note(self.damage, Damage(kind, seconds, seconds, frames=1))

    def _sequence(self, entry: Entry | None) -> Generator[av.VideoFrame, None, None]:
        source = self.source
        for index in range(entry.ordinal if entry else 0, len(source.pictures)):
            self._check()
            time = index * source.frame_ticks
            frame = decode_picture(source.file / fsdecode(source.pictures[index]))
            if frame is None:
                self._note("lost", time)
                continue
            frame.pts = time
            frame.duration = source.frame_ticks
            yield frame

    def _file(self, entry: Entry | None) -> Generator[av.VideoFrame, None, None]:
        if entry and entry.seekable:
            with open_input(self.source.file) as container:
                stream = cast(av.VideoStream, container.streams[self.source.stream])
                if packets := self._seek(container, stream, entry):
                    yield from self.decode(stream, packets)
                    return
        with open_input(self.source.file) as container:
            stream = cast(av.VideoStream, container.streams[self.source.stream])
            skipped = entry.ordinal if entry else 0
            yield from self.decode(stream, islice(self._packets(container, stream), skipped, None))

    def _packets(self, container: InputContainer, stream: av.VideoStream) -> Iterator[av.Packet]:
        for packet in Demuxer(container):
            self._check()
            if packet.stream is stream:
                self._see_packet(packet)
                yield packet

    def _seek(self, container: InputContainer, stream: av.VideoStream, entry: Entry) -> Iterator[av.Packet] | None:
        """The packets from the entry on, if a seek finds that very packet."""
        for seconds_early in _SEEK_LEADS:
            try:
                container.seek(entry.stamp - int(seconds_early / (stream.time_base or 1)), stream=stream)
            except av.FFmpegError:
                continue
            packets = self._packets(container, stream)
            for packet in islice(packets, _MOST_PACKETS_AFTER_SEEK):
                if entry.is_packet(packet):
                    return chain([packet], packets)
                if (stamp(packet) or 0) > entry.stamp:
                    break
        return None

    def decode(self, stream: av.VideoStream, packets: Iterable[av.Packet]) -> Generator[av.VideoFrame, None, None]:
        source = self.source
        codec = _Codec(stream, self._keyframes_only)
        time_base = stream.time_base or Fraction(1, source.ticks_per_second)
        losses = _Losses(self._note, may_hide_frames=codec.name in _HIDES_FRAMES)
        expected = None  # the next frame's time, should it have none
        for packet in chain(packets, [None]):
            decoded = codec.decode(packet)
            if packet is not None:
                packet_time = source.ticks(stamp(packet) or 0, time_base)
                losses.see_packet(packet, packet_time, decoded)
                if expected is None:
                    expected = packet_time
            for frame in decoded.frames:
                own_stamp = frame.best_effort_timestamp
                time = (expected or 0) if own_stamp is None else source.ticks(own_stamp, time_base)
                frame.pts = time
                frame.duration = max(source.ticks(frame.duration or 0, time_base), 0)
                expected = time + (frame.duration or source.frame_ticks)
                losses.see_frame(time, frame.interlaced_frame)
                yield frame
        losses.see_end()

    def in_order(self, frames: Iterable[av.VideoFrame]) -> Generator[av.VideoFrame, None, None]:
        """Make times rise strictly, and mend a single wild one."""
        tick = Fraction(1, self.source.ticks_per_second)
        last_time = None
        for frame, following in pairwise(chain(frames, [None])):
            assert frame is not None
            time = frame.pts or 0
            if last_time is not None:
                next_time = None if following is None else following.pts
                if next_time is not None and last_time + 1 < next_time < time:
                    time = (last_time + next_time) // 2
                if time <= last_time:
                    time = last_time + self.source.least_step
            frame.pts = last_time = time
            frame.time_base = tick
            yield frame


class _Decoded(NamedTuple):
    frames: list[av.VideoFrame]
    failed: bool
    complained: bool


class _Codec:
    """FFmpeg's decoder, with its errors as values."""

    def __init__(self, stream: av.VideoStream, keyframes_only: bool) -> None:
        self.name = stream.codec_context.codec.canonical_name
        self._context = create_decoder(stream)
        if keyframes_only:
            self._context.skip_frame = "NONKEY"
        self._mpeg_size: bytes | None = None

    def decode(self, packet: av.Packet | None) -> _Decoded:
        """None ends the stream."""
        frames = []
        failed = False
        with ffmpeg_log() as errors:
            try:
                if packet is not None and self._changes_mpeg_size(packet):
                    frames += self._context.decode(None)
                    self._context.flush_buffers()
                frames += self._context.decode(packet)
            except av.FFmpegError:
                failed = True
        return _Decoded(frames, failed, bool(errors))

    def _changes_mpeg_size(self, packet: av.Packet) -> bool:
        """At a new size, FFmpeg's MPEG-2 decoder throws away the frame that it is holding back."""
        if self.name not in ("mpeg1video", "mpeg2video") or not packet.is_keyframe:
            return False
        header = bytes(memoryview(packet)[: len(_MPEG_SEQUENCE) + _MPEG_SIZE_BYTES])
        if not header.startswith(_MPEG_SEQUENCE):
            return False
        changes = self._mpeg_size not in (None, header)
        self._mpeg_size = header
        return changes


class _Losses:
    """Sets the frames that come out of a decoder against the packets that went in."""

    def __init__(self, note: Callable[[Kind, int], None], may_hide_frames: bool) -> None:
        self._note = note
        self._may_hide_frames = may_hide_frames
        self._awaited: list[int] = []  # a heap of the times of packets whose frames have yet to come
        self._in_fields = False  # if so, a frame's second field may have a packet of its own

    def see_packet(self, packet: av.Packet, time: int, decoded: _Decoded) -> None:
        promises_a_frame = packet.pts is not None and packet.size > _PLACEHOLDER_BYTES and not self._may_hide_frames
        if not packet.is_discard:
            if promises_a_frame:
                heapq.heappush(self._awaited, time)
            elif decoded.failed:
                self._note("lost", time)
        may_have_lost_a_field = decoded.failed and promises_a_frame and self._in_fields
        if may_have_lost_a_field or (decoded.complained and not decoded.failed):
            self._note("errors", time)

    def see_frame(self, time: int, in_fields: bool) -> None:
        """Strike off the frame at `time`. Those before it will never come."""
        awaited = self._awaited
        missing = []
        while awaited and awaited[0] < time:
            missing.append(heapq.heappop(awaited))
        if awaited and awaited[0] == time:
            heapq.heappop(awaited)
        elif awaited and missing:  # the frame's time is a guess, so the last of these is no proof of a loss
            missing.pop()
        self._note_lost(missing)
        self._in_fields = in_fields

    def see_end(self) -> None:
        self._note_lost(sorted(self._awaited))

    def _note_lost(self, times: list[int]) -> None:
        second_fields = 1 if self._in_fields else 0
        for time in times[second_fields:]:
            self._note("lost", time)
