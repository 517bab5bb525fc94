"""The VapourSynth filter, played in order, beside `vsr-deploy benchmark`. Needs VapourSynth and an idle machine.

    python benchmarks/vapoursynth_filter.py [--models restore fast] [--size 720x480]

`benchmark` times the network alone. They take turns with `Stream`, which the filter is written on, and each one's best
turn counts. With --cpu-time, CPU seconds take the place of the clock, for a machine that is busy.
"""

import argparse
import time
from collections import deque
from itertools import islice

import numpy as np
import vapoursynth as vs
from live_stream import CLIP_FRAMES, SCALE, clip, network_fps, stream_fps

import vsr_deploy
from vsr_deploy.benchmarking import stream_timer
from vsr_deploy.benchmarking.stream_timer import to_and_fro
from vsr_deploy.video.colour.pixels import planes_of

LENGTH = 10_000  # frames: more than are played, so that the end is never in sight


def source_clip(frames):
    """The frames to and fro, from memory, so that no decoder is timed."""
    blank = vs.core.std.BlankClip(width=frames[0].width, height=frames[0].height, format=vs.YUV420P8, length=LENGTH)
    copies = [blank.get_frame(0).copy() for _ in frames]
    for copy, frame in zip(copies, frames, strict=True):
        for index, plane in enumerate(planes_of(frame, 8)):
            np.asarray(copy[index])[...] = plane
    order = list(islice(to_and_fro(copies), LENGTH))
    return vs.core.std.ModifyFrame(blank, blank, lambda n, f: order[n])


def filter_fps(model, frames, count):
    results = vsr_deploy.vapoursynth.upscale(source_clip(frames), model=model, scale=SCALE, reuse=False).frames()
    deque(islice(results, CLIP_FRAMES), maxlen=0)
    began = stream_timer.perf_counter()
    deque(islice(results, count), maxlen=0)
    seconds = stream_timer.perf_counter() - began
    results.close()
    return count / seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", nargs="+", default=["restore", "fast", "general"])
    parser.add_argument("--size", type=lambda text: tuple(map(int, text.split("x"))), default=(720, 480))
    parser.add_argument("--frames", type=int, default=96, help="in a turn: a multiple of the 24 in a chunk")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--cpu-time", action="store_true")
    options = parser.parse_args()
    if options.cpu_time:
        stream_timer.perf_counter = time.process_time
    frames = clip(*options.size)
    print(f"VapourSynth {vs.__version__}, with {vs.core.num_threads} threads\n")
    print("| ×2 | `benchmark`, fps | `Stream` | the filter |\n|---|---|---|---|")
    for model in options.models:
        ways = network_fps, stream_fps, filter_fps
        turns = [[way(model, frames, options.frames) for way in ways] for _ in range(options.turns)]
        network, *others = map(max, zip(*turns, strict=True))
        print(f"| `{model}` | {network:.1f} |", *(f"{fps / network:.0%} |" for fps in others), flush=True)


if __name__ == "__main__":
    main()
