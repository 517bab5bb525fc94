"""What streaming in chunks costs a model that runs backwards: repeated work, latency, memory and picture.

    python benchmarks/chunking_cost.py export/basicvsrpp [vid4/]

The first three are counted from the scheduler's calls, with no arithmetic. With clips, it also scores them in chunks
and whole.
"""

import argparse
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import NamedTuple

from vsr_deploy.bundle import FRAME, Bundle, Manifest, Stage
from vsr_deploy.inference.scheduler import FIRST_CHUNK, Chunking, stream
from vsr_deploy.inference.settings import Settings
from vsr_deploy.quality.evaluation import evaluate, with_model
from vsr_deploy.runtime.loader import ModelRequest, load

USUAL = Chunking(first=FIRST_CHUNK)
WHOLE_CLIPS = Chunking(chunk=10**6)
COUNTED_FRAMES = 1000
FLOAT_BYTES = 4


class Cost(NamedTuple):
    runs_a_frame: dict[str, float]  # of each stage
    most_frames_ahead: int  # that are read before a frame is given
    most_bytes_a_pixel: float  # of the tensors that are held at once, for each pixel of the input


class CountingRunner:
    def __init__(self, manifest: Manifest) -> None:
        self.bytes_a_pixel = {
            name: FLOAT_BYTES * spec.channels * spec.scale**2 for name, spec in manifest.tensors.items()
        }
        self.handles = count()
        self.held: dict[int, float] = {}
        self.most_held = 0.0
        self.runs: Counter[str] = Counter()

    def zeros(self, tensor: str) -> int:
        handle = next(self.handles)
        self.held[handle] = self.bytes_a_pixel[tensor]
        self.most_held = max(self.most_held, sum(self.held.values()))
        return handle

    def run(self, stage: Stage, inputs: Sequence[int]) -> list[int]:
        self.runs[stage.name] += 1
        return [self.zeros(tensor) for tensor in stage.outputs]

    def release(self, handle: int) -> None:
        del self.held[handle]


def count_cost(manifest: Manifest, frames: int, chunking: Chunking = USUAL) -> Cost:
    runner = CountingRunner(manifest)
    frames_read = 0

    def read() -> Iterator[int]:
        nonlocal frames_read
        while frames_read < frames:
            frames_read += 1
            yield runner.zeros(FRAME)

    ahead = [frames_read - given for given, _ in enumerate(stream(manifest.stages, runner, read(), chunking), 1)]
    return Cost({stage: runs / frames for stage, runs in runner.runs.items()}, max(ahead), runner.most_held)


def score(bundle: Path, clips: Path, chunking: Chunking) -> float:
    with load(ModelRequest(str(bundle), precision="fp32")).upscaler as upscaler:
        return evaluate(clips, with_model(upscaler, Settings(chunking)), upscaler.manifest.scale, metrics=["psnr"]).psnr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("bundle", type=Path)
    parser.add_argument("clips", type=Path, nargs="?")
    options = parser.parse_args()

    cost = count_cost(Bundle.open(options.bundle).manifest, COUNTED_FRAMES)
    for stage, runs in cost.runs_a_frame.items():
        if runs > 1:
            print(f"{stage} runs {runs:.2f} times a frame")
    print(f"up to {cost.most_frames_ahead} frames are read ahead")
    print(f"up to {cost.most_bytes_a_pixel / 1000:.1f} kB of tensors are held for each pixel of the input")
    if options.clips:
        in_chunks = score(options.bundle, options.clips, USUAL)
        whole = score(options.bundle, options.clips, WHOLE_CLIPS)
        print(f"{in_chunks:.3f} dB in chunks, and {whole:.3f} dB on whole clips")


if __name__ == "__main__":
    main()
