"""Cel animation, drawn at random: flat fills and long, smooth ink strokes over a painted background.

Outlines are made of Bézier curves, because art that is traced from photographs teaches a network wobbly lines.
Lengths are in pixels of the model's input, so that a line is as thick there at every scale. Levels are 8-bit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from vsr_deploy.training.sources import USUAL_FRAMING, Framing, Source

SUPERSAMPLING = 3
FRACTION_BITS = 4  # of OpenCV's fixed-point coordinates
CURVE_POINTS = 28
PEN_WIDTHS = 0.45, 2.6
SHAPE_RADII = 2.5, 70
SHAPE_COUNTS = 5, 70  # in a sparse and in a crowded drawing
PANNING_SHARE = 0.35  # of shots
PAINTED_SHARE = 0.55  # of backgrounds. The others are gradients.
UNOUTLINED_SHARE = 0.08  # of drawings, as in cut-out animation
BRUSH = 7  # output pixels
PAINTED_OVER_LEVELS = 40, 160  # the range of contrast below which fine texture is painted over, summed over RGB
LAYERS = 3  # each is held or animated on its own


class Patch(NamedTuple):
    """A filled polygon. Strokes are polygons too, so that their width can vary."""

    points: np.ndarray  # [count, 2], x and y
    colour: np.ndarray  # RGB


class Style(NamedTuple):
    palette: np.ndarray
    pen: float  # the usual width of a line
    ink: np.ndarray
    ink_tint: float  # how much of a shape's own colour its outline takes
    outlined_share: float


def _log_uniform(bounds: tuple[float, float], rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(*np.log(bounds))))


def _style(rng: np.random.Generator) -> Style:
    greys = rng.uniform(40, 250, (10, 1))
    colours = greys + rng.normal(0, rng.uniform(10, 80), (10, 3))
    black_and_white = [[rng.uniform(0, 30)] * 3, [rng.uniform(225, 255)] * 3]
    return Style(
        palette=np.concatenate([colours, black_and_white]).clip(0, 255),
        pen=_log_uniform(PEN_WIDTHS, rng),
        ink=rng.uniform(0, 22) + rng.uniform(0, 12, 3),
        ink_tint=max(rng.uniform(-0.3, 0.4), 0),
        outlined_share=0.1 if rng.random() < UNOUTLINED_SHARE else 0.88,
    )


def _curve(start: np.ndarray, end: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """A cubic Bézier curve, whose two inner control points lie `bends` times its length to the side."""
    chord = end - start
    sideways = np.array([chord[1], -chord[0]])
    first = start + chord / 3 + bends[0] * sideways
    second = end - chord / 3 + bends[1] * sideways
    t = np.linspace(0, 1, CURVE_POINTS)[:, None]
    return (1 - t) ** 3 * start + 3 * t * (1 - t) ** 2 * first + 3 * t**2 * (1 - t) * second + t**3 * end


def _bends(rng: np.random.Generator) -> np.ndarray:
    return rng.normal(0.08, 0.16) + rng.normal(0, 0.1, 2)


def _stroke(path: np.ndarray, start_width: float, middle_width: float, end_width: float) -> np.ndarray:
    """The outline of a brush stroke along `path`."""
    t = np.linspace(0, 1, len(path))
    at_ends = start_width + t * (end_width - start_width)
    widths = at_ends + np.sin(np.pi * t) * (middle_width - at_ends)
    direction = np.gradient(path, axis=0)
    direction /= np.hypot(*direction.T)[:, None] + 1e-9
    to_edge = widths[:, None] / 2 * direction[:, ::-1] * (1, -1)
    return np.concatenate([path + to_edge, (path - to_edge)[::-1]])


def _ring(angles: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angles), np.sin(angles)], 1)


def _sides(rng: np.random.Generator) -> list[np.ndarray]:
    """The sides of a closed shape of about unit radius: an oval, a box, a tuft of hair or a curved polygon."""
    kind = rng.choice(["oval", "box", "tuft", "polygon"], p=[0.24, 0.12, 0.12, 0.52])
    if kind == "oval":
        return [_ring(np.linspace(0, 2 * np.pi, 3 * CURVE_POINTS))]
    if kind == "box":
        corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) + rng.normal(0, 0.05, (4, 2))
        bends = np.zeros((4, 2))
    elif kind == "tuft":
        count = 2 * int(rng.integers(3, 7))
        corners = _ring(np.sort(rng.uniform(0, 2 * np.pi, count)))
        corners[::2] *= rng.uniform(0.3, 0.7)
        bends = rng.normal(0, 0.12) * np.resize([[1, 1], [-1, -1]], (count, 2))
    else:
        corners = _ring(np.sort(rng.uniform(0, 2 * np.pi, rng.integers(3, 7))))
        bends = np.array([_bends(rng) for _ in corners])
    return [_curve(*side) for side in zip(corners, np.roll(corners, -1, 0), bends, strict=True)]


def _axes(radius: float, rng: np.random.Generator) -> np.ndarray:
    """The map from a unit shape to a turned and flattened one. Many are nearly level or upright, where steps show."""
    angle = rng.uniform(0, 2 * np.pi)
    if rng.random() < 0.3:
        angle = rng.integers(4) * np.pi / 2 + rng.normal(0, 0.08)
    return radius * _ring(np.array([angle, angle + np.pi / 2])) * [[1], [rng.uniform(0.15, 1)]]


def _inner_strokes(axes: np.ndarray, pen: float, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Folds and strands: tapered strokes, often side by side."""
    start, end = rng.uniform(-0.9, 0.9, (2, 2)) @ axes
    bends = _bends(rng)
    spacing = rng.uniform(2, 6) * max(pen, 0.9) * _ring(rng.uniform(0, 2 * np.pi, 1))[0]
    for number in range(rng.choice([0, 1, 1, 2, 3, 5])):
        path = _curve(start, end + rng.normal(0, pen, 2), bends) + number * spacing
        yield _stroke(path, pen * rng.uniform(0, 0.9), pen * rng.uniform(0.6, 1.1), 0)


def _figure(radius: float, style: Style, rng: np.random.Generator) -> Iterator[Patch]:
    """One shape around the origin, with its shading, outline and inner strokes, in the order of painting."""
    axes = _axes(radius, rng)
    sides = [side @ axes for side in _sides(rng)]
    outline = np.concatenate(sides)
    fill = rng.choice(style.palette)
    ink = style.ink + style.ink_tint * fill
    pen = style.pen * rng.uniform(0.75, 1.25)
    yield Patch(outline, fill)
    if rng.random() < 0.45:  # a shadow or a highlight, which has no outline
        anchor = rng.choice(outline)
        yield Patch(anchor + rng.uniform(0.4, 0.9) * (outline - anchor), rng.uniform(0.6, 1.2) * fill)
    if len(sides) == 1 and rng.random() < 0.4:  # an eye's pupil and its glint
        pupil = rng.uniform(-0.3, 0.3, 2) @ axes
        yield Patch(pupil + rng.uniform(0.25, 0.6) * outline, ink)
        yield Patch(pupil + rng.uniform(-0.15, 0.15, 2) @ axes + 0.15 * outline, style.palette[-1])
    if rng.random() < style.outlined_share:
        at_corners = pen * rng.uniform(0.6, 1)
        for side in sides:
            yield Patch(_stroke(side, at_corners, pen * rng.uniform(0.9, 1.3), at_corners), ink)
            yield Patch(side[0] + at_corners / 2 * _ring(np.arange(8) * np.pi / 4), ink)  # a round joint
    if rng.random() < style.outlined_share:
        yield from (Patch(stroke, ink) for stroke in _inner_strokes(axes, pen, rng))


def _drawing(side: float, rng: np.random.Generator) -> list[tuple[int, Patch]]:
    """Each patch with its layer. Small shapes lie on large ones."""
    style = _style(rng)
    margin = side / 12
    count = round(_log_uniform(SHAPE_COUNTS, rng))
    radii = sorted((_log_uniform(SHAPE_RADII, rng) for _ in range(count)), reverse=True)
    patches = []
    for rank, radius in enumerate(radii):
        centre = rng.uniform(-margin, side + margin, 2)
        layer = rank * LAYERS // count
        patches += [(layer, Patch(centre + patch.points, patch.colour)) for patch in _figure(radius, style, rng)]
    return patches


def _poses(frames: int, pan: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each frame, a layer's shift and how far it is bent, as [frames, 2, 2]. A drawing is held for some frames."""
    poses = np.zeros((frames, 2, 2))
    if rng.random() < 0.45:
        held_frames = rng.choice([1, 2, 3, 4], p=[0.2, 0.45, 0.25, 0.1])
        drawing_numbers = np.arange(frames) // held_frames
        pace = _log_uniform((0.3, 7), rng)
        changes = rng.normal(0, pace, (2, 2)) + rng.normal(0, pace / 2, (frames, 2, 2))
        path = changes.cumsum(0)[drawing_numbers]
        poses = (path - path.mean(0)) * [[1], [0.4]]
    poses[:, 0] += (np.arange(frames) - frames / 2)[:, None] * pan
    return poses


def _posed(points: np.ndarray, pose: np.ndarray) -> np.ndarray:
    shift, bend = pose
    return points + shift + bend * np.sin(points[:, ::-1] / 24)


def _gradient(size: int, rng: np.random.Generator) -> np.ndarray:
    knots = int(rng.integers(1, 4))
    colour = rng.uniform(10, 245) + rng.normal(0, 40, 3)
    levels = colour + rng.normal(0, _log_uniform((3, 50), rng), (knots, knots, 1)) * rng.uniform(0.5, 1.5, 3)
    smooth = cv2.resize(levels.astype(np.float32), (size, size), interpolation=cv2.INTER_CUBIC)
    return smooth.round().clip(0, 255).astype(np.uint8)


@dataclass(frozen=True)
class Painted:
    """Footage as a painter would copy it: with its shapes and shading, and without its finest texture.

    That texture can't be recovered, and a network that is asked for it draws squiggles in its place.
    """

    source: Source

    def clip(self, frames: int, size: int, rng: np.random.Generator, framing: Framing = USUAL_FRAMING) -> np.ndarray:
        levels = rng.uniform(*PAINTED_OVER_LEVELS)

        def painted(frame: np.ndarray) -> np.ndarray:
            once = cv2.bilateralFilter(np.ascontiguousarray(frame), BRUSH, levels, BRUSH / 2)
            return cv2.bilateralFilter(once, BRUSH, levels / 2, BRUSH / 2)

        return np.stack([painted(frame) for frame in self.source.clip(frames, size, rng, framing)])


@dataclass(frozen=True)
class CelArt:
    """RGB clips. The footage in `backgrounds` stands for the painted scenery."""

    backgrounds: Sequence[Source]
    scale: int

    def _scenery(self, frames: int, size: int, is_panning: bool, rng: np.random.Generator) -> np.ndarray:
        if rng.random() >= PAINTED_SHARE:
            return _gradient(size, rng)[None].repeat(frames, 0)
        source = Painted(self.backgrounds[int(rng.integers(len(self.backgrounds)))])
        if is_panning:
            return source.clip(frames, size, rng)
        return source.clip(1, size, rng).repeat(frames, 0)

    def _painted(self, scenery: np.ndarray, drawing: Sequence[tuple[int, Patch]], poses: np.ndarray) -> np.ndarray:
        canvas = cv2.resize(scenery, None, fx=SUPERSAMPLING, fy=SUPERSAMPLING, interpolation=cv2.INTER_NEAREST)
        to_fixed_point = self.scale * SUPERSAMPLING << FRACTION_BITS
        for layer, patch in drawing:
            points = (to_fixed_point * _posed(patch.points, poses[layer])).astype(np.int32)
            cv2.fillPoly(canvas, [points], patch.colour.tolist(), cv2.LINE_AA, FRACTION_BITS)
        return cv2.resize(canvas, scenery.shape[1::-1], interpolation=cv2.INTER_AREA)

    def clip(self, frames: int, size: int, rng: np.random.Generator, framing: Framing = USUAL_FRAMING) -> np.ndarray:
        size += 2 * framing.context
        is_panning = rng.random() < PANNING_SHARE
        pan = is_panning * rng.normal(0, _log_uniform((0.1, 2), rng), 2)
        scenery = self._scenery(frames, size, is_panning, rng)
        drawing = _drawing(size / self.scale, rng)
        poses = np.stack([_poses(frames, pan, rng) for _ in range(LAYERS)], 1)
        pictures: list[np.ndarray] = []
        for time in range(frames):
            if time and np.array_equal(poses[time], poses[time - 1]):
                pictures.append(pictures[-1])
            else:
                pictures.append(self._painted(scenery[time], drawing, poses[time]))
        return np.stack(pictures)
