"""One job from its input to its output. Each step hands the next a small value:

open      request.py      Request    the names and the options, checked
analyse   analysis.py     Analysis   what the input is
plan      plan/           PlannedJob all that changes pixels, as a Job that can be stored, and its model
run       executor.py     Work       a piece for each segment, by segment.py
write     publisher.py    Result     the pieces joined with the input's other streams
"""

import errno
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from vsr_deploy.errors import OutputError, VsrError
from vsr_deploy.jobs.analysis import analyse
from vsr_deploy.jobs.executor import Work, named_cluster, refuse_terminal, run_to_pieces, run_to_pipe
from vsr_deploy.jobs.listener import Listener
from vsr_deploy.jobs.log import log_plan, log_time_spent
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.plan.planner import PlannedJob, make_plan
from vsr_deploy.jobs.publisher import publish, require_free_output
from vsr_deploy.jobs.request import Request, open_if_pipe
from vsr_deploy.jobs.result import Result
from vsr_deploy.jobs.resume import store_plan, stored_plan
from vsr_deploy.jobs.store.workspace import Workspace, open_workspace
from vsr_deploy.video.input import damage
from vsr_deploy.video.locations import Name

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def upscale_video(
    source: Name, output: Name, options: Options | None = None, listener: Listener | None = None
) -> Result:
    """Upscale a video, or a folder of numbered pictures. "-" is Y4M on stdin or stdout.

    If an earlier call with the same input, output and options was stopped, this goes on from its last whole segment.
    """
    request = Request.of(source, output, options or Options(), listener or Listener())
    with _explained_system_errors(request):
        if request.destination.is_pipe:
            return _upscale_to_pipe(request)
        return _upscale_to_files(request)


def _upscale_to_files(request: Request) -> Result:
    began = time.monotonic()
    with (
        _locked_workspace(request) as workspace,
        named_cluster(request) as cluster,
        open_if_pipe(request.origin) as pipe,
    ):
        plan = stored_plan(request, workspace)
        if plan is None:
            analysis = analyse(request, pipe)
            plan = store_plan(request, make_plan(request, analysis), workspace)
        _announce(request, plan)
        work = run_to_pieces(request, plan, workspace, pipe, cluster)
        damage_in_other_streams = publish(request, plan.job, workspace)
    return _conclude(request, plan, work, began, damage_in_other_streams)


def _upscale_to_pipe(request: Request) -> Result:
    """Nothing is stored, as a reader can't take up a stream where it broke off."""
    began = time.monotonic()
    refuse_terminal(request.destination)
    with open_if_pipe(request.origin) as pipe:
        analysis = analyse(request, pipe)
        plan = make_plan(request, analysis)
        _announce(request, plan)
        work = run_to_pipe(request, plan, pipe)
    return _conclude(request, plan, work, began)


@contextmanager
def _locked_workspace(request: Request) -> Iterator[Workspace]:
    fingerprint = request.fingerprint()
    request.destination.check_apart_from(request.origin)
    with open_workspace(request.destination, fingerprint, request.listener.say) as workspace:
        require_free_output(request, workspace)
        yield workspace


def _announce(request: Request, plan: PlannedJob) -> None:
    log_plan(plan.job, plan.upscaler, request.options)
    for note in plan.job.notes:
        request.listener.say(note)
    for warning in (*plan.warnings, *plan.job.warnings):
        request.listener.warn(warning)


def _conclude(
    request: Request, plan: PlannedJob, work: Work, began: float, damage_in_other_streams: Sequence[damage.Damage] = ()
) -> Result:
    """Warn of the damage that was met on the way, and sum the job up."""
    job = plan.job
    log_time_spent(work.outcomes)
    all_damage = [*job.damage, *damage_in_other_streams]
    for outcome in work.outcomes:
        all_damage += outcome.damage
    damage_warnings = damage.describe(str(request.origin.path), all_damage, job.source.start)
    backend_warnings = dict.fromkeys(warning for outcome in work.outcomes for warning in outcome.warnings)
    for warning in (*damage_warnings, *backend_warnings):
        request.listener.warn(warning)
    return Result(
        input=request.origin.path,
        output=request.destination.path,
        model=plan.upscaler.manifest.name,
        wear=job.wear,
        backend=job.network.backend,
        precision=job.network.precision,
        width=job.encoding.width,
        height=job.encoding.height,
        codec=job.encoding.codec,
        frames=1 if request.is_still else sum(outcome.frames for outcome in work.outcomes),
        scan=job.source.scan.kind,
        cuts=sum(outcome.cuts for outcome in work.outcomes),
        chunk=job.network.chunk,
        tile=job.network.tile,
        segments=len(job.segments),
        resumed_segments=work.resumed_segments,
        workers=work.workers,
        seconds=round(time.monotonic() - began, 3),
        warnings=(*plan.warnings, *job.warnings, *damage_warnings, *backend_warnings),
    )


@contextmanager
def _explained_system_errors(request: Request) -> Iterator[None]:
    destination = request.destination
    try:
        yield
    except OSError as error:
        is_closed_pipe_on_windows = destination.is_pipe and error.errno == errno.EINVAL
        if isinstance(error, BrokenPipeError) or is_closed_pipe_on_windows:
            raise OutputError("the program that reads the output has closed the pipe") from None
        if error.errno in _NO_ROOM:
            way_out = "free some space, and run the same command again to resume"
            raise OutputError(f"{destination.path} can't be written ({error.strerror}): {way_out}") from None
        raise VsrError(f"{error.filename or request.origin.path}: {error.strerror or error}") from error
