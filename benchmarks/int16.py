"""What INT16 costs in picture quality: each model on Vid4 (`bi`), in INT16 and in FP32.

    python benchmarks/int16.py path/to/vid4 --lpips alexnet.ckpt [--models restore-x2 FILE.onnx ...] [--frames N]

`lpips.py` says where its weights are from. LPIPS is taken on every eighth frame.
"""

import argparse
from functools import cache
from itertools import islice
from pathlib import Path
from statistics import fmean

import numpy as np
from lpips import Lpips

from vsr_deploy.backends.openvino_backend import OpenVinoBackend
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.quality.degradations import degrade
from vsr_deploy.quality.evaluation import with_model
from vsr_deploy.quality.metrics import luma, psnr
from vsr_deploy.runtime.loader import ModelRequest, load
from vsr_deploy.video.input.footage import find_footage
from vsr_deploy.weights import shipped

MODELS = "restore-x2", "restore-x4", "cartoon-x2", "cartoon-x4", "general-x2", "general-x4", "fast-x2", "fast-x4"
LPIPS_STEP = 8

Clip = tuple[list[np.ndarray], list[np.ndarray]]  # its reduced pictures, and the true ones


@cache
def clips(vid4: Path, scale: int, frames: int | None) -> list[Clip]:
    truths = [list(islice(clip.frames(), frames)) for clip in find_footage(vid4)]
    return [(list(degrade(pictures, "bi", scale)), pictures) for pictures in truths]


def compare(exact: Upscaler, rounded: Upscaler, clip: Clip, lpips: Lpips) -> np.ndarray:
    """The changes in PSNR and in LPIPS, and the PSNR of INT16's frames against FP32's."""
    low, truths = clip
    psnr_changes, lpips_changes, agreements = [], [], []
    results = zip(with_model(exact).frames(low), with_model(rounded).frames(low), truths, strict=True)
    for index, (before, after, truth) in enumerate(results):
        true_luma = luma(truth)
        psnr_changes.append(psnr(after.luma, true_luma) - psnr(before.luma, true_luma))
        agreements.append(psnr(after.luma, before.luma))
        if index % LPIPS_STEP == LPIPS_STEP - 1:
            lpips_changes.append(lpips(after.rgb()[None], truth[None]) - lpips(before.rgb()[None], truth[None]))
    return np.array([fmean(psnr_changes), fmean(lpips_changes), fmean(agreements)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("vid4", type=Path)
    parser.add_argument("--lpips", type=Path, required=True)
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--frames", type=int, help=f"of each clip, at least {LPIPS_STEP} (default: all)")
    arguments = parser.parse_args()
    if not OpenVinoBackend().has_integer_products:
        parser.error("this CPU runs INT16 as FP32")
    lpips = Lpips(arguments.lpips)
    folders = {folder.name: str(folder) for scales in shipped().values() for folder in scales.values()}
    print("| INT16 against FP32 | PSNR, dB | LPIPS | agreement, dB |\n|---|---|---|---|")
    for name in arguments.models:
        requests = [ModelRequest(folders.get(name, name), "openvino", "cpu", kind) for kind in ("fp32", "int16")]
        with load(requests[0]).upscaler as exact, load(requests[1]).upscaler as rounded:
            footage = clips(arguments.vid4, exact.manifest.scale, arguments.frames)
            means = np.mean([compare(exact, rounded, clip, lpips) for clip in footage], axis=0)
        print("| {} | {:+.4f} | {:+.5f} | {:.0f} |".format(Path(name).stem, *means), flush=True)


if __name__ == "__main__":
    main()
