"""Measuring blocks, noise and blur in runs of frames, by logistic rules on the figures of their DCT."""

import math
from collections.abc import Iterator, Sequence
from itertools import takewhile
from statistics import median
from typing import NamedTuple

import av
import numpy as np

from vsr_deploy.video.analysis.dct_statistics import BLOCK, Figures, measure
from vsr_deploy.video.colour.pixels import from_rgb, pixels_of, planar, planes_of
from vsr_deploy.video.input.filters import filtered
from vsr_deploy.video.source import Source

NO_DEGRADATION = "none"
RUN_FRAMES = 12  # most old codecs put a keyframe in any run of this length
CRISP_TEXTURE = 5.4  # a `fine_texture` that hardly any degraded clip in the fit reaches
SHARP_EDGES = -3.5  # with FLAT_FILLS, a `sharpness` and a `floor` that they hardly ever have together
FLAT_FILLS = -1.5
VISIBLE_NOISE = 1.0  # a `fine_floor` of 1.6 levels RMS
VISIBLE_GRID = 0.08  # a `keyframe_grid` twice that of H.264 at CRF 23


class Rule(NamedTuple):
    """Its score is the log-odds of one kind of degradation against clean video."""

    bias: float
    weights: dict[str, float]  # by the names in Figures

    def score(self, figures: Figures) -> float:
        if _is_plainly_clean(figures):
            return -math.inf
        return self.bias + sum(weight * getattr(figures, name) for name, weight in self.weights.items())


def _is_plainly_clean(figures: Figures) -> bool:
    """Screens and drawings would mislead the rules: their layout passes for a grid, and their plainness for blur."""
    is_drawn = figures.sharpness > SHARP_EDGES and figures.floor < FLAT_FILLS
    return is_drawn or figures.fine_texture > CRISP_TEXTURE


# From `benchmarks/degradation_choice.py fit`.
RULES = {
    "blocky": Rule(
        bias=-19.36,
        weights={"keyframe_grid": 99.03, "grid": 43.95, "fine_texture": -3.79, "sharpness": -0.75, "contrast": 1.54},
    ),
    "noisy": Rule(
        bias=-13.19,
        weights={"fine_floor": 3.07, "unsteadiness": 0.15, "grid": 44.5, "fine_texture": -4.02, "contrast": 2.11},
    ),
    "soft": Rule(
        bias=-18.62,
        weights={"sharpness": -1.0, "fine_texture": -3.46, "contrast": 2.13, "floor": 0.73, "fine_floor": 0.79},
    ),
    # Halos give the middling detail of a sharp picture, without its finest.
    "sharpened": Rule(
        bias=-17.24,
        weights={"texture": 5.37, "fine_texture": -2.61, "sharpness": -1.94, "contrast": -2.38},
    ),
}


def degradation_score(measured: Sequence[Figures]) -> float:
    """The log-odds that most runs are degraded, in whatever way."""
    return median(map(_highest_score, measured))


def _highest_score(figures: Figures) -> float:
    return max(rule.score(figures) for rule in RULES.values())


def degradation_kind(measured: Sequence[Figures]) -> str:
    """Blur raises every rule's score, so the highest doesn't tell the kind."""
    if median(figures.keyframe_grid for figures in measured) > VISIBLE_GRID:
        return "blocky"
    if median(figures.fine_floor for figures in measured) > VISIBLE_NOISE:
        return "noisy"
    return "soft"


def measure_run(run: list[av.VideoFrame], source: Source) -> Figures | None:
    """None if the frames are blank or tiny."""
    run = _until_change_of_layout(run)
    versions = [[_luma(frame) for frame in run]]
    if source.scan.kind != "progressive" and min(run[0].width, run[0].height) >= 2 * BLOCK:
        # Combing passes for fine detail, and deinterlacing hides noise. What either version shows is there.
        versions.append([_luma(frame) for frame in _deinterlaced(run, source)])
    return max(filter(None, map(measure, versions)), key=_highest_score, default=None)


def _until_change_of_layout(run: list[av.VideoFrame]) -> list[av.VideoFrame]:
    def layout(frame: av.VideoFrame) -> tuple[int, int, str]:
        return frame.width, frame.height, frame.format.name

    return list(takewhile(lambda frame: layout(frame) == layout(run[0]), run))


def _deinterlaced(run: list[av.VideoFrame], source: Source) -> Iterator[av.VideoFrame]:
    for index, frame in enumerate(run):
        frame.pts = index * source.frame_ticks
    parity = "tff" if source.scan.top_first else "bff"
    return filtered(run, source, [("bwdif", f"mode=send_frame:parity={parity}:deint=all")])


def _luma(frame: av.VideoFrame) -> np.ndarray:
    """In 8-bit codes of the limited range, on which the rules were fitted."""
    pixels = pixels_of(frame, None)
    planes = planes_of(planar(frame, pixels), pixels.depth)
    luma = planes[0]
    if pixels.family == "rgb":
        green, blue, red = planes[:3]
        luma = np.stack([red, green, blue], axis=-1) @ from_rgb(pixels.matrix)[0]
    elif pixels.depth == 8 and not pixels.full_range:
        return luma
    black, span = pixels.luma_codes()
    codes = 16 + (luma.astype(np.float32) - black) * (219 / span)
    return codes.round().clip(0, 255).astype(np.uint8)
