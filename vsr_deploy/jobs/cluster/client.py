"""Spreading a job's segments over Dask workers.

Workers read the stored job and the input from a shared file system, and leave their pieces in the run's own inbox. Only
this process, which holds the job's lock, moves a piece from there into the job. So a worker that outlives its run
can't mix anything into a later one.
"""

import os
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version

from distributed import Client, Future, KilledWorker

from vsr_deploy.errors import BackendError, ClusterError, VsrError, one_line
from vsr_deploy.jobs.cluster import worker
from vsr_deploy.jobs.cluster.local_workers import LocalWorkers, local_workers
from vsr_deploy.jobs.cluster.worker import Order
from vsr_deploy.jobs.listener import Listener

CONNECT_SECONDS = 10
_POLL_SECONDS = 0.1
_PACKAGE = "vsr-deploy"
_TRIM_THRESHOLD = "MALLOC_TRIM_THRESHOLD_"  # glibc hands any free memory beyond this back to the system


class Cluster:
    def __init__(self, client: Client, listener: Listener, local: LocalWorkers | None = None) -> None:
        self._client = client
        self._listener = listener
        self._local = local
        self._address = client.scheduler.address
        self.size = 0  # the workers that it had when the work began

    def make_pieces(
        self, order: Order, indices: Sequence[int], report: Callable[[int], None]
    ) -> Generator[list[int], None, None]:
        """Yield the segments whose pieces have reached the inbox. `report` hears how many frames are done in all."""
        client = self._client
        topic = order.inbox.name  # of the events in which workers tell their progress
        frames = dict.fromkeys(indices, 0)
        futures: dict[int, Future] = {}

        def hear(event: tuple[float, tuple[int, int]]) -> None:
            _, (index, count) = event
            frames[index] = max(frames[index], count)  # a lost worker's segment starts again

        try:
            self._wait_for_workers()
            self._check_versions()
            self._check_workers(order)
            if not self._local:
                self._warn_of_nannies()
            client.subscribe_topic(topic, hear)
            for index in indices:
                futures[index] = client.submit(worker.make_piece, order, index, key=f"upscale-{topic}-{index}")
            while futures:
                self._pause()
                done, failed = _sort_ended(futures)
                for index in done:
                    futures.pop(index).release()
                if done:
                    yield done  # before any failure is raised, so that these pieces are kept
                for index in failed:
                    futures[index].result()
                report(sum(frames.values()))
        except KilledWorker:
            way_out = "they may lack memory, so lower --max-memory or use fewer workers"
            raise BackendError(f"several workers have died on the same segment: {way_out}") from None
        except (CancelledError, OSError) as error:
            if getattr(error, "errno", None) and not isinstance(error, ConnectionError):
                raise  # a worker's disk
            way_out = "run the same command again to resume after the last finished segment"
            raise ClusterError(f"the scheduler at {self._address} was lost: {way_out}") from None
        finally:
            for future in futures.values():
                future.release()
            if not self._local and client.status == "running":
                with suppress(OSError):
                    client.run(worker.forget, order, on_error="ignore")

    def _pause(self) -> None:
        time.sleep(_POLL_SECONDS)
        self._listener.check()
        if self._local and self._local.replace_lost():
            self._listener.say("A worker was lost: its segment will be done again")

    def _wait_for_workers(self) -> None:
        if not self._local and not self._worker_count():
            self._listener.say(f"Waiting for a worker to join {self._address}")
        while self._worker_count() < self._awaited_workers():
            self._pause()
        self.size = self._worker_count()
        workers = "1 worker" if self.size == 1 else f"{self.size} workers"
        self._listener.say(f"Spreading the segments over {workers}")

    def _worker_count(self) -> int:
        return len(self._client.nthreads())

    def _awaited_workers(self) -> int:
        """All that were started here. Of someone else's cluster, one is enough to begin."""
        return len(self._local.processes) if self._local else 1

    def _check_versions(self) -> None:
        """They are asked for through the standard library, which a worker has even if it lacks this package."""
        own_version = version(_PACKAGE)
        from_workers = self._client.run(version, _PACKAGE, on_error="return")
        answers = {f"the worker at {address}": answer for address, answer in from_workers.items()}
        scheduler = f"the scheduler at {self._address}"
        try:
            answers[scheduler] = self._client.run_on_scheduler(version, _PACKAGE)
        except PackageNotFoundError as error:
            answers[scheduler] = error
        for who, answer in answers.items():
            if answer == own_version or _has_just_left(answer):
                continue
            has = f"{_PACKAGE} {answer}" if isinstance(answer, str) else f"no {_PACKAGE}"
            raise ClusterError(f"{who} has {has}, and this machine has {own_version}: install the same on both")

    def _warn_of_nannies(self) -> None:
        thresholds = self._client.run(os.getenv, _TRIM_THRESHOLD, on_error="ignore")
        if any(thresholds.values()):
            self._listener.warn(
                f"some workers have {_TRIM_THRESHOLD} set, which slows them: Dask's nanny sets it, so "
                "start them with `dask worker --no-nanny`"
            )

    def _check_workers(self, order: Order) -> None:
        for address, failure in self._client.run(worker.check, order, on_error="return").items():
            if isinstance(failure, VsrError):
                raise failure
            if failure is not None and not _has_just_left(failure):
                raise ClusterError(f"the worker at {address} can't run this job: {one_line(failure)}")


def _has_just_left(answer: object) -> bool:
    return isinstance(answer, OSError)


def _sort_ended(futures: dict[int, Future]) -> tuple[list[int], list[int]]:
    """The segments that are done, and those that have failed."""
    done = []
    failed = []
    for index, future in futures.items():
        if not future.done():
            continue
        if future.status in ("error", "cancelled"):
            failed.append(index)
        else:
            done.append(index)
    return done, failed


@contextmanager
def connect(address: str, listener: Listener, local: LocalWorkers | None = None) -> Iterator[Cluster]:
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False, name=_PACKAGE)
    except (OSError, RuntimeError, TypeError, ValueError) as error:  # the last three are about TLS settings
        cause = one_line(error.__cause__ or error)
        raise ClusterError(f"no Dask scheduler answers at {address} ({cause}): check --cluster") from None
    try:
        yield Cluster(client, listener, local)
    finally:
        with suppress(OSError):
            client.close()


@contextmanager
def start_local(environments: list[dict[str, str]], listener: Listener) -> Iterator[Cluster]:
    with local_workers(environments) as local, connect(local.address, listener, local) as cluster:
        yield cluster
