"""Step 4 of a job, run: turn each segment that isn't done yet into a piece, in this process or on workers."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from vsr_deploy.errors import InputError, OutputError, UsageError
from vsr_deploy.files import sync
from vsr_deploy.jobs.meter import Meter
from vsr_deploy.jobs.plan import memory
from vsr_deploy.jobs.plan.planner import PlannedJob
from vsr_deploy.jobs.request import Request
from vsr_deploy.jobs.segment import upscale_segment
from vsr_deploy.jobs.store.job import INPUT_KEY, Job, Outcome
from vsr_deploy.jobs.store.pieces import finished_outcome, write_piece
from vsr_deploy.jobs.store.workspace import Workspace
from vsr_deploy.resources import cores
from vsr_deploy.timing import timed
from vsr_deploy.video.locations import STANDARD_STREAM, Destination
from vsr_deploy.video.output.encoder import Encoder
from vsr_deploy.video.output.y4m import write_y4m_frame, y4m_header
from vsr_deploy.video.pipe import Pipe

if TYPE_CHECKING:
    from vsr_deploy.jobs.cluster.client import Cluster

_STDOUT = 1  # its file descriptor


@dataclass(frozen=True)
class Work:
    """What came of running a job."""

    outcomes: tuple[Outcome, ...]  # one for each segment, in order
    resumed_segments: int = 0
    workers: int = 1


@timed("running the segments")
def run_to_pieces(
    request: Request, plan: PlannedJob, workspace: Workspace, pipe: Pipe | None, cluster: "Cluster | None"
) -> Work:
    """`cluster` is the one that --cluster names. Those of --workers are started here, if there is work for them."""
    pieces = _Pieces(request, plan.job, workspace)
    resumed_segments = len(pieces.outcomes)
    meter = Meter(request, plan, pieces.outcomes)
    workers = 1
    with ExitStack() as stack:
        if missing := pieces.missing():
            cluster = cluster or stack.enter_context(_local_cluster(request, plan.job, len(missing)))
            if cluster:
                pieces.make_on(cluster, meter)
                workers = cluster.size
            else:
                pieces.make_here(plan, pipe, meter)
    outcomes = tuple(outcome for _, outcome in sorted(pieces.outcomes.items()))
    _require_frames(request, outcomes)
    return Work(outcomes, resumed_segments, workers)


@timed("running the segment")
def run_to_pipe(request: Request, plan: PlannedJob, pipe: Pipe | None) -> Work:
    """The job's one segment, written as Y4M while it runs."""
    job = plan.job
    hooks = Meter(request, plan).hooks()
    with plan.upscaler as upscaler, _open_output_pipe(request.destination) as output:
        output.write(y4m_header(job.encoding))
        outcome = upscale_segment(job, 0, upscaler, partial(write_y4m_frame, output), hooks, pipe)
    _require_frames(request, (outcome,))
    return Work((outcome,))


class _Pieces:
    """A job's pieces: those that an earlier run left, and those that this one makes."""

    def __init__(self, request: Request, job: Job, workspace: Workspace) -> None:
        self._request = request
        self._job = job
        self._workspace = workspace
        self._header = Encoder(job.encoding).header
        self.outcomes: dict[int, Outcome] = {}
        for index in range(len(job.segments)):
            request.listener.check()
            if outcome := finished_outcome(workspace.piece(index), self._header):
                self.outcomes[index] = outcome
        if self.outcomes:
            request.listener.say(f"Resuming: {len(self.outcomes)} of {len(job.segments)} segments are done")

    def missing(self) -> list[int]:
        return [index for index in range(len(self._job.segments)) if index not in self.outcomes]

    def make_here(self, plan: PlannedJob, pipe: Pipe | None, meter: Meter) -> None:
        with plan.upscaler as upscaler:
            for index in self.missing():
                piece = self._workspace.piece(index)
                upscale = partial(upscale_segment, self._job, index, upscaler, hooks=meter.hooks(), pipe=pipe)
                self.outcomes[index] = write_piece(piece, self._header, upscale)
                self._require_same_input([piece])

    def make_on(self, cluster: "Cluster", meter: Meter) -> None:
        from vsr_deploy.jobs.cluster.worker import Order, release

        missing = self.missing()
        source = self._request.origin.path.absolute()
        with self._workspace.inbox() as inbox:
            order = Order(release(), inbox, source, self._header, self._request.options.model.trust_engine)
            with closing(cluster.make_pieces(order, missing, meter.report)) as arrivals:
                for indices in arrivals:
                    self._take_from(inbox, indices)
        meter.report(sum(self.outcomes[index].frames for index in missing))

    def _take_from(self, inbox: Path, indices: list[int]) -> None:
        arrived = [inbox / self._workspace.piece(index).name for index in indices]
        self._require_same_input(arrived)
        for index, piece in zip(indices, arrived, strict=True):
            outcome = finished_outcome(piece, self._header)
            if outcome is None:
                raise OutputError(f"a worker's {piece} arrived incomplete: run the same command again")
            self.outcomes[index] = outcome
            piece.replace(self._workspace.piece(index))
        sync(self._workspace.folder)

    def _require_same_input(self, new_pieces: list[Path]) -> None:
        origin = self._request.origin
        if origin.is_pipe or origin.identity() == self._job.fingerprint[INPUT_KEY]:
            return
        for piece in new_pieces:
            piece.unlink(missing_ok=True)
        raise InputError(f"{origin.path} changed while it was read: run the command again when the file is complete")


def _require_frames(request: Request, outcomes: tuple[Outcome, ...]) -> None:
    if not any(outcome.frames for outcome in outcomes):
        raise InputError(f"{request.origin.path} has no frame that can be decoded in the part that was asked for")


@contextmanager
def named_cluster(request: Request) -> Iterator["Cluster | None"]:
    """The cluster of --cluster. It is opened before the job is planned, so that a wrong address fails at once."""
    if request.options.cluster is None:
        yield None
        return
    from vsr_deploy.jobs.cluster.client import connect

    with connect(request.options.cluster, request.listener) as cluster:
        yield cluster


@contextmanager
def _local_cluster(request: Request, job: Job, segments_left: int) -> Iterator["Cluster | None"]:
    count = _worker_count(request, job, segments_left)
    if count == 1:
        yield None
        return
    from vsr_deploy.jobs.cluster.client import start_local
    from vsr_deploy.jobs.cluster.local_workers import shares, visible_gpus

    may_use_any_gpu = job.network.device.startswith("cuda") and request.options.model.device in (None, "cuda")
    gpus = visible_gpus() if may_use_any_gpu else []
    with start_local(shares(count, cores(), gpus), request.listener) as cluster:
        yield cluster


def _worker_count(request: Request, job: Job, segments_left: int) -> int:
    asked = request.options.workers or 1
    count = min(asked, segments_left, memory.most_workers(job.network.memory, request.options.max_memory))
    if count == asked:
        return count
    if count == segments_left:
        segments = "1 segment is" if segments_left == 1 else f"{segments_left} segments are"
        reason = f"{segments} left to do (a lower --segment-seconds makes more)"
    else:
        reason = f"each needs {job.network.memory / 2**20:.0f}M (--tile reduces that)"
    request.listener.say(f"Using {count} of {asked} workers, as {reason}")
    return count


def refuse_terminal(destination: Destination) -> None:
    if str(destination.path) == STANDARD_STREAM and sys.stdout.isatty():
        raise UsageError("the output is Y4M on stdout: pipe it into a program, or name a file")


def _open_output_pipe(destination: Destination) -> BinaryIO:
    if str(destination.path) == STANDARD_STREAM:
        return os.fdopen(os.dup(_STDOUT), "wb")  # sys.stdout itself would complain of a closed pipe once more at exit
    return destination.path.open("wb")
