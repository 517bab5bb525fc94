"""Step 3 of a job, plan: settle all that changes pixels. All that can be refused is refused here, before any work."""

from dataclasses import dataclass

from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.jobs.analysis import Analysis, read_through
from vsr_deploy.jobs.plan.encoding import plan_encoding, plan_other_streams, with_measured_rate
from vsr_deploy.jobs.plan.model import choose_model, explain_choice
from vsr_deploy.jobs.plan.network import plan_network
from vsr_deploy.jobs.plan.preset import complete_preset
from vsr_deploy.jobs.plan.segments import damage_within, input_warnings, plan_segments
from vsr_deploy.jobs.plan.sizes import aspect_hint
from vsr_deploy.jobs.request import Request
from vsr_deploy.jobs.store.job import FORMAT, Job
from vsr_deploy.timing import timed
from vsr_deploy.video.output.losses import picture_losses
from vsr_deploy.video.output.playback import playback_warnings


@dataclass(frozen=True)
class PlannedJob:
    """A job, with its model loaded."""

    job: Job
    upscaler: Upscaler
    warnings: tuple[str, ...] = ()  # of this run alone; the job's own are stored with it


@timed("planning, with loading the model and reading through the input,")
def make_plan(request: Request, analysis: Analysis) -> PlannedJob:
    loaded = choose_model(request, analysis)
    encoding, encoder_warnings = plan_encoding(request, analysis, loaded.upscaler)
    stream_map = plan_other_streams(request, analysis, encoding)
    network, memory_warnings = plan_network(request, analysis, loaded, encoding)
    request.listener.say(loaded.announcement())

    if analysis.source.timeline is None:  # a preview brings one of its own, from samples
        analysis = read_through(request, analysis)
    segments = plan_segments(request, analysis, network)
    encoding = with_measured_rate(encoding, request, analysis)
    analysis, encoding = complete_preset(request, analysis, encoding)
    options = request.options
    is_default_output = not (options.preset or options.codec or options.size or options.scale)
    hints = filter(None, [aspect_hint(analysis.source, options)])
    job = Job(
        format=FORMAT,
        fingerprint={},  # set when the job is stored
        source=analysis.source,
        network=network,
        encoding=encoding,
        stream_map=stream_map,
        start=analysis.start,
        end=analysis.end,
        segments=segments,
        notes=(*explain_choice(analysis, loaded), *analysis.notes, *hints, *stream_map.notes),
        warnings=(
            *analysis.warnings,
            *memory_warnings,
            *encoder_warnings,
            *loaded.warnings(),
            *picture_losses(analysis.source, encoding),
            *playback_warnings(analysis.source, encoding, is_default_output),
            *stream_map.warnings,
            *input_warnings(request, analysis),
        ),
        damage=damage_within(analysis),
        wear=analysis.degradation,
    )
    return PlannedJob(job, loaded.upscaler)
