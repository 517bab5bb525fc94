"""Taking up a job that release 0.1.0 began on the first file of a DVD's title.

That release read VTS_01_1.VOB alone, and this one reads the title's other files after it. So the job keeps its pieces,
and gets segments for the rest of the title.
"""

from msgspec.structs import replace

from vsr_deploy.jobs.analysis import Analysis, title_notes
from vsr_deploy.jobs.listener import Progress
from vsr_deploy.jobs.plan.segments import damage_within, plan_segments
from vsr_deploy.jobs.request import Request
from vsr_deploy.jobs.store.job import INPUT_KEY, Job, Segment
from vsr_deploy.jobs.store.workspace import Workspace, read_job
from vsr_deploy.video.analysis.stretches import stretch_by_samples
from vsr_deploy.video.input.dvd import title_parts
from vsr_deploy.video.input.packet_index import index_packets
from vsr_deploy.video.timeline import Timeline

_FORMAT_OF_0_1 = 1


def extend_to_whole_title(request: Request, workspace: Workspace) -> Job | None:
    """None if there is no such job. A kill at any point leaves one that the next run finds."""
    origin = request.origin
    first, *later = title_parts(origin.path)
    if not later:
        return None
    earlier = Workspace(workspace.root, workspace.fingerprint | {INPUT_KEY: origin.identity_of([first])})
    job = earlier.stored_job() or read_job(workspace.folder)
    if job is None or job.format != _FORMAT_OF_0_1 or job.fingerprint != earlier.fingerprint:
        return None

    job = job.reading(origin.path)
    analysis = _indexed(request, job)
    extended = replace(
        job,
        fingerprint=workspace.fingerprint,
        segments=_extended(job.segments, plan_segments(request, analysis, job.network)),
        notes=(*title_notes(job.source), *job.notes),
        damage=damage_within(analysis),
    )
    if earlier.stored_job():
        workspace.take_over(earlier)
    workspace.piece(len(job.segments) - 1).unlink(missing_ok=True)  # it ends where the first file does
    workspace.write_job(extended)
    return extended


def _indexed(request: Request, job: Job) -> Analysis:
    """Its timeline is the job's one scan type, and serves only to plan segments."""

    def report(share: float) -> None:
        request.listener.check()
        request.listener.progress(Progress("reading", share))

    timeline = Timeline((stretch_by_samples(job.source, "auto"),))
    source = replace(job.source, timeline=timeline)
    return Analysis(source, job.start, job.end, packets=index_packets(source, job.end, report))


def _extended(stored: tuple[Segment, ...], whole: tuple[Segment, ...]) -> tuple[Segment, ...]:
    """The last stored segment runs on to the next border among those of the whole title."""
    *kept, last = stored
    rest = [segment for segment in whole[1:] if last.start is None or segment.starts_after(last.start)]
    if rest:
        last = replace(last, end=rest[0].start)
    return (*kept, last, *rest)
