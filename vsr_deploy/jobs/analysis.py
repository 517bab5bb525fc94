"""Step 2 of a job, analyse: what the input is, apart from any model or output.

`analyse` takes a moment, as it reads only tags and a few runs of pictures. `read_through` reads the whole input, so the
planner calls it last, when nothing else can be refused.
"""

import dataclasses
import logging
from dataclasses import dataclass

from msgspec.structs import replace

from vsr_deploy.errors import UsageError
from vsr_deploy.jobs.framing import Framing, cut_off_warnings, settle_framing
from vsr_deploy.jobs.listener import Progress
from vsr_deploy.jobs.request import Request
from vsr_deploy.video.analysis.borders import BorderWatch
from vsr_deploy.video.analysis.condition import Condition, assess
from vsr_deploy.video.analysis.highlights import HighlightWatch
from vsr_deploy.video.analysis.probe import probe_file, probe_sequence
from vsr_deploy.video.analysis.scan_type import describe_scan, describe_shapes, main_scan, stated_rate
from vsr_deploy.video.analysis.timeline import Excerpt, find_timeline, live_timeline
from vsr_deploy.video.colour.margins import NO_MARGINS, Margins
from vsr_deploy.video.input.dvd import first_part, information_file, missing_part, title_parts
from vsr_deploy.video.input.packet_index import PacketIndex, index_packets
from vsr_deploy.video.picture_sets import sampled_animations
from vsr_deploy.video.pipe import Pipe
from vsr_deploy.video.source import Source
from vsr_deploy.video.timeline import Timeline

logger = logging.getLogger(__name__)

_INDEXING_SHARE = 0.1  # of the time that reading through takes: listing the packets, before they are decoded
_DEPTH_OF_FLOATS = 16  # floating-point samples are read as integers of this many bits


@dataclass(frozen=True)
class Analysis:
    """`source` is stored with the job, for its segments. The rest serves the planner alone."""

    source: Source
    start: float  # of the part that was asked for, in seconds on the input's clock
    end: float | None
    notes: tuple[str, ...] = ()  # what the user is told of the input
    packets: PacketIndex | None = None  # once the input has been read through, which a pipe never is
    crop: Margins = NO_MARGINS  # of the frame as it is stored
    warnings: tuple[str, ...] = ()
    condition: Condition | None = None  # assessed only where no model is named
    framing: Framing | None = None  # how the crop was found

    @property
    def degradation(self) -> str | None:
        return self.condition.degradation if self.condition else None

    @property
    def timeline(self) -> Timeline:
        assert self.source.timeline, "the input has not been read through"
        return self.source.timeline


def analyse(request: Request, pipe: Pipe | None) -> Analysis:
    options = request.options
    source = _probe(request, pipe)
    framing = settle_framing(source, request.origin, options, request.listener.check)
    source = framing.source
    _log(source)

    start = source.start + (options.start or 0)
    end = None if options.duration is None else start + options.duration
    notes = (*title_notes(source), *framing.notes)
    condition = None
    if options.model.model is None:
        condition = assess(source, pipe.first_frames() if pipe else None)
    warnings = (*_title_warnings(source), *_animation_warnings(request))
    return Analysis(
        source, start, end, notes, crop=framing.crop, warnings=warnings, condition=condition, framing=framing
    )


def read_through(request: Request, analysis: Analysis) -> Analysis:
    """Add what only the whole input can tell: each frame's time, the keyframes, any damage, and the timeline."""
    source = analysis.source
    deinterlace = request.options.deinterlace
    both_fields = request.options.deinterlace_rate == "field"
    if request.origin.is_pipe:
        return _with_timeline(request, analysis, live_timeline(source, deinterlace, both_fields))

    def report(share: float) -> None:
        request.listener.check()
        request.listener.progress(Progress("reading", share))

    def report_decoded(share: float) -> None:
        report(_INDEXING_SHARE + share * (1 - _INDEXING_SHARE))

    found = index_packets(source, analysis.end, lambda share: report(share * _INDEXING_SHARE))
    framing = analysis.framing
    borders = BorderWatch(framing.borders) if framing and framing.borders else None
    highlights = HighlightWatch() if source.pixels.depth == _DEPTH_OF_FLOATS else None
    watchers = [watch.see for watch in (borders, highlights) if watch]
    wanted = excerpt(request, analysis)
    timeline = find_timeline(source, found, wanted, deinterlace, both_fields, report_decoded, watchers)

    warnings = list(analysis.warnings)
    if framing and borders:
        warnings += cut_off_warnings(framing, borders)
    if highlights:
        warnings += highlights.warnings()
    return _with_timeline(request, dataclasses.replace(analysis, packets=found, warnings=tuple(warnings)), timeline)


def excerpt(request: Request, analysis: Analysis) -> Excerpt:
    """--start and --duration, in the source's ticks."""
    ticks_per_second = analysis.source.ticks_per_second
    start = round(analysis.start * ticks_per_second) if request.options.start else None
    end = None if analysis.end is None else round(analysis.end * ticks_per_second)
    return Excerpt(start, end)


def _probe(request: Request, pipe: Pipe | None) -> Source:
    origin = request.origin
    if origin.pictures:
        return probe_sequence(origin.path, origin.pictures, request.options.fps)
    if request.options.fps:
        raise UsageError("--fps is for a folder of pictures: a video keeps its own timestamps")
    if pipe:
        return pipe.source
    return probe_file(origin.path)


def _with_timeline(request: Request, analysis: Analysis, timeline: Timeline) -> Analysis:
    source = analysis.source
    rate_may_change = timeline.live or len(timeline.stretches) > 1
    if rate_may_change and request.destination.container == "y4m":
        timeline = replace(timeline, steady_rate=stated_rate(timeline, source).as_integer_ratio())
    source = replace(source, timeline=timeline, scan=main_scan(timeline))
    notes = (_scan_note(source, timeline, request.options.deinterlace), describe_shapes(timeline, source))
    return dataclasses.replace(analysis, source=source, notes=(*analysis.notes, *filter(None, notes)))


def _scan_note(source: Source, timeline: Timeline, deinterlace: str) -> str | None:
    note = describe_scan(timeline)
    if deinterlace != "auto":
        return note
    if note:
        return f"{note} (--deinterlace off leaves it alone)"
    if source.flagged_interlaced:
        return "The video is flagged as interlaced, but its pictures are progressive: leaving them as they are"
    return None


def title_notes(source: Source) -> tuple[str, ...]:
    first, *others = title_parts(source.file)
    if not others:
        return ()
    return (f"Reading {first.name} to {others[-1].name} as one title",)


def _title_warnings(source: Source) -> tuple[str, ...]:
    warnings = []
    if first := first_part(source.file):
        loss = "is a later part of a title, and its first frames may be lost"
        warnings.append(f"{source.file.name} {loss}: upscale {first.name} to get the whole title")
    if missing := missing_part(source.file):
        warnings.append(f"{missing.name} is missing, so the title stops there and its later files aren't part of it")
    if information := information_file(source.file):
        warnings.append(
            f"the chapters, languages and subtitle colours in {information.name} are left out: "
            "a rip of the title to Matroska has them, and upscaling that keeps them"
        )
    return tuple(warnings)


def _animation_warnings(request: Request) -> list[str]:
    animations = sampled_animations(request.origin.pictures)
    if not animations:
        return []
    return [
        f"animated pictures such as {animations[0].name} give only their first frames to a sequence: upscale each by "
        "itself, or run the command with a folder as its output"
    ]


def _log(source: Source) -> None:
    logger.info(
        "input: %d×%d %s at %d/%d fps, pixel aspect %d:%d, %s by its samples",
        source.width,
        source.height,
        source.pixels.planar_name,
        *source.rate,
        *source.pixel_aspect,
        source.scan.kind,
    )
