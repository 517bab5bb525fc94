"""Ground truth that cameras don't give: flat art, screens and subtitles, all drawn at random.

Lengths are in pixels of the drawing, and levels are 8-bit.
"""

import math
import string
from dataclasses import dataclass
from functools import cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from vsr_deploy.bundle import Planes
from vsr_deploy.training.motion import animate
from vsr_deploy.training.sources import USUAL_FRAMING, Framing

_LETTERS = list(4 * string.ascii_lowercase + string.ascii_uppercase + string.digits + ".,:-()/" + 24 * " ")
TINT_LEVELS = 25  # the σ of each channel about a colour's grey
OUTLINED_SHARE = 0.6  # of flat art's shapes
SHALLOW_SHARE = 0.6  # of lines, which are nearly level or upright
SCROLLING_SHARE = 0.6  # of pages
SCROLL_RUN_FRAMES = 8  # a page keeps its speed for this long
FASTEST_SCROLL = 8  # pixels a frame
PANEL_SHARE = 0.3  # of a page's lines
BOLD_SHARE = 0.3  # of its large lines

Colour = tuple[int, ...]


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Pillow's own, so that every machine draws the same letters."""
    return ImageFont.load_default(size)


def _words(width: int, font_size: int, rng: np.random.Generator) -> str:
    """More than enough letters to cross `width`."""
    return "".join(rng.choice(_LETTERS, 3 * width // font_size + 1))


def _colour(rng: np.random.Generator, darkest: int = 0, lightest: int = 255) -> Colour:
    grey = rng.integers(darkest, lightest + 1)
    levels = grey + rng.normal(0, TINT_LEVELS, 3)
    return tuple(int(level) for level in levels.clip(0, 255))


def _in_planes(image: Image.Image, planes: Planes) -> np.ndarray:
    return np.array(image.convert("L"))[..., None] if planes == "y" else np.array(image)


def _draw_shape(draw: ImageDraw.ImageDraw, side: int, ink: Colour, pen: int, rng: np.random.Generator) -> None:
    centre = rng.uniform(0, side, 2)
    reach = np.exp(rng.uniform(2.5, 5.3, 2))
    box = [*(centre - reach), *(centre + reach)]
    fill = _colour(rng)
    outline = ink if rng.random() < OUTLINED_SHARE else None
    kind = ("ellipse", "arc", "rectangle", "polygon")[rng.integers(4)]
    if kind == "ellipse":
        draw.ellipse(box, fill, outline, pen)
    elif kind == "arc":
        draw.arc(box, rng.uniform(0, 360), rng.uniform(0, 360), ink, pen)
    elif kind == "rectangle":
        corner_radius = int(rng.integers(reach.min() // 2))
        draw.rounded_rectangle(box, corner_radius, fill, outline, pen)
    else:
        corners = rng.integers(3, 6)
        points = [tuple(point) for point in centre + reach * rng.uniform(-1, 1, (corners, 2))]
        draw.polygon(points, fill)
        draw.line([*points, points[0]], outline or fill, pen, "curve")


@dataclass(frozen=True)
class FlatArt:
    """Filled and outlined shapes over a gradient, as in a cartoon."""

    planes: Planes

    def clip(self, frames: int, size: int, rng: np.random.Generator, framing: Framing = USUAL_FRAMING) -> np.ndarray:
        size += 2 * framing.context
        side = 5 * size  # drawn at twice the size, so that reducing it smooths the edges
        corners = np.array([_colour(rng) for _ in range(4)], np.uint8).reshape(2, 2, 3)
        image = Image.fromarray(corners).resize((side, side), Image.Resampling.BILINEAR)
        draw = ImageDraw.Draw(image)
        ink = _colour(rng, 0, 60)
        pen = int(rng.integers(2, 9))
        for _ in range(rng.integers(20, 70)):
            _draw_shape(draw, side, ink, pen, rng)
        held_frames = int(rng.choice([1, 2, 3, frames], p=[0.5, 0.2, 0.1, 0.2]))  # cartoons hold each drawing
        drawings = animate(_in_planes(image, self.planes), 0.5, math.ceil(frames / held_frames), size, rng)
        return drawings.repeat(held_frames, 0)[:frames]


def _line_angle(rng: np.random.Generator) -> float:
    if rng.random() < SHALLOW_SHARE:
        return float(rng.integers(2) * np.pi / 2 + rng.normal(0, 0.15))
    return rng.uniform(0, np.pi)


@dataclass(frozen=True)
class Lines:
    """Long lines and edges, many of them nearly level or upright, where steps show most."""

    planes: Planes

    def clip(self, frames: int, size: int, rng: np.random.Generator, framing: Framing = USUAL_FRAMING) -> np.ndarray:
        size += 2 * framing.context
        side = 6 * size  # drawn at three times the size, so that reducing it smooths the edges
        image = Image.new("RGB", (side, side), _colour(rng))
        draw = ImageDraw.Draw(image)
        widths = np.exp(rng.uniform(np.log(4), np.log(200), rng.integers(15, 45)))
        for width in sorted(widths, reverse=True):
            angle = _line_angle(rng)
            centre = rng.uniform(0, side, 2)
            reach = rng.uniform(0.1, 0.7) * side * np.array([np.cos(angle), np.sin(angle)])
            draw.line([*(centre - reach), *(centre + reach)], _colour(rng), round(width))
        return animate(_in_planes(image.reduce(3), self.planes), 1, frames, size, rng)


@dataclass(frozen=True)
class ColourBars:
    """RGB panels of strong colours that meet with no outline, as in titles and logos. Fringes show most there."""

    def clip(self, frames: int, size: int, rng: np.random.Generator, framing: Framing = USUAL_FRAMING) -> np.ndarray:
        size += 2 * framing.context
        side = 3 * size
        image = Image.new("RGB", (side, side), _colour(rng))
        draw = ImageDraw.Draw(image)
        for _ in range(rng.integers(30, 90)):
            centre = rng.uniform(0, side, 2)
            reach = np.exp(rng.uniform(2.3, 5.3, 2))
            levels = rng.integers(2, size=3) * rng.uniform(140, 255) + rng.normal(0, 20, 3)
            draw.rectangle([*(centre - reach), *(centre + reach)], tuple(int(level) for level in levels.clip(0, 255)))
        distinct_frames = 1 if rng.random() < 0.4 else frames
        return animate(np.array(image), 0.75, distinct_frames, size, rng).repeat(frames // distinct_frames, 0)


def _scroll_offsets(frames: int, rng: np.random.Generator) -> np.ndarray:
    run_speeds = rng.integers(FASTEST_SCROLL + 1, size=frames // SCROLL_RUN_FRAMES + 1)
    speeds = run_speeds.repeat(SCROLL_RUN_FRAMES)[:frames]
    if rng.random() < SCROLLING_SHARE:
        return np.cumsum(speeds)
    return np.zeros_like(speeds)


def _draw_text_line(draw: ImageDraw.ImageDraw, top: int, width: int, rng: np.random.Generator) -> int:
    """Returns the top of the next line."""
    font_size = round(np.exp(rng.uniform(np.log(13), np.log(64))))
    if rng.random() < PANEL_SHARE:
        left = int(rng.integers(-width, width // 2))
        right = left + int(rng.integers(width // 2, 2 * width))
        draw.rectangle((left, top, right, top + 2 * font_size), _colour(rng, 120), _colour(rng), int(rng.integers(3)))
    words = _words(width, font_size, rng)
    is_bold = font_size > 24 and rng.random() < BOLD_SHARE
    indent = int(rng.integers(-16, 32))
    draw.text((indent, top), words, _colour(rng, -40, 90), _font(font_size), stroke_width=int(is_bold))
    return top + round(font_size * rng.uniform(1.1, 2))


@dataclass(frozen=True)
class Screen:
    """A page of text and panels that rests, or scrolls by whole pixels."""

    planes: Planes

    def clip(self, frames: int, size: int, rng: np.random.Generator, framing: Framing = USUAL_FRAMING) -> np.ndarray:
        size += 2 * framing.context
        offsets = _scroll_offsets(frames, rng)
        height = size + int(offsets[-1])
        top = -int(rng.integers(16))
        image = Image.new("RGB", (size, height), _colour(rng, 200, 300))
        draw = ImageDraw.Draw(image)
        while top < height:
            top = _draw_text_line(draw, top, size, rng)
        page = _in_planes(image, self.planes)
        return np.stack([page[offset : offset + size] for offset in offsets])


def with_subtitles(clip: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Outlined text that stays in place while the picture moves, and changes once."""
    size = clip.shape[1]
    font_size = int(rng.integers(20, 56))
    place = -8, int(rng.integers(max(size - font_size, 1)))
    border = int(rng.integers(1, 4))

    def coverage(words: str, stroke_width: int) -> np.ndarray:
        image = Image.new("L", (size, size))
        ImageDraw.Draw(image).text(place, words, 255, _font(font_size), stroke_width=stroke_width)
        return np.array(image, np.float32)[..., None]

    parts = []
    for part in np.split(clip, [rng.integers(len(clip))]):
        words = _words(size, font_size, rng)
        darkened = part * (1 - coverage(words, border) / 255)
        lettered = darkened + coverage(words, 0)
        parts.append((lettered + 0.5).clip(0, 255).astype(np.uint8))
    return np.concatenate(parts)
