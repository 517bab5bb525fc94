"""The codecs that sound can be asked for in."""

from dataclasses import dataclass

from vsr_deploy.errors import unknown_name

MOST_CHANNELS = 8  # FLAC's limit, and the most that have a usual layout
COPY = "copy"
NO_SOUND = "none"


@dataclass(frozen=True)
class AudioCodec:
    encoder: str  # FFmpeg's name
    containers: tuple[str, ...]
    most_channels: int = MOST_CHANNELS


_MPEG_CONTAINERS = ("mp4", "mov", "matroska")
AUDIO_CODECS = {
    "aac": AudioCodec("aac", _MPEG_CONTAINERS),
    "ac3": AudioCodec("ac3", _MPEG_CONTAINERS, most_channels=6),
    "eac3": AudioCodec("eac3", _MPEG_CONTAINERS, most_channels=6),
    "mp3": AudioCodec("libmp3lame", _MPEG_CONTAINERS, most_channels=2),
    "opus": AudioCodec("libopus", ("mp4", "matroska", "webm")),
    "flac": AudioCodec("flac", ("mp4", "matroska")),
    "pcm": AudioCodec("pcm_s24le", ("mov", "matroska")),
}
_ALIASES = {"ac-3": "ac3", "e-ac-3": "eac3", "pcm_s16le": "pcm"}
_ALIASES |= {codec.encoder: name for name, codec in AUDIO_CODECS.items()}


def audio_codec_name(name: str) -> str:
    """A name in `AUDIO_CODECS`, `COPY` or `NO_SOUND`, for what a user calls it."""
    name = _ALIASES.get(name.lower(), name.lower())
    known = (*AUDIO_CODECS, COPY, NO_SOUND)
    if name not in known:
        raise unknown_name("audio codec", name, known)
    return name


def holds_sound(container: str, codec: str | None) -> bool:
    """Any container will do where no codec is named."""
    return codec not in AUDIO_CODECS or container in AUDIO_CODECS[codec].containers


@dataclass(frozen=True)
class SoundFormat:
    """What the output's sound must be. A track that already is so is copied."""

    codec: str | None = None  # None copies what the container holds, and converts the rest with the least loss
    surround_codec: str | None = None  # for more than two channels, where that differs
    also_copied: tuple[str, ...] = ()
    most_channels: int | None = None
    rates: tuple[int, ...] = ()  # in Hz. Sound at any other is resampled to the first
