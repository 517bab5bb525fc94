"""Storing a plan in the job's work folder, and taking up the one that an earlier run stored."""

import dataclasses
import logging

from msgspec.structs import replace

from vsr_deploy.bundle import Bundle
from vsr_deploy.jobs.plan.planner import PlannedJob
from vsr_deploy.jobs.plan.title_migration import extend_to_whole_title
from vsr_deploy.jobs.request import Request
from vsr_deploy.jobs.segment import stored_upscaler
from vsr_deploy.jobs.store.workspace import Workspace

logger = logging.getLogger(__name__)


def stored_plan(request: Request, workspace: Workspace) -> PlannedJob | None:
    """The plan of an unfinished run with this input and these options."""
    job = workspace.stored_job() or extend_to_whole_title(request, workspace)
    if job is None:
        return None
    logger.info("plan: the one that an unfinished run chose, from %s", workspace.folder)
    job = job.reading(request.origin.path)  # it may have moved
    request.listener.say(job.network.announcement)
    upscaler = stored_upscaler(job, workspace.folder, request.options.model.trust_engine, request.listener.say)
    return PlannedJob(job, upscaler)


def store_plan(request: Request, plan: PlannedJob, workspace: Workspace) -> PlannedJob:
    """Returns the plan as stored. It runs the job's own copy of the model, which no new export can change."""
    warnings = _restart_warnings(request, workspace)
    job = replace(plan.job, fingerprint=workspace.fingerprint)
    upscaler = plan.upscaler
    bundle = upscaler.program.bundle
    workspace.store(job, bundle)
    upscaler.program = dataclasses.replace(upscaler.program, bundle=Bundle(workspace.model, bundle.manifest))
    return PlannedJob(job, upscaler, warnings)


def _restart_warnings(request: Request, workspace: Workspace) -> tuple[str, ...]:
    changes = workspace.changes()
    if not changes or request.origin.is_pipe:
        return ()
    verb = "has" if len(changes) == 1 else "have"
    return (f"{' and '.join(changes)} {verb} changed since the unfinished run, so this one starts over",)
