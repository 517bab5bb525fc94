"""The page's pictures. They are lossless, so a page of bounded size has room for only a window of a large frame."""

import math
from bisect import bisect_left
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from vsr_deploy.errors import InputError
from vsr_deploy.jobs.plan.planner import PlannedJob
from vsr_deploy.jobs.store.job import Job
from vsr_deploy.preview import rendering
from vsr_deploy.preview.rendering import (
    Rendered,
    Size,
    as_shown,
    by_lanczos,
    input_size,
    picture_size,
    resized,
    shape_of,
)
from vsr_deploy.preview.samples import detail
from vsr_deploy.quality.alignment import grey
from vsr_deploy.quality.page.moments import LANCZOS, Clip, Moment, as_picture, thumbnail
from vsr_deploy.quality.regions import WHOLE, Region
from vsr_deploy.video.colour.margins import NO_MARGINS, Margins
from vsr_deploy.video.input.damage import clock_time
from vsr_deploy.video.output.still import encode_still
from vsr_deploy.video.passages import Passage, Passages, VideoFrame

Pictures = dict[str, list[np.ndarray]]  # 8-bit RGB frames, by the keys of the versions

LOOP_FRAMES = 8
# Three loops and the whole picture come to 18 MB, which Base64 makes 24.
_LOOP_BYTES = 4_600_000
_WHOLE_PICTURE_BYTES = 4_200_000
_USUAL_BYTES_A_PIXEL = 0.6  # of upscaled video as lossless WebP
_SHRINKING = 0.96  # of what would just fit, so that one more try is enough
_MOST_WHOLE_PIXELS = 1440 * 1080
_FULL_HD = 1920, 1080
_SHOWN_SCALES = 2, 4  # times the input's size: less would hide what a model adds, and more would only be resizing
_HARDLY_SMALLER = 0.85  # a reduction by less is not worth giving up the output's own pixels
_WARM_UP, _LOOKAHEAD = 8, 2  # frames that a model sees before and after a loop
_READ_BEFORE, _READ_IN_ALL = 12, 28  # frames: the warm-up, the loop, the lookahead, and a 3:2 cycle's losses
_WINDOW_SHAPE = 3 / 2  # as it is shown
_CONTEXT = 16  # input pixels around a window, which the model sees and the page doesn't
_GRID = 8  # input pixels: a model's cells lie in a window as they do in the whole frame
_MAP = 96, 72  # the size at which a place for the window is looked for
_CENTRE_SIGMA = 0.3  # of the picture's sides: what matters is seldom at an edge
_EYE_LINE = 0.38  # of the picture's height, from the top: where a camera usually puts the eyes
_SKIN_WEIGHT = 2.0  # people judge by faces first


@dataclass
class Loop:
    """A moment's window, as it is filled by one version after another."""

    passage: Passage
    first: int  # the index of the first frame that is shown. Those before it warm the model up
    overview: np.ndarray  # the whole picture as small RGB planes
    window: Margins  # of the upright input
    pictures: Pictures = field(default_factory=dict)

    def add(self, key: str, job: Job, plan: PlannedJob | None = None) -> Rendered:
        """With no plan, it is enlarged with Lanczos."""
        width, height = input_size(job)
        seen = Margins(*(max(margin - _CONTEXT, 0) for margin in self.window))
        seen_width, seen_height = seen.inner_size(width, height)
        full_width, full_height = picture_size(job)
        size = round(seen_width * full_width / width), round(seen_height * full_height / height)
        window_job = resized(job, size, seen)
        stop = self.first + LOOP_FRAMES
        if plan is None:
            frames = list(by_lanczos(window_job, self.passage.part(self.first, stop)))
        else:
            start = max(self.first - _WARM_UP, 0)
            passage = self.passage.part(start, stop + _LOOKAHEAD)
            results = list(rendering.upscaled(window_job, plan.upscaler, passage))
            frames = rendering.finished(window_job, results[self.first - start : stop - start])
        region = _region(self.window, width, height).within(_region(seen, width, height))
        shown = (as_shown(window_job, frame) for frame in frames)
        if _reduction(job) == 1:
            self.pictures[key] = [_cut(as_picture(planes), region) for planes in shown]
        else:
            window_width, window_height = self.window.inner_size(width, height)
            reduced_width = round(window_width * full_width / width * _reduction(job))
            reduced_height = round(window_height * full_height / height * _reduction(job))
            self.pictures[key] = [as_picture(region.sample(planes, reduced_width, reduced_height)) for planes in shown]
        return Rendered(window_job, self.passage.part(self.first, stop), frames)

    def moment(self, job: Job, pool: Executor) -> Moment:
        """The window shrinks about its centre until the loops fit."""

        def middles(share: float) -> Pictures:
            middle = _middle(share)
            return {key: [_cut(frame, middle) for frame in frames] for key, frames in self.pictures.items()}

        clips, share = _fitted(middles, _LOOP_BYTES, pool)
        height, width, _ = _cut(self.pictures[LANCZOS][0], _middle(share)).shape
        outline = _middle(share).within(WHOLE.within(_region(self.window, *input_size(job))))
        part = "The whole picture" if share == 1 and self.window == NO_MARGINS else "The outlined part"
        size = (
            "pixel for pixel" if _reduction(job) == 1 else f"reduced to {_reduction(job):.0%} so that more of it fits"
        )
        caption = f"{part}, {size}, without any compression."
        if len(self.pictures[LANCZOS]) > 1:
            caption += f" {len(self.pictures[LANCZOS])} frames play slowly, forwards and backwards."
        small = thumbnail(self.overview, shape_of(job, picture_size(job)))
        title = clock_time(self.passage.times[self.first])
        return Moment(title, caption, width, shape_of(job, (width, height)), small, clips, outline)


def _reduction(job: Job) -> float:
    """The factor by which the output is shown. At its own size, a window of a DVD at ×4 would hold only a nose."""
    width, height = picture_size(job)
    fits_the_screen = min(_FULL_HD[0] / (height * shape_of(job, (width, height))), _FULL_HD[1] / height)
    scale = height / input_size(job)[1]
    factor = float(np.clip(fits_the_screen * scale, *_SHOWN_SCALES)) / scale
    return factor if factor < _HARDLY_SMALLER else 1


def begin_loop(passages: Passages, time: float, jobs: list[Job], centre: tuple[float, float] | None) -> Loop:
    """`jobs` has one for each version. The first is that of Lanczos."""
    passage = passages.read(max(time - _READ_BEFORE * passages.frame_seconds, 0), _READ_IN_ALL)
    if not passage.frames:
        raise InputError(f"{passage.source.file} has no frame that can be decoded at {clock_time(time)}")
    first = min(bisect_left(passage.times, time - passages.frame_seconds / 4), len(passage.frames) - 1)
    small = resized(jobs[0], (4 * _MAP[0], 4 * _MAP[1]))
    overview = as_shown(small, next(by_lanczos(small, passage.part(first, first + 1))))
    loop = Loop(passage, first, overview, _window(jobs, overview, centre))
    loop.add(LANCZOS, jobs[0])
    return loop


def _window(jobs: list[Job], overview: np.ndarray, centre: tuple[float, float] | None) -> Margins:
    """As large as the page has room for, around `centre` or where there is the most to see."""
    pixels = LOOP_FRAMES * sum(math.prod(picture_size(job)) * _reduction(job) ** 2 for job in jobs)
    area = min(_LOOP_BYTES / _USUAL_BYTES_A_PIXEL / pixels, 1)
    shape = shape_of(jobs[0], picture_size(jobs[0]))
    across = float(np.clip(math.sqrt(area * _WINDOW_SHAPE / shape), area, 1))
    down = area / across
    x, y = centre or _most_to_see(overview, across, down)
    width, height = input_size(jobs[0])
    return Margins(*_margins_along(x, across, width), *_margins_along(y, down, height))


def _margins_along(centre: float, share: float, side: int) -> tuple[int, int]:
    length = min(max(round(share * side / 2) * 2, _GRID), side)
    before = int(np.clip(centre * side - length / 2, 0, side - length)) // _GRID * _GRID
    return before, side - length - before


def _most_to_see(overview: np.ndarray, across: float, down: float) -> tuple[float, float]:
    """The centre of the window that has the most detail, with more weight on skin and on the picture's middle."""
    columns, rows = _MAP
    red, green, blue = WHOLE.sample(overview, columns, rows)
    is_skin = (red > 0.25) & (red > 1.12 * green) & (red < 1.7 * green) & (green > blue) & (green < 1.6 * blue)
    x = (np.arange(columns) + 0.5) / columns
    y = (np.arange(rows) + 0.5) / rows
    nearness = np.exp(-((x - 0.5) ** 2 + (y[:, None] - _EYE_LINE) ** 2) / (2 * _CENTRE_SIGMA**2))
    interest = WHOLE.sample(detail(grey(overview)), columns, rows) * nearness * np.where(is_skin, _SKIN_WEIGHT, 1)
    covers_rows = np.abs(y - y[:, None]) <= down / 2
    covers_columns = np.abs(x - x[:, None]) <= across / 2
    totals = covers_rows @ interest @ covers_columns
    row, column = np.unravel_index(totals.argmax(), totals.shape)
    return float(x[column]), float(y[row])


def _region(margins: Margins, width: int, height: int) -> Region:
    return Region(margins.left / width, margins.top / height, 1 - margins.right / width, 1 - margins.bottom / height)


def _middle(share: float) -> Region:
    """That share of a picture's area."""
    edge = (1 - math.sqrt(share)) / 2
    return Region(edge, edge, 1 - edge, 1 - edge)


def _cut(picture: np.ndarray, region: Region) -> np.ndarray:
    width, height, left, top = region.in_pixels(picture.shape[1], picture.shape[0])
    return picture[top : top + max(height, 1), left : left + max(width, 1)]


def _fitted(pictures: Callable[[float], Pictures], most_bytes: int, pool: Executor) -> tuple[dict[str, Clip], float]:
    """Lossless clips of the largest share of the pixels that fits, and that share."""
    share = 1.0
    while True:
        pending = {key: pool.map(partial(encode_still, kind="webp"), own) for key, own in pictures(share).items()}
        clips = {key: Clip(list(stills)) for key, stills in pending.items()}
        size = sum(len(still.data) for clip in clips.values() for still in clip.frames)
        if size <= most_bytes:
            return clips, share
        share *= _SHRINKING * most_bytes / size


class WholePicture:
    """One whole frame of each version. Where they don't fit the page, they are all reduced to the same size."""

    def __init__(self, job: Job, passage: Passage) -> None:
        """It takes the frame before the last, which has the most frames behind it and still one ahead."""
        self._job = job
        self._index = max(len(passage.frames) - 2, 0)
        self._time = passage.times[self._index]
        self._frames = {LANCZOS: (job, next(by_lanczos(job, passage.part(self._index, self._index + 1))))}

    def add(self, key: str, job: Job, frames: list[VideoFrame]) -> None:
        self._frames[key] = job, frames[self._index]

    def moment(self, pool: Executor) -> Moment:
        full_size = rendering.frame_size(self._job)
        most_share = min(_MOST_WHOLE_PIXELS / math.prod(full_size), 1)

        def size_at(share: float) -> Size:
            width, height = (max(round(side * math.sqrt(share * most_share)), 1) for side in full_size)
            return width, height

        def reduced(share: float) -> Pictures:
            size = size_at(share)
            return {key: [as_picture(WHOLE.sample(as_shown(*own), *size))] for key, own in self._frames.items()}

        clips, share = _fitted(reduced, _WHOLE_PICTURE_BYTES, pool)
        width, height = size_at(share)
        size = "pixel for pixel" if (width, height) == full_size else f"reduced to {width}×{height} to fit this page"
        caption = f"One whole frame at {clock_time(self._time)}, {size}, without any compression."
        shape = shape_of(self._job, full_size)
        return Moment("Whole", caption, width, shape, thumbnail(as_shown(*self._frames[LANCZOS]), shape), clips)
