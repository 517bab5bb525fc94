"""Which of an input's extras, tags and flags the output's header keeps. There is a warning for each of the others."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING

import av
from av.container import InputContainer
from av.stream import Disposition

from vsr_deploy.video.input.demuxer import is_cover
from vsr_deploy.video.metadata.extras import Extras
from vsr_deploy.video.metadata.spatial import ANAGLYPHS, SIDE_BY_SIDE, STACKED, Projection
from vsr_deploy.video.output.encoder import encoder_rate
from vsr_deploy.video.output.formats import BARE_CONTAINERS, Encoding
from vsr_deploy.video.output.headers import tags, timecode
from vsr_deploy.video.output.headers.mp4 import STEREO_MODES
from vsr_deploy.video.output.streams.stream_map import label
from vsr_deploy.video.output.streams.window import Window
from vsr_deploy.video.source import Source

if TYPE_CHECKING:
    from av.container.core import Chapter

_STEREO_LAYOUTS = {
    "matroska": (*SIDE_BY_SIDE, *STACKED, *ANAGLYPHS),
    "webm": (*SIDE_BY_SIDE, *STACKED),
    "mp4": tuple(STEREO_MODES),
    "mov": tuple(STEREO_MODES),
}
_ROLES = Disposition.dub | Disposition.comment | Disposition.hearing_impaired | Disposition.visual_impaired
_FLAGS = {
    "matroska": Disposition.default | Disposition.forced | _ROLES | Disposition.original,
    "webm": Disposition.default | Disposition.forced,
    "mp4": Disposition.default | Disposition.forced | _ROLES | Disposition.captions | Disposition.descriptions,
    "mov": Disposition.default,
}
_NANOSECONDS = 10**9  # in a second
_LEAST_CHAPTER_MOVE = 0.5  # seconds, that a viewer would notice
_MKV_KEEPS_IT = ". A .mkv output would keep it"
_MKV_KEEPS_THEM = ". A .mkv output would keep them"


@dataclass(frozen=True)
class HeaderContents:
    source: Source
    extras: Extras
    encoding: Encoding
    window: Window

    def stereo_layout(self) -> str | None:
        return self._stereo_layout_in(self.encoding.container)

    def projection(self) -> Projection | None:
        return self._projection_in(self.encoding.container)

    def language(self, stream: av.stream.Stream) -> str:
        """The stream's BCP 47 tag. Outside Matroska, only where the three letters of its language tag can't say it."""
        language = self.extras.languages.get(stream.index, "")
        is_plain = len(language) <= 2 or language in ("und", stream.language)
        return "" if is_plain and self.encoding.container != "matroska" else language

    def with_own_timecode(self, given: Mapping[str, str], opened: InputContainer) -> dict[str, str]:
        """The tags of the file or of a stream, with any timecode made that of the output's first frame."""
        own = dict(given)
        for name in tags.timecode_names(given):
            if moved := self._moved_timecode(own.pop(name), opened):
                own[name] = moved
        return own

    def _moved_timecode(self, original: str, opened: InputContainer) -> str | None:
        seconds = 0.0
        if self.window.starts_late:
            video = opened.streams[self.source.stream]
            first_frame = max(float((video.start_time or 0) * (video.time_base or 0)), self.source.start)
            seconds = max(self.window.start - first_frame, 0)
        return timecode.moved(original, Fraction(*self.source.rate), seconds, encoder_rate(self.encoding))

    def chapters_element(self, opened: InputContainer) -> bytes:
        """Matroska's own chapters, where they can be copied. Only FFmpeg's flat list of them has their tags."""
        chapters = self.extras.chapters
        if self.encoding.container != "matroska" or not self.window.is_whole:
            return b""
        if _chapter_tags(opened) and not chapters.features():
            return b""
        return chapters.shifted(round(self.window.start * _NANOSECONDS))

    def flat_chapters(self, opened: InputContainer) -> Iterator["Chapter"]:
        """FFmpeg's list, cut to the window."""
        for chapter in opened.chapters():
            tick = chapter["time_base"] or Fraction(1, 1000)
            offset = round(self.window.start / tick)
            start = max(chapter["start"], offset)
            end = chapter["end"]
            if self.window.end is not None:
                end = min(end, round(self.window.end / tick))
            is_mark_inside = chapter["start"] == chapter["end"] == start == end
            if end > start or is_mark_inside:
                yield {**chapter, "start": start - offset, "end": end - offset, "time_base": tick}

    def warnings(self, opened: InputContainer, streams: Sequence[av.stream.Stream]) -> list[str]:
        """`streams` are those of the input that the output has, with the video."""
        found = [
            *self._of_views(),
            *self._of_chapters(opened),
            *self._of_tags(opened, streams),
        ]
        if self.encoding.container not in BARE_CONTAINERS:
            found += self._of_timecodes(opened, streams)
            for stream in streams:
                found += self._of_stream(stream)
        return found

    def _moves_across(self) -> bool:
        """Whether the picture's left or right edge is elsewhere in the output."""
        is_turned = any(self.source.turn) and not self.encoding.display_matrix
        return is_turned or any(side.left or side.right for side in (self.encoding.crop, self.encoding.padding))

    def _moves_down(self) -> bool:
        is_turned = any(self.source.turn) and not self.encoding.display_matrix
        return is_turned or any(side.top or side.bottom for side in (self.encoding.crop, self.encoding.padding))

    def _stereo_layout_in(self, container: str) -> str | None:
        layout = self.extras.stereo_layout
        if (layout in SIDE_BY_SIDE and self._moves_across()) or (layout in STACKED and self._moves_down()):
            return None
        return layout if layout in _STEREO_LAYOUTS.get(container, ()) else None

    def _projection_in(self, container: str) -> Projection | None:
        projection = self.extras.projection
        if projection is None or projection.kind == "other" or container in BARE_CONTAINERS:
            return None
        if self._moves_across() or self._moves_down():
            return None
        return replace(projection, padding=round(projection.padding * self.encoding.width / self.source.width))

    def _of_views(self) -> Iterator[str]:
        layout = self.extras.stereo_layout
        if layout and not self.stereo_layout():
            advice = _MKV_KEEPS_IT if self._stereo_layout_in("matroska") else ""
            yield f"the 3D flag ({layout}) doesn't fit this output and is left out, so players show it as 2D{advice}"
        if self.extras.projection and not self.projection():
            advice = _MKV_KEEPS_IT if self._projection_in("matroska") else ""
            yield f"the 360° projection doesn't fit this output and is left out, so players show it flat{advice}"

    def _of_chapters(self, opened: InputContainer) -> Iterator[str]:
        container = self.encoding.container
        is_copied = bool(self.chapters_element(opened))
        if container in BARE_CONTAINERS and opened.chapters():
            yield f"this output holds only pictures, so it leaves out the chapters{_MKV_KEEPS_THEM}"
        elif not is_copied and (features := self.extras.chapters.features()):
            effect = "the video plays as it is stored, with a plain list of chapters at most"
            advice = "A .mkv output of the whole video would keep them"
            yield f"the input's {' and '.join(features)} are left out: {effect}. {advice}"
        if (is_copied or container in ("mp4", "mov")) and (names := _chapter_tags(opened)):
            yield f"the tags of chapters are left out ({', '.join(names)})"
        first = next(self.flat_chapters(opened), None)
        if container in ("mp4", "mov") and first and first["start"] * (first["time_base"] or 1) > _LEAST_CHAPTER_MOVE:
            yield f"{container} begins its first chapter at 0:00, and not where the input does{_MKV_KEEPS_IT}"
        if self.extras.is_linked or self.extras.chapters.link_to_other_files:
            yield "the input links to other Matroska files (linked segments), which the output doesn't include"

    def _of_tags(self, opened: InputContainer, streams: Sequence[av.stream.Stream]) -> Iterator[str]:
        container = self.encoding.container
        names = list(tags.file_tags(opened, self.extras))
        if container in BARE_CONTAINERS and names:
            yield f"this output holds only pictures, so it leaves out the tags ({', '.join(names)}){_MKV_KEEPS_THEM}"
        elif container == "mp4" and any(map(is_cover, streams)) and (lost := tags.non_standard(names, container)):
            yield f"mp4 with cover art can't hold some tags ({', '.join(lost)}){_MKV_KEEPS_THEM}"

    def _of_timecodes(self, opened: InputContainer, streams: Sequence[av.stream.Stream]) -> Iterator[str]:
        all_tags = [opened.metadata, *(stream.metadata for stream in streams)]
        for original in sorted({own[name] for own in all_tags for name in tags.timecode_names(own)}):
            if self._moved_timecode(original, opened) is None:
                yield f"the timecode {original} doesn't fit the frame rate, so it can't be moved and is left out"

    def _of_stream(self, stream: av.stream.Stream) -> Iterator[str]:
        container = self.encoding.container
        if is_cover(stream) or stream.type == "attachment":
            return
        if container in ("mp4", "mov") and (names := tags.lost_in_mp4(stream)):
            yield f"{container} can't hold some tags of {label(stream)} ({', '.join(names)}){_MKV_KEEPS_THEM}"
        if container == "webm" and (language := self.language(stream)):
            yield f"webm can't hold the language tag {language} of {label(stream)}{_MKV_KEEPS_IT}"
        if flags := [flag for flag in stream.disposition if flag not in _FLAGS[container]]:
            advice = _MKV_KEEPS_THEM if all(flag in _FLAGS["matroska"] for flag in flags) else ""
            listed = ", ".join(str(flag.name) for flag in flags)
            yield f"{container} can't hold some flags of {label(stream)} ({listed}){advice}"


def _chapter_tags(opened: InputContainer) -> list[str]:
    return sorted({name for chapter in opened.chapters() for name in chapter["metadata"]} - {"title"})
