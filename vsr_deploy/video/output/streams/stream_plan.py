"""Whether one stream can be copied into a container, and what it is converted to otherwise."""

import io
from contextlib import suppress
from typing import Literal, cast

import av
from msgspec import Struct

from vsr_deploy.video.input.container import TAGS_IN_ANY_ENCODING
from vsr_deploy.video.input.demuxer import is_cover
from vsr_deploy.video.metadata.summary import codec_of
from vsr_deploy.video.output.audio_codecs import AUDIO_CODECS, COPY, MOST_CHANNELS, SoundFormat
from vsr_deploy.video.output.streams.dv_sound import Run
from vsr_deploy.video.output.streams.sound_plan import is_as_asked, sound_target

_TEXT_ENCODERS = {"mp4": "mov_text", "mov": "mov_text", "matroska": "ass", "webm": "webvtt"}
LOSSLESS_ENCODERS = {"mp4": "flac", "mov": "pcm_s24le", "matroska": "flac"}
_RARELY_PLAYED = {"mp4": ("pcm_", "vorbis")}  # the starts of codecs' names: FFmpeg would write them there
_MP4_COVERS = ("mjpeg", "png", "bmp")


class StreamPlan(Struct, frozen=True):
    stream: int  # its index in the input
    action: Literal["copy", "convert", "attach"]
    encoder: str | None = None
    dv_runs: tuple[Run, ...] = ()  # of DV sound whose rate changes
    channels: int | None = None  # that sound is mixed down to
    rate: int | None = None  # that sound is resampled to


def plan_stream(
    stream: av.stream.Stream, container: str, sound: SoundFormat, dv_runs: tuple[Run, ...] = ()
) -> StreamPlan | None:
    """None if the container has no place for it."""
    if stream.type == "audio" and sound.codec in AUDIO_CODECS:
        return _asked_sound_plan(cast(av.AudioStream, stream), container, sound, dv_runs)
    if stream.type == "audio" and sound.codec == COPY and not dv_runs:  # a copy of those would lose its sync
        return StreamPlan(stream.index, "copy") if _can_copy(stream, container) else None
    if is_cover(stream):
        return _cover_plan(stream, container)
    if stream.type == "attachment":
        return StreamPlan(stream.index, "copy") if container == "matroska" else None
    if stream.type == "data" and (codec_of(stream) != "bin_data" or container not in ("mp4", "mov")):
        return None
    if not dv_runs and not is_rarely_played(stream, container) and _can_copy(stream, container):
        return StreamPlan(stream.index, "copy")
    encoder = _encoder_for(stream, container)
    return StreamPlan(stream.index, "convert", encoder, dv_runs) if encoder else None


def _asked_sound_plan(
    stream: av.AudioStream, container: str, sound: SoundFormat, dv_runs: tuple[Run, ...]
) -> StreamPlan | None:
    if not dv_runs and is_as_asked(stream, sound) and _can_copy(stream, container):
        return StreamPlan(stream.index, "copy")
    target = sound_target(stream, sound)
    if target is None:
        return None
    rate = target.rate
    if dv_runs and sound.rates:
        rate = sound.rates[0]  # the rate that such a track states tells nothing
    return StreamPlan(stream.index, "convert", target.encoder, dv_runs, target.channels, rate)


def _cover_plan(stream: av.stream.Stream, container: str) -> StreamPlan | None:
    if container == "matroska":
        return StreamPlan(stream.index, "attach")
    if container == "mp4" and codec_of(stream) in _MP4_COVERS:
        return StreamPlan(stream.index, "copy")
    return None


def _encoder_for(stream: av.stream.Stream, container: str) -> str | None:
    if is_text(stream):
        return _TEXT_ENCODERS[container]
    if stream.type != "audio" or stream.codec_context is None:
        return None
    decoder = cast(av.AudioCodecContext, stream.codec_context)
    if decoder.layout.nb_channels > MOST_CHANNELS:
        return None
    if container == "webm":
        return "libopus"
    is_pcm = codec_of(stream).startswith(("pcm_", "adpcm_"))
    is_lossless = decoder.codec.lossless and not decoder.codec.lossy
    if is_pcm or is_lossless or container == "matroska":
        return LOSSLESS_ENCODERS[container]
    return "aac"


def _can_copy(stream: av.stream.Stream, container: str) -> bool:
    """Only the muxer knows, so it is asked to write a header."""
    trial = av.open(io.BytesIO(), "w", container, **TAGS_IN_ANY_ENCODING)
    try:
        trial.add_stream_from_template(stream, opaque=True)
        trial.start_encoding()
        return True
    except (av.FFmpegError, ValueError):
        return False
    finally:
        with suppress(av.FFmpegError):
            trial.close()


def is_rarely_played(stream: av.stream.Stream, container: str) -> bool:
    return codec_of(stream).startswith(_RARELY_PLAYED.get(container, ()))


def is_text(stream: av.stream.Stream) -> bool:
    return stream.type == "subtitle" and stream.codec_context is not None and stream.codec_context.codec.text_sub
