"""Joining the upscaled video with everything else that the input holds."""

import heapq
import io
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

import av
from av.container import InputContainer, OutputContainer
from msgspec import structs

from vsr_deploy.errors import OutputError
from vsr_deploy.video.input.container import TAGS_IN_ANY_ENCODING, ffmpeg_log, open_input
from vsr_deploy.video.input.damage import Damage, note
from vsr_deploy.video.input.demuxer import READ_PAST_END, Demuxer, is_cover, seconds, stamp
from vsr_deploy.video.metadata.extras import Extras, read_extras
from vsr_deploy.video.metadata.summary import codec_of
from vsr_deploy.video.output.encoder import Packet, configure, encoder_rate
from vsr_deploy.video.output.formats import CODECS, Encoding
from vsr_deploy.video.output.headers import matroska, mp4, tags
from vsr_deploy.video.output.headers.additions import Additions
from vsr_deploy.video.output.headers.contents import HeaderContents
from vsr_deploy.video.output.streams.stream_plan import StreamPlan
from vsr_deploy.video.output.streams.tracks import Track, add_track
from vsr_deploy.video.output.streams.window import Window
from vsr_deploy.video.source import Source

_COVER_TYPES = {"mjpeg": "jpeg", "png": "png", "bmp": "bmp", "gif": "gif", "webp": "webp", "tiff": "tiff"}
_LONGEST_PACKET = 2**31 - 1  # ticks: MP4 has 32 bits for it


class _Outgoing(NamedTuple):
    seconds: float  # at which it is decoded
    packet: av.Packet
    target: av.stream.Stream


class Muxer:
    """Writes one file. Time 0 of the output is `start` seconds on the input's clock; `end` cuts it short.

    Without `reads_source` the input isn't opened, and the file gets the video alone.
    """

    def __init__(
        self,
        source: Source,
        encoding: Encoding,
        plans: Iterable[StreamPlan],
        start: float,
        end: float | None,
        reads_source: bool,
    ) -> None:
        self._source = source
        self._encoding = encoding
        self._plans = {plan.stream: plan for plan in plans}
        self._window = Window(start, end, starts_late=start > source.start)
        self._reads_source = reads_source
        self._header = HeaderContents(source, read_extras(source) if reads_source else Extras(), encoding, self._window)
        self._is_matroska = encoding.container in ("matroska", "webm")
        steady_rate = source.timeline and source.timeline.steady_rate
        self._steady_rate = Fraction(*steady_rate) if steady_rate else None

        self._tracks: dict[int, Track] = {}  # by the input's stream index
        self._languages: dict[int, str] = {}  # of each track that is no picture or file, by the output's stream index
        self._additions = Additions()
        self._name_padding = ""
        self._last_dts: dict[int, int] = {}  # by the output's stream index
        self.damage: list[Damage] = []

    @property
    def extras(self) -> Extras:
        return self._header.extras

    def warnings(self) -> list[str]:
        """Of all that the input's header says and the output's won't."""
        if not self._reads_source:
            return []
        with open_input(self._source.file, "thorough") as opened:
            kept = [stream for stream in opened.streams if stream.index in (self._source.stream, *self._plans)]
            warnings = self._header.warnings(opened, kept)
        return [warning.encode(errors="replace").decode() for warning in warnings]  # a tag's name need not be text

    def rehearse(self) -> None:
        """Write only the header, to memory: what the muxer won't take must be known before the work, not after."""
        with self._started(io.BytesIO()):
            pass

    def write(self, path: Path, video: Iterable[Packet], check: Callable[[], None]) -> None:
        with self._started(f"file:{path.absolute()}") as (output, video_target, opened):
            videos = self._video_packets(video, video_target)
            others = self._other_packets(opened, check) if opened and self._tracks else []
            for _, packet, target in heapq.merge(videos, others, key=lambda outgoing: outgoing.seconds):
                check()
                self._mux(output, packet, target)
            output.close()
        self._complete_header(path)

    @contextmanager
    def _started(self, file: str | BinaryIO) -> Iterator[tuple[OutputContainer, av.VideoStream, InputContainer | None]]:
        with ExitStack() as stack, ffmpeg_log() as lines:
            opened = stack.enter_context(open_input(self._source.file, "thorough")) if self._reads_source else None
            output = av.open(file, "w", self._encoding.container, **TAGS_IN_ANY_ENCODING)
            try:
                video_target = self._add_streams(output, opened) if opened else self._add_video(output, None)
                self._describe(output, video_target, opened)
                self._set_options(output, is_named_file=isinstance(file, str))
                output.start_encoding()
                yield output, video_target, opened
            except av.FFmpegError as error:
                if isinstance(error, OSError):
                    raise OSError(error.errno, error.strerror) from None
                cause = lines[-1][2].strip() if lines else error.strerror
                way_out = "" if self._encoding.container == "matroska" else ": try a .mkv output"
                raise OutputError(f"the streams of {self._source.file} can't be joined ({cause}){way_out}") from None
            finally:
                with suppress(av.FFmpegError):
                    output.close()

    # The header

    def _add_streams(self, output: OutputContainer, opened: InputContainer) -> av.VideoStream:
        """In the input's order, with attachments last. Returns the video's."""
        attachments = []
        for stream in opened.streams:
            plan = self._plans.get(stream.index)
            if stream.index == self._source.stream:
                video_target = self._add_video(output, stream)
            elif plan and (plan.action == "attach" or stream.type == "attachment"):
                attachments.append(stream)
            elif plan:
                self._add_track(output, stream, plan)
        for stream in attachments:
            self._attach(output, stream)
        return video_target

    def _add_video(self, output: OutputContainer, original: av.stream.Stream | None) -> av.VideoStream:
        encoding = self._encoding
        # A timecode counts at this rate, and Matroska states it. PyAV takes it only here, and would make it 24.
        target = cast(av.VideoStream, output.add_stream(CODECS[encoding.codec].encoder, encoder_rate(encoding)))
        configure(target.codec_context, encoding)
        target.time_base = self._video_time_base()
        if encoding.codec.startswith("hevc") and not self._is_matroska:
            target.codec_context.codec_tag = "hvc1"  # Apple's players take no other
        if encoding.display_matrix:
            target.set_display_matrix(encoding.display_matrix)
        if original is not None:
            self._copy_description(original, target, is_unchanged=False)
        return target

    def _video_time_base(self) -> Fraction:
        """At a steady rate, a frame lasts a whole number of ticks. Editors take any jitter for a variable rate."""
        ticks_per_second = self._encoding.ticks_per_second
        if self._steady_rate:
            ticks_per_second = self._steady_rate.numerator * math.ceil(ticks_per_second / self._steady_rate.numerator)
        return Fraction(1, ticks_per_second)

    def _add_track(self, output: OutputContainer, stream: av.stream.Stream, plan: StreamPlan) -> None:
        track = add_track(output, stream, plan, self._source, self._encoding)
        self._copy_description(stream, track.target, is_unchanged=not track.conversion and self._window.is_whole)
        self._tracks[stream.index] = track

    def _copy_description(self, stream: av.stream.Stream, target: av.stream.Stream, is_unchanged: bool) -> None:
        target.disposition = stream.disposition
        opened = cast(InputContainer, stream.container)
        target.metadata.update(self._header.with_own_timecode(tags.stream_tags(stream, is_unchanged), opened))
        if not is_cover(stream):
            self._languages[target.index] = self._header.language(stream)

    def _attach(self, output: OutputContainer, stream: av.stream.Stream) -> None:
        if stream.type == "attachment":
            data = cast(av.stream.AttachmentStream, stream).data
        else:
            with open_input(self._source.file) as again:
                data = bytes(next(again.demux(again.streams[stream.index])))
        kind = _COVER_TYPES.get(codec_of(stream), "jpeg")
        attached = output.add_attachment("cover", "", data)
        attached.metadata.update({"filename": f"cover.{kind.replace('jpeg', 'jpg')}", "mimetype": f"image/{kind}"})
        attached.metadata.update(stream.metadata)

    def _describe(self, output: OutputContainer, video: av.VideoStream, opened: InputContainer | None) -> None:
        """Give the muxer the file's tags and chapters, and make room for what it can't be given."""
        header = self._header
        if opened:
            output.metadata.update(header.with_own_timecode(tags.file_tags(opened, header.extras), opened))
            chapters = header.chapters_element(opened)
            if not chapters:
                output.set_chapters(list(header.flat_chapters(opened)))
            self._additions = Additions(
                [*self._languages.values()], header.stereo_layout(), header.projection(), chapters
            )
        if self._is_matroska and self._additions.stereo_layout:
            video.metadata["stereo_mode"] = self._additions.stereo_layout
        if self._is_matroska or mp4.has_additions(self._additions):
            self._name_padding = self._additions.name_padding()
            video.metadata["title"] = video.metadata.get("title", "") + self._name_padding

    def _set_options(self, output: OutputContainer, is_named_file: bool) -> None:
        if self._is_matroska:
            output.container_options["write_crc32"] = "0"  # the header is changed afterwards
        elif is_named_file:  # moving the index to the front takes one
            has_cover = any(is_cover(track.target) for track in self._tracks.values())
            output.container_options["movflags"] = "+faststart"
            if tags.non_standard(output.metadata, self._encoding.container) and not has_cover:
                output.container_options["movflags"] += "+use_metadata_tags"

    def _complete_header(self, path: Path) -> None:
        if self._is_matroska:
            matroska.complete_header(path, self._encoding, self._additions, self._name_padding)
        elif self._name_padding:
            # A stream that got no packet has no track in MP4.
            languages = [language for index, language in self._languages.items() if index in self._last_dts]
            mp4.complete_header(path, replace(self._additions, languages=languages), self._name_padding)

    # The packets

    def _video_packets(self, video: Iterable[Packet], target: av.VideoStream) -> Iterator[_Outgoing]:
        time_base = self._video_time_base()
        ticks_per_second = time_base.denominator
        offset = round(self._window.start * ticks_per_second)
        if self._steady_rate:
            video = _evenly_spaced(video, self._steady_rate, self._encoding.ticks_per_second, ticks_per_second)
        for stored in video:
            packet = stored.for_muxer()
            packet.pts = stored.pts - offset
            packet.dts = stored.dts - offset
            packet.time_base = time_base
            yield _Outgoing(packet.dts / ticks_per_second, packet, target)

    def _other_packets(self, opened: InputContainer, check: Callable[[], None]) -> Iterator[_Outgoing]:
        window = self._window
        for packet in Demuxer(opened):
            check()
            is_video = packet.stream_index == self._source.stream
            if is_video and window.end is not None and seconds(packet) > window.end + READ_PAST_END:
                break
            if track := self._tracks.get(packet.stream_index):
                results = track.packets_for(packet, window, has_edit_list=not self._is_matroska)
                yield from self._unless_damaged(results, track, seconds(packet))
        for track in self._tracks.values():
            yield from self._unless_damaged(track.last_packets(), track, window.start)

    def _unless_damaged(self, packets: Iterator[av.Packet], track: Track, time: float) -> Iterator[_Outgoing]:
        try:
            for packet in packets:
                yield _Outgoing(float(_decoding_stamp(packet) * packet.time_base), packet, track.target)
        except av.FFmpegError:
            note(self.damage, Damage("unreadable", time, time))

    def _mux(self, output: OutputContainer, packet: av.Packet, target: av.stream.Stream) -> None:
        time_base = target.time_base or packet.time_base
        factor = packet.time_base / time_base
        pts = round((stamp(packet) or 0) * factor)
        dts = min(round(_decoding_stamp(packet) * factor), pts)
        # Segments overlap in decoding time where the frame rate varies, and a damaged stream can run backwards.
        if target.index in self._last_dts:
            least_step = 0 if self._is_matroska else 1
            dts = max(dts, self._last_dts[target.index] + least_step)
        self._last_dts[target.index] = dts
        packet.pts = max(pts, dts)
        packet.dts = dts
        packet.duration = min(max(round((packet.duration or 0) * factor), 0), _LONGEST_PACKET)
        packet.time_base = time_base
        packet.stream = target
        output.mux_one(packet)


def _evenly_spaced(video: Iterable[Packet], rate: Fraction, own_clock: int, new_clock: int) -> Iterator[Packet]:
    """Packets whose times were rounded to ticks, on a clock that holds them exactly. Clocks are in ticks a second."""
    step = int(new_clock / rate)
    first = None
    for packet in video:
        if first is None:
            first = packet.pts
        origin = round(first * Fraction(new_clock, own_clock))
        pts, dts = (origin + step * round((time - first) * rate / own_clock) for time in (packet.pts, packet.dts))
        yield structs.replace(packet, pts=pts, dts=dts, duration=step)


def _decoding_stamp(packet: av.Packet) -> int:
    if packet.dts is None:
        return packet.pts or 0
    return packet.dts
