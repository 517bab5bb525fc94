"""Random access to a stream, with a stand-in whose result is the run of frames that it has seen."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from vsr_deploy.vapoursynth.seeking import Seeker

LENGTH = 120
DISORDER = 8


class Runs:
    def __init__(self, latency, warm_up):
        self.latency = latency
        self.warm_up = warm_up
        self.pushes = 0
        self.seen = []
        self.owed = []

    def push(self, number, frame):
        assert frame == f"frame {number}"
        self.pushes += 1
        self.seen.append(number)
        self.owed.append(list(self.seen))
        return [self.owed.pop(0)] if len(self.owed) > self.latency else []

    def flush(self):
        owed, self.owed, self.seen = self.owed, [], []
        return owed


def request(seeker, number):
    frames = {}
    while (result := seeker.result(number, frames)) is None:
        assert all(0 <= index < LENGTH for index in seeker.frames_for(number))
        frames |= {index: f"frame {index}" for index in seeker.frames_for(number)}
    return result


each_kind_of_stream = pytest.mark.parametrize(("latency", "warm_up"), [(0, 0), (3, 10), (31, 10), (2, 2)])


@each_kind_of_stream
@pytest.mark.parametrize("seed", range(3))
def test_playback_that_is_a_little_out_of_order_is_one_unbroken_run(latency, warm_up, seed):
    stream = Runs(latency, warm_up)
    seeker = Seeker(stream, LENGTH, DISORDER)
    rng = random.Random(seed)
    for number in sorted(range(LENGTH), key=lambda number: number + rng.uniform(0, DISORDER)):
        assert request(seeker, number) == list(range(number + 1))
    assert stream.pushes == LENGTH


@each_kind_of_stream
@pytest.mark.parametrize("threads", [1, 6])
def test_in_any_order_a_result_follows_an_unbroken_warm_up(latency, warm_up, threads):
    seeker = Seeker(Runs(latency, warm_up), LENGTH, DISORDER)
    numbers = [*random.Random(0).choices(range(LENGTH), k=300), *reversed(range(LENGTH))]
    with ThreadPoolExecutor(threads) as pool:
        for number, seen in zip(numbers, pool.map(lambda number: request(seeker, number), numbers), strict=True):
            assert seen == list(range(seen[0], number + 1))
            assert seen[0] <= max(number - warm_up, 0)


def test_a_seek_costs_one_warm_up_and_few_results_are_kept():
    stream = Runs(latency=3, warm_up=10)
    seeker = Seeker(stream, LENGTH, DISORDER)
    for number in range(50, 110):
        request(seeker, number)
    assert stream.pushes == 10 + 60 + 3
    assert not seeker.frames_for(107)
    assert seeker.frames_for(100)


def test_a_request_that_is_overtaken_still_gets_the_frame_of_playback():
    seeker = Seeker(Runs(latency=3, warm_up=10), LENGTH, DISORDER)
    for number in *range(30), *range(31, 31 + 3 * DISORDER):
        request(seeker, number)
    assert request(seeker, 30) == list(range(31))
