"""Early in a long job: how long it will take, and what would be quicker."""

import dataclasses
import time

from vsr_deploy.bundle import IMAGE_PRESET, Manifest
from vsr_deploy.engine_record import RECORD_FILE
from vsr_deploy.files import newest_first
from vsr_deploy.inference.scheduler import FIRST_CHUNK
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.plan.sizes import wanted_scale
from vsr_deploy.jobs.store.job import Job
from vsr_deploy.runtime.loader import ENGINES_FOLDER, open_bundle, steadying_for
from vsr_deploy.weights import shipped

LONG_JOB_SECONDS = 10 * 60  # for a shorter one, the progress bar says enough
MEASURING_SECONDS = 15  # of steady work, before its speed is trusted
_FIRST_FRAMES = 2  # they wait for the model to compile and the decoder to start, so they don't count
_FULL_HD_LINES = 1080
_MOST_IN_SECONDS = 100


class Forecast:
    """Measures the steady speed once.

    A model with a backward stage gives its frames in bursts, so its speed is taken from the end of one chunk to the end
    of a later one.
    """

    def __init__(self, job: Job, manifest: Manifest, options: Options) -> None:
        self._job = job
        self._manifest = manifest
        self._options = options
        works_in_chunks = any(stage.runs_backwards for stage in manifest.stages)
        self._burst = job.network.chunk if works_in_chunks else 1
        self._next_look = min(FIRST_CHUNK, self._burst) if works_in_chunks else _FIRST_FRAMES
        self._first_look: tuple[int, float] | None = None  # frames done, and when
        self._is_made = False

    def update(self, frames_done: int, frames_left: int) -> str | None:
        """Take this run's progress. Returns the forecast, once, if the job is long."""
        if self._is_made or frames_done < self._next_look:
            return None
        now = time.monotonic()
        self._next_look = frames_done + self._burst
        if self._first_look is None:
            self._first_look = frames_done, now
        frames_then, then = self._first_look
        if frames_done == frames_then or now - then < MEASURING_SECONDS:
            return None

        self._is_made = True
        seconds_a_frame = (now - then) / (frames_done - frames_then)
        seconds_left = seconds_a_frame * frames_left * self._warm_up_factor()
        if seconds_left < LONG_JOB_SECONDS:
            return None
        forecast = f"This will take about {rough_duration(seconds_left)} more."
        if ways := quicker_ways(self._job, self._manifest, self._options):
            forecast += f" To make it faster, use {'; or '.join(ways)}."
        return f"{forecast} You can stop it with Ctrl-C, and run the same command later to resume"

    def _warm_up_factor(self) -> float:
        """Each later segment first runs frames that it throws away."""
        segments = self._job.segments
        thrown_away = (len(segments) - 1) * self._job.network.frames_before
        return 1 + thrown_away / max(sum(segment.frames for segment in segments), 1)


def rough_duration(seconds: float) -> str:
    """No finer than a forecast can be trusted."""
    if seconds < _MOST_IN_SECONDS:
        return f"{max(5 * round(seconds / 5), 5)} seconds"
    minutes = round(seconds / 60)
    if minutes < 55:
        return f"{minutes} minutes"
    if minutes >= 10 * 60:
        return f"{round(minutes / 60)} hours"
    hours, minutes = divmod(10 * round(minutes / 10), 60)
    return f"{hours} h {minutes} min" if minutes else f"{hours} h"


def quicker_ways(job: Job, manifest: Manifest, options: Options) -> list[str]:
    """Only options that would make the network's work less."""
    ways = []
    if _can_switch_to_x2(manifest, options):
        ways.append(f"{_size_for_x2(job, manifest, options)}, which runs the ×2 model")
    if job.source.scan.kind == "interlaced" and options.deinterlace_rate == "field":
        ways.append("--deinterlace-rate frame, which makes half the frames")
    if _can_skip_frames(manifest, options):
        ways.append("--every 3, which runs the model on every third frame")
    if manifest.name in ("restore", "cartoon"):
        ways.append("--model fast, which doesn't remove noise or blur")
    elif manifest.name != "fast":
        ways.append("--model fast")
    return ways


def _can_switch_to_x2(manifest: Manifest, options: Options) -> bool:
    """A shipped model's scale follows the size that is asked for. A bundle's or an engine's is fixed."""
    if options.model.model is None:
        is_shipped = not newest_first(ENGINES_FOLDER, RECORD_FILE)
    else:
        is_shipped = options.model.model in shipped()
    return is_shipped and manifest.scale > 2 and 2 in shipped().get(manifest.name, ())


def _can_skip_frames(manifest: Manifest, options: Options) -> bool:
    """An image model can, unless it was exported with other stages, which can't be changed."""
    if manifest.preset != IMAGE_PRESET or manifest.every > 1:
        return False
    is_steadied_by_this_run = steadying_for(options.model.model, options.model.steady, None).adds_stages
    return len(manifest.stages) == 1 or is_steadied_by_this_run


def _size_for_x2(job: Job, manifest: Manifest, options: Options) -> str:
    full_hd = dataclasses.replace(options, scale=None, size=(None, _FULL_HD_LINES), pad=False)
    if open_bundle(manifest.name, wanted_scale(job.source, full_hd, job.encoding.crop)).manifest.scale == 2:
        return f"--size x{_FULL_HD_LINES}"
    return "--scale 2"
