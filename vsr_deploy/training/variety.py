"""What real video has beyond steady footage: drawings, subtitles, fast motion, dim scenes, and unnoticed cuts."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from vsr_deploy.bundle import Planes
from vsr_deploy.quality.degradations import resize, to_8_bits
from vsr_deploy.training.drawing import ColourBars, FlatArt, Lines, Screen, with_subtitles
from vsr_deploy.training.sources import Source

# The shares of shots.
FLAT_ART_SHARE = 0.05
SCREEN_SHARE = 0.05
FAST_SHARE = 0.06
SMEARED_SHARE = 0.12  # for a restoring model: fast, with motion blur
# The shares of clips.
CUT_SHARE = 0.05
FADE_SHARE = 0.06
DIM_SHARE = 0.08
SUBTITLED_SHARE = 0.06
MORE_DRAWN_SHARE = 0.24
RECOLOURED_SHARE = 0.3
GREY_SHARE = 0.06
BARRED_SHARE = 0.04
NEARLY_BLACK_SHARE = 0.025
DEFOCUSED_SHARE = 0.05
CARTOON_SHARES = 0.76, 0.17, 0.07  # cel art, paintings by themselves, and lines, bars and text

CUTS = 3  # in a clip that has any
MOST_SPEED = 5  # times the source's own
LEAST_DEFOCUS = 32  # pixels: the finest detail that a defocused clip keeps
MOST_SATURATION = 2.2  # times the source's own

Shot = Callable[[Sequence[Source], Planes, int, int, np.random.Generator], np.ndarray]


def _plain_shot(
    sources: Sequence[Source], planes: Planes, frames: int, size: int, rng: np.random.Generator
) -> np.ndarray:
    return sources[int(rng.integers(len(sources)))].clip(frames, size, rng)


def _shot(sources: Sequence[Source], planes: Planes, frames: int, size: int, rng: np.random.Generator) -> np.ndarray:
    footage = sources[int(rng.integers(len(sources)))]
    kinds: tuple[Source, ...] = FlatArt(planes), Screen(planes), footage
    shares = FLAT_ART_SHARE, SCREEN_SHARE, 1 - FLAT_ART_SHARE - SCREEN_SHARE
    source = kinds[rng.choice(len(kinds), p=shares)]
    speed = int(rng.integers(2, MOST_SPEED + 1)) if rng.random() < FAST_SHARE else 1
    return source.clip(frames * speed, size, rng)[::speed]


def _smeared_or_usual_shot(
    sources: Sequence[Source], planes: Planes, frames: int, size: int, rng: np.random.Generator
) -> np.ndarray:
    from vsr_deploy.training.motion_blur import motion_blurred

    if rng.random() >= SMEARED_SHARE:
        return _shot(sources, planes, frames, size, rng)
    footage = sources[int(rng.integers(len(sources)))]
    speed = int(rng.integers(2, MOST_SPEED + 1))
    return motion_blurred(footage.clip(frames * speed, size, rng)[::speed], rng)


def _shot_lengths(frames: int, rng: np.random.Generator) -> list[int]:
    count = CUTS if rng.random() < CUT_SHARE else 0
    bounds = [0, *sorted(rng.integers(frames, size=count)), frames]
    return [int(end - start) for start, end in pairwise(bounds) if end > start]


def _fading(clip: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    brightness = np.linspace(1, rng.uniform(0, 0.4), len(clip))
    return (clip * brightness[:, None, None, None] + 0.5).astype(np.uint8)


def _with_low_contrast(clip: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    contrast = rng.uniform(0.1, 0.6)
    black = 255 * (1 - contrast) * rng.random() ** 2  # more often dark than pale
    return (clip * np.float32(contrast) + np.float32(black)).astype(np.uint8)


def varied_clip(
    sources: Sequence[Source], planes: Planes, frames: int, size: int, rng: np.random.Generator, shot: Shot = _shot
) -> np.ndarray:
    clip = np.concatenate([shot(sources, planes, length, size, rng) for length in _shot_lengths(frames, rng)])
    if rng.random() < FADE_SHARE:
        clip = _fading(clip, rng)
    elif rng.random() < DIM_SHARE:
        clip = _with_low_contrast(clip, rng)
    if rng.random() < SUBTITLED_SHARE:
        clip = with_subtitles(clip, rng)
    return clip


def recoloured(clip: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An RGB clip with its hues turned and its colours stronger. Photographs have few edges between vivid colours."""
    angle = rng.uniform(0, 2 * np.pi)
    to_grey = np.full((3, 3), 1 / 3)
    quarter_turn = np.cross(np.eye(3), np.full(3, 3**-0.5))  # around the axis of greys
    turn = np.cos(angle) * (np.eye(3) - to_grey) + np.sin(angle) * quarter_turn
    matrix = to_grey + rng.uniform(1, MOST_SATURATION) * turn
    return to_8_bits(clip.astype(np.float32) @ matrix.astype(np.float32))


def defocused(clip: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As smooth as a sky or a wall, and softer than any degradation, so that its only fine detail will be noise."""
    height, width = clip.shape[1:3]
    knots = int(rng.integers(2, max(height // LEAST_DEFOCUS, 2) + 1))
    return resize(resize(clip, knots, knots), height, width)


def restoring_clip(
    sources: Sequence[Source], scale: int, frames: int, size: int, rng: np.random.Generator
) -> np.ndarray:
    """A varied RGB clip with more drawings, which teach clean edges."""
    from vsr_deploy.training.cel_art import CelArt

    if rng.random() < MORE_DRAWN_SHARE:
        drawn: tuple[Source, ...] = CelArt(sources, scale), Lines("rgb"), ColourBars(), ColourBars()  # half are bars
        clip = varied_clip(drawn, "rgb", frames, size, rng, _plain_shot)
    else:
        clip = varied_clip(sources, "rgb", frames, size, rng, _smeared_or_usual_shot)
    return _aged(clip, rng)


def cartoon_clip(sources: Sequence[Source], scale: int, frames: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Mostly cel art. The footage stands for painted backgrounds, under the cels and by itself."""
    from vsr_deploy.training.cel_art import CelArt, Painted

    paintings = [Painted(source) for source in sources]
    kinds: list[Sequence[Source]] = [[CelArt(sources, scale)], paintings, [Lines("rgb"), ColourBars(), Screen("rgb")]]
    clip = varied_clip(kinds[rng.choice(len(kinds), p=CARTOON_SHARES)], "rgb", frames, size, rng, _plain_shot)
    if rng.random() < SUBTITLED_SHARE:  # twice as many as other video has
        clip = with_subtitles(clip, rng)
    return _aged(clip, rng)


def _aged(clip: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Some clips get what old video has and the footage lacks, such as no colour, or black bars."""
    size = clip.shape[1]
    if rng.random() < DEFOCUSED_SHARE:
        clip = defocused(clip, rng)
    if rng.random() < NEARLY_BLACK_SHARE:
        clip = to_8_bits(clip * np.float32(rng.uniform(0.01, 0.1)))
    if rng.random() < RECOLOURED_SHARE:
        clip = recoloured(clip, rng)
    if rng.random() < GREY_SHARE:
        clip = clip[..., [1, 1, 1]]
    if rng.random() < BARRED_SHARE:
        bar_height = rng.integers(size // 4, 3 * size // 4)
        clip = clip.copy()
        clip[:, :bar_height] = 0
    return clip
