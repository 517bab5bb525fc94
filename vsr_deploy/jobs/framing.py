"""Which part of the input's frame is its picture, and what shape that has: crop flags, --crop and --aspect."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

from msgspec.structs import replace

from vsr_deploy.errors import UsageError
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.spellings import Rectangle
from vsr_deploy.video.analysis.borders import Borders, BorderWatch, find_borders
from vsr_deploy.video.colour.margins import NO_MARGINS, Margins
from vsr_deploy.video.input.damage import clock_time
from vsr_deploy.video.locations import Origin
from vsr_deploy.video.metadata.extras import read_flagged_crop
from vsr_deploy.video.source import Source

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Framing:
    source: Source  # with the pixel aspect that the job takes it to have
    crop: Margins  # of the frame as it is stored
    notes: tuple[str, ...]
    flagged: Margins  # the part of the crop that the container asks for
    borders: Borders | None  # what --crop auto has found, if it cuts anything


def settle_framing(
    source: Source, origin: Origin, options: Options, check: Callable[[], None] = lambda: None
) -> Framing:
    """--aspect and --crop both speak of what a player shows: turned, and without what the container's flags hide."""
    notes = []
    flagged = NO_MARGINS
    if options.crop != "none" and not (origin.is_pipe or origin.pictures):
        flagged = read_flagged_crop(source)
    width, height = _shown_size(source, flagged)
    if any(flagged):
        notes.append(f"The file's crop flags show only {width}×{height}: cropping to that (--crop none keeps it all)")
    if options.aspect:
        source = _with_shape(source, options.aspect / Fraction(width, height))

    more = NO_MARGINS
    borders = None
    if options.crop == "auto":
        if origin.is_pipe:
            raise UsageError("--crop auto has to seek in the video, which a pipe doesn't allow: give --crop W:H:X:Y")
        found = find_borders(source, check)
        more = _borders_beyond(flagged, found)
        if any(more):
            borders = found
        notes.append(_borders_note(more.after_turn(*source.turn), width, height))
    elif isinstance(options.crop, tuple):
        more = _margins_around(options.crop, width, height).before_turn(*source.turn)
    crop = flagged.plus(more)
    logger.info("crop: %s, of which the container's flags give %s", crop, flagged)
    return Framing(source, crop, tuple(notes), flagged, borders)


def cut_off_warnings(framing: Framing, watch: BorderWatch) -> list[str]:
    """What --crop auto loses, now that every frame has been seen."""
    if watch.first_time is None:
        return []
    source = framing.source
    enough = _borders_beyond(framing.flagged, watch.enough)
    if framing.flagged.plus(enough) == framing.crop:
        return []
    time = clock_time(watch.first_time / source.ticks_per_second - source.start)
    rectangle = _rectangle(enough.after_turn(*source.turn), *_shown_size(source, framing.flagged))
    return [f"--crop auto cuts off something that shows at {time}, such as a subtitle: --crop {rectangle} keeps it"]


def _shown_size(source: Source, crop: Margins) -> tuple[int, int]:
    width, height = crop.inner_size(source.width, source.height)
    return (height, width) if source.turn.transpose else (width, height)


def _with_shape(source: Source, shown_pixel_aspect: Fraction) -> Source:
    stored = 1 / shown_pixel_aspect if source.turn.transpose else shown_pixel_aspect
    return replace(source, pixel_aspect=stored.as_integer_ratio(), aspect_in_frames=False)


def _borders_beyond(flagged: Margins, borders: Borders) -> Margins:
    source = borders.source
    more = Margins(*(max(found - hidden, 0) for found, hidden in zip(borders.margins, flagged, strict=True)))
    leaves_a_picture = min(flagged.plus(more).inner_size(source.width, source.height)) > 0
    return more if leaves_a_picture else NO_MARGINS


def _borders_note(borders: Margins, width: int, height: int) -> str:
    if not any(borders):
        return "Found no borders to crop"
    return f"Cropping the borders of {width}×{height}, as --crop {_rectangle(borders, width, height)} would"


def _rectangle(margins: Margins, width: int, height: int) -> str:
    """As --crop takes it."""
    return ":".join(map(str, (*margins.inner_size(width, height), margins.left, margins.top)))


def _margins_around(rectangle: Rectangle, width: int, height: int) -> Margins:
    own_width, own_height, left, top = rectangle
    margins = Margins(left, width - left - own_width, top, height - top - own_height)
    if min(margins) < 0:
        given = ":".join(map(str, rectangle))
        raise UsageError(
            f"--crop {given} (width, height, left and top) reaches outside the picture of {width}×{height}"
        )
    return margins
