"""What becomes of each stream that isn't upscaled: it is copied, converted, left out with a warning, or refused."""

import logging
from collections.abc import Mapping

import av
from av.container import InputContainer
from msgspec import Struct, field

from vsr_deploy.errors import OutputError
from vsr_deploy.video.input.container import open_input
from vsr_deploy.video.input.demuxer import is_cover, is_unknown_sound
from vsr_deploy.video.metadata.summary import codec_of
from vsr_deploy.video.output.audio_codecs import AUDIO_CODECS, NO_SOUND, SoundFormat
from vsr_deploy.video.output.formats import BARE_CONTAINERS, Encoding
from vsr_deploy.video.output.streams.dv_sound import Run
from vsr_deploy.video.output.streams.picture_subtitles.canvas import reframing_of
from vsr_deploy.video.output.streams.picture_subtitles.placement import MOVABLE_CODECS
from vsr_deploy.video.output.streams.stream_plan import (
    LOSSLESS_ENCODERS,
    StreamPlan,
    is_rarely_played,
    is_text,
    plan_stream,
)
from vsr_deploy.video.source import Source

logger = logging.getLogger(__name__)

_MOST_STREAMS = 1000  # FFmpeg passes over any more, and PyAV has no way to raise its limit for an output
_PLAYED_IN_MP4 = ("aac", "ac3", "eac3", "mp3")  # by televisions and phones alike
_FONT_SUFFIXES = (".ttf", ".otf", ".ttc", ".woff", ".woff2")


class StreamMap(Struct, frozen=True):
    """The streams that the output gets, and what the user is told of them."""

    streams: tuple[StreamPlan, ...] = field(default=(), name="carried")
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def label(stream: av.stream.Stream) -> str:
    kind = "cover art" if is_cover(stream) else stream.type
    language = f", {stream.language}" if stream.language not in (None, "und") else ""
    return f"stream {stream.index} ({kind}, {codec_of(stream)}{language})".encode(errors="replace").decode()


def map_streams(
    source: Source,
    encoding: Encoding,
    sound: SoundFormat,
    drop_unsupported: bool,
    dv_runs: Mapping[int, tuple[Run, ...]],
) -> StreamMap:
    """Decide for each stream, and refuse before any work if one would be lost."""
    with open_input(source.file, "thorough") as opened:
        others = _other_streams(opened, source.stream, sound)
        if encoding.container in BARE_CONTAINERS and others:
            left_out = ", ".join(map(label, others))
            return StreamMap(warnings=(f"this output holds only pictures, so it leaves out {left_out}",))
        mapper = _Mapper(source, encoding, sound, drop_unsupported)
        if len(opened.streams) >= _MOST_STREAMS:
            mapper.leave_out_unread_streams()
        for stream in others:
            mapper.add(stream, dv_runs.get(stream.index, ()))
        return mapper.result()


def refused_streams(opened: InputContainer, video: int, container: str, sound: SoundFormat) -> list[str]:
    """The labels of the streams for which `map_streams` would refuse a file. `video` is the upscaled one's index."""
    needed = [stream for stream in _other_streams(opened, video, sound) if not _is_dispensable(stream)]
    return [label(stream) for stream in needed if plan_stream(stream, container, sound) is None]


def _other_streams(opened: InputContainer, video: int, sound: SoundFormat) -> list[av.stream.Stream]:
    others = [stream for stream in opened.streams if stream.index != video and not _is_bookkeeping(stream, opened)]
    if sound.codec == NO_SOUND:
        return [stream for stream in others if stream.type != "audio"]
    return others


class _Mapper:
    def __init__(self, source: Source, encoding: Encoding, sound: SoundFormat, drop_unsupported: bool) -> None:
        self._source = source
        self._container = encoding.container
        self._sound = sound
        self._is_reframed = any(encoding.crop) or any(encoding.padding)
        self._movable_codecs = MOVABLE_CODECS if reframing_of(source, encoding) else ()
        self._drop_unsupported = drop_unsupported
        self._plans: list[StreamPlan] = []
        self._notes: list[str] = []
        self._warnings: list[str] = []
        self._fonts_left_out = 0

    def add(self, stream: av.stream.Stream, dv_runs: tuple[Run, ...]) -> None:
        plan = plan_stream(stream, self._container, self._sound, dv_runs)
        if plan is None:
            self._leave_out(stream)
            return
        logger.info("%s: %s", label(stream), plan.encoder or plan.action)
        self._plans.append(plan)
        if dv_runs:
            self._tell_of_rates(stream, plan)
        if plan.encoder:
            self._tell_of_conversion(stream, plan)
        else:
            self._tell_of_copy(stream)
        if stream.type == "audio" and self._container == "mp4" and self._sound.codec is None:
            self._warn_if_players_refuse(stream, plan)

    def leave_out_unread_streams(self) -> None:
        cause = f"{self._source.file} has {_MOST_STREAMS} streams or more, and FFmpeg reads only that many"
        if not self._drop_unsupported:
            raise OutputError(f"{cause}: pass --drop-unsupported to leave out the rest")
        self._warnings.append(f"{cause}, so the rest are left out")

    def result(self) -> StreamMap:
        warnings = list(self._warnings)
        if count := self._fonts_left_out:
            warnings.append(
                f"{self._container} can't hold fonts, so {count} are left out. A .mkv output would keep them"
            )
        return StreamMap(tuple(self._plans), tuple(self._notes), tuple(warnings))

    def _tell_of_rates(self, stream: av.stream.Stream, plan: StreamPlan) -> None:
        rates = sorted({run.rate for run in plan.dv_runs})
        recorded = " and ".join(map(str, rates))
        written = plan.rate or rates[-1]
        self._notes.append(f"The tape has {label(stream)} at {recorded} Hz: writing it at {written} Hz, in sync")

    def _warn_if_players_refuse(self, stream: av.stream.Stream, plan: StreamPlan) -> None:
        codec = plan.encoder or codec_of(stream)
        if codec not in _PLAYED_IN_MP4:
            self._warnings.append(
                f"{label(stream)} is written as {codec}, which many televisions and players can't play in mp4: "
                "--preset tv or --audio-codec aac gives sound that they can play"
            )

    def _tell_of_conversion(self, stream: av.stream.Stream, plan: StreamPlan) -> None:
        if plan.channels:
            self._warnings.append(f"{label(stream)} is mixed down to {plan.channels} channels")
        if stream.type == "audio" and self._sound.codec in AUDIO_CODECS:
            at_rate = f" at {plan.rate} Hz" if plan.rate else ""
            self._notes.append(f"Converting {label(stream)} to {plan.encoder}{at_rate}")
            return
        if plan.encoder in LOSSLESS_ENCODERS.values():
            self._notes.append(f"Converting {label(stream)} to {plan.encoder}, which is lossless up to 24 bits")
            return
        cause = f"{self._container} can't hold {label(stream)}"
        if is_rarely_played(stream, self._container):
            cause = f"many players can't play {label(stream)} in {self._container}"
        advice = _matroska_advice(plan_stream(stream, "matroska", self._sound, plan.dv_runs))
        self._warnings.append(f"{cause}, so it is converted to {plan.encoder}{advice}")

    def _tell_of_copy(self, stream: av.stream.Stream) -> None:
        if stream.type == "video" and not is_cover(stream):
            self._notes.append(f"Only stream {self._source.stream} is upscaled: {label(stream)} is copied as it is")
        is_pictures = stream.type == "subtitle" and not is_text(stream)
        if is_pictures and self._container == "mp4":
            self._notes.append(f"Few televisions show {label(stream)} from mp4. More of them do from a .mkv output")
        if is_pictures and self._is_reframed and codec_of(stream) not in self._movable_codecs:
            self._warnings.append(
                f"{label(stream)} holds bitmap subtitles that are positioned for the input's whole frame, "
                "so with a crop or padding a player may move or stretch them"
            )

    def _leave_out(self, stream: av.stream.Stream) -> None:
        cause = f"{self._container} can't hold {label(stream)}"
        in_matroska = plan_stream(stream, "matroska", self._sound)
        if _is_font(stream):
            self._fonts_left_out += 1
        elif self._drop_unsupported or _is_dispensable(stream):
            self._warnings.append(f"{cause}, so it is left out{_matroska_advice(in_matroska)}")
        else:
            other_way = "name the output .mkv, or " if in_matroska else ""
            raise OutputError(f"{cause} of {self._source.file}: {other_way}pass --drop-unsupported")


def _matroska_advice(plan: StreamPlan | None) -> str:
    """From what a Matroska output would do with the stream, so that it is true."""
    if plan is None:
        return ""
    if plan.encoder is None:
        return ". A .mkv output would keep it as it is"
    if plan.encoder == LOSSLESS_ENCODERS["matroska"]:
        return f". A .mkv output would make it {plan.encoder}, which loses nothing more"
    return ""


def _is_dispensable(stream: av.stream.Stream) -> bool:
    """Whether it may be left out with only a warning."""
    return stream.type in ("data", "unknown") or _is_font(stream)


def _is_font(stream: av.stream.Stream) -> bool:
    has_font_type = "font" in stream.metadata.get("mimetype", "")
    has_font_name = stream.metadata.get("filename", "").lower().endswith(_FONT_SUFFIXES)
    return stream.type == "attachment" and (has_font_type or has_font_name)


def _is_bookkeeping(stream: av.stream.Stream, container: InputContainer) -> bool:
    """Streams with nothing to carry: navigation, what the muxer makes anew from tags and chapters, and empty ones."""
    is_chapter_track = stream.discard == av.stream.Discard.all and bool(container.chapters())
    is_index = codec_of(stream) == "dvd_nav_packet" or "timecode" in stream.metadata
    return is_chapter_track or is_unknown_sound(stream) or (stream.type == "data" and is_index)
