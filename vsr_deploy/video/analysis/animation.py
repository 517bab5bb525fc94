"""Telling cel animation from live action, with a convolutional network of about 11,000 weights.

`benchmarks/animation_choice.py` fits the weights, and gives the two thresholds.
"""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from statistics import median
from typing import Literal

import av
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vsr_deploy.video.input.footage import ACCURATE

WEIGHTS_FILE = Path(__file__).with_name("animation.npz")
PIXELS = 320 * 240  # a larger picture is reduced to this many, where its noise and blocks have mostly averaged out
LEAST_SIDE = 64
STRIDES = 1, 2, 2, 2  # of the 3×3 convolutions. A 1×1 one then scores each place.
JUDGED_SHARE = 0.25  # of the places: those that look most drawn, since a background may be painted or blank
SURE_SCORE = 2.0  # log-odds: just above all the live action that was left out of the fit
LIKELY_SCORE = 1.0

Verdict = Literal["yes", "maybe", "no"]
Layers = Sequence[tuple[np.ndarray, np.ndarray]]  # each one's kernel [inputs, rows, columns, outputs] and bias


@cache
def shipped_layers() -> Layers:
    with np.load(WEIGHTS_FILE) as stored:
        return [(stored[f"kernel{layer}"], stored[f"bias{layer}"]) for layer in range(len(STRIDES) + 1)]


def score(rgb: np.ndarray, layers: Layers) -> float:
    """The log-odds that an 8-bit picture [height, width, 3] is cel art."""
    features = rgb.astype(np.float32) / 64 - 2
    for (kernel, bias), stride in zip(layers, STRIDES, strict=False):
        windows = sliding_window_view(features, (3, 3), axis=(0, 1))[::stride, ::stride]
        features = np.maximum(np.tensordot(windows, kernel, 3) + bias, 0)
    kernel, bias = layers[-1]
    places = np.sort(features @ kernel[:, 0, 0, 0] + bias, axis=None)
    return float(places[-math.ceil(JUDGED_SHARE * places.size) :].mean())


def judged_size(width: int, height: int) -> tuple[int, int]:
    factor = min(math.sqrt(PIXELS / (width * height)), 1)
    return round(factor * width), round(factor * height)


def find_animation(frames: Sequence[av.VideoFrame]) -> tuple[Verdict, float]:
    """By the median score of the frames, so that a drawn title doesn't decide for a film."""
    scores = []
    for frame in frames:
        width, height = judged_size(frame.width, frame.height)
        if min(width, height) >= LEAST_SIDE:
            small = frame.reformat(width, height, "rgb24", interpolation=ACCURATE, threads=1)
            scores.append(score(small.to_ndarray(), shipped_layers()))
    typical = median(scores or [-math.inf])
    if typical > SURE_SCORE:
        return "yes", typical
    if typical > LIKELY_SCORE:
        return "maybe", typical
    return "no", typical
