"""Running stages side by side on a CPU, as a GPU's queue does.

Asking for a stage only queues it. So the next frame's flow runs beside this frame's network, and whatever Python does
between stages leaves no core idle. Each stage still gets the same inputs, so no result changes.
"""

import threading
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import partial

import numpy as np

from vsr_deploy.backends.base import Download
from vsr_deploy.bundle import Stage
from vsr_deploy.inference.scheduler import Runner

_LANES = 2  # stages at a time. Each spreads over all cores by itself, so a second one only fills its gaps.

Handle = np.ndarray | Future[np.ndarray]


def _array(handle: Handle) -> np.ndarray:
    return handle.result() if isinstance(handle, Future) else handle


class OverlappingRunner:
    """Over a runner whose handles are plain arrays, and whose stages may run on several threads, each on one at a time.

    Stages start in the order in which they were asked for, so none ever waits for one that hasn't started.
    """

    def __init__(self, runner: Runner[np.ndarray]) -> None:
        self._runner = runner
        self._lanes = ThreadPoolExecutor(_LANES, "vsr-stage")
        self._locks: dict[str, threading.Lock] = defaultdict(threading.Lock)
        self._is_closing = False

    def zeros(self, tensor: str) -> Handle:
        return self._runner.zeros(tensor)

    def release(self, handle: Handle) -> None:
        """An array goes when the last stage that reads it has run."""

    def run(self, stage: Stage, inputs: Sequence[Handle]) -> Sequence[Handle]:
        outputs = [Future[np.ndarray]() for _ in stage.outputs]
        self._lanes.submit(self._work, stage, self._locks[stage.name], list(inputs), list(outputs))
        return outputs

    def _work(
        self, stage: Stage, lock: threading.Lock, inputs: list[Handle], outputs: list[Future[np.ndarray]]
    ) -> None:
        try:
            arrays = [_array(handle) for handle in inputs]
            with lock:
                if self._is_closing:
                    raise CancelledError
                results = self._runner.run(stage, arrays)
            pairs = list(zip(outputs, results, strict=True))
        except BaseException as error:  # it reaches the caller through every stage that reads this one
            for output in outputs:
                output.set_exception(error)
        else:
            for output, result in pairs:
                output.set_result(result)

    def start_download(self, handle: Handle) -> Download:
        return Download(partial(_array, handle))

    def close(self) -> None:
        """Drop what is queued, and wait for what is running."""
        self._is_closing = True
        self._lanes.shutdown(cancel_futures=True)
