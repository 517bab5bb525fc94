"""Y4M from a pipe, which can be read only once."""

import os
import select
import sys
import time
import zlib
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path

import av
import numpy as np

from vsr_deploy.errors import InputError
from vsr_deploy.video.analysis.probe import FIRST_RUN, Sampler
from vsr_deploy.video.analysis.sampling import luma_levels
from vsr_deploy.video.analysis.tags import describe, main_video
from vsr_deploy.video.input.damage import Damage
from vsr_deploy.video.input.decoder import Decoder, create_decoder
from vsr_deploy.video.input.demuxer import Demuxer, seconds

# A blank leader tells nothing of the video, so the probe reads on past it, within these limits.
_MOST_LEADER_SECONDS = 60
_MOST_LEADER_BYTES = 128 * 2**20  # as it is held: compressed
# The writer may be a live source, or may be waiting for results before it writes more.
_MOST_READING_SECONDS = 10.0
_MOST_WAITING_SECONDS = 2.0  # for the next frame
_BLANK_CELLS = 16  # to a side. A blank frame's cells have nearly one brightness, however noisy their pixels are
_CELL_SAMPLES = 8  # to a cell's side
_BLANK_LEVELS = 24  # of 255, between the darkest cell and the brightest


class _CountedReader:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.bytes_read = 0

    def read(self, size: int) -> bytes:
        data = os.read(self._descriptor, size)
        self.bytes_read += len(data)
        return data

    def has_more_within(self, seconds: float) -> bool:
        """Windows can't wait for a pipe with a time limit, so there the answer is no."""
        return sys.platform != "win32" and bool(select.select([self._descriptor], [], [], seconds)[0])


class _Leader:
    """The blank frames at the start, held compressed."""

    def __init__(self) -> None:
        self._packets: deque[tuple[av.Packet, bytes]] = deque()  # each with its times, but without its data
        self.bytes_held = 0

    def add(self, packet: av.Packet) -> None:
        data = zlib.compress(memoryview(packet), level=1)
        self._packets.append((_with_data(packet, b""), data))
        self.bytes_held += len(data)

    def take_packets(self) -> Iterator[av.Packet]:
        while self._packets:
            packet, data = self._packets.popleft()
            yield _with_data(packet, zlib.decompress(data))


def _with_data(packet: av.Packet, data: bytes) -> av.Packet:
    copy = av.Packet(data)
    copy.stream = packet.stream
    copy.time_base = packet.time_base
    copy.pts = packet.pts
    copy.dts = packet.dts
    copy.duration = packet.duration
    copy.is_keyframe = packet.is_keyframe
    return copy


def _is_blank(frame: av.VideoFrame) -> bool:
    side = _BLANK_CELLS * _CELL_SAMPLES
    samples = luma_levels(frame, side, side).reshape(_BLANK_CELLS, _CELL_SAMPLES, _BLANK_CELLS, _CELL_SAMPLES)
    return bool(np.ptp(samples.mean(axis=(1, 3))) < _BLANK_LEVELS)


class Pipe:
    """The frames that the probe looks at are kept for the job."""

    def __init__(self, container: av.container.InputContainer, reader: _CountedReader, name: str) -> None:
        self._stream = main_video(container, name)
        self._reader = reader
        self._packets = iter(Demuxer(container))
        self._probed = deque(islice(self._packets, FIRST_RUN))
        self._leader = _Leader()
        self._read_past_leader()
        frames = self.first_frames()
        if not frames:
            raise InputError(f"{name} holds no frames")
        sampler = Sampler(describe(Path(name), container, self._stream, frames[0]))
        sampler.add_run(frames)
        self.source = sampler.source()

    def _read_past_leader(self) -> None:
        decoder = create_decoder(self._stream)
        deadline = time.monotonic() + _MOST_READING_SECONDS
        while self._probed and all(map(_is_blank, decoder.decode(self._probed[0]))):
            if seconds(self._probed[0]) > _MOST_LEADER_SECONDS or self._leader.bytes_held > _MOST_LEADER_BYTES:
                return
            if time.monotonic() > deadline or not self._reader.has_more_within(_MOST_WAITING_SECONDS):
                return
            packet = next(self._packets, None)
            if packet is None:
                return
            self._leader.add(self._probed.popleft())
            self._probed.append(packet)

    def first_frames(self) -> list[av.VideoFrame]:
        """Those that follow any blank leader. They are there until the job reads `frames`."""
        decoder = create_decoder(self._stream)
        return [frame for packet in self._probed for frame in decoder.decode(packet)]

    def frames(self, decoder: Decoder) -> Generator[av.VideoFrame, None, None]:
        return decoder.in_order(decoder.decode(self._stream, self._all_packets(decoder.damage)))

    def _all_packets(self, damage: list[Damage]) -> Iterator[av.Packet]:
        probed = (self._probed.popleft() for _ in range(len(self._probed)))  # so that each is freed
        for packet in chain(self._leader.take_packets(), probed, self._packets):
            yield packet
        whole_bytes = (packet.pos or 0) + packet.size
        if whole_bytes < self._reader.bytes_read:  # FFmpeg takes part of a frame for a plain end
            damage.append(Damage("unreadable", seconds(packet), seconds(packet)))


@contextmanager
def open_pipe(descriptor: int, name: str) -> Iterator[Pipe]:
    reader = _CountedReader(descriptor)
    try:
        container = av.open(reader, "r", "yuv4mpegpipe")
    except av.FFmpegError:
        raise InputError(f"{name} is empty or not Y4M: pipe in `ffmpeg -i FILE -f yuv4mpegpipe -`") from None
    with container:
        yield Pipe(container, reader, name)
