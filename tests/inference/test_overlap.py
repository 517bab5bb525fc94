"""Stages side by side, against the same stages one after another."""

import threading
from contextlib import closing
from itertools import chain, pairwise

import numpy as np
import pytest

from vsr_deploy.inference.overlap import OverlappingRunner
from vsr_deploy.inference.scheduler import Chunking, stream
from vsr_deploy.weights import shipped_bundle

PATIENCE = 30  # seconds that a stage waits for another
FRAMES = [np.array([float(index)]) for index in range(11)]


class Arithmetic:
    """Each output depends on every input, and on their order."""

    def __init__(self, before_stage=lambda stage, inputs: None):
        self.before_stage = before_stage
        self.running = set()
        self.runs = 0

    def zeros(self, tensor):
        return np.zeros(1)

    def release(self, handle):
        pass

    def run(self, stage, inputs):
        assert stage.name not in self.running
        self.running.add(stage.name)
        self.runs += 1
        self.before_stage(stage, inputs)
        total = sum(np.sin(value + place) for place, value in enumerate(inputs))
        self.running.remove(stage.name)
        return [total + place for place in range(len(stage.outputs))]


def stages_of(name):
    return shipped_bundle(name, 4).manifest.stages


def overlapped(name, inner):
    with closing(OverlappingRunner(inner)) as runner:
        downloads = map(runner.start_download, stream(stages_of(name), runner, FRAMES, Chunking(4, 2)))
        for download, _ in pairwise(chain(downloads, [None])):  # one frame behind, as in a stream
            yield download.finish()


@pytest.mark.parametrize("name", ["fast", "general", "restore", "stan"])
def test_the_results_are_those_of_one_stage_at_a_time(name):
    expected = list(stream(stages_of(name), Arithmetic(), FRAMES, Chunking(4, 2)))
    np.testing.assert_array_equal(list(overlapped(name, Arithmetic())), expected)


def test_the_next_frame_starts_while_the_network_runs():
    next_frame_started = threading.Event()

    def hold_the_network(stage, inputs):
        if inputs[0] is FRAMES[1]:
            next_frame_started.set()
        elif stage.name == "ahead":
            assert next_frame_started.wait(PATIENCE)

    assert len(list(overlapped("fast", Arithmetic(hold_the_network)))) == len(FRAMES)


def test_a_failure_reaches_the_caller_at_its_frame():
    def fail_on_the_third(stage, inputs):
        if stage.name == "up" and inputs[0] is FRAMES[2]:
            raise OSError("the third frame")

    results = overlapped("fast", Arithmetic(fail_on_the_third))
    next(results)
    next(results)
    with pytest.raises(OSError, match="the third frame"):
        next(results)


def test_closing_leaves_no_thread_and_no_work():
    inner = Arithmetic()
    results = overlapped("fast", inner)
    next(results)
    results.close()
    assert inner.runs <= 2 * len(stages_of("fast"))
    assert not any(thread.name.startswith("vsr-stage") for thread in threading.enumerate())
