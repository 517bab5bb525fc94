"""Converting sound that the output's container can't hold as it is, or that was asked for in another form.

Samples are counted, and the input's timestamps only correct that count. Many formats give a time to only some of their
frames, or a rough one, and a player follows the times that it is given.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import cast

import av
from av.container import OutputContainer

from vsr_deploy.video.input.demuxer import seconds
from vsr_deploy.video.output.streams.sound_plan import SoundTarget, has_16_bits

_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
_USUAL_RATE = 48_000  # Hz: every encoder takes it
_BITS_FOR_A_CHANNEL = 96_000  # a second
_MOST_BITS_A_SAMPLE = 3  # at 4, the AAC encoder of FFmpeg 9 can loop for ever on a sudden sound
# How far, in seconds, a timestamp may be from the count before it is believed. Formats that count in milliseconds
# (ASF, FLV, and Matroska made from them) often jitter by a few frames.
_TOLERANCE = 0.02
_TOLERANCE_OF_A_COARSE_CLOCK = 0.1
_COARSE_CLOCK = Fraction(1, 1000)
_LONGEST_SILENCE = 10.0  # seconds that are filled in: a longer gap stays a gap, as it may be one wild timestamp


class AudioConversion:
    def __init__(self, stream: av.AudioStream, output: OutputContainer, target: SoundTarget) -> None:
        self._decoder = stream.codec_context
        self.stream = _add_stream(output, target, self._decoder)
        self._encoder = self.stream.codec_context
        self._resampler: av.AudioResampler | None = None
        self._resampler_input: tuple[str, str, int] | None = None
        self._time: float | None = None  # in seconds, at which the next decoded sample is due
        self._decoder_delay: float | None = None  # seconds that it swallowed at its start, with no word of it
        self._next_sample = 0  # the timestamp of the encoder's next sample

    def convert(self, packet: av.Packet | None) -> Iterator[av.Packet]:
        """None ends the stream. A packet that doesn't decode raises FFmpegError, and the next may follow."""
        for frame in self._decoded(packet):
            if packet is not None:
                yield from self._follow_clock(frame, packet)
            yield from self._resampled(frame)
        if packet is None:
            yield from self._flushed()
            yield from self._encoder.encode(None)

    def _decoded(self, packet: av.Packet | None) -> list[av.AudioFrame]:
        return self._decoder.decode(packet)

    def _follow_clock(self, frame: av.AudioFrame, packet: av.Packet) -> Iterator[av.Packet]:
        if frame.pts is None:
            if self._time is None:
                self._restart_at(seconds(packet))
            return
        stated = float(frame.pts * packet.time_base)
        if self._time is None:
            self._restart_at(stated)
        gap = stated - (self._time or 0)
        if self._decoder_delay is None:
            self._decoder_delay = gap
        gap -= self._decoder_delay

        tolerance = _TOLERANCE_OF_A_COARSE_CLOCK if packet.time_base >= _COARSE_CLOCK else _TOLERANCE
        if abs(gap) > tolerance:
            yield from self._flushed()
            if 0 < gap <= _LONGEST_SILENCE:
                yield from self._encoded(self._silence(gap))
            self._restart_at(stated - self._decoder_delay)

    def _restart_at(self, time: float) -> None:
        self._time = time
        self._next_sample = round(time * self._encoder.rate)

    def _silence(self, length: float) -> av.AudioFrame:
        encoder = self._encoder
        frame = av.AudioFrame(encoder.format.name, encoder.layout.name, round(length * encoder.rate))
        frame.sample_rate = encoder.rate
        for plane in frame.planes:
            plane.update(bytes(plane.buffer_size))
        return frame

    def _resampled(self, frame: av.AudioFrame) -> Iterator[av.Packet]:
        kind = frame.format.name, frame.layout.name, frame.sample_rate
        if self._resampler is None or kind != self._resampler_input:  # broadcasts switch between stereo and 5.1
            yield from self._flushed()
            self._resampler = av.AudioResampler(self._encoder.format, self._encoder.layout, self._encoder.rate)
            self._resampler_input = kind
        self._time = (self._time or 0) + frame.samples / frame.sample_rate
        frame.pts = None
        for resampled in self._resampler.resample(frame):
            yield from self._encoded(resampled)

    def _flushed(self) -> Iterator[av.Packet]:
        if self._resampler is not None:
            for frame in self._resampler.resample(None):
                yield from self._encoded(frame)
        self._resampler = None

    def _encoded(self, frame: av.AudioFrame) -> list[av.Packet]:
        frame.pts = self._next_sample
        frame.time_base = Fraction(1, self._encoder.rate)
        self._next_sample += frame.samples
        return self._encoder.encode(frame)


def _add_stream(output: OutputContainer, target: SoundTarget, decoder: av.AudioCodecContext) -> av.AudioStream:
    encoder = target.encoder
    codec = av.Codec(encoder, "w")
    rate = target.rate or decoder.sample_rate
    if codec.audio_rates and rate not in codec.audio_rates:
        rate = _USUAL_RATE
    stream = cast(av.AudioStream, output.add_stream(encoder, rate))
    context = stream.codec_context
    channels = target.channels or decoder.layout.nb_channels
    keeps_layout = "channels" not in decoder.layout.name and not codec.lossy and target.channels is None
    context.layout = decoder.layout if keeps_layout else _LAYOUTS[channels]
    if encoder == "flac":
        context.format = "s16" if has_16_bits(decoder) else "s32"
    elif codec.lossy:
        context.bit_rate = min(_BITS_FOR_A_CHANNEL, _MOST_BITS_A_SAMPLE * rate) * channels
    return stream
