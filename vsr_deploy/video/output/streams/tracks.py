"""The way of one stream's packets from the input to the output."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import av
from av.container import OutputContainer
from av.subtitles.stream import SubtitleStream

from vsr_deploy.video.input.demuxer import is_cover
from vsr_deploy.video.output.formats import Encoding
from vsr_deploy.video.output.streams.audio import AudioConversion
from vsr_deploy.video.output.streams.dv_sound import DvSoundConversion
from vsr_deploy.video.output.streams.picture_subtitles.canvas import reframing_of
from vsr_deploy.video.output.streams.picture_subtitles.placement import SubtitlePlacement, place_subtitles
from vsr_deploy.video.output.streams.sound_plan import SoundTarget
from vsr_deploy.video.output.streams.stream_plan import StreamPlan
from vsr_deploy.video.output.streams.subtitles import MergingSubtitleConversion, SubtitleConversion
from vsr_deploy.video.output.streams.window import Window
from vsr_deploy.video.source import Source

Conversion = AudioConversion | SubtitleConversion


@dataclass(frozen=True)
class Track:
    target: av.stream.Stream  # of the output
    conversion: Conversion | SubtitlePlacement | None

    def packets_for(self, packet: av.Packet, window: Window, has_edit_list: bool) -> Iterator[av.Packet]:
        """What the output gets for a packet of the input. Raises FFmpegError if it can't be converted."""
        pieces = self.conversion.retimed(packet) if isinstance(self.conversion, DvSoundConversion) else [packet]
        for piece in pieces:
            if not is_cover(piece.stream) and not window.move_in(piece, has_edit_list):
                continue
            if self.conversion:
                yield from self.conversion.convert(piece)
            else:
                yield piece

    def last_packets(self) -> Iterator[av.Packet]:
        if self.conversion:
            yield from self.conversion.convert(None)


def add_track(
    output: OutputContainer, stream: av.stream.Stream, plan: StreamPlan, source: Source, encoding: Encoding
) -> Track:
    if plan.encoder:
        conversion = _conversion(output, stream, plan.encoder, plan)
        return Track(conversion.stream, conversion)
    target = output.add_stream_from_template(stream, opaque=True)
    return Track(target, place_subtitles(stream, target, source, reframing_of(source, encoding)))


def _conversion(output: OutputContainer, stream: av.stream.Stream, encoder: str, plan: StreamPlan) -> Conversion:
    target = SoundTarget(encoder, plan.channels, plan.rate)
    if plan.dv_runs:
        return DvSoundConversion(cast(av.AudioStream, stream), output, target, plan.dv_runs)
    if stream.type == "audio":
        return AudioConversion(cast(av.AudioStream, stream), output, target)
    if encoder == "mov_text":
        return MergingSubtitleConversion(cast(SubtitleStream, stream), output, encoder)
    return SubtitleConversion(cast(SubtitleStream, stream), output, encoder)
