"""From an input and `upscale`'s options to all that the page shows. Every job is planned by `upscale`'s own planner."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from vsr_deploy.errors import InputError, OutputError, UsageError, VsrError
from vsr_deploy.jobs.analysis import Analysis, analyse
from vsr_deploy.jobs.batch import holds_videos
from vsr_deploy.jobs.listener import Listener
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.plan.model import choose_model, shipped_choice
from vsr_deploy.jobs.plan.planner import PlannedJob, make_plan
from vsr_deploy.jobs.request import Request
from vsr_deploy.jobs.store.job import Job
from vsr_deploy.preview import findings
from vsr_deploy.preview.clips import WholePicture, begin_loop
from vsr_deploy.preview.commands import as_argument, command, output_name
from vsr_deploy.preview.estimates import TRIAL_FRAMES, Estimate, measure_workload, run_trial, sampled_timeline
from vsr_deploy.preview.findings import Finding
from vsr_deploy.preview.samples import Sample, moment_times, most_typical, read_sample, sample_starts, take_sample
from vsr_deploy.quality.alignment import Report
from vsr_deploy.quality.comparison import HDR_WARNING
from vsr_deploy.quality.page.moments import Moment
from vsr_deploy.resources import cores
from vsr_deploy.runtime.downloads.catalogue import DOWNLOADS
from vsr_deploy.runtime.sources import fetched_bundle
from vsr_deploy.timing import Stopwatch, timed
from vsr_deploy.video.analysis.stretches import stretch_by_samples
from vsr_deploy.video.colour.margins import NO_MARGINS
from vsr_deploy.video.contents import HDR_TRANSFERS
from vsr_deploy.video.input.damage import clock_time
from vsr_deploy.video.locations import Origin
from vsr_deploy.video.passages import Passages
from vsr_deploy.video.timeline import Timeline
from vsr_deploy.weights import shipped

# The shipped models that are meant for people's videos. The papers' models are for study, and run only when named.
EVERYDAY_MODELS = "restore", "restore-large", "cartoon", "general", "fast"
_PLANNED_SECONDS = 30  # of the input, which the planner may read: it would go through all the sound of a DV tape
_MOST_THREADS = 4  # each holds a sample's frames


@dataclass(frozen=True)
class Order:
    """What the user asked to see."""

    source: str  # as it was typed
    options: Options  # with no model
    flags: tuple[str, ...]  # the same options, as they were typed
    models: tuple[str, ...] = ()  # none stands for all that suit
    times: tuple[float, ...] = ()  # none has them chosen
    centre: tuple[float, float] | None = None  # of the windows, as shares of the picture's width and height


@dataclass(frozen=True)
class Candidate:
    model: str  # as --model takes it
    job: Job
    estimate: Estimate
    command: str


@dataclass(frozen=True)
class Preview:
    order: Order
    length: float  # of the video, in seconds
    chosen: str  # the model that `upscale` takes when none is named
    candidates: list[Candidate]
    times: list[float]
    moments: list[Moment]
    findings: list[Finding]
    warnings: list[str]


def _origin(name: str) -> Origin:
    if holds_videos(name):
        raise UsageError(f"{name} is a folder of videos: name one of them")
    origin = Origin.of(name)
    if origin.is_pipe:
        raise UsageError(f"{name} is a pipe, and preview has to seek in the video: give it a file")
    return origin


def _request(order: Order, origin: Origin, model: str | None) -> Request:
    options = dataclasses.replace(order.options, model=dataclasses.replace(order.options.model, model=model))
    return Request.of(order.source, output_name(origin, model or "out", options), options, Listener())


def _unread(analysis: Analysis, options: Options) -> Analysis:
    """With a timeline from the probe's samples, so that the planner doesn't read the input through."""
    stretch = stretch_by_samples(analysis.source, options.deinterlace)
    timeline = Timeline((stretch,), both_fields=options.deinterlace_rate == "field")
    source = replace(analysis.source, timeline=timeline)
    return dataclasses.replace(analysis, source=source, end=analysis.start + _PLANNED_SECONDS)


def _default_plan(order: Order, origin: Origin, analysis: Analysis) -> tuple[Order, PlannedJob]:
    """The commands must run, so they get --drop-unsupported where they need it. The plan warns of what that loses."""
    try:
        return order, make_plan(_request(order, origin, None), analysis)
    except OutputError:
        if order.options.drop_unsupported:
            raise
    options = dataclasses.replace(order.options, drop_unsupported=True)
    order = dataclasses.replace(order, options=options, flags=(*order.flags, "--drop-unsupported"))
    return order, make_plan(_request(order, origin, None), analysis)


def _plans(
    order: Order, origin: Origin, analysis: Analysis, chosen: str, default: PlannedJob
) -> tuple[dict[str, PlannedJob], list[str]]:
    """By model, with their warnings. One that can't run with these options is left out, unless it was named."""
    everyday = [name for name in EVERYDAY_MODELS if name in shipped()]
    plans = {}
    warnings: list[str] = []
    for model in dict.fromkeys(order.models or [chosen, *everyday, *filter(fetched_bundle, DOWNLOADS)]):
        try:
            plans[model] = default if model == chosen else make_plan(_request(order, origin, model), analysis)
            warnings += plans[model].job.warnings
        except VsrError as error:
            if order.models:
                raise
            warnings.append(f"{model} is left out: {error}")
    if analysis.source.transfer in HDR_TRANSFERS:
        warnings.append(HDR_WARNING)
    return plans, list(dict.fromkeys(warnings))


def _require_within(times: Sequence[float], passages: Passages, name: str) -> None:
    for time in times:
        if time >= passages.length:
            raise UsageError(f"--at {clock_time(time)} is past the end of {name}, at {clock_time(passages.length)}")


@timed("sampling the video")
def _samples(passages: Passages, job: Job, pool: Executor) -> list[Sample]:
    samples = list(filter(None, pool.map(partial(take_sample, passages, job), sample_starts(passages, job))))
    if not samples:
        raise InputError(f"{job.source.file} has no frame that can be decoded where it was sampled: it is damaged")
    return list({sample.start: sample for sample in samples}.values())  # a gap in the video leads several to one place


def make_preview(order: Order, report: Report) -> Preview:
    origin = _origin(order.source)
    report(None, "looking at the video")
    request = _request(order, origin, None)
    options = request.options
    both_fields = options.deinterlace_rate == "field"
    watch = Stopwatch()
    with watch.measure("planning"):
        analysis = _unread(analyse(request, None), options)
    passages = Passages(analysis.source, options.deinterlace, both_fields, lambda _: report(None, "reading the video"))
    _require_within(order.times, passages, order.source)

    report(None, "loading the models")
    with watch.measure("planning"):
        order, default = _default_plan(order, origin, analysis)
    chosen = str(choose_model(request, analysis).picked_engine or shipped_choice(analysis))
    plans, warnings = _plans(order, origin, analysis, chosen, default)
    job = next(iter(plans.values())).job

    with ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool:
        report(None, "sampling the video")
        borders = pool.submit(findings.border_findings, request, analysis)
        samples = _samples(passages, job, pool)
        timeline = sampled_timeline(samples, both_fields)
        typical = read_sample(passages, most_typical(samples, passages.length).start).part(0, TRIAL_FRAMES)
        times = list(dict.fromkeys(order.times)) or moment_times(samples, passages.length)
        jobs = [job, *(plan.job for plan in plans.values())]
        loops = list(pool.map(partial(begin_loop, passages, jobs=jobs, centre=order.centre), times))
        workload = measure_workload(job, passages, samples, timeline, typical, watch.seconds["planning"])
        whole = WholePicture(job, typical)
        found = [
            *findings.note_findings(default.job.notes, analysis.source, options),
            findings.scan_finding(timeline, options),
            *borders.result(),  # so the pool is idle while the models are timed
            *findings.television_findings(options, warnings),
            *findings.download_findings(shipped_choice(analysis)),
        ]

        candidates: list[Candidate] = []
        for model, plan in plans.items():
            report(len(candidates) / len(plans), f"running {model}")
            with timed(f"trying {model}"), plan.upscaler:
                windows = [loop.add(model, plan.job, plan) for loop in loops]
                estimate, frames = run_trial(plan, workload, windows)
                whole.add(model, plan.job, frames)
            names = order.source, output_name(origin, model, options)
            words = "upscale", *map(as_argument, names), "--model", model, *order.flags
            candidates.append(Candidate(model, plan.job, estimate, command(words)))

        report(None, "writing the page")
        with timed("encoding the pictures"):
            moments = [loop.moment(job, pool) for loop in loops]
            if any(loop.window != NO_MARGINS for loop in loops):
                moments.append(whole.moment(pool))
    return Preview(order, passages.length, chosen, candidates, times, moments, found, warnings)
