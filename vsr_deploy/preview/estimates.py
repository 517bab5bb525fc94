"""How long the whole job would take on this machine, and how large its output would be.

Each model runs on a few whole frames of a typical passage, and each step of the job is timed there.

The size can't be had from so few frames. So samples from all over the video are encoded at the input's size, which is
cheap. The frames that did go through the model tell how many times more bytes its output takes than that.
"""

import math
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median, median_low
from typing import NamedTuple, TypeVar

from vsr_deploy.jobs.plan.planner import PlannedJob
from vsr_deploy.jobs.plan.segments import usual_segment_count
from vsr_deploy.jobs.store.job import Job
from vsr_deploy.preview.rendering import Rates, Rendered, encoded_rates, finished, input_size, upscaled
from vsr_deploy.preview.samples import Sample, mean_rates, native_rates
from vsr_deploy.resources import cores
from vsr_deploy.video.analysis.scan_type import picture_rates
from vsr_deploy.video.output.muxer import Muxer
from vsr_deploy.video.passages import Passage, Passages, VideoFrame
from vsr_deploy.video.timeline import Timeline

Value = TypeVar("Value")

TRIAL_FRAMES = 8
_LEAST_MEASURED_SECONDS = 0.6  # a step that is quicker than this runs again
_MOST_RUNS = 3
_KEYFRAME_INTERVAL = 250  # frames, in x264 and x265. The samples have their share of the keyframes at cuts
_SOUND_SECONDS = 2, 12  # two lengths, whose difference tells the rate of sound from fonts and covers


class Estimate(NamedTuple):
    seconds: float
    bytes: int


@dataclass(frozen=True)
class Workload:
    """What the whole job has to get through, whatever its model."""

    pictures: int
    planning_seconds: float
    reading_seconds: float  # of CPU, to decode, analyse and deinterlace the input once
    other_bytes: float  # of the sound and all else that is no picture
    typical: Passage  # on which the models are tried
    native_rates: Rates  # the mean of the samples


def sampled_timeline(samples: list[Sample], both_fields: bool) -> Timeline:
    """Where nothing moves, interlaced video looks progressive, so such samples have no say."""
    moving = [sample for sample in samples if sample.moves] or samples
    # The frames at a sample's ends lack neighbours, so a short stretch there is often of the wrong kind.
    longest = (max(sample.stretches, key=lambda stretch: stretch.frames) for sample in moving)
    return Timeline(tuple(longest), both_fields=both_fields)


def measure_workload(
    job: Job, passages: Passages, samples: list[Sample], timeline: Timeline, typical: Passage, planning_seconds: float
) -> Workload:
    rate = sum(float(own) * share for own, share in picture_rates(timeline, job.source).items())
    pictures = passages.length * rate
    if timeline.is_progressive:
        pictures = min(pictures, passages.frame_count)  # the samples don't see the pauses of a variable frame rate
    if job.source.timeline and job.source.timeline.steady_rate:
        frames, seconds = job.source.timeline.steady_rate
        pictures = passages.length * min(rate, frames / seconds)
    step = median(stretch.step for stretch in timeline.stretches) / job.source.ticks_per_second
    input_frames = min(passages.length / step, passages.frame_count)  # a file's stated frame rate may be far too high
    return Workload(
        pictures=max(round(pictures), 1),
        planning_seconds=planning_seconds,
        reading_seconds=input_frames * median(sample.reading_cost for sample in samples),
        other_bytes=_other_bytes(job, passages.length),
        typical=typical,
        native_rates=mean_rates(samples),
    )


def _other_bytes(job: Job, length: float) -> float:
    """The job's own muxer writes the start of the other streams, with no video."""
    if not job.stream_map.streams:
        return 0.0

    def written(seconds: float) -> int:
        muxer = Muxer(job.source, job.encoding, job.stream_map.streams, job.start, job.start + seconds, True)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "sound")
            muxer.write(path, [], lambda: None)
            return path.stat().st_size

    short, long = _SOUND_SECONDS
    if length <= long:
        return written(length)
    size = written(long)
    return size + (size - written(short)) / (long - short) * (length - long)


class _Cost(NamedTuple):
    """In seconds."""

    wall: float
    cpu: float


def _measured(work: Callable[[], Value]) -> tuple[Value, _Cost]:
    wall, cpu = time.perf_counter(), time.process_time()
    value = work()
    return value, _Cost(time.perf_counter() - wall, time.process_time() - cpu)


def _settled(work: Callable[[], Value]) -> tuple[Value, _Cost]:
    """A first run also pays for fresh memory, which is much of a quick step's time."""
    costs: list[_Cost] = []
    while len(costs) < _MOST_RUNS and sum(cost.wall for cost in costs) < _LEAST_MEASURED_SECONDS:
        value, cost = _measured(work)
        costs.append(cost)
    return value, _Cost(*map(median_low, zip(*costs, strict=True)))


def run_trial(plan: PlannedJob, workload: Workload, windows: list[Rendered]) -> tuple[Estimate, list[VideoFrame]]:
    """`windows` are those of the same model. Also returns the output's frames for the typical passage."""
    job = plan.job
    passage = workload.typical
    _, start_up = _measured(lambda: list(upscaled(job, plan.upscaler, passage.part(0, 2))))  # which compiles it
    results, network = _settled(lambda: list(upscaled(job, plan.upscaler, passage)))
    frames, converting = _settled(lambda: finished(job, results))
    rates, encoding = _settled(lambda: encoded_rates(job.encoding, frames))

    times_the_trial = workload.pictures / len(frames)
    network_runs = times_the_trial * _warm_up_factor(job, workload.pictures)
    encoder_seconds = encoding.cpu * times_the_trial
    cpu_seconds = encoder_seconds + converting.cpu * times_the_trial + workload.reading_seconds
    if not plan.upscaler.backend.is_gpu:
        cpu_seconds += network.cpu * network_runs
    # The other steps run beside the network, and also use the cores that it leaves idle.
    running = max(network.wall * network_runs, cpu_seconds / cores(), encoder_seconds / job.encoding.threads)
    seconds = workload.planning_seconds + start_up.wall + workload.reading_seconds + running
    size = _video_bytes(workload, Rendered(job, passage, frames), rates, windows) + workload.other_bytes
    return Estimate(seconds, round(size)), frames


def _warm_up_factor(job: Job, pictures: int) -> float:
    """Each segment but the first begins with frames that it throws away."""
    return 1 + (usual_segment_count(pictures) - 1) * job.network.frames_before / pictures


def _video_bytes(workload: Workload, whole: Rendered, whole_rates: Rates, windows: list[Rendered]) -> float:
    """The ratio varies by a quarter from one scene to the next, so the windows have their say too."""
    pieces = [whole, *windows]
    real = [whole_rates, *(encoded_rates(window.job.encoding, window.frames) for window in windows)]
    native = [native_rates(piece.job, piece.passage) for piece in pieces]
    areas = [math.prod(input_size(piece.job)) for piece in pieces]

    def later_bytes_a_pixel(rates: list[Rates]) -> float:
        return sum(own.later / area for own, area in zip(rates, areas, strict=True))

    first = workload.native_rates.first * real[0].first / native[0].first
    later = workload.native_rates.later * later_bytes_a_pixel(real) / later_bytes_a_pixel(native)
    keyframes = max(workload.pictures / _KEYFRAME_INTERVAL, usual_segment_count(workload.pictures))
    return keyframes * first + (workload.pictures - keyframes) * later
