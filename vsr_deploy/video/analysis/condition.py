"""Whether a video is degraded, and whether it is animation: what the choice of a model goes by.

Taking degraded video for clean leaves the user with next to nothing, while restoring clean video costs a little fine
detail. So a video counts as clean only on evidence, from its pictures or from how it is stored.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import av

from vsr_deploy.video.analysis.animation import Verdict, find_animation
from vsr_deploy.video.analysis.dct_statistics import Figures
from vsr_deploy.video.analysis.degradation import (
    NO_DEGRADATION,
    RUN_FRAMES,
    degradation_kind,
    degradation_score,
    measure_run,
)
from vsr_deploy.video.analysis.sampling import first_frames, spread_runs
from vsr_deploy.video.analysis.storage import Storage, grade_storage
from vsr_deploy.video.source import Source

logger = logging.getLogger(__name__)

UNKNOWN_DEGRADATION = "unknown"
RUNS = 5  # odd, so that the median is a majority
FRAMES_READ_ON = 96  # from the start, where the keyframes are blank or can't be sought
SURELY_CLEAN = -8.0  # a `degradation_score` that is evidence by itself. Small, sharp, compressed clips come near it.
HDR_TRANSFERS = (16, 18)  # PQ and HLG, in ITU-T H.273
PIPED = Storage("ordinary", "piped, so its codec is unknown")


class Condition(NamedTuple):
    degradation: str  # "blocky", "noisy", "soft", NO_DEGRADATION or UNKNOWN_DEGRADATION
    finding: str  # a clause for the user, as in "the video looks soft"
    animation: Verdict = "no"


class _Sample(NamedTuple):
    figures: Figures
    frame: av.VideoFrame


def assess(source: Source, piped_frames: Iterable[av.VideoFrame] | None = None) -> Condition:
    """The whole input is sampled, so that a trial on a part of it gets the same answer as the whole job.

    A pipe is judged by its first frames.
    """
    if source.transfer in HDR_TRANSFERS:  # neither the rules nor the restoring models have seen its levels
        return Condition(NO_DEGRADATION, "the video is HDR")
    if piped_frames is None:
        storage = grade_storage(source)
        samples = _samples(spread_runs(source, RUNS, RUN_FRAMES), source)
        samples = samples or _samples(_in_runs(first_frames(source, FRAMES_READ_ON)), source)
    else:
        storage = PIPED
        samples = _samples(_in_runs(piped_frames), source)
    condition = _weigh([sample.figures for sample in samples], storage)
    if condition.degradation == NO_DEGRADATION:
        return condition
    animation, score = find_animation([sample.frame for sample in samples])
    logger.info("animation: %s, because its pictures score %.1f", animation, score)
    return condition._replace(animation=animation)


def _weigh(measured: Sequence[Figures], storage: Storage) -> Condition:
    if not measured:
        logger.info(
            "degradation: the pictures are too blank or small to measure, and the video is %s", storage.description
        )
        if storage.grade == "ample":
            return Condition(
                NO_DEGRADATION, f"the video is too blank or small to judge, but it is {storage.description}"
            )
        return Condition(UNKNOWN_DEGRADATION, "the video is too blank or small to tell whether it is clean")
    score = degradation_score(measured)
    logger.info(
        "degradation: %d runs of frames score %.1f, and the video is %s", len(measured), score, storage.description
    )
    if score > 0:
        degradation = degradation_kind(measured)
        return Condition(degradation, f"the video looks {degradation}")
    if storage.grade == "old":
        return Condition(UNKNOWN_DEGRADATION, f"the video is {storage.description}, which is seldom clean")
    if score < SURELY_CLEAN or storage.grade == "ample":
        return Condition(NO_DEGRADATION, "the video looks clean")
    return Condition(UNKNOWN_DEGRADATION, f"it is not clear whether the video is clean (it is {storage.description})")


def _in_runs(frames: Iterable[av.VideoFrame]) -> Iterator[list[av.VideoFrame]]:
    frames = iter(frames)
    for first in frames:
        yield [first, *islice(frames, RUN_FRAMES - 1)]


def _samples(runs: Iterable[list[av.VideoFrame]], source: Source) -> list[_Sample]:
    """Of the runs that aren't blank."""
    return [_Sample(figures, run[-1]) for run in runs if (figures := measure_run(run, source))]
