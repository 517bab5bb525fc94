"""Starting again after a GPU has run out of memory."""

from collections import deque

import pytest

from tests.inference.steps import Delay, through
from vsr_deploy.backends.base import DeviceMemoryError
from vsr_deploy.inference.gpu.recovery import REPLAYED_FRAMES, ExecutionPlan, Recovering, smaller_plan
from vsr_deploy.inference.scheduler import Chunking
from vsr_deploy.weights import shipped_bundle

LATENCY = 5


class FailingNetwork(Delay):
    """A result is its frame, and how many frames came before it in that run. It reads ahead, as the scheduler does."""

    def __init__(self, failures):
        super().__init__(LATENCY)
        self.failures = deque(failures)
        self.history = 0

    def fail_at(self, moment):
        if self.failures and self.failures[0] == moment:
            self.failures.popleft()
            raise DeviceMemoryError("full")

    def result(self, frame):
        self.fail_at(frame)
        self.history += 1
        return frame, self.history - 1

    def flush(self):
        yield self.waiting.popleft()
        self.fail_at("flush")
        yield from super().flush()

    def close(self):
        super().close()
        self.history = 0


def recovering(network, frames, shrink):
    return through(Recovering(network, shrink), frames)


@pytest.mark.parametrize("failures", [[], [0], [7], [30], [39], [20, 20, 8, 25], ["flush", 38, "flush"]], ids=str)
def test_each_frame_is_answered_once_in_order_and_with_warm_state(failures):
    results = list(recovering(FailingNetwork(failures), iter(range(40)), lambda: True))
    assert [frame for frame, _ in results] == list(range(40))
    assert all(history >= min(frame, REPLAYED_FRAMES) for frame, history in results)


def test_only_a_few_frames_are_kept():
    *_, (_, history) = recovering(FailingNetwork([999]), iter(range(1000)), lambda: True)
    assert history == REPLAYED_FRAMES + LATENCY


def test_with_no_smaller_plan_the_error_stands():
    with pytest.raises(DeviceMemoryError):
        list(recovering(FailingNetwork([3]), range(9), lambda: False))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("general", [(12, None), (12, 480), (6, 480), (4, 480), (4, 240), (4, 120)]),
        ("fast", [(24, 480), (24, 240), (24, 120)]),  # it has no chunks to shorten
    ],
)
def test_the_order_of_the_plans(model, expected):
    plans = []
    plan = ExecutionPlan(Chunking(24), None)
    while plan := smaller_plan(plan, shipped_bundle(model, 4).manifest, 960):
        plans.append((plan.chunking.chunk, plan.tile))
    assert plans == expected
