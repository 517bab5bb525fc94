"""Facts that PyAV has no attribute for, taken from the text that `ffmpeg -i` prints of a file."""

import re

import av
from av.container import InputContainer

from vsr_deploy.video.colour.margins import NO_MARGINS, Margins
from vsr_deploy.video.input.container import ffmpeg_log


def _summary(container: av.container.Container) -> str:
    with ffmpeg_log(av.logging.INFO):
        return str(container.dumps_format())  # type: ignore[attr-defined]


def _stream_summary(stream: av.stream.Stream) -> str:
    """The stream's own line, and those indented under it."""
    found = re.search(rf"^  Stream #0:{stream.index}\b.*\n(?:    .*\n)*", _summary(stream.container), re.MULTILINE)
    return found[0] if found else ""


def codec_of(stream: av.stream.Stream) -> str:
    """FFmpeg's name for the codec, even where this build has no decoder for it."""
    if stream.codec_context is not None:
        return stream.codec_context.codec.canonical_name
    if name := getattr(stream, "name", None):
        return str(name)
    found = re.search(r": (?:Video|Audio|Subtitle): (\w+)", _stream_summary(stream))
    return found[1] if found and found[1] != "none" else "unknown"


def flagged_crop(stream: av.stream.Stream) -> Margins:
    """What the container tells players to hide: Matroska's crop, or the clean aperture of MOV and MP4."""
    found = re.search(r"^      Frame Cropping: (\d+)/(\d+)/(\d+)/(\d+)$", _stream_summary(stream), re.MULTILINE)
    return Margins(*map(int, found.groups())) if found else NO_MARGINS


def dolby_vision_record(stream: av.stream.Stream) -> tuple[int, int] | None:
    """The profile, and the ID of the standard that the base picture is compatible with."""
    pattern = r"^      DOVI configuration record: .* profile: (\d+),.* compatibility id: (\d+)"
    found = re.search(pattern, _stream_summary(stream), re.MULTILINE)
    return (int(found[1]), int(found[2])) if found else None


def service_tags(container: InputContainer) -> dict[str, str]:
    """The channel's name and provider, in a broadcast of one programme."""
    tags = re.findall(r"^      (service_name|service_provider) *: (.+)$", _summary(container), re.MULTILINE)
    is_one_programme = len(tags) == len(dict(tags))
    return dict(tags) if is_one_programme else {}
