"""Clips with a known degradation, made from sharp stills and videos, for `degradation_choice.py`."""

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from vsr_deploy.quality.degradations import resize, to_8_bits
from vsr_deploy.training.analogue import blurred
from vsr_deploy.training.drawing import FlatArt, Lines, Screen
from vsr_deploy.video.analysis.degradation import NO_DEGRADATION, RUN_FRAMES
from vsr_deploy.video.compression import compress
from vsr_deploy.video.input.footage import find_footage

HEIGHT = 128
WIDTH = 192
SHORT_SIDES = (290, 700)  # that a source is fitted to before it is halved: as sharp as can be, and as a camera gives
FIRST_FRAME = 30  # of a video: past a fade from black
DRAWINGS = 12  # of each kind


class Case(NamedTuple):
    source: str
    recipe: str
    degradation: str  # a key of RULES, or NO_DEGRADATION
    luma: np.ndarray  # [frames, height, width]


def cases(data: Path, rng: np.random.Generator) -> Iterator[Case]:
    for number, (source, large) in enumerate(_large_clips(data, rng)):
        sharp = _halved(large)
        yield from _clean(source, "plain", sharp, rng)
        yield from _degraded(source, sharp, rng)
        if number % 3 == 0:
            dark = to_8_bits(sharp * np.float32(rng.uniform(0.1, 0.4)))
            yield from _clean(source, "dark", dark, rng)
        if number % 3 == 1:
            yield from _clean(source, "shallow focus", _halved(_with_blurred_surroundings(large, rng)), rng)
    for drawing in Screen("rgb"), FlatArt("rgb"), Lines("rgb"):
        kind = type(drawing).__name__
        for number in range(DRAWINGS):
            clip = drawing.clip(RUN_FRAMES, HEIGHT * (1 + number % 2), rng)
            yield from _clean(f"{kind} {number}", kind, resize(clip, HEIGHT, HEIGHT), rng)


def luma_codes(clip: Iterable[np.ndarray]) -> np.ndarray:
    weights = np.array([65.481, 128.553, 24.966], np.float32) / 255
    return to_8_bits(16 + np.stack(list(clip)) @ weights)


def _clean(source: str, content: str, clip: np.ndarray, rng: np.random.Generator) -> Iterator[Case]:
    crf = int(rng.choice([18, 23, 23]))
    yield Case(source, f"{content}, lossless", NO_DEGRADATION, luma_codes(clip))
    yield Case(source, f"{content}, CRF {crf}", NO_DEGRADATION, luma_codes(compress(clip, "h264", crf)))


def _degraded(source: str, sharp: np.ndarray, rng: np.random.Generator) -> Iterator[Case]:
    """None of these is one of `evaluate`'s three recipes, on which the choice is checked."""
    yield Case(source, "compressed twice", "blocky", _compressed_twice(sharp, rng))
    yield Case(source, "MPEG-2", "blocky", _grain_under_mpeg2(sharp, rng))
    yield Case(source, "analogue", "noisy", _analogue(sharp, rng))
    yield Case(source, "sharpened", "sharpened", _sharpened(sharp, rng))

    blur = rng.uniform(0.9, 1.6)
    soft = _with_noise(blurred(sharp.astype(np.float32), blur, blur), rng.choice([0, 0, 1, 2]), rng)
    yield Case(source, "blurred", "soft", _stored(soft, rng))

    # Enlarging hides the old codec's grid.
    size = rng.uniform(0.45, 0.7)
    small = resize(sharp, round(HEIGHT * size), round(WIDTH * size))
    old = np.stack(list(compress(small, "mpeg4", int(rng.integers(3, 9)))))
    yield Case(source, "enlarged", "soft", _stored(resize(old, HEIGHT, WIDTH), rng))

    blur = rng.uniform(0.4, 1.2)
    grainy = _with_noise(blurred(sharp.astype(np.float32), blur, blur), rng.uniform(4, 9), rng)
    yield Case(source, "grainy", "noisy", _stored(grainy, rng))


def _compressed_twice(sharp: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    blur = rng.uniform(0.3, 0.9)
    soft = to_8_bits(blurred(sharp.astype(np.float32), blur, blur))
    old = compress(soft, "mpeg4", int(rng.integers(4, 10)))
    return luma_codes(compress(old, "h264", int(rng.integers(21, 30))))


def _grain_under_mpeg2(sharp: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    blur = rng.uniform(0.3, 0.8)
    grainy = _with_noise(blurred(sharp.astype(np.float32), blur, blur), rng.uniform(1, 6), rng)
    return luma_codes(compress(grainy, "mpeg2", int(rng.integers(3, 9))))


def _analogue(sharp: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    soft = blurred(sharp.astype(np.float32), rng.uniform(0.8, 1.6), rng.uniform(0.3, 0.8))
    haloed = soft + rng.uniform(0.2, 1) * (soft - blurred(soft, rng.uniform(1, 2), 0.6))
    noisy = _with_noise(haloed, rng.uniform(3, 9), rng)
    return luma_codes(compress(noisy, "h264", int(rng.integers(16, 24))))


def _sharpened(sharp: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As a phone or an old camcorder hides its softness: with halos, which restore the contrast and not the detail."""
    blur = rng.uniform(0.6, 1.1)
    soft = blurred(sharp.astype(np.float32), blur, blur)
    radius = rng.uniform(0.8, 1.8)
    haloed = soft + rng.uniform(1, 2.5) * (soft - blurred(soft, radius, radius))
    return luma_codes(compress(to_8_bits(haloed), "h264", int(rng.integers(18, 26))))


def _stored(clip: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """In a good file, or a lossless one."""
    if rng.random() < 0.3:
        return luma_codes(clip)
    return luma_codes(compress(clip, "h264", int(rng.integers(12, 22))))


def _with_noise(clip: np.ndarray, levels: float, rng: np.random.Generator) -> np.ndarray:
    return to_8_bits(clip + np.float32(levels) * rng.standard_normal((*clip.shape[:3], 1), np.float32))


def _halved(clip: np.ndarray) -> np.ndarray:
    return resize(clip, HEIGHT, WIDTH)


def _with_blurred_surroundings(clip: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A tenth to a quarter of the picture stays in focus."""
    y, x = np.mgrid[-HEIGHT:HEIGHT, -WIDTH:WIDTH]
    radius = rng.uniform(55, 90)
    in_focus = np.clip((radius - np.hypot(y, x)) / 20 + 0.5, 0, 1).astype(np.float32)[..., None]
    blur = rng.uniform(2, 7)
    return to_8_bits(in_focus * clip + (1 - in_focus) * blurred(clip, blur, blur))


def _large_clips(data: Path, rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    """At twice the size of a case."""
    for number, footage in enumerate(find_footage(data)):
        frames = list(islice(footage.frames(), FIRST_FRAME + RUN_FRAMES))[-RUN_FRAMES:]
        if len(frames) == 1:
            yield footage.path.name, _filmed(_fitted(frames[0], SHORT_SIDES[number % 2]), rng)
            continue
        for short_side in SHORT_SIDES:
            clip = np.stack([_fitted(frame, short_side) for frame in frames])
            y, x = _busiest_place(clip[0])
            yield footage.path.name, clip[:, y - HEIGHT : y + HEIGHT, x - WIDTH : x + WIDTH]


def _fitted(picture: np.ndarray, short_side: int) -> np.ndarray:
    factor = min(short_side / min(picture.shape[:2]), 1)
    return cv2.resize(picture, None, fx=factor, fy=factor, interpolation=cv2.INTER_AREA)


def _busiest_place(picture: np.ndarray) -> tuple[int, int]:
    """The centre of a large clip that has what is in focus."""
    edges = np.abs(cv2.Laplacian(cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY), cv2.CV_32F))
    top = min(HEIGHT, picture.shape[0] // 2 - 1)
    left = min(WIDTH, picture.shape[1] // 2 - 1)
    detail = cv2.blur(edges, (WIDTH, HEIGHT))[top:-top, left:-left]
    y, x = divmod(int(detail.argmax()), detail.shape[1])
    return top + y, left + x


def _filmed(still: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With a pan and a zoom."""
    y, x = _busiest_place(still)
    speed_x, speed_y = rng.normal(0, rng.choice([0.3, 1.5, 4]), 2)
    zoom_speed = rng.normal(0, 0.003)
    frames = []
    for time in np.arange(RUN_FRAMES) - RUN_FRAMES / 2:
        zoom = 1 + zoom_speed * time
        view = np.array([[zoom, 0, x - zoom * WIDTH + speed_x * time], [0, zoom, y - zoom * HEIGHT + speed_y * time]])
        flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
        frames.append(cv2.warpAffine(still, view, (2 * WIDTH, 2 * HEIGHT), flags=flags, borderMode=cv2.BORDER_REFLECT))
    return np.stack(frames)
