"""Which part of its input a result shows, in time and in the frame. It is found from the pictures alone."""

import logging
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from vsr_deploy.quality.metrics import PEAK, psnr
from vsr_deploy.quality.regions import WHOLE, Region, best_region, refined
from vsr_deploy.video.player import Player

logger = logging.getLogger(__name__)

Report = Callable[[float | None, str], None]  # the share done, if known, and a few words

LEAST_LIKENESS = 26  # dB at a glance, between a result's frame and the input's that it was made of
_LIKENESS_OF_BORDERS = 29  # dB at a glance, for a result's black borders to be the input's own
_SLIGHTLY_MORE_ALIKE = 0.3  # dB
# Widths and heights. Pictures are stretched to them, so their shapes don't matter.
_GLANCE = 32, 24  # at this size, an upscaled frame and its input look the same
_COARSE = 48, 36
_FINE = 64, 48
_THUMBNAIL = 128, 96
_LEAST_SIDE, _MOST_SIDE = 4, 256  # of the grid on which a region gets its last fit

_BRIGHTEST_BLACK = 16  # of 255, where a file's range is tagged wrongly
_BORDER_TOLERANCE = 4  # levels that an encoder may add to a line of padding
_PLACES = 5  # in the result, of which the one with the most contrast is looked for
_RUN_FRAMES = 12  # that are looked for together, since one frame may be like its neighbours
_NEARBY_SECONDS = 4  # on either side of where a result without --start would have that run
_KEYFRAME_SECONDS = 1  # at least, between the keyframes that are ranked
_MOST_FRAMES = 3000  # that are decoded around the likeliest keyframes
_COARSE_STEP = 3  # frames: the coarse search for a region tries one of so many
_CANDIDATES = 6  # of its best matches, which are then fitted
_SNAP_PIXELS = 0.4  # --crop takes whole pixels, so an edge this near to one lies on it


@dataclass(frozen=True)
class Alignment:
    start: float = 0.0  # where the result's 0:00 lies in the input, in seconds
    picture: Region = WHOLE  # of the result's frame: all but its padding
    region: Region = WHOLE  # of the input's frame, which that picture shows


def likeness(one: np.ndarray, other: np.ndarray, size: tuple[int, int] = _GLANCE) -> float:
    """Of two 8-bit luma planes of any sizes, in dB."""
    return psnr(WHOLE.sample(one, *size) / PEAK, WHOLE.sample(other, *size) / PEAK)


def grey(planes: np.ndarray) -> np.ndarray:
    """Full-range luma from 0 to 255, of RGB planes from 0 to 1."""
    return np.tensordot(PEAK * np.array([0.299, 0.587, 0.114], np.float32), planes, axes=1)


class _Thumbnails(NamedTuple):
    times: np.ndarray
    lumas: np.ndarray  # [frames, height, width]

    @classmethod
    def of(cls, frames: Iterable[tuple[float, np.ndarray]]) -> "_Thumbnails":
        by_time = dict(frames)
        times = sorted(by_time)
        return cls(np.array(times), np.array([by_time[time] for time in times]))


class _Match(NamedTuple):
    likeness: float
    start: float
    region: Region


def align(source: Player, result: Player, start: float | None, report: Report) -> Alignment:
    """`start` is looked for unless it is given. A result that isn't found is taken to show all from the beginning."""
    spread = _spread_frames(result)
    if not len(spread.times):
        return Alignment(start or 0.0)
    picture = _without_borders(spread.lumas)
    contrasts = [WHOLE.sample(luma, *_COARSE).std() for luma in spread.lumas]
    run = _run_from(result, spread.times[np.argmax(contrasts)], picture)
    match = _find(source, result, run, start, report)
    logger.info("alignment: %s matches at %.1f dB from %.3f s, in %s", result.source.file.name, *match)
    rough = Alignment(match.start, picture, match.region)
    return _made_exact(rough, source, result, float(run.times[0])) or Alignment(start or 0.0)


def _spread_frames(result: Player) -> _Thumbnails:
    """A few frames at their full size. A run can begin at each."""
    last_start = max(len(result.times) - _RUN_FRAMES, 0)
    frames: list[tuple[float, np.ndarray]] = []
    for place in np.unique(np.linspace(0, last_start, _PLACES).astype(int)):
        with closing(result.thumbnails(result.times[place], result.size)) as found:
            frames += islice(found, 1)
    return _Thumbnails.of(frames)


def _without_borders(lumas: np.ndarray) -> Region:
    """Black borders may be padding, which the input doesn't have."""
    brightest = lumas.max(axis=0)
    height, width = brightest.shape
    row_means = brightest.mean(axis=1)
    column_means = brightest.mean(axis=0)
    black = min(row_means.min(), column_means.min(), _BRIGHTEST_BLACK) + _BORDER_TOLERANCE
    rows = np.flatnonzero(row_means > black)
    columns = np.flatnonzero(column_means > black)
    if min(len(rows), len(columns)) < _LEAST_SIDE:
        return WHOLE
    edges = columns[0] / width, rows[0] / height, (columns[-1] + 1) / width, (rows[-1] + 1) / height
    return Region(*map(float, edges))


def _run_from(result: Player, time: float, picture: Region) -> _Thumbnails:
    """A few consecutive frames of the result's picture."""
    width, height = _THUMBNAIL
    with closing(result.thumbnails(time, (2 * width, 2 * height))) as found:
        return _Thumbnails.of((own, picture.sample(luma, width, height)) for own, luma in islice(found, _RUN_FRAMES))


def _between(source: Player, first: float, last: float) -> list[tuple[float, np.ndarray]]:
    with closing(source.thumbnails(first, _THUMBNAIL)) as frames:
        return list(takewhile(lambda frame: frame[0] <= last, frames))


def _find(source: Player, result: Player, run: _Thumbnails, start: float | None, report: Report) -> _Match:
    guess = start or 0.0
    spare_seconds = source.end - (result.end - result.times[0])
    may_lie_elsewhere = start is None and spare_seconds > source.frame_seconds / 2
    reach = _NEARBY_SECONDS if may_lie_elsewhere else 2 * source.frame_seconds  # two clocks may be a frame apart
    first = guess + run.times[0] - reach
    last = guess + run.times[-1] + reach
    nearby = _Thumbnails.of(_between(source, first, last))
    match = _best_match(nearby, run, guess)
    is_as_guessed = abs(match.start - guess) <= source.frame_seconds and match.likeness >= LEAST_LIKENESS
    has_seen_all = first <= 0 and last >= source.end
    if is_as_guessed or has_seen_all or not may_lie_elsewhere:
        return match
    return _best_match(_likeliest_parts(source, run, report), run, guess)


def _likeliest_parts(source: Player, run: _Thumbnails, report: Report) -> _Thumbnails:
    """All frames of a short input. Of a long one, those around the keyframes that look most like the run."""
    doing = "looking for the result in the input (--start skips this search)"
    report(None, doing)
    if len(source.times) <= _MOST_FRAMES:
        return _Thumbnails.of(_between(source, 0, source.end))
    times = [0.0]
    scores = [0.0]
    for time, luma in source.thumbnails(0, _COARSE, keyframes_only=True):
        if time >= times[-1] + _KEYFRAME_SECONDS:
            report(time / source.end, doing)
            times.append(time)
            scores.append(best_region(luma.astype(np.float32), run.lumas[0])[0])
    times.append(source.end)
    run_seconds = run.times[-1] - run.times[0]
    frames: dict[float, np.ndarray] = {}
    for index in np.argsort(scores)[::-1]:
        frames.update(_between(source, times[max(index - 1, 0)], times[index + 1] + run_seconds))
        if len(frames) >= _MOST_FRAMES:
            break
    return _Thumbnails.of(frames.items())


def _best_match(frames: _Thumbnails, run: _Thumbnails, guess: float) -> _Match:
    """Each candidate region gives a best start, whose frame then gives a better region."""
    if not len(frames.times):
        return _Match(0.0, guess, WHOLE)
    starts = np.append(guess, frames.times - run.times[0])

    def match_in(region: Region) -> _Match:
        likenesses = _likenesses(frames, run, region, starts)
        likenesses[0] += _SLIGHTLY_MORE_ALIKE  # so that the guess wins in a still scene
        return _Match(float(likenesses.max()), float(starts[likenesses.argmax()]), region)

    def fitted(match: _Match) -> _Match:
        luma = frames.lumas[_nearest(frames.times, match.start + run.times[:1])[0]]
        return match_in(refined(match.region, luma, run.lumas[0], (12, 24, 48)))

    whole = match_in(WHOLE)
    at_guess = _nearest(frames.times, guess + run.times[:1])[0]
    lumas = [frames.lumas[at_guess], *frames.lumas[::_COARSE_STEP]]
    coarse = [best_region(WHOLE.sample(luma, *_COARSE), run.lumas[0]) for luma in lumas]
    ranks = sorted(range(len(coarse)), key=lambda index: -coarse[index][0])
    candidates = [fitted(whole)]
    for index in {0, *ranks[:_CANDIDATES]}:
        candidates.append(match_in(refined(coarse[index][1], lumas[index], run.lumas[0], (12, 24))))
    best = fitted(fitted(max(candidates)))
    return best if best.likeness > whole.likeness + _SLIGHTLY_MORE_ALIKE else whole


def _nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted time, the index of the nearest of the sorted `times`."""
    return np.searchsorted((times[:-1] + times[1:]) / 2, wanted)


def _likenesses(frames: _Thumbnails, run: _Thumbnails, region: Region, starts: np.ndarray) -> np.ndarray:
    """Between the run and that region of the frames, for each start, in dB."""
    parts = region.sample(frames.lumas, *_FINE)
    errors = np.zeros(len(starts))
    for time, wanted in zip(run.times, WHOLE.sample(run.lumas, *_FINE), strict=True):
        by_frame = np.square(parts - wanted).mean(axis=(1, 2))
        errors += by_frame[_nearest(frames.times, starts + time)]
    rounding_error = 1 / 12  # of 8-bit samples: no match is better than that
    return 10 * np.log10(PEAK**2 / (errors / len(run.times) + rounding_error))


def _made_exact(rough: Alignment, source: Player, result: Player, time: float) -> Alignment | None:
    """On one whole frame: the very field that it was made of, the edges to a pixel, and whether borders are padding.

    None if the frame doesn't look like the input's after all.
    """
    neighbours = source.around(rough.start + time)
    found = result.around(time)
    if not neighbours or not found:
        return None
    frame = grey(result.rgb(found[0]))
    lumas = [grey(source.rgb(neighbour)) for neighbour in neighbours]
    height, width = lumas[0].shape
    side = int(np.clip(min(width * rough.region.width, height * rough.region.height), _LEAST_SIDE, _MOST_SIDE))
    wanted = rough.picture.sample(frame, side, side)

    def alike(index: int, region: Region) -> float:
        return likeness(region.sample(lumas[index], side, side), wanted, (side, side))

    # The plainer explanations come first, and a later one has to be better to count.
    candidates = [(index, rough.picture) for index in range(len(lumas))]
    for index, luma in enumerate(lumas):
        candidates.append((index, refined(rough.region, luma, wanted, (max(side // 4, _LEAST_SIDE), side))))
    index, region = candidates[0]
    for candidate in candidates[1:]:
        if alike(*candidate) > alike(index, region) + _SLIGHTLY_MORE_ALIKE:
            index, region = candidate
    if likeness(region.sample(lumas[index], side, side), wanted) < LEAST_LIKENESS:
        return None
    start = round(source.time_of(neighbours[index]) - time, 6)

    with_borders = _snapped(WHOLE.within(rough.picture).within(WHOLE.within(region)), width, height)
    is_inside = min(with_borders) >= 0 and max(with_borders) <= 1
    if is_inside and likeness(with_borders.sample(lumas[index], side, side), frame) >= _LIKENESS_OF_BORDERS:
        return Alignment(start, WHOLE, with_borders)
    return Alignment(start, rough.picture, _snapped(region, width, height))


def _snapped(region: Region, width: int, height: int) -> Region:
    sides = np.tile((width, height), 2)
    edges = np.array(region) * sides
    edges = np.where(np.abs(edges - edges.round()) < _SNAP_PIXELS, edges.round(), edges)
    return Region(*map(float, edges / sides))
