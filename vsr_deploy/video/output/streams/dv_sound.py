"""DV sound whose sample rate changes, as on a tape that was recorded in both 12-bit (32 kHz) and 16-bit (48 kHz) mode.

A container states one rate, and times its packets by it. Only the video frames say what rate each sample was taken at,
so the samples of a track are counted off against them.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple, cast

import av
from av.container import OutputContainer

from vsr_deploy.video.input.container import open_input
from vsr_deploy.video.input.demuxer import READ_PAST_END, Demuxer, seconds
from vsr_deploy.video.metadata import dv
from vsr_deploy.video.metadata.summary import codec_of
from vsr_deploy.video.output.streams.audio import AudioConversion
from vsr_deploy.video.output.streams.sound_plan import SoundTarget
from vsr_deploy.video.source import Source

_SAMPLE_BYTES = 4  # 16 bits in stereo
_MOST_DRIFT = 0.02  # seconds between sound and picture, which is less than one frame with no sound


class Run(NamedTuple):
    """Samples of a track that follow each other at one rate."""

    first_sample: int
    rate: int
    start: float  # seconds on the input's clock


class _Tally:
    """The sound that the video frames announce."""

    def __init__(self) -> None:
        self.runs: list[Run] = []
        self.samples = 0
        self.seconds = 0.0

    def add(self, sound: dv.Sound, time: float) -> None:
        if not self._continues(sound, time):
            self.runs.append(Run(self.samples, sound.rate, time))
        self.samples += sound.samples
        self.seconds += sound.samples / sound.rate

    def _continues(self, sound: dv.Sound, time: float) -> bool:
        if not self.runs:
            return False
        run = self.runs[-1]
        due = run.start + (self.samples - run.first_sample) / run.rate
        return run.rate == sound.rate and abs(time - due) <= _MOST_DRIFT


def find_rate_changes(source: Source, until: float | None, check: Callable[[], None]) -> dict[int, tuple[Run, ...]]:
    """The runs of each track, by its stream index, that isn't all at the rate which its container states."""
    first_pair = _Tally()
    second_pair = _Tally()
    samples: Counter[int] = Counter()
    with open_input(source.file, "thorough") as container:
        rates = {stream.index: stream.sample_rate for stream in container.streams.audio if _could_be_dv_sound(stream)}
        if not rates or codec_of(container.streams[source.stream]) != "dvvideo":
            return {}
        for packet in Demuxer(container):
            check()
            if packet.stream_index != source.stream:
                samples[packet.stream_index] += packet.size // _SAMPLE_BYTES
            elif until is not None and seconds(packet) > until + READ_PAST_END:
                break
            elif sound := dv.sound_of(bytes(packet)):
                first_pair.add(sound, seconds(packet))
                if sound.has_second_pair:
                    second_pair.add(sound, seconds(packet))

    changes = {}
    for index, stated_rate in rates.items():
        # Some capture programs resample the sound. The number of samples tells what this track is.
        resampled_error = abs(samples[index] - first_pair.seconds * stated_rate)
        errors = {tally: abs(samples[index] - tally.samples) for tally in (first_pair, second_pair) if tally.runs}
        tally = min(errors, key=errors.__getitem__, default=None)
        if tally is None or errors[tally] >= resampled_error:
            continue
        is_partial = tally is second_pair
        if is_partial or any(run.rate != stated_rate for run in tally.runs):
            changes[index] = tuple(tally.runs)
    return changes


def _could_be_dv_sound(stream: av.AudioStream) -> bool:
    return codec_of(stream) in ("pcm_s16le", "pcm_s16be") and stream.codec_context.layout.nb_channels == 2


class DvSoundConversion(AudioConversion):
    """Brings a track to its highest rate. Each packet goes through `retimed` first, and then through `convert`."""

    def __init__(
        self, stream: av.AudioStream, output: OutputContainer, target: SoundTarget, runs: Sequence[Run]
    ) -> None:
        super().__init__(stream, output, target._replace(rate=target.rate or max(run.rate for run in runs)))
        self._runs = runs
        self._samples_read = 0

    def retimed(self, packet: av.Packet) -> Iterator[av.Packet]:
        """The packet in pieces of one rate each, at their true times. A piece's time base is its sample's length."""
        data = bytes(packet)
        while len(data) >= _SAMPLE_BYTES:
            following = bisect_right(self._runs, self._samples_read, key=lambda run: run.first_sample)
            run = self._runs[following - 1]
            count = len(data) // _SAMPLE_BYTES
            if following < len(self._runs):
                count = min(count, self._runs[following].first_sample - self._samples_read)
            piece = av.Packet(data[: count * _SAMPLE_BYTES])
            piece.stream = packet.stream
            piece.time_base = Fraction(1, run.rate)
            piece.pts = piece.dts = round(run.start * run.rate) + self._samples_read - run.first_sample
            piece.duration = count
            yield piece
            data = data[count * _SAMPLE_BYTES :]
            self._samples_read += count

    def _decoded(self, packet: av.Packet | None) -> list[av.AudioFrame]:
        frames = super()._decoded(packet)
        for frame in frames:
            frame.sample_rate = cast(av.Packet, packet).time_base.denominator
        return frames
