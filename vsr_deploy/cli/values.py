"""Option values that are more than a number: times, sizes, amounts of memory and frame rates."""

import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import click

from vsr_deploy.jobs.spellings import READERS

Callback = Callable[[click.Context, click.Parameter, str | None], Any]
_NTSC_RATES = {"23.976": Fraction(24000, 1001), "29.97": Fraction(30000, 1001), "59.94": Fraction(60000, 1001)}


def parsed_by(parse: Callable[[str], Any], example: str) -> Callback:
    """An option's callback. `parse` gets the text in lower case, and raises ValueError to refuse it."""

    def convert(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
        if text is None:
            return None
        try:
            return parse(text.strip().lower())
        except (ValueError, ArithmeticError):
            raise click.BadParameter(f"{text!r} is not valid: give a value like {example}") from None

    return convert


def groups(pattern: str, text: str) -> tuple[str, ...]:
    """The groups of a pattern that must match the whole text. One that took no part is empty."""
    match = re.fullmatch(pattern, text)
    if match is None:
        raise ValueError(text)
    return match.groups("")


def _seconds(text: str) -> float:
    hours, minutes, seconds = groups(r"(?:(?:(\d+):)?(\d+):)?(\d+\.?\d*|\.\d+)s?", text)
    return 3600 * float(hours or 0) + 60 * float(minutes or 0) + float(seconds)


def _bytes(text: str) -> int:
    number, unit = groups(r"(\d+\.?\d*|\.\d+) ?([kmgt])i?b?", text)
    power = "kmgt".index(unit) + 1
    return round(float(number) * 1024**power)


def _rate(text: str) -> Fraction:
    groups(r"[\d./]+", text)  # Fraction would also take an exponent, of any size
    if text in _NTSC_RATES:
        return _NTSC_RATES[text]
    return Fraction(text).limit_denominator(1001)


def key_value_pairs(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    """The callback of an option that is given once for each KEY=VALUE."""
    pairs = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not key or not equals:
            raise click.BadParameter(f"{text!r} is not valid: give a value like tune=film")
        pairs[key.strip().lstrip("-")] = value
    return pairs


TIME = parsed_by(_seconds, "90, 1:30 or 0:01:30.5")
SIZE = parsed_by(*READERS["size"])
SCALE = parsed_by(*READERS["scale"])
ASPECT = parsed_by(*READERS["aspect"])
CROP = parsed_by(*READERS["crop"])
MEMORY = parsed_by(_bytes, "2G or 800M")
RATE = parsed_by(_rate, "24 or 30000/1001")
