"""Quality against speed, as an SVG."""

import math
from collections.abc import Sequence
from typing import NamedTuple
from xml.sax.saxutils import escape

WIDTH, HEIGHT = 720, 400
LEFT, RIGHT, TOP, BOTTOM = 60, WIDTH - 20, 50, HEIGHT - 50
LINE_HEIGHT, LETTER_WIDTH = 14, 7


class Point(NamedTuple):
    name: str
    fps: float
    psnr: float
    is_whole_job: bool  # or else the network alone
    colour: str


def _text(x: float, y: float, words: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" {more}>{escape(words)}</text>'


def _dot(x: float, y: float, colour: str, filled: bool) -> str:
    fill = colour if filled else "white"
    return f'<circle cx="{x:.0f}" cy="{y:.0f}" r="5" stroke="{colour}" stroke-width="2" fill="{fill}"/>'


def _label_place(x: float, y: float, length: float, taken: list[tuple[float, float, float]]) -> tuple[float, float]:
    """The left end of a label: the first place around its dot that is clear of all else."""
    places = [(left, y + down) for down in (0, -14, 14, -28, 28) for left in (x + 10, x - 10 - length)]

    def is_clear(left: float, middle: float) -> bool:
        apart = (abs(middle - at) >= LINE_HEIGHT or left > end or left + length < start for start, end, at in taken)
        return left > LEFT and left + length < RIGHT and all(apart)

    return next((place for place in places if is_clear(*place)), places[0])


def draw(points: Sequence[Point], lanczos: float, machine: str) -> str:
    slowest, fastest = min(point.fps for point in points) / 1.6, max(point.fps for point in points) * 2
    scores = [lanczos, *(point.psnr for point in points)]
    worst, best = math.floor(min(scores) - 0.1), math.ceil(max(scores) + 0.1)

    def across(fps: float) -> float:
        return LEFT + (RIGHT - LEFT) * math.log(fps / slowest) / math.log(fastest / slowest)

    def down(psnr: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * (psnr - worst) / (best - worst)

    parts = [f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>']
    for fps in (step * 10**power for power in range(-2, 4) for step in (1, 2, 5)):
        if slowest <= fps <= fastest:
            parts.append(f'<path d="M{across(fps):.0f} {TOP}V{BOTTOM}" stroke="#e5e5e5"/>')
            parts.append(_text(across(fps), BOTTOM + 18, f"{fps:g}"))
    for psnr in range(worst, best + 1):
        parts.append(f'<path d="M{LEFT} {down(psnr):.0f}H{RIGHT}" stroke="#e5e5e5"/>')
        parts.append(_text(LEFT - 8, down(psnr) + 4, str(psnr), "end"))
    parts += [
        f'<path d="M{LEFT} {down(lanczos):.0f}H{RIGHT}" stroke="#777" stroke-dasharray="5 4"/>',
        _text(RIGHT - 4, down(lanczos) + 15, "Lanczos", "end", 'fill="#777"'),
        _text((LEFT + RIGHT) / 2, HEIGHT - 10, "frames a second, 320×180 to 1280×720"),
        _text(-(TOP + BOTTOM) / 2, 18, "PSNR on Vid4 ×4, dB", more='transform="rotate(-90)"'),
        _text(LEFT, 20, machine, "start"),
        _dot(LEFT + 6, 35, "#777", True) + _text(LEFT + 16, 39, "the whole command, file to file", "start"),
        _dot(LEFT + 256, 35, "#777", False) + _text(LEFT + 266, 39, "the network alone", "start"),
    ]
    taken = [(across(point.fps) - 6, across(point.fps) + 6, down(point.psnr)) for point in points]
    for point in points:
        x, y, length = across(point.fps), down(point.psnr), LETTER_WIDTH * len(point.name)
        left, middle = _label_place(x, y, length, taken)
        taken.append((left, left + length, middle))
        start, anchor = (left, "start") if left > x else (left + length, "end")
        parts.append(_dot(x, y, point.colour, point.is_whole_job))
        parts.append(_text(start, middle + 4, point.name, anchor, f'fill="{point.colour}"'))
    font = 'font-family="sans-serif" font-size="13"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" {font}>'
    return "\n".join([head, *parts, "</svg>", ""])
