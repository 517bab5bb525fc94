"""Picture quality on degraded video, beside Lanczos and Real-ESRGAN's general-x4v3.

    python benchmarks/degraded.py CLIP... --peer realesr-general-x4v3.onnx --lpips alexnet.ckpt [--scale 2]

The middle of each clip is degraded in three ways, as `evaluate --degradation` does it. Of its first 20 frames, 10 to 13
are scored. The table has the means over clips and ways. `lpips.py` says where its weights are from.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
from lpips import Lpips

import vsr_deploy
from vsr_deploy.quality.degradations import degrade, resize
from vsr_deploy.quality.metrics import flicker, luma, psnr
from vsr_deploy.video.input.footage import find_footage

WAYS = ("web", "disc", "tape")
FRAMES = 20
SCORED = slice(10, 14)  # late enough for a recurrent model to have settled
CROP = (384, 512)  # height and width, at most
CROP_MULTIPLE = 16  # so that the small clip has even sides at ×4

Enlarge = Callable[[np.ndarray], np.ndarray]  # from a whole degraded clip to its scored frames


class Score(NamedTuple):
    psnr: float
    lpips: float
    flicker: float


def sharp_clips(paths: list[Path]) -> Iterator[np.ndarray]:
    for path in paths:
        for footage in find_footage(path):
            clip = np.stack(list(islice(footage.frames(), FRAMES)))
            rows, columns = map(_middle, clip.shape[1:3], CROP)
            yield np.ascontiguousarray(clip[:, rows, columns])


def _middle(side: int, most: int) -> slice:
    kept = min(side - side % CROP_MULTIPLE, most)
    start = (side - kept) // 2
    return slice(start, start + kept)


def _lanczos_to_scale(frames: np.ndarray, degraded: np.ndarray, scale: int) -> np.ndarray:
    return resize(frames, scale * degraded.shape[1], scale * degraded.shape[2], "lanczos")


def lanczos(scale: int) -> Enlarge:
    return lambda degraded: _lanczos_to_scale(degraded[SCORED], degraded, scale)


def ours(model: str, scale: int, strength: float) -> Enlarge:
    def enlarge(degraded: np.ndarray) -> np.ndarray:
        results = vsr_deploy.upscale_frames(degraded, model=model, scale=scale, strength=strength)
        return np.stack(list(islice(results, SCORED.start, SCORED.stop)))

    return enlarge


def peer(onnx_file: Path, scale: int) -> Enlarge:
    """It sees one frame at a time, and has only ×4. Its tools halve that with Lanczos for ×2."""

    def enlarge(degraded: np.ndarray) -> np.ndarray:
        at_x4 = np.stack(list(vsr_deploy.upscale_frames(degraded[SCORED], model=onnx_file, precision="fp32")))
        return at_x4 if scale == 4 else _lanczos_to_scale(at_x4, degraded, scale)

    return enlarge


def score(results: np.ndarray, truths: np.ndarray, lpips: Lpips) -> Score:
    errors = luma(results) - luma(truths)
    return Score(
        psnr=fmean(map(psnr, luma(results), luma(truths))),
        lpips=lpips(results, truths),
        flicker=fmean(flicker(error, last_error) for last_error, error in pairwise(errors)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", nargs="+", type=Path, help="sharp videos, or folders of them")
    parser.add_argument("--peer", type=Path, help="Real-ESRGAN's general-x4v3 as an ONNX file")
    parser.add_argument("--lpips", type=Path, required=True)
    parser.add_argument("--scale", type=int, choices=(4, 2), default=4)
    parser.add_argument("--models", nargs="*", default=["general", "restore"])
    parser.add_argument("--strength", type=float, default=1.0)
    arguments = parser.parse_args()

    scale = arguments.scale
    rows = {"Lanczos": lanczos(scale)}
    if arguments.peer:
        rows["Real-ESRGAN general-x4v3"] = peer(arguments.peer, scale)
    for model in arguments.models:
        rows[f"`{model}`"] = ours(model, scale, arguments.strength)

    lpips = Lpips(arguments.lpips)
    scores = defaultdict(list)
    for sharp in sharp_clips(arguments.clips):
        for way in WAYS:
            degraded = np.stack(list(degrade(sharp, way, scale)))
            for name, enlarge in rows.items():
                scores[name].append(score(enlarge(degraded), sharp[SCORED], lpips))

    print(f"| ×{scale} | PSNR | LPIPS | flicker |\n|---|---|---|---|")
    for name, each in scores.items():
        mean = Score(*np.mean(each, axis=0))
        print(f"| {name} | {mean.psnr:.2f} | {mean.lpips:.3f} | {mean.flicker:.2f} |")


if __name__ == "__main__":
    main()
