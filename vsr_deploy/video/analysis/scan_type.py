"""A timeline in sum: its main scan type, its frame rate, and what to tell the user of it."""

from collections import Counter
from collections.abc import Callable, Hashable
from fractions import Fraction
from typing import TypeVar

from vsr_deploy.video.input.damage import clock_time
from vsr_deploy.video.source import Scan, Source
from vsr_deploy.video.timeline import Kind, Stretch, Timeline

Key = TypeVar("Key", bound=Hashable)

_STANDARD_RATES = (Fraction(30000, 1001), Fraction(25), Fraction(24000, 1001), Fraction(24), Fraction(30))
_STATED_RATE_TOLERANCE = 0.02  # a measured rate this near is the stated one, in times that are rounded
_STANDARD_RATE_TOLERANCE = 0.005
_LEAST_RATE = Fraction(1, 1000)  # frames a second
_LEAST_SHARE = 0.02  # of the time, for a rate to be the one that the output states

_NAMES: dict[Kind, str] = {
    "progressive": "progressive",
    "interlaced": "interlaced",
    "telecined": "telecined",
    "shifted": "interlaced film",
    "soft-telecined": "soft-telecined (film with pulldown flags)",
}
_FILM_TREATMENTS: dict[Kind, str] = {
    "telecined": "applying inverse telecine, which matches its fields and drops the repeated frames",
    "shifted": "matching its fields to recover the frames",
    "soft-telecined": "spacing its frames evenly",
}


def _shares(timeline: Timeline, key: Callable[[Stretch], Key]) -> dict[Key, float]:
    """The share of the time that each key has, the largest first."""
    ticks: Counter[Key] = Counter()
    for stretch in timeline.stretches:
        ticks[key(stretch)] += max(round(stretch.frames * stretch.step), 1)
    total = ticks.total()
    return {name: own / total for name, own in ticks.most_common()}


def main_scan(timeline: Timeline) -> Scan:
    """The scan type that lasts longest."""
    kind = next(iter(_shares(timeline, lambda stretch: stretch.kind)))
    orders = _shares(timeline, lambda stretch: (stretch.kind, stretch.top_first))
    top_first = next(top_first for own_kind, top_first in orders if own_kind == kind)
    return Scan("telecined" if kind == "soft-telecined" else kind, top_first)


def _frame_rate(stretch: Stretch, source: Source) -> Fraction:
    measured = source.ticks_per_second / stretch.step
    stated = Fraction(*source.rate)
    if stretch.kind != "soft-telecined":
        for rate in (stated, stated / 2):  # some files state the rate of their fields
            if abs(measured / rate - 1) < _STATED_RATE_TOLERANCE:
                return rate
    nearest = min(_STANDARD_RATES, key=lambda rate: abs(measured - rate))
    if abs(measured / nearest - 1) < _STANDARD_RATE_TOLERANCE:
        return nearest
    return max(Fraction(measured).limit_denominator(1001), _LEAST_RATE)


def picture_rates(timeline: Timeline, source: Source) -> dict[Fraction, float]:
    """The rates at which pictures come out, each with its share of the time."""
    return _shares(timeline, lambda stretch: _frame_rate(stretch, source) * timeline.pictures_per_frame(stretch))


def stated_rate(timeline: Timeline, source: Source) -> Fraction:
    """The highest rate of any weight, so that a program that makes the output's rate steady drops little."""
    rates = picture_rates(timeline, source)
    least_share = min(_LEAST_SHARE, max(rates.values()))
    return max(rate for rate, share in rates.items() if share >= least_share)


def describe_scan(timeline: Timeline) -> str | None:
    """What was found and what is done about it. None for plain progressive video."""
    shares = _shares(timeline, lambda stretch: stretch.kind)
    if list(shares) == ["progressive"]:
        return None
    each = "a frame for each field" if timeline.both_fields else "a frame for each pair of fields"
    if list(shares) == ["interlaced"]:
        return f"The video is interlaced, {_field_order(timeline)}: deinterlacing it, with {each}"
    if len(shares) == 1:
        (kind,) = shares
        return f"The video is {_NAMES[kind]}: {_FILM_TREATMENTS[kind]}"

    parts = ", ".join(f"{_percent(share)} {_NAMES[kind]}" for kind, share in shares.items())
    treatments = []
    if shares.keys() & _FILM_TREATMENTS:
        treatments.append("film gets inverse telecine")
    if "interlaced" in shares:
        treatments.append(f"interlaced video gets {each}")
    return f"The video is mixed, in {len(timeline.stretches)} parts ({parts}): {', and '.join(treatments)}"


def _field_order(timeline: Timeline) -> str:
    orders = ["top" if top_first else "bottom" for top_first in _shares(timeline, lambda stretch: stretch.top_first)]
    return f"{orders[0]} field first" if len(orders) == 1 else "with a field order that changes"


def _percent(share: float) -> str:
    return f"{min(share, 0.99):.0%}" if share >= 0.01 else "under 1%"


def describe_shapes(timeline: Timeline, source: Source) -> str | None:
    others = [shape for shape in timeline.shapes if shape.aspect_factor != 1]
    if not others:
        return None
    main = float(source.display_aspect)
    start = clock_time(others[0].start / source.ticks_per_second - source.start)
    found = f"it is {main * others[0].aspect_factor:.2f}:1 from {start}"
    if len(others) > 1:
        found += f", and differs in {len(others)} parts in all"
    return f"The picture's shape changes ({found}): fitting that into {main:.2f}:1 with black borders"
