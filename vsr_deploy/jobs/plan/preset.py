"""The part of a preset that waits until the whole input is read: the frame rate, and the H.264 level that holds it."""

import dataclasses
import math
from fractions import Fraction

import numpy as np
from msgspec.structs import replace

from vsr_deploy.jobs.analysis import Analysis
from vsr_deploy.jobs.plan.segments import frame_intervals
from vsr_deploy.jobs.request import Request
from vsr_deploy.video.analysis.scan_type import picture_rates
from vsr_deploy.video.output.formats import Encoding
from vsr_deploy.video.output.selection import is_hdr
from vsr_deploy.video.output.tuning import held_to_television_level

_MOST_PLAYER_RATE = 64  # frames a second: what level 4.2 holds of Full HD
_RATE_TOLERANCE = 0.1  # the share by which a frame's length may differ from the usual one, or the stated one


def complete_preset(request: Request, analysis: Analysis, encoding: Encoding) -> tuple[Analysis, Encoding]:
    """The analysis gains a steady rate where the preset needs one, and the notes that tell of the preset's choices."""
    preset = request.options.output_preset
    rate = Fraction(*encoding.rate)
    notes = []
    steady_rate = None
    if preset.constant_rate:
        steady_rate = _usual_rate(request, analysis, rate)
        if _rate_varies(request, analysis):
            notes.append(f"The frame rate varies: repeating or dropping frames for a constant {_fps(steady_rate)}")
    elif preset.for_players and (divisor := _rate_divisor(request, analysis, rate)) > 1:
        steady_rate = rate / divisor
        notes.append(f"Many players can't keep up with {_fps(rate)}: dropping frames for {_fps(steady_rate)}")
    if steady_rate:
        encoding = replace(encoding, rate=steady_rate.as_integer_ratio())
        timeline = replace(analysis.timeline, steady_rate=encoding.rate)
        analysis = dataclasses.replace(analysis, source=replace(analysis.source, timeline=timeline))

    if preset.for_players:
        encoding = held_to_television_level(encoding)
        notes += _picture_notes(request, analysis, encoding)
    return dataclasses.replace(analysis, notes=(*analysis.notes, *notes)), encoding


def _fps(rate: Fraction) -> str:
    return f"{float(rate):.5g} fps"


def _rate_divisor(request: Request, analysis: Analysis, rate: Fraction) -> int:
    """One frame in so many is kept. A video too short for that keeps all, or it might be left with none."""
    divisor = math.ceil(rate / _MOST_PLAYER_RATE)
    has_known_frames = analysis.packets is not None and analysis.packets.ordered
    if has_known_frames and len(frame_intervals(request, analysis)) < divisor:
        return 1
    return divisor


def _usual_rate(request: Request, analysis: Analysis, mean_rate: Fraction) -> Fraction:
    """That of most frames. Pauses would pull the mean down, and the frames between them would be dropped."""
    intervals = frame_intervals(request, analysis)
    if not analysis.timeline.is_progressive or not len(intervals):
        return mean_rate
    source = analysis.source
    usual = source.ticks_per_second / np.median(intervals[intervals > 0])
    stated = Fraction(*source.rate)
    if abs(usual / stated - 1) < _RATE_TOLERANCE:
        return stated
    return Fraction(max(round(usual), 1))


def _rate_varies(request: Request, analysis: Analysis) -> bool:
    if not analysis.timeline.is_progressive:
        return len(picture_rates(analysis.timeline, analysis.source)) > 1
    intervals = frame_intervals(request, analysis)
    if not len(intervals):
        return False
    return bool(np.ptp(intervals) > max(_RATE_TOLERANCE * np.median(intervals), analysis.source.least_step))


def _picture_notes(request: Request, analysis: Analysis, encoding: Encoding) -> list[str]:
    options = request.options
    notes = []
    if is_hdr(analysis.source) and encoding.pixels.depth > 8:
        notes.append(f"The video is HDR, so it is kept as 10-bit {encoding.codec}, which needs a player that shows HDR")
    input_size = analysis.crop.inner_size(analysis.source.width, analysis.source.height)
    if math.prod(encoding.picture_size) <= math.prod(input_size) and not (options.size or options.scale):
        notes.append(
            f"--preset {options.preset} stops at Full HD, so this video gets no larger (--size 4k goes further)"
        )
    return notes
