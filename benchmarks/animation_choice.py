"""Fit and check the network by which `upscale` tells cel animation from live action. It needs the [torch] extra.

    python benchmarks/animation_choice.py fit --live PHOTO_OR_VIDEO... --art FOLDER...
    python benchmarks/animation_choice.py check --live CLIP... --animation CLIP...

`fit` writes video/analysis/animation.npz, and prints the scores of sources that it left out. `--art` takes folders of
drawings as transparent PNG files. `check` exits with 1 if any live action is taken for animation.
"""

import argparse
import sys
import zlib
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional as F

from vsr_deploy.training.cel_art import CelArt
from vsr_deploy.training.drawing import with_subtitles
from vsr_deploy.training.random_degradation import degrade_randomly
from vsr_deploy.training.sources import Source, load_sources
from vsr_deploy.training.variety import recoloured
from vsr_deploy.video.analysis import animation
from vsr_deploy.video.analysis.probe import probe_file
from vsr_deploy.video.analysis.sampling import spread_runs

CHANNELS = 3, 12, 16, 24, 24
SIDE = 256  # of a picture before it is halved and degraded
CROP = 112
PICTURES = 3000  # of each kind
LEFT_OUT_PICTURES = 300
LEFT_OUT_FIFTH = 0
STEPS = 6000
BATCH = 24
DRAWING_BYTES = range(25_000, 400_000)  # smaller files are icons, and larger ones are traced photographs


def collage(background: np.ndarray, drawings: Sequence[Path], rng: np.random.Generator) -> np.ndarray:
    picture = Image.fromarray(background).convert("RGBA")
    for choice in rng.integers(len(drawings), size=rng.integers(2, 5)):
        drawing = Image.open(drawings[choice]).convert("RGBA")
        drawing.thumbnail((int(rng.integers(SIDE // 2, 2 * SIDE)),) * 2, Image.Resampling.LANCZOS)
        centre = rng.integers(SIDE // 6, 5 * SIDE // 6, 2)
        picture.paste(drawing, tuple(centre - np.array(drawing.size) // 2), drawing)
    return np.array(picture.convert("RGB"))


def degraded(picture: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Both kinds get the same, so that the network can't tell them apart by colour, subtitles or noise."""
    clip = picture[None]
    if rng.random() < 0.3:
        clip = recoloured(clip, rng)
    if rng.random() < 0.1:
        clip = clip[..., [1, 1, 1]]
    if rng.random() < 0.5:  # faded, as old film is
        contrast = rng.uniform(0.5, 1)
        clip = (clip * contrast + rng.uniform(0, 120) * (1 - contrast)).astype(np.uint8)
    if rng.random() < 0.1:
        clip = with_subtitles(clip, rng)
    if rng.random() < 0.5:  # degraded at a larger size than it is judged at
        clip = cv2.resize(clip[0], None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC)[None]
    degraded = degrade_randomly(np.ascontiguousarray(clip), 2, rng).clip[0]
    return cv2.resize(degraded, (SIDE // 2, SIDE // 2), interpolation=cv2.INTER_AREA)


def examples(footage: Sequence[Source], drawings: Sequence[Path], count: int) -> Iterator[np.ndarray]:
    """Pairs of a live picture and a drawn one."""
    rng = np.random.default_rng(count)
    for _ in range(count):
        live, background = (footage[choice].clip(1, SIDE, rng)[0] for choice in rng.integers(len(footage), size=2))
        if rng.random() < 0.4:
            drawn = CelArt(footage, scale=2).clip(1, SIDE, rng)[0]
        else:
            drawn = collage(cv2.GaussianBlur(background, (0, 0), np.exp(rng.uniform(-1, 3))), drawings, rng)
        yield np.stack([degraded(live, rng), degraded(drawn, rng)])


def network() -> nn.Sequential:
    """With batch normalisation, which `plain_layers` folds in."""
    layers: list[nn.Module] = []
    for (inputs, outputs), stride in zip(pairwise(CHANNELS), animation.STRIDES, strict=True):
        layers += [nn.Conv2d(inputs, outputs, 3, stride), nn.BatchNorm2d(outputs), nn.ReLU()]
    return nn.Sequential(*layers, nn.Conv2d(CHANNELS[-1], 1, 1))


def plain_layers(model: nn.Sequential) -> animation.Layers:
    folded = [nn.utils.fuse_conv_bn_eval(*pair) for pair in zip(model[:-1:3], model[1::3], strict=True)]
    layers = [*folded, model[-1]]
    return [(layer.weight.detach().permute(1, 2, 3, 0).numpy(), layer.bias.detach().numpy()) for layer in layers]


def scores(model: nn.Sequential, pictures: Tensor) -> Tensor:
    places = model(pictures.permute(0, 3, 1, 2) / 64 - 2).flatten(1)
    return places.topk(round(animation.JUDGED_SHARE * places.shape[1])).values.mean(1)


def trained(pairs: Tensor) -> nn.Sequential:
    torch.manual_seed(0)
    model = network()
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=STEPS)
    is_drawn = torch.tensor([0.0, 1.0]).repeat(BATCH // 2)
    for _ in range(STEPS):
        top, left = torch.randint(SIDE // 2 - CROP + 1, (2,))
        pictures = pairs[torch.randint(len(pairs), (BATCH // 2,)), :, top : top + CROP, left : left + CROP].flatten(
            0, 1
        )
        pictures = pictures.rot90(int(torch.randint(4, ())), (1, 2))[..., torch.randperm(3)]
        optimizer.zero_grad()
        F.binary_cross_entropy_with_logits(scores(model, pictures), is_drawn).backward()
        optimizer.step()
        schedule.step()
    return model.eval()


def fit(options: argparse.Namespace) -> None:
    files = sorted(path for folder in options.art for path in folder.rglob("*.png"))
    drawings = [path for path in files if not path.is_symlink() and path.stat().st_size in DRAWING_BYTES]
    left_out_drawings = [path for path in drawings if zlib.crc32(path.name.encode()) % 5 == LEFT_OUT_FIFTH]
    kept_drawings = [path for path in drawings if path not in left_out_drawings]
    footage, left_out_footage = load_sources(options.live, "rgb", still_sizes=(0.35, 1))

    layers = plain_layers(trained(torch.from_numpy(np.stack(list(examples(footage, kept_drawings, PICTURES))))))
    arrays = {}
    for number, (kernel, bias) in enumerate(layers):
        arrays |= {f"kernel{number}": kernel, f"bias{number}": bias}
    np.savez(animation.WEIGHTS_FILE, **arrays)

    left_out = examples(left_out_footage, left_out_drawings, LEFT_OUT_PICTURES)
    found = np.array([[animation.score(picture, layers) for picture in pair] for pair in left_out])
    for kind, column in zip(("live action", "drawn"), found.T, strict=True):
        sure, likely = ((column > least).sum() for least in (animation.SURE_SCORE, animation.LIKELY_SCORE))
        print(f"{kind}: of {len(column)} crops, {sure} sure and {likely} likely; the highest is {column.max():.1f}")


def check(options: argparse.Namespace) -> None:
    wrong = []
    for path in *options.live, *options.animation:
        verdict, score = animation.find_animation([run[-1] for run in spread_runs(probe_file(path), 5, 12)])
        print(f"{path.name:48}{verdict:6}{score:5.1f}", flush=True)
        if verdict == "yes" and path in options.live:
            wrong.append(path.name)
    if wrong:
        sys.exit(f"Taken for animation: {', '.join(wrong)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    fitting = commands.add_parser("fit")
    fitting.add_argument("--live", type=Path, nargs="+", required=True)
    fitting.add_argument("--art", type=Path, nargs="+", required=True)
    fitting.set_defaults(run=fit)
    checking = commands.add_parser("check")
    checking.add_argument("--live", type=Path, nargs="*", default=[])
    checking.add_argument("--animation", type=Path, nargs="*", default=[])
    checking.set_defaults(run=check)
    arguments = parser.parse_args()
    arguments.run(arguments)
