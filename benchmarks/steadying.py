"""What `--steady` and `--every` do to an image model's picture and speed, on degraded video.

    python benchmarks/steadying.py CLIP... --peer realesr-general-x4v3.onnx --lpips alexnet.ckpt
    python benchmarks/steadying.py CLIP... --peer realesr-general-x4v3.onnx      # speed alone, about 6 s a clip

The clips are degraded and scored as in `degraded.py`, and grouped by how much they move. Speed is a ratio of CPU times
on one thread, without decoding and encoding, over 15 frames after a shot's first. For speed alone, each clip is
degraded one way.
"""

import argparse
import os
import time
from collections import defaultdict
from itertools import cycle
from pathlib import Path

import cv2
import numpy as np
from degraded import SCORED, WAYS, Score, lanczos, score, sharp_clips
from lpips import Lpips

from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.quality.degradations import degrade, to_8_bits
from vsr_deploy.runtime.loader import ModelRequest, load

SCALE = 4
FRAMES = 16  # so that the first and the last are key frames of --every 3
MUCH_MOTION = 0.75  # pixels of the degraded clip a frame, which a tenth of the picture exceeds
ALONE = "the network alone"
MODES = {ALONE: (False, 1), "`--steady`": (True, 1), "`--steady --every 3`": (True, 3)}


def motion(sharp: np.ndarray) -> float:
    """By OpenCV's flow, so that the grouping owes nothing to the flow that is being judged."""
    grey = [cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in sharp[SCORED]]
    flow = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST).calc(grey[0], grey[-1], None)
    return float(np.percentile(np.linalg.norm(flow, axis=-1), 90)) / (len(grey) - 1) / SCALE


def warm_up(upscaler: Upscaler, frame: np.ndarray) -> None:
    """Compile the stages for this size. The spot matches nothing, so the network is compiled for a patch too."""
    spotted = frame.copy()
    spotted[:, 20:26, 20:26] = frame[:, 20:26, 20:26] < 0.5
    frames = [frame, spotted, frame * np.float32(0.99)] if upscaler.manifest.every > 1 else []
    for _ in upscaler.upscale_shot(frames):
        pass


def timed(upscaler: Upscaler, clip: np.ndarray) -> tuple[np.ndarray, float]:
    """The 8-bit results, and the CPU seconds of all but the first."""
    frames = np.ascontiguousarray(clip.transpose(0, 3, 1, 2)) / np.float32(255)
    warm_up(upscaler, frames[0])
    results = []
    seconds = 0.0
    began = time.process_time()
    for result in upscaler.upscale_shot(frames):
        if results:
            seconds += time.process_time() - began
        results.append(to_8_bits(255 * result.transpose(1, 2, 0)))
        began = time.process_time()
    return np.stack(results), seconds


def share_of_time_on_twos(upscaler: Upscaler, sharp: np.ndarray) -> float:
    """Each frame is shown twice and compressed, so that few repeats are exact."""
    on_ones = np.stack(list(degrade(sharp, "h264", SCALE)))
    on_twos = np.stack(list(degrade(sharp.repeat(2, axis=0), "h264", SCALE)))
    time_on_ones = timed(upscaler, on_ones)[1] / (len(on_ones) - 1)
    time_on_twos = timed(upscaler, on_twos)[1] / (len(on_twos) - 1)
    return time_on_twos / time_on_ones


def print_table(title: str, scores: dict[str, list[Score]], seconds: dict[str, float]) -> None:
    print(f"\n| {title} | PSNR | LPIPS | flicker | speed |\n|---|---|---|---|---|")
    for name in dict.fromkeys([*scores, *seconds]):
        quality = " | | "
        if name in scores:
            mean = Score(*np.mean(scores[name], axis=0))
            quality = f"{mean.psnr:.2f} | {mean.lpips:.3f} | {mean.flicker:.2f}"
        speed = f"{seconds[ALONE] / seconds[name]:.2f}×" if name in seconds else ""
        print(f"| {name} | {quality} | {speed} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", nargs="+", type=Path, help="sharp videos, or folders of them")
    parser.add_argument("--peer", required=True, help="Real-ESRGAN's general-x4v3, as --model takes it")
    parser.add_argument("--lpips", type=Path, help="without it, only speed is measured")
    arguments = parser.parse_args()

    os.environ["VSR_DEPLOY_THREADS"] = "1"
    cv2.setNumThreads(1)
    lpips = Lpips(arguments.lpips) if arguments.lpips else None
    upscalers = {
        name: load(ModelRequest(arguments.peer, precision="fp32", steady=steady, every=every)).upscaler
        for name, (steady, every) in MODES.items()
    }

    scores = defaultdict(lambda: defaultdict(list))
    seconds = defaultdict(lambda: defaultdict(float))
    clips = list(sharp_clips(arguments.clips))
    for sharp, one_way in zip(clips, cycle(WAYS)):
        speed = motion(sharp)
        groups = "much motion" if speed >= MUCH_MOTION else "little motion", "all"
        print(f"A clip with {groups[0]}: {speed:.2f} pixels a frame", flush=True)
        for way in WAYS if lpips else [one_way]:
            degraded = np.stack(list(degrade(sharp, way, SCALE)))
            scored_frames = {"Lanczos": lanczos(SCALE)(degraded)}
            for name, upscaler in upscalers.items():
                results, spent = timed(upscaler, degraded[:FRAMES])
                scored_frames[name] = results[SCORED]
                for group in groups:
                    seconds[group][name] += spent
            if lpips:
                for name, frames in scored_frames.items():
                    result = score(frames, sharp[SCORED], lpips)
                    for group in groups:
                        scores[group][name].append(result)

    for group in sorted(seconds, reverse=True):
        print_table(group, scores[group], seconds[group])
    share = share_of_time_on_twos(upscalers["`--steady`"], max(clips, key=motion))
    print(f"\nOn twos, a frame of the clip that moves the most takes {share:.2f} of the time, with --steady.")


if __name__ == "__main__":
    main()
