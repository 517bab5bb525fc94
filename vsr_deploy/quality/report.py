"""A comparison as one HTML page."""

import math
from typing import NamedTuple

from vsr_deploy.quality.comparison import REFERENCE, Comparison, File, Output, Point
from vsr_deploy.quality.page.markup import Html, document, element, table
from vsr_deploy.quality.page.moments import LANCZOS
from vsr_deploy.quality.page.viewer import Version, viewer
from vsr_deploy.quality.regions import WHOLE
from vsr_deploy.quality.scores import METRICS, means
from vsr_deploy.video.input.damage import clock_time

_SIDES = {"output": "Output", "lanczos": "Lanczos"}
_GRID_LINES = 5  # at least, in a chart
_CLOCK_TOLERANCE = 0.1  # seconds by which two containers may disagree on where the same video starts


def _round_steps(low: float, high: float) -> list[float]:
    """Round values that enclose the two."""
    least_step = max(high - low, 1e-3) / (_GRID_LINES - 1)
    decade = 10 ** math.floor(math.log10(least_step))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= least_step)
    first = math.floor(low / step)
    last = max(math.ceil(high / step), first + 1)
    return [index * step for index in range(first, last + 1)]


class _Axes(NamedTuple):
    """Places are percentages, so that a chart stretches while its words keep their size."""

    first_time: float
    last_time: float
    steps: list[float]

    def x(self, time: float) -> float:
        if self.last_time == self.first_time:
            return 50
        return 100 * (time - self.first_time) / (self.last_time - self.first_time)

    def y(self, value: float) -> float:
        return 100 * (self.steps[-1] - value) / (self.steps[-1] - self.steps[0])


def _grid(axes: _Axes) -> list[Html]:
    shapes = []
    for step in axes.steps:
        y = f"{axes.y(step):.2f}%"
        shapes.append(element("line", x1=0, x2="100%", y1=y, y2=y))
        shapes.append(element("text", f"{step:g}", x=-6, y=y, dy=4, text_anchor="end"))
    for percent, anchor in (0, "start"), (50, "middle"), (100, "end"):
        time = axes.first_time + (axes.last_time - axes.first_time) * percent / 100
        shapes.append(element("text", clock_time(time), x=f"{percent}%", y="100%", dy=18, text_anchor=anchor))
    return shapes


def _curve(places: list[tuple[float, float]], side: str) -> Html:
    line = element("polyline", points=" ".join(f"{x:.2f},{y:.2f}" for x, y in places))
    stretched = element("svg", line, viewBox="0 0 100 100", preserveAspectRatio="none")
    dots = [element("circle", cx=f"{x:.2f}%", cy=f"{y:.2f}%", r=2) for x, y in places]
    return element("g", stretched, dots, class_=side)


def _score(point: Point, side: str, name: str) -> float:
    return getattr(getattr(point, side), name)


def _chart(points: list[Point], name: str, unit: str) -> Html:
    metric = METRICS[name]
    values = [_score(point, side, name) for point in points for side in _SIDES]
    axes = _Axes(points[0].time, points[-1].time, _round_steps(min(values), max(values)))
    shapes = _grid(axes)
    legend = []
    for side, title in _SIDES.items():
        places = [(axes.x(point.time), axes.y(_score(point, side, name))) for point in points]
        shapes.append(_curve(places, side))
        mean = means([getattr(point, side) for point in points])[name]
        legend.append(element("span", f"{title} {metric.format(mean)}{unit}", class_=f"key {side}"))
    drawing = element("svg", shapes, class_="chart", role="img", aria_label=f"{metric.title} over time")
    return element("figure", element("figcaption", element("b", metric.title), legend), drawing)


def _quality(output: Output, names_it: bool) -> Html:
    points = output.points
    units = {"psnr": " dB"}
    if points[0].output.ssim is not None:
        units["ssim"] = ""
    columns = [(name, side) for name in units for side in _SIDES]
    header = ["Time", *(f"{_SIDES[side]} {METRICS[name].title}" for name, side in columns)]
    rows = []
    for point in points:
        cells = [METRICS[name].format(_score(point, side, name)) for name, side in columns]
        rows.append([clock_time(point.time), *cells])
    count = "1 frame" if len(points) == 1 else f"{len(points)} frames"
    return element(
        "section",
        element("h2", "Quality over time", [" of ", element("bdi", output.name)] if names_it else []),
        element("p", f"Luma scores against the reference on {count}, with means. Higher is better.", class_="note"),
        element("div", (_chart(points, name, unit) for name, unit in units.items()), class_="columns"),
        element("details", element("summary", "The scores as a table"), table(["Each frame's scores"], header, rows)),
    )


def _streams(file: File) -> Html:
    rows = []
    for part in file.parts:
        stream = part.kind if part.index is None else f"{part.index} {part.kind}"
        tags = [element("div", f"{key}: ", element("bdi", value), class_="note") for key, value in part.tags.items()]
        rows.append((stream, part.format, element("div", part.details, tags)))
    return table([f"{file.role}: ", element("bdi", file.name)], ("Stream", "Format", "Details"), rows)


def describe_alignment(output: Output) -> str | None:
    """None for a result that shows all of its input from the start."""
    facts = []
    if output.alignment.start > _CLOCK_TOLERANCE:
        facts.append(f"begins at {clock_time(output.alignment.start)} of the input")
    if output.crop:
        facts.append("shows the {}×{} pixels at {},{}".format(*output.crop))
    if output.alignment.picture != WHOLE:
        facts.append("has black borders, which are left out here")
    return f"{output.name} {'; it '.join(facts)}" if facts else None


def _viewer(comparison: Comparison) -> Html:
    outputs = comparison.outputs
    versions = [Version(LANCZOS, "Lanczos")]
    if REFERENCE in comparison.moments[0].clips:
        versions.append(Version(REFERENCE, "Reference"))
    aside = []
    if lined_up := list(filter(None, map(describe_alignment, outputs))):
        items = (element("li", f"{text}.") for text in lined_up)
        aside = [element("h2", "How it was lined up"), element("ul", items, id="findings")]
    if len(outputs) == 1:
        return viewer([*versions, Version(outputs[0].key, "Output")], comparison.moments, outputs[0].key, None, aside)
    versions += (Version(output.key, output.name) for output in outputs)
    return viewer(versions, comparison.moments, outputs[0].key, element("h2", "Side by side"), aside)


def render(comparison: Comparison) -> bytes:
    outputs = comparison.outputs
    names = ", ".join(output.name for output in outputs)
    return document(
        f"{names} against Lanczos",
        names,
        ["Beside ", element("bdi", comparison.files[0].name), ", enlarged with Lanczos"],
        comparison.warnings,
        _viewer(comparison),
        (_quality(output, names_it=len(outputs) > 1) for output in outputs if output.points),
        element("h2", "Streams"),
        element("div", map(_streams, comparison.files), class_="columns"),
    )
