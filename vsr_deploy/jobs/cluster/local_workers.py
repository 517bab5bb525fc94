"""A Dask cluster on this machine, which listens on loopback alone. Run as a program, this is one of its workers.

The workers are plain child processes and not Dask's nannies. Those would import the caller's main script again, change
this process's environment, and set a malloc threshold that hands every frame's memory back to the system.
"""

import asyncio
import ctypes
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import dask
from distributed import LocalCluster, Worker

from vsr_deploy.errors import ClusterError

LOOPBACK = "127.0.0.1"  # with no host named, Dask finds its own by probing the route to a public address
_MOST_RESTARTS = 5  # of each worker
_SETTINGS = {
    "distributed.scheduler.http.routes": [],  # Dask opens an HTTP port whatever it is told, so it gets no pages
    "distributed.worker.http.routes": [],
    "distributed.scheduler.worker-saturation": 1.0,  # no segment waits at a busy worker
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}


def visible_gpus() -> list[str]:
    """As CUDA_VISIBLE_DEVICES names them. The driver is asked directly, as not every GPU backend brings bindings."""
    count = ctypes.c_int()
    with suppress(OSError):
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        if driver.cuInit(0) == 0:
            driver.cuDeviceGetCount(ctypes.byref(count))
    if named := os.environ.get("CUDA_VISIBLE_DEVICES"):
        names = [name.strip() for name in named.split(",")]
        return names[: count.value]  # the driver stops at the first name that it doesn't know
    return [str(number) for number in range(count.value)]


def shares(count: int, cores: int, gpus: list[str]) -> list[dict[str, str]]:
    """What each worker's environment says of its cores and its GPU."""
    cores_each, spare_cores = divmod(cores, count)
    environments = []
    for index in range(count):
        own_cores = cores_each + 1 if index < spare_cores else cores_each
        threads = str(max(own_cores, 1))
        environment = {"VSR_DEPLOY_THREADS": threads, "OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": "1"}
        if gpus:
            environment["CUDA_VISIBLE_DEVICES"] = gpus[index % len(gpus)]
        environments.append(environment)
    return environments


class LocalWorkers:
    def __init__(self, address: str, environments: list[dict[str, str]]) -> None:
        self.address = address
        self._environments = environments
        self._restarts = [0] * len(environments)
        self.processes: dict[int, subprocess.Popen[bytes]] = {}

    def start(self, slot: int) -> None:
        self.processes[slot] = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, self.address],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            env=os.environ | self._environments[slot] | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            # Ctrl-C is for this process alone.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def replace_lost(self) -> int:
        """Returns how many had died."""
        lost = [slot for slot, process in self.processes.items() if process.poll() is not None]
        for slot in lost:
            self.processes.pop(slot).communicate()
            self._restarts[slot] += 1
            if self._restarts[slot] <= _MOST_RESTARTS:
                self.start(slot)
        if not self.processes:
            raise ClusterError("the workers keep dying: run the same command with fewer --workers, or none, to resume")
        return len(lost)

    def stop(self) -> None:
        for process in self.processes.values():
            process.kill()
        while self.processes:
            _, process = self.processes.popitem()
            process.communicate()


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs a traceback for a worker that we stop. Its own `silence_logs` ends before the cluster has closed."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def _scheduler() -> LocalCluster:
    with dask.config.set(_SETTINGS):
        return LocalCluster(
            n_workers=0,
            host=LOOPBACK,
            silence_logs=logging.CRITICAL,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        )


@contextmanager
def local_workers(environments: list[dict[str, str]]) -> Iterator[LocalWorkers]:
    with _quiet_dask(), _scheduler() as cluster:
        workers = LocalWorkers(cluster.scheduler_address, environments)
        try:
            for slot in range(len(environments)):
                workers.start(slot)
            yield workers
        finally:
            workers.stop()


def _exit_with_parent() -> None:
    """However the parent ends, the system closes its end of stdin."""
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # on Windows, a pending read of stdin blocks the loading of libraries

    def wait() -> None:
        os.read(lifeline, 1)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


async def _work(address: str) -> None:
    # The job has fitted its own memory, and Dask's manager would only pause it.
    async with Worker(address, nthreads=1, host=LOOPBACK, dashboard_address=f"{LOOPBACK}:0", memory_limit=0) as worker:
        await worker.finished()


if __name__ == "__main__":
    _exit_with_parent()
    logging.disable()  # errors reach the job as exceptions
    dask.config.set(_SETTINGS)
    with suppress(OSError, RuntimeError):  # the scheduler has gone
        asyncio.run(_work(sys.argv[1]))
