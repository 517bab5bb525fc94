"""`vsr_deploy.Stream` beside `vsr-deploy benchmark`, and its memory over 10,000 pushes. Needs an idle machine.

    python benchmarks/live_stream.py [--models restore fast] [--size 720x480] [--parts speed memory]

`benchmark` times the network alone, and a stream also finds cuts and converts colour both ways. They take turns, and
each side's best turn counts. With --cpu-time, CPU seconds take the place of the clock, for a machine that is busy.
"""

import argparse
import time
from collections import deque
from itertools import islice
from pathlib import Path

import av
import psutil

import vsr_deploy
from vsr_deploy.benchmarking import stream_timer
from vsr_deploy.benchmarking.stream_timer import Effort, time_stream, to_and_fro
from vsr_deploy.runtime.loader import ModelRequest, load
from vsr_deploy.video.frames import picture_of, take

SAMPLE = Path(__file__).resolve().parent.parent / "samples" / "city.mp4"
SCALE = 2
CLIP_FRAMES = 12
PUSHES = 10_000
SETTLING_PUSHES = 500
SHOT_FRAMES = 100


def clip(width, height):
    with av.open(SAMPLE) as video:
        return [frame.reformat(width, height) for frame in islice(video.decode(video=0), CLIP_FRAMES)]


def network_fps(model, frames, count):
    with load(ModelRequest(model), SCALE).upscaler as upscaler:
        planes = [picture_of(take(frame), upscaler.manifest.planes, (2, 2)).planes.copy() for frame in frames]
        return time_stream(upscaler, planes, Effort(count, rounds=1)).fps.median


def stream_fps(model, frames, count, **options):
    with vsr_deploy.Stream(model=model, scale=SCALE, reuse=False, **options) as stream:
        pushes = map(stream.push, to_and_fro(frames))
        deque(islice(pushes, CLIP_FRAMES + stream.latency), maxlen=0)
        began = stream_timer.perf_counter()
        deque(islice(pushes, count), maxlen=0)
        return count / (stream_timer.perf_counter() - began)


def speed(options):
    frames = clip(*options.size)
    arrays = [frame.to_ndarray(format="rgb24") for frame in frames]
    count = options.frames
    print("| ×2 | `benchmark`, fps | YUV frames | with `low_latency` | RGB arrays |\n|---|---|---|---|---|")
    for model in options.models:
        turns = [
            (
                network_fps(model, frames, count),
                stream_fps(model, frames, count),
                stream_fps(model, frames, count, low_latency=True),
                stream_fps(model, arrays, count),
            )
            for _ in range(options.turns)
        ]
        network, *streams = map(max, zip(*turns, strict=True))
        print(f"| `{model}` | {network:.1f} |", *(f"{fps / network:.0%} |" for fps in streams), flush=True)


def memory(options):
    """Small frames, so that it is quick. A frame that was kept from each push would add 86 MB."""
    frames = clip(96, 60)
    process = psutil.Process()
    for model in options.models:
        megabytes = []
        with vsr_deploy.Stream(model=model, scale=SCALE) as stream:
            for number, frame in enumerate(islice(to_and_fro(frames), PUSHES), 1):
                stream.push(frame, cut=number % SHOT_FRAMES == 0)
                if number in (SETTLING_PUSHES, PUSHES):
                    megabytes.append(process.memory_info().rss / 1e6)
        early, late = megabytes
        print(f"{model}: {early:.1f} MB after {SETTLING_PUSHES} pushes, and {late:.1f} MB after {PUSHES}", flush=True)


def main():
    parts = {"speed": speed, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--models", nargs="+", default=["restore", "fast", "general"])
    parser.add_argument("--size", type=lambda text: tuple(map(int, text.split("x"))), default=(720, 480))
    parser.add_argument("--frames", type=int, default=48, help="in a turn: a multiple of the 24 in a chunk")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--cpu-time", action="store_true")
    options = parser.parse_args()
    if options.cpu_time:
        stream_timer.perf_counter = time.process_time
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
