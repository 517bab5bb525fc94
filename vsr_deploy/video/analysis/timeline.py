"""One pass over an input's pictures, to find its timeline."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction

import av
import numpy as np

from vsr_deploy.video.analysis.ancillary import AncillaryFinder
from vsr_deploy.video.analysis.stretches import Deinterlace, find_stretches, stretch_by_samples
from vsr_deploy.video.input.damage import clock_time
from vsr_deploy.video.input.decoder import Decoder
from vsr_deploy.video.input.frame_properties import hidden_properties
from vsr_deploy.video.input.packet_index import PacketIndex
from vsr_deploy.video.input.read_ahead import read_ahead
from vsr_deploy.video.source import Source
from vsr_deploy.video.timeline import PAUSE_SECONDS, Shape, Stretch, Timeline

logger = logging.getLogger(__name__)

_MARGIN = 100  # packets on each side of an excerpt: all that a segment reads around it, and a few cycles more
_FRAMES_A_REPORT = 16
_READ_AHEAD = 4  # frames, so that one is decoded while another is measured
_SAME_SHAPE = 0.03  # display aspects this near are one. Those of 704 and of 720 columns differ by 2.3%


@dataclass(frozen=True)
class Excerpt:
    """The part of the input that is wanted, in ticks. None is that end of the video."""

    start: int | None = None
    end: int | None = None


def find_timeline(
    source: Source,
    packets: PacketIndex,
    excerpt: Excerpt,
    deinterlace: Deinterlace = "auto",
    both_fields: bool = True,
    report: Callable[[float], None] = lambda share: None,
    watchers: Sequence[Callable[[av.VideoFrame], None]] = (),
) -> Timeline:
    """`report` gets the share that is done, and may raise to stop the pass. Each watcher is shown every frame."""
    shapes = _Shapes(source)
    ancillary = AncillaryFinder()
    stretches: list[Stretch] = []
    # Numbered pictures seldom hold fields. There the first few speak for all.
    is_plain_sequence = source.pictures and stretch_by_samples(source, deinterlace).kind == "progressive"
    if len(packets.times):
        keyframes_only = deinterlace == "off" and not watchers
        frames = ancillary.noted_in(_decoded(source, packets, excerpt, keyframes_only, report, ancillary.see_packet))
        frames = _watched(shapes.noted_in(frames), watchers)
        if is_plain_sequence or deinterlace == "off":
            for _ in frames:
                pass
        else:
            stretches = find_stretches(frames, source, deinterlace)
    if not stretches:
        stretches = [Stretch(0, source.frame_ticks, frames=len(packets.times))]
    _log(stretches, source)
    return Timeline(
        stretches=tuple(stretches),
        shapes=shapes.found(),
        both_fields=both_fields,
        held_at=excerpt.start if _starts_in_a_pause(source, packets, excerpt) else None,
        ends_at=excerpt.end,
        ancillary=ancillary.found(),
    )


def live_timeline(source: Source, deinterlace: Deinterlace, both_fields: bool) -> Timeline:
    """The timeline of a pipe, of which only the first frames have been seen."""
    return Timeline(
        stretches=(stretch_by_samples(source, deinterlace),),
        both_fields=both_fields,
        live=None if deinterlace == "off" else deinterlace,
    )


def _watched(
    frames: Iterable[av.VideoFrame], watchers: Sequence[Callable[[av.VideoFrame], None]]
) -> Iterator[av.VideoFrame]:
    for frame in frames:
        for watcher in watchers:
            watcher(frame)
        yield frame


def _decoded(
    source: Source,
    packets: PacketIndex,
    excerpt: Excerpt,
    keyframes_only: bool,
    report: Callable[[float], None],
    see_packet: Callable[[av.Packet], None],
) -> Iterator[av.VideoFrame]:
    """The excerpt's frames and a margin, with the times that segments will see. Segments report the damage."""
    times = packets.times
    first_time = last_time = None
    if packets.ordered and excerpt.start is not None:
        first = int(np.searchsorted(times, excerpt.start)) - _MARGIN
        first_time = int(times[first]) if first > 0 else None
    if excerpt.end is not None:
        last = int(np.searchsorted(times, excerpt.end)) + _MARGIN
        last_time = int(times[last]) if last < len(times) else None
    span = (times[0] if first_time is None else first_time, times[-1] if last_time is None else last_time)

    share = 0.0
    is_stopped = threading.Event()

    def report_or_stop() -> None:
        try:
            report(share)
        except BaseException:
            is_stopped.set()
            raise

    def check() -> None:
        """The decoder's thread may be in a long run of packets that give no frame."""
        if is_stopped.is_set():
            raise CancelledError

    decoder = Decoder(source, None, None, check, keyframes_only, see_packet)
    entries = () if first_time is None else packets.entries_before(first_time)
    with closing(read_ahead(decoder.frames(entries, first_time), _READ_AHEAD, report_or_stop)) as frames:
        for count, frame in enumerate(frames, 1):
            time = frame.pts or 0
            if last_time is not None and time > last_time:
                return
            if keyframes_only or count % _FRAMES_A_REPORT == 0:
                share = float(np.interp(time, span, (0, 1)))
                report_or_stop()
            yield frame


class _Shapes:
    """The display aspect along the input. It changes only at a keyframe, or with the frame's size."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._shapes: list[Shape] = []
        self._size = (0, 0)

    def noted_in(self, frames: Iterable[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        for frame in frames:
            if self._source.aspect_in_frames and (frame.key_frame or (frame.width, frame.height) != self._size):
                self._note(frame)
            yield frame

    def _note(self, frame: av.VideoFrame) -> None:
        self._size = (frame.width, frame.height)
        display_aspect = hidden_properties(frame).pixel_aspect * Fraction(frame.width, frame.height)
        aspect_factor = float(display_aspect / self._source.display_aspect)
        if abs(aspect_factor - 1) < _SAME_SHAPE:
            aspect_factor = 1.0
        if not self._shapes or aspect_factor != self._shapes[-1].aspect_factor:
            self._shapes.append(Shape(frame.pts or 0, aspect_factor))

    def found(self) -> tuple[Shape, ...]:
        differs = any(shape.aspect_factor != 1 for shape in self._shapes)
        return tuple(self._shapes) if differs else ()


def _starts_in_a_pause(source: Source, packets: PacketIndex, excerpt: Excerpt) -> bool:
    """Whether the frame that is on show as the excerpt starts stays so long that it would be missed."""
    if excerpt.start is None:
        return False
    following = int(np.searchsorted(packets.times, excerpt.start))
    if following == 0:
        return False
    next_time = packets.times[following] if following < len(packets.times) else packets.end
    if next_time <= excerpt.start:
        return False
    outlasts_excerpt = excerpt.end is not None and next_time >= excerpt.end
    return bool(outlasts_excerpt or next_time - excerpt.start > PAUSE_SECONDS * source.ticks_per_second)


def _log(stretches: list[Stretch], source: Source) -> None:
    for stretch in stretches:
        details = ""
        if stretch.kind not in ("progressive", "soft-telecined"):
            details = f", {'top' if stretch.top_first else 'bottom'} field first"
        if stretch.kind == "telecined":
            details += f", cadence {':'.join(map(str, stretch.cadence))}"
        start = clock_time(stretch.start / source.ticks_per_second - source.start)
        logger.info("scan: from %s, %d frames are %s%s", start, stretch.frames, stretch.kind, details)
