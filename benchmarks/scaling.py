"""How well a job uses more cores. benchmarks/speed.py runs each of these in a process of its own, and reads its JSON.

python benchmarks/scaling.py network MODEL SCALE CLIP CORES    the network alone, in frames a second
python benchmarks/scaling.py profile MODEL SCALE CLIP          a job's CPU time, by whether threads can share it
python benchmarks/scaling.py replay MODEL SCALE CLIP THREADS…  what the kernels' schedule would gain on more threads
"""

import heapq
import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from unittest import mock

# One whole chunk of `general`. It lies past the start, and the clip must go on for a dozen frames beyond it.
PROFILED_FRAMES = 8, 32
AFTER = 4  # the column of a task that says how many tasks it waits for


def _upscaler_and_frames(model: str, scale: str, clip: str) -> tuple:
    import numpy as np

    from vsr_deploy.inference.scheduler import Chunking
    from vsr_deploy.inference.upscaler import Upscaler
    from vsr_deploy.runtime.loader import ModelRequest, load
    from vsr_deploy.video.input.footage import find_footage

    loaded = load(ModelRequest(model), float(scale)).upscaler
    short_chunks = Chunking(chunk=4, lookahead=0)  # the same stages as in a job, in shorter rounds
    upscaler = Upscaler(loaded.program, loaded.backend, short_chunks)
    pictures = islice(find_footage(Path(clip))[0].frames(), 4)
    frames = [picture.transpose(2, 0, 1) / np.float32(255) for picture in pictures]
    if upscaler.manifest.planes == "y":
        frames = [frame[1:2] for frame in frames]  # green stands in for luma
    return upscaler, [np.ascontiguousarray(frame) for frame in frames]


def network(model: str, scale: str, clip: str, cores: str) -> float:
    """Where the system allows it, the process is held to so many cores, with all of its threads."""
    os.environ["VSR_DEPLOY_THREADS"] = cores
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-int(cores) :])

    from vsr_deploy.benchmarking.stream_timer import Effort, time_stream

    effort = Effort(frames=8, rounds=3, warm_up=4)
    return time_stream(*_upscaler_and_frames(model, scale, clip), effort).fps.median


def makespan(seconds: list[float], afters: list[int], threads: int) -> float:
    """How long the pool would take over tasks that take so long: they start in order, each after its first `after`."""
    free_at = [0.0] * threads
    all_done_at = [0.0]  # for each number of first tasks
    start = 0.0
    for duration, after in zip(seconds, afters, strict=True):
        start = max(start, heapq.heappop(free_at), all_done_at[after])
        heapq.heappush(free_at, start + duration)
        all_done_at.append(max(all_done_at[-1], start + duration))
    return all_done_at[-1]


def replay(model: str, scale: str, clip: str, *thread_counts: str) -> list[float]:
    """The kernels' gain over one thread, worked out. Each task of the schedule for so many threads is timed alone.

    It leaves out that two stages overlap, which would add to the gain, and that cores share memory, which would cut it.
    """
    from vsr_deploy.cpu.kernels.thread_pool import ThreadPool

    run = ThreadPool.run
    lists: list[tuple[float, float]] = []  # the seconds on one thread, and on all

    def run_one_by_one(pool: ThreadPool, tasks, words, scratch) -> None:
        alone = tasks.copy()
        alone[:, AFTER] = 0
        seconds = []
        for task in alone[:, None]:
            began = time.thread_time()
            run(pool, task, words, scratch)
            seconds.append(time.thread_time() - began)
        lists.append((sum(seconds), makespan(seconds, tasks[:, AFTER].tolist(), pool.threads)))

    upscaler, frames = _upscaler_and_frames(model, scale, clip)
    gains = []
    for threads in thread_counts:
        os.environ["VSR_DEPLOY_THREADS"] = threads
        with upscaler:
            list(upscaler.upscale_shot(frames[:2]))  # so that every page has been touched
            with mock.patch.object(ThreadPool, "run", run_one_by_one):
                list(upscaler.upscale_shot(frames[:2]))
        gains.append(sum(one for one, _ in lists) / sum(many for _, many in lists))
        lists.clear()
    return gains


class Clock:
    """The CPU time of the whole process, and of the functions that it has been set to count."""

    def __init__(self) -> None:
        self._spent: dict[str, list[float]] = {}

    def count(self, name: str, owner: type, method: str) -> None:
        work = getattr(owner, method)
        times = self._spent.setdefault(name, [])

        def counted(*arguments: object) -> object:
            began = time.thread_time()
            result = work(*arguments)
            if isinstance(result, Iterator):
                result = list(result)
            times.append(time.thread_time() - began)
            return result

        setattr(owner, method, counted)

    def read(self) -> dict[str, float]:
        """Seconds so far. Whatever isn't counted is Python's, with its calls of NumPy."""
        totals = {name: sum(times) for name, times in self._spent.items()}
        return totals | {"python": time.process_time() - sum(totals.values())}


def _ms_a_frame(first: dict[str, float], last: dict[str, float]) -> dict[str, float]:
    frames = last["frames"] - first["frames"]
    return {name: 1000 * (last[name] - first[name]) / frames for name in first if name != "frames"}


def profile(model: str, scale: str, clip: str) -> dict[str, float]:
    """Milliseconds a frame, of reading the input through and of upscaling it. It counts CPU time on one core.

    Threads share the kernels' tasks and the encoder. They share neither the decoder nor Python, but those two run side
    by side. So in each step the slower of them is the serial part, which no number of cores shortens.
    """
    os.environ["VSR_DEPLOY_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):  # so the encoder starts no threads, whose time would go unseen
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])

    import vsr_deploy
    from vsr_deploy.cpu.kernels.thread_pool import ThreadPool
    from vsr_deploy.jobs import analysis
    from vsr_deploy.video.input.decoder import _Codec
    from vsr_deploy.video.output.encoder import Encoder

    clock = Clock()
    clock.count("kernels", ThreadPool, "run")
    clock.count("encoder", Encoder, "encode")
    clock.count("decoder", _Codec, "decode")
    steps = []
    stamps = []
    find_timeline = analysis.find_timeline

    def timed_reading(source, packets, *more):
        before = clock.read() | {"frames": 0}
        timeline = find_timeline(source, packets, *more)
        steps.append(_ms_a_frame(before, clock.read() | {"frames": len(packets.times)}))
        return timeline

    def watch(progress: vsr_deploy.Progress) -> None:
        if progress.step == "upscaling" and progress.frames:
            stamps.append(clock.read() | {"frames": progress.frames})

    analysis.find_timeline = timed_reading
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "out.mp4")
        settings = {"model": model, "scale": float(scale), "encoder_preset": "ultrafast"}
        vsr_deploy.upscale(clip, output, on_progress=watch, **settings)
    first, last = (min(stamps, key=lambda stamp: abs(stamp["frames"] - edge)) for edge in PROFILED_FRAMES)
    steps.append(_ms_a_frame(first, last))
    totals = {name: sum(step[name] for step in steps) for name in steps[0]}
    serial = sum(max(step["decoder"], step["python"]) for step in steps)
    return totals | {"all": sum(totals.values()), "serial": serial}


if __name__ == "__main__":
    measure = {"network": network, "profile": profile, "replay": replay}[sys.argv[1]]
    print(json.dumps(measure(*sys.argv[2:])))
