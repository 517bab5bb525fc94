"""Whether a sound track is as `--preset` and `--audio-codec` ask, and what it is converted to if it isn't."""

from typing import NamedTuple

import av

from vsr_deploy.video.metadata.summary import codec_of
from vsr_deploy.video.output.audio_codecs import AUDIO_CODECS, MOST_CHANNELS, SoundFormat

_PLAIN_PCM = ("pcm_s16le", "pcm_s16be", "pcm_s24le", "pcm_s24be", "pcm_s32le", "pcm_s32be", "pcm_f32le", "pcm_f32be")
_STEREO = 2


class SoundTarget(NamedTuple):
    encoder: str
    channels: int | None  # None keeps the track's own
    rate: int | None


def is_as_asked(stream: av.AudioStream, sound: SoundFormat) -> bool:
    codec = codec_of(stream)
    if codec in _PLAIN_PCM:
        codec = "pcm"
    if codec not in (sound.codec, *sound.also_copied):
        return False
    has_too_many_channels = sound.most_channels is not None and stream.layout.nb_channels > sound.most_channels
    return not has_too_many_channels and _new_rate(stream, sound) is None


def sound_target(stream: av.AudioStream, sound: SoundFormat) -> SoundTarget | None:
    """None if the track can't be converted."""
    assert sound.codec is not None
    if stream.codec_context is None or stream.layout.nb_channels > MOST_CHANNELS:
        return None
    channels = stream.layout.nb_channels
    name = sound.codec
    if channels > _STEREO and sound.surround_codec:
        name = sound.surround_codec
    codec = AUDIO_CODECS[name]
    encoder = codec.encoder
    if name == "pcm" and has_16_bits(stream.codec_context):
        encoder = "pcm_s16le"
    most_channels = min(codec.most_channels, sound.most_channels or MOST_CHANNELS)
    return SoundTarget(encoder, most_channels if channels > most_channels else None, _new_rate(stream, sound))


def has_16_bits(decoder: av.AudioCodecContext) -> bool:
    """Or fewer."""
    return decoder.format is not None and decoder.format.bits <= 16


def _new_rate(stream: av.AudioStream, sound: SoundFormat) -> int | None:
    if not sound.rates or stream.sample_rate in sound.rates:
        return None
    return sound.rates[0]
