"""What a Dask worker does for a job: check that it can, then turn segments into pieces.

The scheduler imports this module too, as it unpacks the tasks, so the heavy imports wait.
"""

import asyncio
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from distributed import Worker, get_worker

from vsr_deploy.errors import BackendError, Cancelled, ClusterError, InputError, MissingExtraError, OutputError

if TYPE_CHECKING:
    from vsr_deploy.inference.upscaler import Upscaler
    from vsr_deploy.jobs.store.job import Job

_REPORT_SECONDS = 0.5  # between a segment's reports of its progress


@dataclass(frozen=True)
class Order:
    """One run of a job, as its workers are told of it. All paths are absolute."""

    release: str
    inbox: Path  # where they leave their pieces, inside the job's folder. They stop when it is gone.
    source: Path
    header: bytes  # the encoder's, which every piece must have
    trust_engine: bool


@dataclass(frozen=True)
class _LoadedJob:
    order: Order
    job: "Job"
    upscaler: "Upscaler"


# By thread. Each one's model stays compiled from one segment to the next.
_idle: dict[int, _LoadedJob] = {}


def release() -> str:
    return f"vsr-deploy {version('vsr-deploy')} with PyAV {version('av')}"


def _checked_job(order: Order, address: str) -> "Job":
    """The job, if this worker would make the same frames of it as any other."""
    who = f"the worker at {address}"
    if release() != order.release:
        raise ClusterError(f"{who} has {release()}, and this machine has {order.release}: install the same on both")
    from vsr_deploy.jobs.store.job import INPUT_KEY
    from vsr_deploy.jobs.store.workspace import read_job
    from vsr_deploy.runtime.loader import backend_for, choose_precision
    from vsr_deploy.video.locations import Origin
    from vsr_deploy.video.output.encoder import Encoder

    shared = "it must have the same path on every machine"
    if not os.access(order.source, os.R_OK):
        raise ClusterError(f"{who} can't see the input, {order.source}: {shared}")
    job = read_job(order.inbox.parent)
    if job is None or not os.access(order.inbox, os.W_OK):
        raise ClusterError(f"{who} can't write in the output's folder, {order.inbox.parents[2]}: {shared}")
    job = job.reading(order.source)
    try:
        origin = Origin(order.source, tuple(order.source / os.fsdecode(name) for name in job.source.pictures))
        if origin.identity() != job.fingerprint[INPUT_KEY]:
            raise ClusterError(f"{who} sees a different file at {order.source}: share it, or copy it with its date")
        choose_precision(backend_for(job.network.backend, job.network.device), job.network.precision)
        if Encoder(job.encoding).header != order.header:
            raise ClusterError(f"{who} has a different {job.encoding.codec} encoder: install the same PyAV everywhere")
    except (BackendError, InputError, MissingExtraError, OutputError) as error:
        raise ClusterError(f"{who} can't run this job: {error}") from None
    return job


async def check(order: Order, dask_worker: Worker) -> None:
    await asyncio.to_thread(_checked_job, order, dask_worker.address)


@contextmanager
def _loaded(order: Order, address: str) -> Iterator[_LoadedJob]:
    from vsr_deploy.jobs.segment import stored_upscaler

    loaded = _idle.pop(threading.get_ident(), None)
    if loaded and loaded.order != order:
        loaded.upscaler.close()
        loaded = None
    if loaded is None:
        job = _checked_job(order, address)  # this worker may have joined after the others were checked
        loaded = _LoadedJob(order, job, stored_upscaler(job, order.inbox.parent, order.trust_engine))
    try:
        yield loaded
    except BaseException:
        loaded.upscaler.close()
        raise
    _idle[threading.get_ident()] = loaded


class _Reporter:
    """Tells the run how far a segment is, and stops the segment when the run has ended."""

    def __init__(self, order: Order, index: int) -> None:
        self._worker = get_worker()
        self._inbox = order.inbox
        self._index = index
        self._frames = 0
        self._last_report = time.monotonic()

    def frame_done(self) -> None:
        self._frames += 1

    def check(self) -> None:
        if time.monotonic() - self._last_report <= _REPORT_SECONDS:
            return
        self._last_report = time.monotonic()
        if not self._inbox.is_dir():
            raise Cancelled("the run has ended")
        self._worker.log_event(self._inbox.name, (self._index, self._frames))


def make_piece(order: Order, index: int) -> None:
    from vsr_deploy.jobs.segment import Hooks, upscale_segment
    from vsr_deploy.jobs.store.pieces import write_piece
    from vsr_deploy.jobs.store.workspace import piece_name

    reporter = _Reporter(order, index)
    hooks = Hooks(reporter.check, reporter.frame_done)
    with _loaded(order, get_worker().address) as loaded:
        upscale = partial(upscale_segment, loaded.job, index, loaded.upscaler, hooks=hooks)
        write_piece(order.inbox / piece_name(index), order.header, upscale)


def forget(order: Order) -> None:
    """Free the job's models, on a worker that outlives it."""
    for thread, loaded in list(_idle.items()):
        if loaded.order == order and _idle.pop(thread, None) is loaded:  # its thread may have just taken it
            loaded.upscaler.close()
