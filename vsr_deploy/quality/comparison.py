"""Upscaled videos beside their input: matching frames from across them, and their scores if the truth is known."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from fractions import Fraction
from statistics import median
from typing import NamedTuple

import numpy as np

from vsr_deploy.errors import InputError, UsageError
from vsr_deploy.quality.alignment import LEAST_LIKENESS, Alignment, Report, align, grey, likeness
from vsr_deploy.quality.metrics import SSIM_WINDOW, luma, psnr, ssim
from vsr_deploy.quality.page.moments import LANCZOS, Clip, Moment, as_picture, thumbnail
from vsr_deploy.quality.regions import WHOLE, Region, enclosing
from vsr_deploy.quality.scores import Scores
from vsr_deploy.video.analysis.probe import probe_file, probe_sequence
from vsr_deploy.video.contents import HDR_TRANSFERS, Part, list_parts
from vsr_deploy.video.input.damage import clock_time
from vsr_deploy.video.locations import Name, Origin
from vsr_deploy.video.output.still import Kind, encode_still
from vsr_deploy.video.player import Player
from vsr_deploy.video.source import Source

REFERENCE = "reference"
HDR_WARNING = "HDR is shown without tone mapping, so it looks paler here than in a player"
MOST_POINTS = 60
_MOST_PNG_PIXELS = 1280 * 800  # beyond that, lossless pictures make a page too large to send
_LENGTH_TOLERANCE = 0.5  # seconds
_CLEARLY_MORE_ALIKE = 3  # dB, at a glance
_LIKENESS_SIDE = 64  # pixels, to which a region is cut out before it is compared


class File(NamedTuple):
    role: str
    name: str
    parts: list[Part]


@dataclass(frozen=True)
class Point:
    time: float  # in the output
    output: Scores
    lanczos: Scores


@dataclass
class Output:
    """One of the results that are compared."""

    key: str  # of its clips: "output", then "output 2" and so on
    name: str
    alignment: Alignment
    crop: tuple[int, int, int, int] | None  # the part of the input that it shows, as --crop takes it
    points: list[Point] = field(default_factory=list)


@dataclass
class Comparison:
    files: list[File]
    outputs: list[Output]
    times: list[float] = field(default_factory=list)  # of the moments, each in the first output that has it
    moments: list[Moment] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _sources(names: list[Name]) -> list[Source]:
    """Numbered pictures have no times, so they take the frame rate of the first video."""
    origins = [Origin.of(name) for name in names]
    for name, origin in zip(names, origins, strict=True):
        if origin.is_pipe:
            raise UsageError(f"{name} is a pipe, and compare reads a video more than once: give it a file")
    videos = {origin: probe_file(origin.path) for origin in origins if not origin.pictures}
    rate = next((Fraction(*video.rate) * video.scan.rate_factor for video in videos.values()), None)
    return [videos.get(origin) or probe_sequence(origin.path, origin.pictures, rate) for origin in origins]


def _names(sources: list[Source]) -> list[str]:
    """Without their folders, unless that makes two the same."""
    paths = [source.file.absolute() for source in sources]
    names = [path.name for path in paths]
    if len(set(names)) == len(set(paths)):
        return names
    return [f"{path.parent.name}/{path.name}" for path in paths]


def _shown_pixel_aspect(source: Source) -> float:
    aspect = float(Fraction(*source.pixel_aspect))
    return 1 / aspect if source.turn.transpose else aspect


class _Frame(NamedTuple):
    planes: np.ndarray
    time: float
    likeness: float = 0.0  # dB, to the frame that it was matched with


def _match(player: Player, time: float, region: Region, wanted: np.ndarray) -> _Frame | None:
    """The frame at a time, or a neighbour whose region is clearly more like `wanted`: clocks may be a frame apart."""
    if time >= player.end:
        return None
    best = None
    for frame in player.around(time):
        planes = player.rgb(frame)
        alike = likeness(region.sample(grey(planes), _LIKENESS_SIDE, _LIKENESS_SIDE), wanted)
        if best is None or alike > best.likeness + _CLEARLY_MORE_ALIKE:
            best = _Frame(planes, player.time_of(frame), alike)
    return best


def _spread(times: np.ndarray, most: int) -> set[float]:
    """The middles of equal parts, as a video's very first and last frames are often black."""
    count = min(most, len(times))
    return {float(times[(2 * part + 1) * len(times) // (2 * count)]) for part in range(count)}


@dataclass(frozen=True, eq=False)
class _Result:
    """An output with its player. Times are those of the input."""

    output: Output
    player: Player

    @property
    def times(self) -> np.ndarray:
        return self.output.alignment.start + self.player.times

    @property
    def end(self) -> float:
        return self.output.alignment.start + self.player.end

    @property
    def full_size(self) -> tuple[float, float]:
        """The size that the input's whole frame would have at this result's scale."""
        width, height = self.player.size
        alignment = self.output.alignment
        across = alignment.picture.width / alignment.region.width
        down = alignment.picture.height / alignment.region.height
        return width * across, height * down

    def covers(self, times: np.ndarray | float) -> np.ndarray:
        half_a_frame = self.player.frame_seconds / 2
        return (self.times[0] - half_a_frame < times) & (times < self.times[-1] + half_a_frame)

    def planes_at(self, time: float) -> np.ndarray | None:
        """Without any padding."""
        alignment = self.output.alignment
        found = self.player.around(time - alignment.start) if self.covers(time) else []
        if not found:
            return None
        planes = self.player.rgb(found[0])
        width, height, left, top = alignment.picture.in_pixels(planes.shape[2], planes.shape[1])
        return planes[:, top : top + height, left : left + width]


def _chosen_times(results: list[_Result], end: float, count: int) -> set[float]:
    """Times that all results have. Where there are none, each result gets its share."""
    own_times = [result.times[result.times < end] for result in results]
    shared = [times[np.all([result.covers(times) for result in results], axis=0)] for times in own_times]
    fewest = min(shared, key=len)  # one with half the frame rate has no frame at the other's times
    if len(fewest):
        return _spread(fewest, count)
    return set().union(*(_spread(times, max(count // len(results), 1)) for times in own_times))


def _moment(time: float, results: list[_Result], own: dict[_Result, np.ndarray], others: dict[str, _Frame]) -> Moment:
    """Each result keeps its own pixels. The input and the reference are resized to the scale of the largest."""
    stage = enclosing([result.output.alignment.region for result in results])
    largest = max(results, key=lambda result: result.full_size[0] * result.full_size[1])
    width = max(round(largest.full_size[0] * stage.width), 1)
    height = max(round(largest.full_size[1] * stage.height), 1)
    aspect = width * _shown_pixel_aspect(largest.player.source) / height
    kind: Kind = "png" if height * width <= _MOST_PNG_PIXELS else "jpeg"

    def clip(planes: np.ndarray, region: Region = WHOLE) -> Clip:
        return Clip([encode_still(as_picture(planes), kind)], region)

    clips = {key: clip(stage.sample(frame.planes, width, height)) for key, frame in others.items()}
    for result, planes in own.items():
        clips[result.output.key] = clip(planes, result.output.alignment.region.within(stage))
    how_stored = "lossless" if kind == "png" else "stored as high-quality JPEGs, to keep this page small"
    small = thumbnail(stage.sample(others[LANCZOS].planes, width // 4 + 1, height // 4 + 1), aspect)
    return Moment(
        clock_time(time), f"The pictures are {width}×{height}, and {how_stored}.", width, aspect, small, clips
    )


def _point(time: float, output: Output, planes: np.ndarray, others: dict[str, _Frame]) -> Point:
    _, height, width = planes.shape
    region = output.alignment.region
    truth = luma(as_picture(region.sample(others[REFERENCE].planes, width, height)))
    fits_ssim = min(truth.shape) >= SSIM_WINDOW

    def scores(planes: np.ndarray) -> Scores:
        plane = luma(as_picture(planes))
        return Scores(psnr=psnr(plane, truth), ssim=ssim(plane, truth) if fits_ssim else None)

    lanczos = region.sample(others[LANCZOS].planes, width, height)
    return Point(time - output.alignment.start, scores(planes), scores(lanczos))


def _add_frames(
    comparison: Comparison, results: list[_Result], source: Player, truth: Player | None, count: int, report: Report
) -> None:
    """The input's frame is found from a result's, and the reference's from the input's."""
    shown = _chosen_times(results, min(source.end, (truth or source).end), count)
    scored = _chosen_times(results, truth.end, MOST_POINTS) if truth else set()
    times = sorted(shown | scored)
    likenesses = defaultdict(list)
    for index, time in enumerate(times):
        report(index / len(times), f"at {clock_time(time)}")
        own = {result: planes for result in results if (planes := result.planes_at(time)) is not None}
        matches = []
        for result, planes in own.items():
            if match := _match(source, time, result.output.alignment.region, grey(planes)):
                likenesses[result.output.key].append(match.likeness)
                matches.append(match)
        if not matches:
            continue
        others = {LANCZOS: matches[0]}
        if truth:
            match = _match(truth, matches[0].time, WHOLE, grey(matches[0].planes))
            if match is None:
                continue
            likenesses[REFERENCE].append(match.likeness)
            others[REFERENCE] = match
        if time in shown:
            comparison.times.append(time - next(iter(own)).output.alignment.start)
            comparison.moments.append(_moment(time, results, own, others))
        if time in scored:
            for result, planes in own.items():
                result.output.points.append(_point(time, result.output, planes, others))
    unlike = {key for key, values in likenesses.items() if median(values) < LEAST_LIKENESS}
    comparison.warnings += _mismatch_warnings(comparison.outputs, unlike)


def _mismatch_warnings(outputs: list[Output], unlike: set[str]) -> list[str]:
    warnings = []
    for output in outputs:
        if output.key in unlike:
            warnings.append(
                f"the frames of {output.name} don't look like the input's: check that it was made from this input, "
                "and give the --start that it was made with. A very small --crop can't be lined up"
            )
    if REFERENCE in unlike:
        warnings.append(
            "the reference's frames don't look like the input's, so the scores mean little: both must start together"
        )
    return warnings


def _require_overlap(player: Player, time: float) -> None:
    if time >= player.end:
        end = clock_time(player.end)
        raise UsageError(f"{player.source.file} ends at {end}, before the output begins: check --start")


def _file_warnings(results: list[_Result], source: Player, truth: Player | None) -> list[str]:
    warnings = []
    players = {"input": source} | ({"reference": truth} if truth else {})
    width, height = source.size
    for result in results:
        name = result.output.name
        full_width, full_height = map(round, result.full_size)
        if full_width * full_height < width * height:
            warnings.append(f"{name} is smaller than the input: name the input first")
        if truth and truth.size != (full_width, full_height):
            warnings.append("the reference's size differs from the output's, so it is resized with Lanczos")
        for role, player in players.items():
            _require_overlap(player, result.times[0])
            if result.end > player.end + _LENGTH_TOLERANCE:
                warnings.append(f"the {role} ends at {clock_time(player.end)}, before {name} does")
    all_players = [*players.values(), *(result.player for result in results)]
    if any(player.source.transfer in HDR_TRANSFERS for player in all_players):
        warnings.append(HDR_WARNING)
    return list(dict.fromkeys(warnings))


def _lined_up(number: int, name: str, player: Player, source: Player, start: float | None, report: Report) -> _Result:
    alignment = align(source, player, start, report)
    crop = None
    if alignment.region != WHOLE:
        crop = alignment.region.in_pixels(*source.size)
    key = "output" if number == 1 else f"output {number}"
    return _Result(Output(key, name, alignment, crop), player)


def compare(
    small: Name,
    large: Sequence[Name],
    reference: Name | None = None,
    frames: int = 6,
    start: float | None = None,
    report: Report = lambda share, detail: None,
) -> Comparison:
    """`start` is where each of `large` begins in `small` and in the reference, in seconds. None has it looked for."""
    roles = ["Input", *["Output"] * len(large)]
    given = [small, *large]
    if reference is not None:
        roles.append("Reference")
        given.append(reference)
    sources = _sources(given)
    names = _names(sources)
    report(None, "reading the files")
    with ExitStack() as stack:

        def opened(source: Source, until: float | None = None, deinterlace: bool = True) -> Player:
            return stack.enter_context(closing(Player(source, until, deinterlace)))

        players = [opened(own, deinterlace=False) for own in sources[1 : 1 + len(large)]]
        source = opened(sources[0], None if start is None else start + max(player.end for player in players))
        _require_overlap(source, start or 0)
        results = [
            _lined_up(number, names[number], player, source, start, report) for number, player in enumerate(players, 1)
        ]
        truth = None if reference is None else opened(sources[-1], max(result.end for result in results))
        files = list(map(File, roles, names, map(list_parts, sources)))
        comparison = Comparison(files, [result.output for result in results])
        comparison.warnings += _file_warnings(results, source, truth)
        _add_frames(comparison, results, source, truth, frames, report)
    if not comparison.moments:
        raise InputError(f"no frame of {large[0]} decodes together with its frame of {small}: one of them is damaged")
    return comparison
