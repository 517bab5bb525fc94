"""The video encoder."""

import os
import re
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from fractions import Fraction
from itertools import chain, islice
from typing import Final, cast

import av
from av.packet import PacketSideData, packet_sidedata_type_from_literal
from msgspec import Struct
from msgspec.structs import replace

from vsr_deploy.errors import OutputError, UsageError, VsrError
from vsr_deploy.video.colour.pixels import FULL_RANGE, LIMITED_RANGE, SMPTE170M
from vsr_deploy.video.input.container import ffmpeg_log
from vsr_deploy.video.input.footage import ACCURATE
from vsr_deploy.video.output.encoder_options import encoder_options
from vsr_deploy.video.output.formats import BARE_CONTAINERS, CODECS, Encoding

os.environ.setdefault("SVT_LOG", "0")  # SVT-AV1 prints to stderr itself
_ALPHA_DATA: Final = "matroska_block_additional"
_MOST_RATE = 240  # SVT-AV1's limit; it only guides the encoder, as each frame has its own time
_LEAST_REORDERED = 3  # frames: a B-frame, and one on either side
_PICTURE_FORMATS = {"gbrp": "rgb24", "gbrap": "rgba", "gbrp16le": "rgb48le", "gbrap16le": "rgba64le"}
_FFV1_FORMATS = {"gbrp": "bgr0", "gbrap": "bgra"}
# Options that would make the encoder expect other frames than it gets, with the way to the same end.
_SETTLED_ELSEWHERE = {
    "video_size": "use --size",
    "aspect": "use --aspect",
    "sar": "use --aspect",
    "pixel_format": "it follows from the input and --codec",
    "time_base": "it follows from the input",
}
# x264, x265 and SVT-AV1 go on without a parameter that they can't read, and FFmpeg only warns of it.
_BAD_PARAMETER = re.compile(r"Error parsing option|Unknown option|Invalid value for")


class Packet(Struct, array_like=True):
    """One encoded frame. Its times are in the source's ticks."""

    pts: int
    dts: int
    duration: int
    key: bool
    data: bytes
    alpha: bytes = b""

    def for_muxer(self) -> av.Packet:
        packet = av.Packet(self.data)
        packet.pts = self.pts
        packet.dts = self.dts
        packet.duration = self.duration
        packet.is_keyframe = self.key
        if self.alpha:
            extra = PacketSideData(packet_sidedata_type_from_literal(_ALPHA_DATA), len(self.alpha))  # type: ignore[call-arg]
            extra.update(self.alpha)
            packet.set_sidedata(extra)
        return packet


def with_valid_decoding_times(segment: Iterable[Packet]) -> Iterator[Packet]:
    """x265 learns its delay from a segment's third frame. With fewer, its decoding times come from stale memory.

    Such a segment has no frames out of order, so each can be decoded when it is shown.
    """
    packets = iter(segment)
    first = list(islice(packets, _LEAST_REORDERED))
    if len(first) < _LEAST_REORDERED:
        first = [replace(packet, dts=packet.pts) for packet in first]
    return chain(first, packets)


def pixel_format(encoding: Encoding) -> str:
    """The format that the encoder takes these samples in."""
    name = encoding.pixels.planar_name
    if encoding.codec == "jpeg":
        return "yuvj444p"
    if encoding.codec == "png":
        return _PICTURE_FORMATS.get(name, name).replace("le", "be")
    if encoding.codec == "tiff":
        return _PICTURE_FORMATS.get(name, name)
    if encoding.codec == "ffv1":
        return _FFV1_FORMATS.get(name, name)
    if encoding.codec.endswith("nvenc") and name == "yuv420p10le":
        return "p010le"
    return name


def encoder_rate(encoding: Encoding) -> Fraction:
    """The frame rate that the encoder and the container's header state."""
    return min(Fraction(*encoding.rate), Fraction(_MOST_RATE))


def configure(context: av.VideoCodecContext, encoding: Encoding) -> None:
    context.width = encoding.width
    context.height = encoding.height
    context.pix_fmt = pixel_format(encoding)
    context.sample_aspect_ratio = Fraction(*encoding.pixel_aspect)
    context.time_base = Fraction(1, encoding.ticks_per_second)
    context.framerate = encoder_rate(encoding)

    context.color_range = FULL_RANGE if encoding.pixels.full_range else LIMITED_RANGE
    context.colorspace = SMPTE170M if encoding.codec == "jpeg" else encoding.matrix
    context.color_primaries = encoding.primaries
    context.color_trc = encoding.transfer

    context.thread_count = 1 if encoding.container == "pictures" else encoding.threads
    context.thread_type = av.codec.context.ThreadType.AUTO
    context.bit_rate = 0
    context.options = encoder_options(encoding)
    if encoding.container not in BARE_CONTAINERS:
        context.flags |= av.codec.context.Flags.global_header


class Encoder:
    """Encodes one segment, which starts with a keyframe and refers to nothing outside itself."""

    def __init__(self, encoding: Encoding) -> None:
        self._encoding = encoding
        self._format = pixel_format(encoding)
        self._durations: dict[int, int] = {}  # of the frames inside the encoder, by their time
        with ffmpeg_log(av.logging.WARNING) as lines:
            try:
                self._context = cast(av.VideoCodecContext, av.CodecContext.create(CODECS[encoding.codec].encoder, "w"))
                self._check_option_names()
                configure(self._context, encoding)
                self._context.open()
            except (av.FFmpegError, ValueError) as error:
                errors = [text.strip() for level, _, text in lines if level <= av.logging.ERROR]
                raise self._refusal(errors[0] if errors else str(error)) from None
        for _, _, text in lines:
            if encoding.options and _BAD_PARAMETER.search(text):
                raise self._refusal(text.strip())
        self.header = bytes(self._context.extradata or b"")

    def _check_option_names(self) -> None:
        if not self._encoding.options:
            return
        supported = self._context.supported_options
        known = [option.name for option in (*supported.private, *supported.generic)]
        encoder = self._context.name
        for name, _ in self._encoding.options:
            if name in _SETTLED_ELSEWHERE:
                raise UsageError(f"--encoder-option can't set {name}: {_SETTLED_ELSEWHERE[name]}")
            if name not in known:
                suggestion = "".join(f" Did you mean {close!r}?" for close in get_close_matches(name, known, n=1))
                raise UsageError(f"{encoder} has no option {name!r}.{suggestion} See `ffmpeg -h encoder={encoder}`")

    def _refusal(self, cause: str) -> VsrError:
        encoding = self._encoding
        picture = f"{encoding.width}×{encoding.height} {self._format}"
        if encoding.options:
            given = " ".join(f"{name}={value}" for name, value in encoding.options)
            return UsageError(f"{encoding.codec} can't encode {picture} with --encoder-option {given} ({cause})")
        if encoding.codec.endswith("nvenc"):
            on_the_cpu = encoding.codec.removesuffix("_nvenc")
            return OutputError(f"{encoding.codec} doesn't work here ({cause}): use --codec {on_the_cpu}")
        way_out = "choose another --size or --codec, or a .mkv output with --lossless"
        return OutputError(f"{encoding.codec} can't encode {picture} ({cause}): {way_out}")

    def encode(self, frame: av.VideoFrame | None) -> Iterator[Packet]:
        """None ends the segment."""
        try:
            packets = self._context.encode(None if frame is None else self._prepared(frame))
        except av.FFmpegError as error:
            raise self._refusal(error.strerror or "") from None
        for packet in packets:
            pts = packet.pts or 0
            dts = pts if packet.dts is None else packet.dts
            alpha = bytes(packet.get_sidedata(_ALPHA_DATA)) if packet.has_sidedata(_ALPHA_DATA) else b""
            yield Packet(pts, dts, self._durations.pop(pts, 0), packet.is_keyframe, bytes(packet), alpha)

    def _prepared(self, frame: av.VideoFrame) -> av.VideoFrame:
        encoding = self._encoding
        frame.color_range = self._context.color_range
        frame.colorspace = encoding.matrix
        frame.color_primaries = encoding.primaries
        frame.color_trc = encoding.transfer
        frame.time_base = self._context.time_base
        self._durations[frame.pts or 0] = frame.duration
        if frame.format.name == self._format:
            return frame
        matrix = "ITU601" if encoding.codec == "jpeg" else None
        return frame.reformat(format=self._format, dst_colorspace=matrix, interpolation=ACCURATE, threads=1)
