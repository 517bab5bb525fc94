"""Which of the input's frames a job takes, and how they are divided into segments."""

from itertools import pairwise

import numpy as np

from vsr_deploy.errors import UsageError
from vsr_deploy.jobs.analysis import Analysis, excerpt
from vsr_deploy.jobs.request import Request
from vsr_deploy.jobs.store.job import Network, Segment
from vsr_deploy.video.analysis.scan_type import picture_rates
from vsr_deploy.video.analysis.timeline import Excerpt
from vsr_deploy.video.input.damage import Damage, clock_time
from vsr_deploy.video.input.packet_index import PacketIndex
from vsr_deploy.video.source import Source

_FILTER_CONTEXT = 14  # frames before the warm-up, for the deinterlacer, a 3:2 cycle and the cut detector
# The default length of a segment, by the video's length, both in frames. Each border costs a warm-up, so a short video
# has only the four segments that make resuming worth while.
_VIDEO_FRAMES = (400, 1000, 3000, 6000)
_SEGMENT_FRAMES = (100, 250, 250, 500)
_STILL_FRAMES = 2  # the first may be the one that inverse telecine drops
_MOST_SEGMENTS = 100_000  # each is a file in one folder
_VARIABLE_RATE = 1.6  # times the usual interval: more than rounding gives, and less than one dropped frame
# With its own short search, FFmpeg would miss the late streams too. Without `nobuffer` it would hold all that it
# searches in memory.
_COPY_ALL_STREAMS = (
    "ffmpeg -probesize 100G -analyzeduration 100G -fflags +genpts+nobuffer -i IN -map 0 -dn -c copy all.mkv"
)


def plan_segments(request: Request, analysis: Analysis, network: Network) -> tuple[Segment, ...]:
    source = analysis.source
    packets = analysis.packets
    whole = excerpt(request, analysis)
    if packets is None:
        return (Segment(whole.start, whole.end),)
    wanted = _wanted_frames(request, analysis, packets)
    _require_fitting_frames(request, source, packets, wanted)

    if request.is_still and len(wanted) > _STILL_FRAMES:
        wanted = wanted[:_STILL_FRAMES]
        whole = Excerpt(whole.start, int(packets.times[wanted.stop]))

    context = network.frames_before + _FILTER_CONTEXT
    if source.flagged_interlaced:
        context *= 2  # each field may have a packet

    def border_before(frame: int) -> int:
        """Halfway between two frames, and so clear of both should their times be guesses."""
        return int(packets.times[frame - 1] + packets.times[frame] + 1) // 2

    def segment_border(frame: int) -> int:
        held_at = analysis.timeline.held_at
        return border_before(frame) if held_at is None else max(border_before(frame), held_at + 1)

    count = _segment_count(request, source, packets, wanted)
    firsts = [wanted.start + len(wanted) * part // count for part in range(count + 1)]
    segments = []
    for first, stop in pairwise(firsts):
        start = whole.start if first == wanted.start else segment_border(first)
        end = whole.end if stop == wanted.stop else segment_border(stop)
        factor = analysis.timeline.mean_pictures_per_frame(int(packets.times[first]), int(packets.times[stop - 1]))
        frames = round((stop - first) * factor)
        if first <= context or not packets.ordered:
            segments.append(Segment(start, end, frames))  # decoded from the input's very start
        else:
            keyframes = packets.entries_before(int(packets.times[first - context - 1]))
            segments.append(Segment(start, end, frames, border_before(first - context), keyframes))
    return tuple(segments)


def _wanted_frames(request: Request, analysis: Analysis, packets: PacketIndex) -> range:
    """As indices into the packets' times."""
    span = excerpt(request, analysis)
    first = 0
    stop = len(packets.times)
    if span.start is not None:
        first = int(np.searchsorted(packets.times, span.start))
    if analysis.timeline.held_at is not None:
        first -= 1
    if span.end is not None:
        stop = int(np.searchsorted(packets.times, span.end))
    return range(first, stop)


def _require_fitting_frames(request: Request, source: Source, packets: PacketIndex, wanted: range) -> None:
    if not wanted:
        last_tick = float(packets.times[-1]) if len(packets.times) else 0.0
        last_time = clock_time(last_tick / source.ticks_per_second - source.start)
        raise UsageError(f"{source.file} has no frame within --start and --duration (its last is at {last_time})")
    destination = request.destination
    if destination.container == "pictures" and not destination.numbering and len(wanted) > 1 and not request.is_still:
        example = destination.path.with_name(f"{destination.path.stem}%06d{destination.path.suffix}")
        raise UsageError(
            f"{source.file} has {len(wanted)} frames, so the output's name needs a number: {example}. "
            "For one picture, give --start with no --duration"
        )


def _segment_count(request: Request, source: Source, packets: PacketIndex, wanted: range) -> int:
    frames = len(wanted)
    if request.destination.is_pipe or not packets.ordered:
        return 1
    if segment_seconds := request.options.segment_seconds:
        ticks = packets.times[wanted[-1]] - packets.times[wanted[0]] + source.frame_ticks
        seconds = float(ticks) / source.ticks_per_second
        count = min(round(seconds / segment_seconds), frames, _MOST_SEGMENTS)
        return max(count, 1)
    return usual_segment_count(frames)


def usual_segment_count(frames: int) -> int:
    return max(round(frames / np.interp(frames, _VIDEO_FRAMES, _SEGMENT_FRAMES)), 1)


def frame_intervals(request: Request, analysis: Analysis) -> np.ndarray:
    """The ticks from each wanted frame to the next. Empty where the frames' times tell nothing."""
    packets = analysis.packets
    if packets is None or not packets.ordered:
        return np.empty(0)
    wanted = _wanted_frames(request, analysis, packets)
    intervals = np.diff(packets.times[wanted.start : wanted.stop])
    return intervals if intervals.any() else np.empty(0)


def input_warnings(request: Request, analysis: Analysis) -> list[str]:
    """What reading the whole input has shown that the output will lose."""
    warnings = []
    intervals = frame_intervals(request, analysis)
    rate_varies = len(intervals) and intervals.max() > _VARIABLE_RATE * np.median(intervals)
    timeline = analysis.timeline
    if not timeline.is_progressive and len(picture_rates(timeline, analysis.source)) > 1:
        rate_varies = True
    if (
        rate_varies
        and request.destination.container in ("y4m", "pictures")
        and not (timeline.steady_rate or request.is_still)
    ):
        warnings.append("the input's frame rate varies, and this output keeps every frame but not its timestamp")
    if analysis.packets and (late_streams := analysis.packets.late_streams):
        way_out = f"to keep them, first copy it with `{_COPY_ALL_STREAMS}`"
        warnings.append(f"streams that begin late in the input are left out ({late_streams}): {way_out}")
    return warnings


def damage_within(analysis: Analysis) -> tuple[Damage, ...]:
    """The damage in the part that was asked for."""
    if analysis.packets is None:
        return ()
    return tuple(
        damage
        for damage in analysis.packets.damage
        if damage.end >= analysis.start and (analysis.end is None or damage.start < analysis.end)
    )
