"""Finding what surrounds the picture: black borders, and a tape's head-switching noise.

A line is cut only if it is border in every frame that is looked at, so a dark scene costs no picture.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice

import av
import numpy as np

from vsr_deploy.video.analysis.head_switching import torn_lines
from vsr_deploy.video.analysis.sampling import first_frames, luma_levels, spread_runs
from vsr_deploy.video.colour.margins import NO_MARGINS, Margins
from vsr_deploy.video.source import Source

_SAMPLES = 32  # keyframes from all over the video, which are held in memory together
_FRAMES_READ_ON = 300  # from the start, where seeking finds too few
_MORE_SAMPLES = 128  # keyframes that are then looked at one by one, for what shows in the borders only at times
_MOST_FRAMES_READ_THROUGH = 30_000  # of a video with too few keyframes for that
_LOOKS_A_SECOND = 2  # a subtitle lasts longer than that

# Levels of luma, with black at 0 and white at 255.
_BRIGHTEST_BORDER = 28  # NTSC's black is at 19 in a capture that left its set-up in
_BORDER_TOLERANCE = 6  # by which a line's mean may exceed that of the darkest
_BRIGHTEST_SPOT = 20  # above the darkest line, in a run of `_SPOT_PIXELS`: more is a subtitle or a logo
_SPOT_PIXELS = 8

_DATA_LINES = 4  # at an edge, which may carry captions, teletext or a half line outside a border
_LEAST_SHARE_LEFT = 0.25  # of a side: any less is a title or a night, and no picture in borders


@dataclass(frozen=True, eq=False)
class Borders:
    """The lines that were dark in every frame so far, in the picture as it is stored."""

    source: Source
    torn: int  # lines of head-switching noise, below the rows
    dark_rows: np.ndarray
    dark_columns: np.ndarray

    @property
    def margins(self) -> Margins:
        """Each is even, which keeps fields and chroma in step."""
        top, bottom = _dark_ends(self.dark_rows)
        left, right = _dark_ends(self.dark_columns)
        margins = Margins(*(2 * math.ceil(lines / 2) for lines in (left, right, top, bottom + self.torn)))
        leaves_a_picture = min(margins.inner_size(self.source.width, self.source.height)) > 0
        return margins if leaves_a_picture else NO_MARGINS

    def with_frames(self, *lumas: np.ndarray) -> "Borders":
        height = len(self.dark_rows)
        rows = np.all([self.dark_rows, *(_dark_rows(luma[:height]) for luma in lumas)], axis=0)
        top, bottom = _dark_ends(rows)
        columns = np.all([self.dark_columns, *(_dark_rows(luma[top : height - bottom].T) for luma in lumas)], axis=0)
        return Borders(self.source, self.torn, rows, columns)


def find_borders(source: Source, check: Callable[[], None] = lambda: None) -> Borders:
    """`check` is called now and then, and may raise to stop the search."""
    lumas = [_luma(frame, source) for frame in _samples(source)]
    torn = torn_lines(lumas) if lumas else 0
    borders = Borders(source, torn, np.ones(source.height - torn, bool), np.ones(source.width, bool))
    borders = borders.with_frames(*lumas)
    for frame in _more_samples(source):
        if not any(borders.margins):
            break
        check()
        borders = borders.with_frames(_luma(frame, source))
    return borders


class BorderWatch:
    """Sees every frame of a job, and so finds what shows in the borders too seldom for the samples to catch it."""

    def __init__(self, borders: Borders) -> None:
        self.first_time: int | None = None  # in ticks, at which something shows
        self.enough = borders  # the borders that keep all of it
        self._sampled = borders
        self._frames = 0
        self._showed_last_time = False

    def see(self, frame: av.VideoFrame) -> None:
        source = self._sampled.source
        self._frames += 1
        if self._frames % _frames_a_look(source):
            return
        luma = _luma(frame, source)
        narrowing = np.subtract(self._sampled.margins, self._sampled.with_frames(luma).margins)
        shows = bool(narrowing.max() > _DATA_LINES)  # a picture's edge wanders by a few lines
        if shows and self._showed_last_time:  # and a tape's dropout is gone by the next look
            self.enough = self.enough.with_frames(luma)
            if self.first_time is None:
                self.first_time = frame.pts
        self._showed_last_time = shows


def _dark_ends(is_border: np.ndarray) -> tuple[int, int]:
    """How many of the first lines, and of the last, are border."""
    first = _leading_border(is_border)
    last = _leading_border(is_border[::-1])
    if first + last > (1 - _LEAST_SHARE_LEFT) * len(is_border):
        return 0, 0
    return first, last


def _dark_rows(frame: np.ndarray) -> np.ndarray:
    means = frame.mean(axis=1)
    black = max(means.min(), 0)
    run = min(_SPOT_PIXELS, frame.shape[1])
    whole_runs = frame[:, : frame.shape[1] // run * run]
    brightest = whole_runs.reshape(len(frame), -1, run).mean(axis=2).max(axis=1)
    return (means <= min(black + _BORDER_TOLERANCE, _BRIGHTEST_BORDER)) & (brightest <= black + _BRIGHTEST_SPOT)


def _leading_border(is_border: np.ndarray) -> int:
    def run_from(start: int) -> int:
        return int(np.argmin(np.append(is_border[start:], False)))

    beyond_data = run_from(_DATA_LINES)
    return _DATA_LINES + beyond_data if beyond_data >= _DATA_LINES else run_from(0)


def _luma(frame: av.VideoFrame, source: Source) -> np.ndarray:
    return luma_levels(frame, source.width, source.height)


def _frames_a_look(source: Source) -> int:
    return max(int(Fraction(*source.rate) / _LOOKS_A_SECOND), 1)


def _samples(source: Source) -> Iterator[av.VideoFrame]:
    count = 0
    for (frame,) in spread_runs(source, _SAMPLES, length=1):
        count += 1
        yield frame
    if count < _SAMPLES // 2 and not source.pictures:
        yield from islice(first_frames(source, _FRAMES_READ_ON), 0, None, _FRAMES_READ_ON // _SAMPLES)


def _more_samples(source: Source) -> Iterator[av.VideoFrame]:
    count = 0
    for (frame,) in spread_runs(source, _MORE_SAMPLES, length=1):
        count += 1
        yield frame
    if count < _SAMPLES and not source.pictures:
        yield from islice(first_frames(source, _MOST_FRAMES_READ_THROUGH), 0, None, _frames_a_look(source))
