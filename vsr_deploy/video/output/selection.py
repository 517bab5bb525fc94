"""Which codec, pixel format and colour tags suit a source."""

from fractions import Fraction

from msgspec.structs import replace

from vsr_deploy.errors import UsageError, unknown_name
from vsr_deploy.video.colour.margins import NO_MARGINS, Margins
from vsr_deploy.video.colour.pixels import (
    BT470BG,
    BT709,
    BT2020,
    BT2020_CONSTANT_LUMINANCE,
    RGB_MATRIX,
    SMPTE170M,
    SUBSAMPLING,
    UNSPECIFIED,
    Pixels,
    is_standard_definition,
)
from vsr_deploy.video.output.formats import CODECS, KEEPS_DISPLAY_MATRIX, Encoding, require_place_for
from vsr_deploy.video.output.presets import NO_PRESET, Preset
from vsr_deploy.video.output.tuning import with_x264_tuning
from vsr_deploy.video.source import Ratio, Source

_BROADCAST_PRIMARIES = {576: BT470BG, 480: SMPTE170M, 486: SMPTE170M}  # by the number of lines
_NEARLY_FOUR = 3.9  # pixels to a chroma sample of 4:2:0, with room for sizes that were rounded
_PQ_AND_HLG = 16, 18  # transfers, by their code points in ITU-T H.273
_TRANSLATION = 6, 7  # its place in a display matrix


def is_hdr(source: Source) -> bool:
    return source.transfer in _PQ_AND_HLG


def keeps_display_matrix(container: str, preset: Preset) -> bool:
    """Otherwise the pixels are turned. Many televisions ignore the matrix in any container."""
    return container in KEEPS_DISPLAY_MATRIX and not preset.for_players


def default_codec(container: str, source: Source, preset: Preset = NO_PRESET) -> str:
    if preset.codec:
        return preset.codec
    is_deep = is_hdr(source) if preset.for_players else source.pixels.depth > 8
    if container == "y4m":
        return "y4m"
    if container == "webm":
        return "av1" if is_deep and not source.transparent else "vp9"
    if container == "mov" and source.transparent and not preset.for_players:
        return "prores"
    return "hevc" if is_deep else "h264"


def choose_encoding(
    source: Source,
    container: str,
    name: str,
    size: Ratio,
    aspect: Fraction,
    crf: float | None,
    encoder_preset: str | None,
    crop: Margins = NO_MARGINS,
    picture_size: Ratio | None = None,
    preset: Preset = NO_PRESET,
    options: tuple[tuple[str, str], ...] = (),
) -> Encoding:
    """Sizes are as stored. A `picture_size` that is less than `size` is padded to it."""
    _check_settings(name, container, crf, encoder_preset)
    codec = CODECS[name]
    has_default_settings = crf is None and encoder_preset is None and not options
    picture_size = picture_size or size
    pixels = _output_pixels(source, name, container, encoder_preset)
    if preset.for_players and codec.crf is not None:  # ProRes and FFV1 are for no player
        pixels = _for_players(pixels, source, codec.depths)
    has_odd_side = any(side % 2 for side in size)  # which 4:2:0 can't have
    keeps_chroma = not preset.for_players and _needs_full_chroma(source, crop, picture_size)
    if codec.has_444 and (has_odd_side or keeps_chroma):
        pixels = replace(pixels, subsampling="444")
    if name == "prores" and pixels.subsampling == "444" and not _is_prores_4444(encoder_preset):
        encoder_preset = "4444"
    if crf is None and name == "h264":
        crf = preset.h264_crf
    matrix, primaries, transfer = _colour_tags(source, pixels, size)
    encoding = Encoding(
        container=container,
        codec=name,
        width=size[0],
        height=size[1],
        pixels=pixels,
        rate=(Fraction(*source.rate) * source.scan.rate_factor).as_integer_ratio(),
        ticks_per_second=source.ticks_per_second,
        pixel_aspect=aspect.as_integer_ratio(),
        matrix=matrix,
        primaries=primaries,
        transfer=transfer,
        hdr=source.hdr,
        display_matrix=_display_matrix(source, size) if keeps_display_matrix(container, preset) else (),
        crf=codec.crf if crf is None else crf,
        preset=encoder_preset or codec.preset,
        crop=crop,
        padding=_centred(picture_size, size, pixels),
        options=options,
    )
    if has_default_settings:
        return with_x264_tuning(encoding, crop.inner_size(source.width, source.height))
    return encoding


def _check_settings(name: str, container: str, crf: float | None, preset: str | None) -> None:
    codec = CODECS[name]
    require_place_for(name, container)
    if crf is not None and codec.crf is None:
        raise UsageError(f"{name} has no --crf")
    if crf is not None and not 0 <= crf <= codec.most_crf:
        raise UsageError(f"--crf must be from 0 to {codec.most_crf} for {name}, not {crf:g}")
    if preset is not None and not codec.presets:
        raise UsageError(f"{name} has no --encoder-preset")
    if preset is not None and preset not in codec.presets:
        raise unknown_name(f"{name} preset", preset, codec.presets)


def _is_prores_4444(preset: str | None) -> bool:
    return (preset or "").startswith("4444")


def uses_alpha(source: Source) -> bool:
    """RGB formats and palettes often have an alpha channel that is opaque all over."""
    return source.pixels.alpha and (source.transparent or source.pixels.family != "rgb")


def _output_pixels(source: Source, name: str, container: str, preset: str | None) -> Pixels:
    own = source.pixels
    codec = CODECS[name]
    own_matrix = SMPTE170M if own.family == "rgb" else own.matrix  # the luma that the models are trained and scored on
    if name == "ffv1":
        return replace(own, matrix=own_matrix)

    alpha = uses_alpha(source) and codec.has_alpha and (name, container) != ("vp9", "mp4")
    depth = next((depth for depth in codec.depths if depth >= own.depth), codec.depths[-1])
    if container == "pictures":
        stays_grey = own.family == "gray" and name != "jpeg"
        return Pixels("gray" if stays_grey else "rgb", depth, "444", alpha, full_range=True, matrix=own_matrix)

    yuv = replace(own, family="yuv", depth=depth, alpha=alpha, siting="left")
    if own.family == "rgb":
        yuv = replace(yuv, full_range=False, matrix=BT2020 if source.primaries == BT2020 else BT709)
    if name == "y4m":
        return _y4m_pixels(own, yuv)
    if name == "prores":
        return replace(yuv, subsampling="444" if alpha or _is_prores_4444(preset) else "422", full_range=False)
    keeps_siting = codec.tags_siting and own.family == "yuv" and own.subsampling == "420"
    return replace(yuv, subsampling="420", siting=own.siting if keeps_siting else "left")


def _for_players(pixels: Pixels, source: Source, depths: tuple[int, ...]) -> Pixels:
    if is_hdr(source) and 10 in depths:
        return replace(pixels, depth=10, full_range=False)
    return replace(pixels, depth=8, full_range=False, siting="left")


def _y4m_pixels(own: Pixels, yuv: Pixels) -> Pixels:
    """The input's own layout, as far as Y4M has a name for it."""
    has_name = own.subsampling in ("420", "422", "444") or (own.subsampling, own.depth) == ("411", 8)
    is_jpeg_sited = (own.subsampling, own.depth, own.siting) == ("420", 8, "center")
    return replace(
        yuv,
        family="gray" if own.family == "gray" else "yuv",
        depth=own.depth,
        subsampling=own.subsampling if has_name else "444",
        siting="center" if is_jpeg_sited else "left",
    )


def _needs_full_chroma(source: Source, crop: Margins, picture_size: Ratio) -> bool:
    """4:2:0 plays everywhere, and from ×2 on it holds all the chroma of any source."""
    across, down = SUBSAMPLING[source.pixels.subsampling]
    if source.pixels.family == "gray" or down > 1:
        return False
    width, height = crop.inner_size(source.width, source.height)
    return picture_size[0] * picture_size[1] < _NEARLY_FOUR * width * height / across


def _centred(picture_size: Ratio, size: Ratio, pixels: Pixels) -> Margins:
    """The picture starts on a chroma sample."""
    across, down = SUBSAMPLING[pixels.subsampling]
    spare_columns = size[0] - picture_size[0]
    spare_rows = size[1] - picture_size[1]
    left = spare_columns // 2 // across * across
    top = spare_rows // 2 // down * down
    return Margins(left, spare_columns - left, top, spare_rows - top)


def _colour_tags(source: Source, pixels: Pixels, size: Ratio) -> tuple[int, int, int]:
    """Matrix, primaries and transfer. What the input leaves open is stated if players would now guess otherwise."""
    if pixels.family == "rgb":
        return RGB_MATRIX, source.primaries, source.transfer
    is_or_was_small = is_standard_definition(source.width, source.height) or is_standard_definition(*size)
    if source.pixels.family != "rgb" and not is_or_was_small:
        matrix = pixels.matrix if source.matrix_tagged else UNSPECIFIED
        return matrix, source.primaries, source.transfer
    primaries = source.primaries
    if primaries == UNSPECIFIED:
        primaries = _likely_primaries(pixels.matrix, source.height)
    transfer = BT709 if source.transfer == UNSPECIFIED else source.transfer
    return pixels.matrix, primaries, transfer


def _likely_primaries(matrix: int, lines: int) -> int:
    if matrix in (BT2020, BT2020_CONSTANT_LUMINANCE):
        return BT2020
    if matrix in (BT470BG, SMPTE170M):
        return _BROADCAST_PRIMARIES.get(lines, BT709)
    return BT709


def _display_matrix(source: Source, size: Ratio) -> tuple[int, ...]:
    """The input's. Its translation is in pixels, so that grows with the picture."""
    if not source.display_matrix:
        return ()
    factors = [size[0] / source.width, size[1] / source.height]
    if source.turn.transpose:
        factors.reverse()
    matrix = list(source.display_matrix)
    for index, factor in zip(_TRANSLATION, factors, strict=True):
        matrix[index] = min(max(round(matrix[index] * factor), -(2**31)), 2**31 - 1)
    return tuple(matrix)
