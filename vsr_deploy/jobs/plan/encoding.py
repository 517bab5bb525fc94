"""How a job's output is encoded, and what becomes of the input's other streams."""

import logging
from fractions import Fraction

from msgspec.structs import replace

from vsr_deploy.backends.nvidia.gpu import cuda_index
from vsr_deploy.errors import InputError, OutputError, UsageError
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.jobs.analysis import Analysis
from vsr_deploy.jobs.plan.segments import frame_intervals
from vsr_deploy.jobs.plan.sizes import output_layout
from vsr_deploy.jobs.request import Request
from vsr_deploy.jobs.threads import encoder_threads
from vsr_deploy.video.analysis.scan_type import stated_rate
from vsr_deploy.video.colour.pixels import has_rgb_matrix
from vsr_deploy.video.metadata.extras import Extras
from vsr_deploy.video.output.encoder import Encoder
from vsr_deploy.video.output.formats import BARE_CONTAINERS, Encoding
from vsr_deploy.video.output.muxer import Muxer
from vsr_deploy.video.output.selection import choose_encoding, default_codec
from vsr_deploy.video.output.streams.dv_sound import find_rate_changes
from vsr_deploy.video.output.streams.stream_map import StreamMap, map_streams
from vsr_deploy.video.output.tuning import with_nvenc_tuning
from vsr_deploy.video.source import Source

logger = logging.getLogger(__name__)

_RATE_TOLERANCE = 0.1  # a stated frame rate within this share of the measured one is kept
_LEAST_RATE = Fraction(1, 1000)  # frames a second


def plan_encoding(request: Request, analysis: Analysis, upscaler: Upscaler) -> tuple[Encoding, list[str]]:
    """The encoder is opened once here, so that it refuses now what it would refuse later. Also returns any warning."""
    options = request.options
    source = analysis.source
    container = request.destination.container
    asked = _asked_codec(request)
    codec = request.destination.codec or asked or default_codec(container, source, options.output_preset)
    takes_odd_sizes = container in BARE_CONTAINERS or codec == "ffv1"
    layout = output_layout(source, options, upscaler.manifest.scale, container, takes_odd_sizes, analysis.crop)
    if upscaler.manifest.planes == "rgb" or container == "pictures":
        _require_rgb_matrix(source)
    on_gpu = upscaler.backend.is_gpu
    nvidia_gpu = cuda_index(upscaler.backend.device)

    def opened(codec: str) -> Encoding:
        encoding = choose_encoding(
            source,
            container,
            codec,
            layout.frame,
            layout.pixel_aspect,
            options.crf,
            options.encoder_preset,
            crop=analysis.crop,
            picture_size=layout.picture,
            preset=options.output_preset,
            options=options.encoder_options,
        )
        if codec == "hevc" and not asked and container != "matroska":
            encoding = replace(encoding, pixels=replace(encoding.pixels, depth=10))  # few players take 12 bits
        encoding = replace(encoding, threads=encoder_threads(encoding, on_gpu))
        encoding = with_nvenc_tuning(encoding, nvidia_gpu)
        Encoder(encoding)
        return encoding

    is_left_to_us = not asked and not options.encoder_options
    if nvidia_gpu is not None and codec in ("h264", "hevc") and is_left_to_us and not source.hdr:
        try:
            return opened(f"{codec}_nvenc"), []
        except (OutputError, UsageError) as error:
            return opened(codec), [
                f"encoding on the CPU, which may be slower than the GPU's upscaling, as NVENC doesn't open: {error}"
            ]
    return opened(codec), []


def _asked_codec(request: Request) -> str | None:
    destination = request.destination
    is_lossless_anyway = destination.container == "y4m" or destination.codec in ("png", "tiff")
    if request.options.lossless and is_lossless_anyway:
        return None
    asked = request.options.asked_codec
    if destination.codec and asked not in (None, destination.codec):
        raise UsageError(f"{destination.path} is {destination.codec}, so it can't be {asked}")
    return asked


def _require_rgb_matrix(source: Source) -> None:
    if not has_rgb_matrix(source.pixels.matrix):
        raise InputError(
            f"{source.file} has a colour matrix with no conversion to RGB: use --model general, to a video"
        )


def plan_other_streams(request: Request, analysis: Analysis, encoding: Encoding) -> StreamMap:
    """The muxer is tried once here, so that it refuses now what it would refuse after the last frame."""
    source = analysis.source
    is_muxed = encoding.container not in BARE_CONTAINERS
    stream_map = StreamMap()
    if request.has_other_streams:
        sound = request.options.sound_format(encoding.container)
        dv_runs = find_rate_changes(source, analysis.end, request.listener.check) if is_muxed else {}
        stream_map = map_streams(source, encoding, sound, request.options.drop_unsupported, dv_runs)
    muxer = Muxer(source, encoding, stream_map.streams, analysis.start, analysis.end, request.has_other_streams)
    colour_warnings = _check_dolby_vision(request, muxer.extras)
    if is_muxed:
        muxer.rehearse()
    return replace(stream_map, warnings=(*colour_warnings, *stream_map.warnings, *muxer.warnings()))


def _check_dolby_vision(request: Request, extras: Extras) -> list[str]:
    if not extras.needs_dolby_vision:
        return []
    cause = (
        f"{request.origin.path} is Dolby Vision with no HDR10 or SDR base layer (profile 5 or similar). "
        "No output keeps the data that it needs, so the colours will be wrong, green and purple"
    )
    if request.options.drop_unsupported:
        return [cause]
    raise InputError(
        f"{cause}: convert it with FFmpeg's libplacebo filter first, or pass --drop-unsupported to continue anyway"
    )


def with_measured_rate(encoding: Encoding, request: Request, analysis: Analysis) -> Encoding:
    """The encoding with the rate at which pictures come out, as far as the whole input has shown it."""
    source = analysis.source
    if not analysis.timeline.is_progressive:
        return replace(encoding, rate=stated_rate(analysis.timeline, source).as_integer_ratio())
    encoding = replace(encoding, rate=source.rate)
    intervals = frame_intervals(request, analysis)
    if not len(intervals):
        return encoding
    pace = intervals.mean() / source.frame_ticks
    least_pace = 1 - _RATE_TOLERANCE
    if source.flagged_interlaced:
        least_pace /= 2  # each field may have a packet
    if least_pace < pace < 1 + _RATE_TOLERANCE:
        return encoding
    packet_rate = Fraction(source.ticks_per_second / intervals.mean()).limit_denominator(1001)
    rate = max(packet_rate, _LEAST_RATE)
    logger.info("frame rate: %.3f as measured, since the input's own tag is far from its frames' times", rate)
    return replace(encoding, rate=rate.as_integer_ratio())
