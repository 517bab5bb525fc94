"""Pictures from here and there in a video, as a player shows them."""

from collections import deque
from collections.abc import Generator
from contextlib import closing

import av
import numpy as np
from msgspec.structs import replace

from vsr_deploy.errors import InputError
from vsr_deploy.video.analysis.timeline import Excerpt, find_timeline
from vsr_deploy.video.colour.pixels import Pixels
from vsr_deploy.video.converter import Converter
from vsr_deploy.video.input.decoder import Decoder
from vsr_deploy.video.input.packet_index import index_packets
from vsr_deploy.video.reader import progressive_frames
from vsr_deploy.video.source import Scan, Source

_NEIGHBOURS = 2  # on either side
_LEAD_IN = 10  # frames: the neighbours, and a 3:2 cycle for the deinterlacer
_TIMELINE_SECONDS = 10  # the scan type is found for this much at a time, so that a film needn't be decoded whole
_BEFORE_ALL = -(2**62)  # ticks


class Player:
    """Close it afterwards. Times are seconds from the video's start, and rising ones are the quickest to reach."""

    def __init__(self, source: Source, until: float | None = None, deinterlace: bool = True) -> None:
        """No time after `until` will be asked for."""
        self.source = source
        self._deinterlace = deinterlace
        self._packets = index_packets(source, None if until is None else source.start + until, lambda share: None)
        self.times = self._packets.times / source.ticks_per_second - source.start
        if not len(self.times):
            raise InputError(f"{source.file} has no frames")
        self._converter = Converter(source, "rgb", Pixels("rgb"), source.width, source.height, source.turn)
        self._frames: Generator[av.VideoFrame, None, None] | None = None
        self._frames_end = 0.0  # the last time that their timeline covers
        self._last_asked = 0.0
        self._window: deque[av.VideoFrame] = deque(maxlen=2 * _NEIGHBOURS)

    def close(self) -> None:
        if self._frames:
            self._frames.close()

    @property
    def size(self) -> tuple[int, int]:
        """The width and height of an upright frame."""
        source = self.source
        return (source.height, source.width) if source.turn.transpose else (source.width, source.height)

    @property
    def frame_seconds(self) -> float:
        return self.source.frame_ticks / self.source.ticks_per_second

    @property
    def end(self) -> float:
        return float(self.times[-1]) + self.frame_seconds

    def around(self, time: float) -> list[av.VideoFrame]:
        """The few frames around a time, the nearest first. There are none if nothing decodes from there on."""
        tick = self._tick(time)
        first = int(np.searchsorted(self._packets.times, tick)) - _LEAD_IN
        needed_from = int(self._packets.times[first]) if first > 0 else _BEFORE_ALL
        lies_ahead = self._last_asked <= time <= self._frames_end
        if self._frames is None or not lies_ahead or self._seeking_saves_work(needed_from):
            self.close()
            self._frames_end = time + _TIMELINE_SECONDS
            self._frames = self._progressive_from(needed_from, Excerpt(tick, self._tick(self._frames_end)))
            self._window.clear()
        self._last_asked = time
        while sum((frame.pts or 0) > tick for frame in self._window) < _NEIGHBOURS:
            frame = next(self._frames, None)
            if frame is None:
                break
            self._window.append(frame)
        return sorted(self._window, key=lambda frame: abs((frame.pts or 0) - tick))

    def thumbnails(
        self, start: float, size: tuple[int, int], keyframes_only: bool = False
    ) -> Generator[tuple[float, np.ndarray], None, None]:
        """The time and the luma of each frame from `start` on: upright, 8-bit, and stretched to a width and height."""
        turn = self.source.turn
        width, height = size[::-1] if turn.transpose else size
        with closing(self._decoded_from(self._tick(start), keyframes_only)) as frames:
            for frame in frames:
                luma = frame.reformat(width, height, "gray", interpolation="AREA", threads=1).to_ndarray()
                if turn.transpose:
                    luma = luma.T
                if turn.flip_x:
                    luma = luma[:, ::-1]
                if turn.flip_y:
                    luma = luma[::-1]
                yield self.time_of(frame), luma.copy()

    def time_of(self, frame: av.VideoFrame) -> float:
        return (frame.pts or 0) / self.source.ticks_per_second - self.source.start

    def rgb(self, frame: av.VideoFrame) -> np.ndarray:
        """Upright, as float32 [3, height, width] from 0 to 1, unclipped."""
        return self._converter.split(frame).planes

    def _tick(self, time: float) -> int:
        return round((self.source.start + time) * self.source.ticks_per_second)

    def _decoded_from(self, tick: int, keyframes_only: bool = False) -> Generator[av.VideoFrame, None, None]:
        decoder = Decoder(self.source, None, None, lambda: None, keyframes_only)
        entries = self._packets.entries_before(tick) if self._packets.ordered else ()
        with closing(decoder.frames(entries, tick)) as frames:
            yield from (frame for frame in frames if (frame.pts or 0) >= tick)

    def _progressive_from(self, tick: int, excerpt: Excerpt) -> Generator[av.VideoFrame, None, None]:
        if self._deinterlace:
            source = replace(self.source, timeline=find_timeline(self.source, self._packets, excerpt))
        else:
            source = replace(self.source, scan=Scan())
        with closing(self._decoded_from(tick)) as frames:
            try:
                yield from progressive_frames(frames, source)
            except av.FFmpegError as error:
                raise InputError(f"{source.file} has frames that FFmpeg can't convert: {error.strerror}") from None

    def _seeking_saves_work(self, tick: int) -> bool:
        """Whether a keyframe lies between the last frame read and `tick`. Finding a timeline costs more than that."""
        if self._deinterlace or not self._window or not self._packets.ordered:
            return False
        keys = self._packets.key_times
        return bool(((keys > (self._window[-1].pts or 0)) & (keys <= tick)).any())
