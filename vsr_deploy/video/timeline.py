"""What changes along an input: how its fields relate, its shape, and what its frames carry. A job stores this.

All times are in the source's ticks.
"""

from bisect import bisect_right
from fractions import Fraction
from operator import attrgetter
from typing import Literal

from msgspec import Struct

Ratio = tuple[int, int]
# `shifted` is film whose fields are paired across frames, with none repeated. `soft-telecined` is film whose frames
# are whole, and flagged to last two fields or three.
Kind = Literal["progressive", "interlaced", "telecined", "shifted", "soft-telecined"]
Cadence = tuple[int, ...]  # how many fields each picture of a cycle lasts
Ancillary = Literal[
    "captions", "DV captions", "active format", "timecodes", "ICC profile", "Exif", "ambient light", "dynamic HDR"
]

PAUSE_SECONDS = 0.1  # an excerpt keeps no part of a frame that is shorter than this, and cuts none by less
_START = attrgetter("start")


class Stretch(Struct, frozen=True, omit_defaults=True):
    """Frames whose fields relate in one way. It lasts until the next stretch starts."""

    start: int  # the time of its first frame
    step: float  # from one frame to the next
    kind: Kind = "progressive"
    top_first: bool = True
    cadence: Cadence = (2,)
    phase: int = 0  # how many fields of the cadence's cycle lie before the first frame
    frames: int = 0  # 0 where that isn't known yet, in a pipe

    def position(self, time: int) -> int:
        """The number of the frame at `time`. Film is cut into stretches so that this is exact."""
        return round((time - self.start) / self.step)


class Shape(Struct, frozen=True):
    start: int
    aspect_factor: float  # the display aspect from here on, over that of the source


class Timeline(Struct, frozen=True, omit_defaults=True):
    stretches: tuple[Stretch, ...]
    shapes: tuple[Shape, ...] = ()
    both_fields: bool = True  # interlaced video gives a picture for each field, and not for each frame
    # A pipe's stretches are found as it is read, under this value of --deinterlace. `stretches` has only its start.
    live: Literal["auto", "on"] | None = None
    steady_rate: Ratio | None = None  # pictures are repeated or dropped to keep it, for an output that has no times
    held_at: int | None = None  # an excerpt starts here, within a pause, so the picture on show is its first
    ends_at: int | None = None  # an excerpt ends here, even within a pause
    ancillary: tuple[Ancillary, ...] = ()  # what any of the frames carries beside its pixels

    def stretch_at(self, time: int) -> Stretch:
        index = bisect_right(self.stretches, time, key=_START) - 1
        return self.stretches[max(index, 0)]

    def aspect_factor_at(self, time: int) -> float:
        if not self.shapes:
            return 1.0
        index = bisect_right(self.shapes, time, key=_START) - 1
        return self.shapes[max(index, 0)].aspect_factor

    @property
    def is_progressive(self) -> bool:
        return all(stretch.kind == "progressive" for stretch in self.stretches)

    def pictures_per_frame(self, stretch: Stretch) -> Fraction:
        if stretch.kind == "interlaced" and not self.both_fields:
            return Fraction(1)
        return Fraction(2 * len(stretch.cadence), sum(stretch.cadence))

    def mean_pictures_per_frame(self, start: int, end: int) -> float:
        """Over the frames from `start` to `end`, judged at a few places."""
        places = 16
        times = (start + (end - start) * (2 * place + 1) // (2 * places) for place in range(places))
        return float(sum(self.pictures_per_frame(self.stretch_at(time)) for time in times) / places)
