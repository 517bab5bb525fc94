"""Where an input is damaged or loses frames, and how to tell the user."""

from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

Kind = Literal["lost", "errors", "unreadable", "cut_off", "disordered", "dropped"]
_MOST_PLACES = 5  # that a warning lists
_MERGE_SECONDS = 1.0  # damage this near is one place
_MERGE_REACH = 4  # entries at a list's end, as kinds of damage come mixed
_LEAST_SECONDS = 0.01  # that a warning can show


class Damage(Struct, frozen=True, array_like=True):
    kind: Kind
    start: float  # seconds on the input's clock
    end: float
    frames: int = 0


def note(found: list[Damage], damage: Damage) -> None:
    """Add to a list, in which neighbours of a kind merge, so that it stays short for any file."""
    for index in range(max(len(found) - _MERGE_REACH, 0), len(found)):
        last = found[index]
        if last.kind == damage.kind and last.start - _MERGE_SECONDS <= damage.start <= last.end + _MERGE_SECONDS:
            start = min(last.start, damage.start)
            end = max(last.end, damage.end)
            found[index] = Damage(last.kind, start, end, last.frames + damage.frames)
            return
    found.append(damage)


def clock_time(seconds: float) -> str:
    """As a player shows it: 1:02.50, or 1:01:02.50."""
    all_minutes, hundredths = divmod(round(max(seconds, 0) * 100), 60 * 100)
    hours, minutes = divmod(all_minutes, 60)
    rest = f"{hundredths / 100:05.2f}"
    return f"{hours}:{minutes:02}:{rest}" if hours else f"{minutes}:{rest}"


def describe(name: str, found: Iterable[Damage], origin: float) -> list[str]:
    """One warning for each kind of damage, with times as a player shows them."""
    kinds: dict[Kind, list[Damage]] = {}
    for damage in sorted(found, key=lambda damage: damage.start):
        note(kinds.setdefault(damage.kind, []), damage)
    return [f"{name} {_sentence(kind, places, origin)}" for kind, places in kinds.items()]


def _sentence(kind: Kind, places: list[Damage], origin: float) -> str:
    spans = [(clock_time(place.start - origin), clock_time(place.end - origin)) for place in places]
    where = ", ".join(start if start == end else f"{start}–{end}" for start, end in spans[:_MOST_PLACES])
    if len(spans) > _MOST_PLACES:
        where += f" and {len(spans) - _MOST_PLACES} more places"
    count = sum(place.frames for place in places)
    frames = "1 frame" if count == 1 else f"{count} frames"
    missing = sum(place.end - place.start for place in places)
    amount = f" ({missing:.2f} s in all)" if missing >= _LEAST_SECONDS else ""
    return {
        "lost": f"is damaged: {frames} can't be decoded, at {where}. The rest is kept",
        "errors": f"is damaged: the decoder met errors in {frames}, at {where}. They are kept as decoded",
        "unreadable": f"is damaged or cut off at {where}{amount}. What can be read is kept",
        "cut_off": f"is cut off at {spans[0][0]}: {missing:.2f} s of its stated length are missing. The rest is kept",
        "disordered": f"has damaged timestamps at {where}: the frames are kept in order, but their timing may be off",
        "dropped": (
            f"has a higher frame rate at {where} than the Y4M output, which has only one rate, so {frames} had to be "
            "left out: an output such as .mkv keeps them all"
        ),
    }[kind]
