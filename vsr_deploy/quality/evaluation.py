"""The papers' measurement: reduce each clip, enlarge it again, and average the scores over frames, then over clips."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from vsr_deploy.errors import InputError
from vsr_deploy.inference.settings import Settings
from vsr_deploy.inference.stream import Stream
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.quality.degradations import degrade, resize
from vsr_deploy.quality.metrics import MOST_PSNR, SSIM_WINDOW
from vsr_deploy.quality.protocols import VIMEO_90K_T, Protocol, ScoredClip, find_benchmark
from vsr_deploy.quality.scores import Frame, Scorer, Scores, means
from vsr_deploy.video.converter import Picture, Upscaled
from vsr_deploy.video.frames import picture_of, rgb_of, take
from vsr_deploy.video.input.footage import Footage

RESAMPLERS = ("bicubic", "lanczos")
PAPERS_METRICS = ("psnr", "ssim")

Item = TypeVar("Item")


@dataclass(frozen=True)
class Enlarge:
    """From a shot of 8-bit RGB pictures to large frames. Calling it gives their luma alone."""

    frames: Callable[[Iterable[np.ndarray]], Iterator[Frame]]

    def __call__(self, pictures: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        return (frame.luma for frame in self.frames(pictures))


class Trial(NamedTuple):
    """One frame, and what was made of its low-resolution form."""

    truth: Frame
    estimate: Frame
    lanczos: Callable[[], Frame]  # made only for those who ask


@dataclass(frozen=True, kw_only=True)
class ClipScore(Scores):
    name: str
    frames: int
    lanczos: Scores | None


@dataclass(frozen=True, kw_only=True)
class Evaluation(Scores):
    protocol: Protocol
    lanczos: Scores | None
    clips: list[ClipScore]
    warnings: list[str]


def _resampled(picture: np.ndarray, kernel: str, scale: int) -> Frame:
    height, width = picture.shape[:2]
    return Frame.of(resize(picture, height * scale, width * scale, kernel))


def with_resampler(kernel: str, scale: int) -> Enlarge:
    return Enlarge(lambda pictures: (_resampled(picture, kernel, scale) for picture in pictures))


def with_model(upscaler: Upscaler, settings: Settings | None = None) -> Enlarge:
    """Colour takes the path that it takes in `upscale`."""
    planes = upscaler.manifest.planes
    scale = upscaler.manifest.scale

    def split(rgb: np.ndarray) -> Picture:
        height, width = rgb.shape[:2]
        return picture_of(take(rgb), planes, (width * scale, height * scale))

    def frames(pictures: Iterable[np.ndarray]) -> Iterator[Frame]:
        with closing(Stream(upscaler, settings or upscaler.settings)) as stream:
            yield from map(_estimate, stream.run(map(split, pictures)))

    return Enlarge(frames)


def _estimate(upscaled: Upscaled) -> Frame:
    """A luma model is scored on its own luma, before any rounding."""
    picture, result = upscaled
    assert isinstance(result, np.ndarray)
    if picture.converter.model_planes != "y":
        return Frame.of(rgb_of(upscaled.frame()))
    luma = result.clip(0, 1)
    return Frame(luma[0], lambda: rgb_of(Upscaled(picture, luma).frame()))


def _kept(items: Iterable[Item], waiting: deque[Item]) -> Iterator[Item]:
    """A model reads ahead of its results. `waiting` holds what it has taken, until the caller pops it."""
    for item in items:
        waiting.append(item)
        yield item


def _truths(clip: Footage, scale: int) -> Iterator[np.ndarray]:
    """The pictures, cropped to a multiple of the scale."""
    size = None
    for picture in clip.frames():
        height, width = (side - side % scale for side in picture.shape[:2])
        size = size or (height, width)
        if size != (height, width):
            raise InputError(f"{clip.path} changes size: evaluate each part as a clip of its own")
        if min(size) < SSIM_WINDOW:
            raise InputError(f"{clip.path} is too small to score: SSIM needs {SSIM_WINDOW} pixels a side")
        yield picture[:height, :width]
    if size is None:
        raise InputError(f"{clip.path} has no frames that decode")


def _enlarged(pictures: Iterable[np.ndarray], enlarge: Enlarge) -> Iterator[tuple[np.ndarray, Frame]]:
    """Each low-resolution picture, with its estimate."""
    waiting: deque[np.ndarray] = deque()
    for estimate in enlarge.frames(_kept(pictures, waiting)):
        yield waiting.popleft(), estimate


def round_trip(truths: Iterable[np.ndarray], enlarge: Enlarge, scale: int, degradation: str) -> Iterator[Trial]:
    waiting: deque[np.ndarray] = deque()
    for low, estimate in _enlarged(degrade(_kept(truths, waiting), degradation, scale), enlarge):
        yield Trial(Frame.of(waiting.popleft()), estimate, partial(_resampled, low, "lanczos", scale))


def _scored(items: Iterator[Item], protocol: Protocol) -> Iterator[Item]:
    if protocol.scored_index is None:
        return items
    return islice(items, protocol.scored_index, protocol.scored_index + 1)


def _trials_of_given_inputs(
    truths: Footage, inputs: Footage, protocol: Protocol, enlarge: Enlarge, scale: int
) -> Iterator[Trial]:
    results = _scored(_enlarged(inputs.frames(), enlarge), protocol)
    for truth, result in zip_longest(_truths(truths, scale), results):
        if truth is None or result is None:
            raise InputError(f"{inputs.path} and {truths.path} don't have the same number of frames")
        low, estimate = result
        height, width = (side // scale for side in truth.shape[:2])
        if low.shape[:2] != (height, width):
            raise InputError(
                f"{inputs.path} is {low.shape[1]}x{low.shape[0]}, but at ×{scale} its ground truth needs "
                f"{width}x{height}: "
                "check --inputs and --scale"
            )
        yield Trial(Frame.of(truth), estimate, partial(_resampled, low, "lanczos", scale))


def _trials(clip: ScoredClip, protocol: Protocol, enlarge: Enlarge, scale: int, degradation: str) -> Iterator[Trial]:
    if clip.inputs is not None:
        return _trials_of_given_inputs(clip.truth, clip.inputs, protocol, enlarge, scale)
    return _scored(round_trip(_truths(clip.truth, scale), enlarge, scale, degradation), protocol)


def protocol_metrics(protocol: Protocol, asked: Collection[str]) -> list[str]:
    """The metrics to measure, with the protocol's own first."""
    names = ["psnr", *asked]
    if protocol.scored_in == "rgb":
        in_rgb = ["rgb_psnr", "rgb_ssim"] if "ssim" in asked else ["rgb_psnr"]
        names = in_rgb + names
    if protocol.scored_index is not None:
        names = [name for name in names if name != "flicker"]  # it is between two frames
    return list(dict.fromkeys(names))


def _flat_clip_warnings(protocol: Protocol, clips: list[ClipScore]) -> list[str]:
    perfect = sum(clip.psnr == MOST_PSNR for clip in clips)
    if protocol is not VIMEO_90K_T or not perfect:
        return []
    return [
        f"{perfect} of the clips are reproduced exactly, as blank ones are, and count as {MOST_PSNR:g} dB: "
        "to leave them out, as some papers do, take them off the list"
    ]


def evaluate(
    data: Path,
    enlarge: Enlarge,
    scale: int,
    degradation: str = "bi",
    report: Callable[[float, str], None] = lambda share, detail: None,
    metrics: Collection[str] = PAPERS_METRICS,
    beside_lanczos: bool = False,
    inputs: Path | None = None,
    all_clips: bool = False,
) -> Evaluation:
    """Score the clips at or under `data` by their benchmark's protocol. Each is one shot.

    `inputs` holds low-resolution clips, to be used in place of the degradation.
    """
    benchmark = find_benchmark(data, scale, inputs, all_clips)
    protocol = benchmark.protocol
    metrics = protocol_metrics(protocol, metrics)
    scores = []
    without_vmaf: dict[str, list[str]] = {}  # the clips for each reason
    for number, clip in enumerate(benchmark.clips):
        with closing(Scorer(metrics)) as model_scorer, closing(Scorer(metrics)) as lanczos_scorer:
            for trial in _trials(clip, protocol, enlarge, scale, degradation):
                model_scorer.add(trial.estimate, trial.truth)
                if beside_lanczos:
                    lanczos_scorer.add(trial.lanczos(), trial.truth)
                report(number / len(benchmark.clips), f"{clip.name}, frame {model_scorer.frames}")
            lanczos = Scores(**lanczos_scorer.means()) if beside_lanczos else None
            scores.append(
                ClipScore(name=clip.name, frames=model_scorer.frames, lanczos=lanczos, **model_scorer.means())
            )
        if model_scorer.why_no_vmaf:
            without_vmaf.setdefault(model_scorer.why_no_vmaf, []).append(clip.name)

    lanczos = Scores(**means([score.lanczos for score in scores if score.lanczos])) if beside_lanczos else None
    warnings = [f"no VMAF for {', '.join(names)}: {reason}" for reason, names in without_vmaf.items()]
    warnings += _flat_clip_warnings(protocol, scores)
    return Evaluation(protocol=protocol, lanczos=lanczos, clips=scores, warnings=warnings, **means(scores))
