"""Samples from all over the video: how hard each is to encode, and which of them are worth showing."""

import math
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from vsr_deploy.jobs.store.job import Job
from vsr_deploy.preview.rendering import Rates, as_shown, by_lanczos, encoded_rates, input_size, resized
from vsr_deploy.quality.alignment import grey
from vsr_deploy.quality.regions import WHOLE
from vsr_deploy.video.passages import Passage, Passages
from vsr_deploy.video.timeline import Stretch

_SAMPLE_FRAMES = 24
_LEAD_IN = 2  # pictures: the deinterlacer makes its first ones with no frame before them
MOMENTS = 3
_SAMPLE_PIXELS = 16 * 720 * 576  # of one frame from each sample together, so that large video gets fewer
_SAMPLE_COUNTS = 8, 16  # the least and the most, of a video that is long enough
_FRAMES_APART = 20  # at least, from one sample's start to the next
_LEAST_ENCODED_SIDE = 64  # pixels: SVT-AV1 refuses less
_LEAST_NVENC_SIDE = 256
_GLANCE = 160, 120  # the size at which a picture's worth is judged
_TONES = 32  # bins of the histogram of luma
_TELLING = 0.5  # of the best sample's worth. Black, titles and credits have far less
_ACROSS_A_CUT = 0.6  # what is left of a sample's worth where its loop would jump
_STILL = 0.5  # 8-bit levels by which the first and the last frame differ, on average
_FILM_SECONDS = 5 * 60  # a video this long may begin with logos and end with credits
_BODY = 0.03, 0.92  # the shares of its length between which it has neither


@dataclass(frozen=True)
class Sample:
    start: float  # in seconds
    middle: float
    rates: Rates  # at the input's own size
    worth: float  # for judging a model by
    moves: bool
    has_cut: bool
    stretches: list[Stretch]
    reading_cost: float


def sample_starts(passages: Passages, job: Job) -> list[float]:
    """Each sample lies in the middle of an equal part of the video."""
    count = int(np.clip(_SAMPLE_PIXELS // math.prod(input_size(job)), *_SAMPLE_COUNTS))
    count = max(min(count, passages.frame_count // _FRAMES_APART), 1)
    half = _SAMPLE_FRAMES * passages.frame_seconds / 2
    return [max((part + 0.5) * passages.length / count - half, 0) for part in range(count)]


def native_rates(job: Job, passage: Passage) -> Rates:
    """With the job's encoder at the input's size, which is cheap, and rises and falls with the real output's rate."""
    width, height = input_size(job)
    least = _LEAST_NVENC_SIDE if job.encoding.codec.endswith("nvenc") else _LEAST_ENCODED_SIDE
    native = resized(job, (max(width, least), max(height, least)))
    return encoded_rates(replace(native.encoding, threads=1), by_lanczos(native, passage, "y"))


def read_sample(passages: Passages, start: float, slack: float = 0) -> Passage:
    passage = passages.read(start, _SAMPLE_FRAMES + _LEAD_IN, slack)
    first = _LEAD_IN if len(passage.frames) > _SAMPLE_FRAMES else 0
    return passage.part(first, first + _SAMPLE_FRAMES)


def take_sample(passages: Passages, job: Job, start: float) -> Sample | None:
    """None where nothing decodes."""
    slack = passages.length / (4 * _SAMPLE_COUNTS[1])  # starting at a keyframe saves decoding up to the very time
    passage = read_sample(passages, start, slack)
    if not passage.frames:
        return None
    small = resized(job, _GLANCE)
    count = len(passage.frames)
    indices = 0, count // 2, count - 1
    frames = (next(by_lanczos(small, passage.part(index, count))) for index in indices)
    first, middle, last = (WHOLE.sample(grey(as_shown(small, frame)), *_GLANCE) for frame in frames)
    has_cut = any(passage.cuts)
    return Sample(
        start=passage.times[0],
        middle=passage.times[count // 2],
        rates=native_rates(job, passage),
        worth=_worth(middle) * (_ACROSS_A_CUT if has_cut else 1),
        moves=bool(np.abs(first - last).mean() > _STILL),
        has_cut=has_cut,
        stretches=passage.stretches,
        reading_cost=passage.reading_cost,
    )


def detail(luma: np.ndarray) -> np.ndarray:
    """For each pixel. The root keeps a few hard edges, such as letters, from outweighing a picture full of texture."""
    return np.sqrt(np.hypot(*np.gradient(luma)))


def _worth(luma: np.ndarray) -> float:
    """High for a picture with many tones and much detail. Credits have detail, but nearly all of one tone."""
    counts, _ = np.histogram(luma.clip(0, 255), _TONES, (0, 255))
    shares = counts[counts > 0] / luma.size
    entropy = -float(shares @ np.log2(shares))
    return entropy * math.sqrt(detail(luma).mean())


def telling(samples: list[Sample], length: float) -> list[Sample]:
    """Those that show the video itself. There is always one."""
    if length > _FILM_SECONDS:
        samples = [sample for sample in samples if _BODY[0] < sample.middle / length < _BODY[1]] or samples
    best = max(sample.worth for sample in samples)
    return [sample for sample in samples if sample.worth >= _TELLING * best]


def moment_times(samples: list[Sample], length: float) -> list[float]:
    """The best sample from the beginning, from the middle and from the end."""
    candidates = telling(samples, length)
    parts = np.array_split(np.arange(len(candidates)), min(MOMENTS, len(candidates)))
    return [max((candidates[index] for index in part), key=lambda sample: sample.worth).middle for part in parts]


def mean_rates(samples: list[Sample]) -> Rates:
    return Rates(*map(float, np.mean([sample.rates for sample in samples], axis=0)))


def most_typical(samples: list[Sample], length: float) -> Sample:
    """The one whose bit rate is nearest to the mean, so that what is measured on it needs the least correction."""
    mean = mean_rates(samples)

    def oddness(sample: Sample) -> tuple[bool, float]:
        return sample.has_cut, float(np.abs(np.log(np.divide(sample.rates, mean))).sum())

    return min(telling(samples, length), key=oddness)
