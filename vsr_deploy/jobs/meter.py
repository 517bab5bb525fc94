"""Turning finished frames into progress."""

import time
from collections.abc import Iterable

from vsr_deploy.jobs.forecast import Forecast
from vsr_deploy.jobs.listener import Progress
from vsr_deploy.jobs.plan.planner import PlannedJob
from vsr_deploy.jobs.request import Request
from vsr_deploy.jobs.segment import Hooks

_LEAST_SECONDS = 1e-3  # a coarse clock may not have moved yet


class Meter:
    def __init__(self, request: Request, plan: PlannedJob, resumed_segments: Iterable[int] = ()) -> None:
        job = plan.job
        self._listener = request.listener
        self._forecast = Forecast(job, plan.upscaler.manifest, request.options)
        self._total_frames = sum(segment.frames for segment in job.segments)  # 0 for a pipe
        self._resumed_frames = sum(job.segments[index].frames for index in resumed_segments)
        self._new_frames = 0
        self._began = time.monotonic()

    def report(self, new_frames: int) -> None:
        """`new_frames` is all that this run has done."""
        self._new_frames = new_frames
        frames = self._resumed_frames + new_frames
        if forecast := self._forecast.update(new_frames, self._total_frames - frames):
            self._listener.say(forecast)
        share = min(frames / self._total_frames, 1) if self._total_frames else None
        speed = new_frames / max(time.monotonic() - self._began, _LEAST_SECONDS)
        self._listener.progress(Progress("upscaling", share, frames, speed))

    def hooks(self) -> Hooks:
        """For segments that run in this process."""
        return Hooks(self._listener.check, lambda: self.report(self._new_frames + 1))
