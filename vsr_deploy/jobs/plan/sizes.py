"""The output's size and the shape of its pixels."""

import math
from fractions import Fraction
from typing import NamedTuple

from vsr_deploy.errors import OutputError
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.spellings import Size, named_frame
from vsr_deploy.video.colour.margins import NO_MARGINS, Margins
from vsr_deploy.video.output.selection import keeps_display_matrix
from vsr_deploy.video.source import MOST_OUTPUT_PIXELS, MOST_SIDE, Source

_NEARLY_SQUARE = 0.002  # a pixel's aspect that is nearer than this to 1 is an effect of rounding
_LARGEST_TERM = 30000  # H.264 stores each term of the ratio in 16 bits
# A letterboxed DVD without its bars comes to ×2.83 to ×2.95 at 1080p. That is just nearer to 4 than to 2 as a ratio,
# and not worth four times the work.
_CROPPED_SCALE_FOR_X4 = 3
_SD_WIDTHS = 352, 528, 544, 702, 704, 720
# By the number of lines: NTSC and PAL, and one field of each.
_TELEVISION_WIDTHS = dict.fromkeys((480, 486, 576), _SD_WIDTHS) | dict.fromkeys((240, 288), (352, 704, 720))
_FULL_HD = "1080p"


class Layout(NamedTuple):
    """Sizes are a width and a height."""

    frame: tuple[int, int]
    picture: tuple[int, int]  # the rest of the frame is padding
    pixel_aspect: Fraction

    def transposed(self) -> "Layout":
        return Layout(self.frame[::-1], self.picture[::-1], 1 / self.pixel_aspect)


class _Shown(NamedTuple):
    """The input's picture after any crop and rotation."""

    width: int
    height: int
    pixel_aspect: Fraction

    @classmethod
    def of(cls, source: Source, crop: Margins) -> "_Shown":
        width, height = crop.inner_size(source.width, source.height)
        pixel_aspect = Fraction(*source.pixel_aspect)
        if source.turn.transpose:
            return cls(height, width, 1 / pixel_aspect)
        return cls(width, height, pixel_aspect)

    @property
    def shape(self) -> Fraction:
        return self.pixel_aspect * self.width / self.height


def aspect_hint(source: Source, options: Options) -> str | None:
    """No television had square pixels at these sizes, so the file has most likely lost its flag."""
    has_television_size = source.width in _TELEVISION_WIDTHS.get(source.height, ())
    if options.aspect or source.pixel_aspect != (1, 1) or not has_television_size:
        return None
    return (
        f"The file doesn't state the aspect ratio of its {source.width}×{source.height} picture, so it may look "
        "stretched: most tapes need --aspect 4:3, and widescreen ones --aspect 16:9"
    )


def wanted_scale(source: Source, options: Options, crop: Margins = NO_MARGINS) -> float | None:
    """What a shipped model's scale should be nearest to."""
    shown = _Shown.of(source, crop)
    layout = _layout_for_screen(shown, options)
    if layout is None:
        return options.scale
    scale = math.sqrt(math.prod(layout.picture) / (shown.width * shown.height))
    if crop != NO_MARGINS and scale < _CROPPED_SCALE_FOR_X4:
        return min(scale, 2)
    return scale


def output_layout(
    source: Source, options: Options, model_scale: int, container: str, takes_odd: bool, crop: Margins = NO_MARGINS
) -> Layout:
    """As it is stored. Its pixel aspect gives the picture the input's shape."""
    shown = _Shown.of(source, crop)
    preset = options.output_preset
    is_square = preset.square_pixels or container == "pictures"  # viewers take a picture's pixels for square
    scaled = _stretched(shown, _scaled_size(shown, options.scale or model_scale, is_square, takes_odd))
    if preset.square_pixels:
        scaled = scaled._replace(pixel_aspect=Fraction(1))  # rounding the sides may have left them not quite so

    layout = _layout_for_screen(shown, options) or scaled
    screen_is_only_a_limit = preset.screen == "any" and options.size is None and not options.pad
    if screen_is_only_a_limit and math.prod(scaled.frame) < math.prod(layout.frame):
        layout = scaled
    _check_limits(*layout.frame)
    if source.turn.transpose and keeps_display_matrix(container, preset):
        return layout.transposed()
    return layout


def _layout_for_screen(shown: _Shown, options: Options) -> Layout | None:
    """By --size, or else by the preset's screen. None where the size follows from a scale."""
    preset = options.output_preset
    if options.size:
        has_both_sides = isinstance(options.size, tuple) and None not in options.size
        return _asked_layout(shown, options.size, options.pad or (preset.square_pixels and has_both_sides))
    if preset.screen is None or options.scale:
        return None
    if preset.screen == "television" and not options.pad:
        picture = _fitted(shown.shape, *named_frame(_FULL_HD))
        return Layout(picture, picture, Fraction(1))
    return _asked_layout(shown, _FULL_HD, options.pad)


def _even(side: float | Fraction) -> int:
    return max(2 * round(side / 2), 2)


def _scaled_size(shown: _Shown, scale: float, is_square: bool, takes_odd: bool) -> tuple[int, int]:
    width = shown.width * scale
    height = shown.height * scale
    if is_square:
        width *= max(float(shown.pixel_aspect), 1)
        height *= max(float(1 / shown.pixel_aspect), 1)
    if takes_odd:
        return max(round(width), 1), max(round(height), 1)
    return _even(width), _even(height)


def _asked_layout(shown: _Shown, size: Size, pads: bool) -> Layout:
    if isinstance(size, str):
        screen = named_frame(size)
        if shown.shape < 1 and not pads:  # it is held upright
            screen = screen[::-1]
        picture = _fitted(shown.shape, *screen)
        return Layout(screen if pads else picture, picture, Fraction(1))
    width = size[0] or _even((size[1] or 0) * shown.shape)
    height = size[1] or _even(width / shown.shape)
    if pads:
        return Layout((width, height), _fitted(shown.shape, width, height), Fraction(1))
    return _stretched(shown, (width, height))


def _fitted(shape: Fraction, width: int, height: int) -> tuple[int, int]:
    """The largest picture of a shape within a frame, in square pixels."""
    return min(_even(height * shape), width), min(_even(width / shape), height)


def _stretched(shown: _Shown, size: tuple[int, int]) -> Layout:
    """The picture fills the frame, and the pixels take the shape that makes up for it."""
    aspect = shown.shape / Fraction(*size)
    if abs(aspect - 1) < _NEARLY_SQUARE:
        aspect = Fraction(1)
    elif aspect < 1:
        aspect = aspect.limit_denominator(_LARGEST_TERM)
    else:
        aspect = 1 / (1 / aspect).limit_denominator(_LARGEST_TERM)
    return Layout(size, size, aspect)


def _check_limits(width: int, height: int) -> None:
    if max(width, height) > MOST_SIDE or width * height > MOST_OUTPUT_PIXELS:
        limit = f"the limit is {MOST_SIDE} a side and the area of 16384×9216"
        raise OutputError(f"the output would be {width}×{height}, and {limit}: choose a smaller --scale or --size")
