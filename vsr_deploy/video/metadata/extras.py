"""All that an input carries beside its streams, tags and flat chapters."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import cast

import av
from av.container import InputContainer

from vsr_deploy.video.colour.margins import NO_MARGINS, Margins
from vsr_deploy.video.input.container import open_input
from vsr_deploy.video.input.decoder import create_decoder
from vsr_deploy.video.input.demuxer import Demuxer
from vsr_deploy.video.input.frame_properties import side_data
from vsr_deploy.video.metadata import avchd, boxes, dolby_vision, dv, matroska
from vsr_deploy.video.metadata.spatial import Projection, projection_of, stereo_layout
from vsr_deploy.video.metadata.summary import codec_of, flagged_crop, service_tags
from vsr_deploy.video.source import Source

_FIRST_PACKETS = 60  # of the video: a tape's first frames often have no date, and a recording's no keyframe


@dataclass(frozen=True)
class Extras:
    recorded: datetime | None = None  # as the camera wrote it into the frames
    service_tags: dict[str, str] = field(default_factory=dict)
    languages: dict[int, str] = field(default_factory=dict)  # BCP 47 tags, by stream index
    chapters: matroska.Chapters = field(default_factory=matroska.Chapters)
    is_linked: bool = False
    stereo_layout: str | None = None
    projection: Projection | None = None
    needs_dolby_vision: bool = False  # without it, the picture's colours are wrong


def read_extras(source: Source) -> Extras:
    with open_input(source.file) as container:
        stream = cast(av.VideoStream, container.streams[source.stream])
        extras = replace(_from_video(container, stream), service_tags=service_tags(container))
        if container.format.name.startswith("matroska"):
            return _with_matroska_header(extras, source.file)
        if container.format.name.startswith("mov"):
            return _with_movie_box(extras, source.file)
        return extras


def read_flagged_crop(source: Source) -> Margins:
    """A crop that leaves nothing is taken for a mistake."""
    with open_input(source.file) as container:
        crop = flagged_crop(container.streams[source.stream])
    return crop if min(crop.inner_size(source.width, source.height)) > 0 else NO_MARGINS


def _from_video(container: InputContainer, stream: av.VideoStream) -> Extras:
    codec = codec_of(stream)
    decoder = create_decoder(stream)
    recorded = None
    frames: list[av.VideoFrame] = []
    packets = (packet for packet in Demuxer(container) if packet.stream is stream)
    for packet in islice(packets, _FIRST_PACKETS):
        if codec == "dvvideo":
            recorded = recorded or dv.recording_time(bytes(packet))
        elif codec == "h264":
            recorded = recorded or avchd.recording_time(bytes(packet))
        with suppress(av.FFmpegError):
            frames = frames or decoder.decode(packet)
    with suppress(av.FFmpegError):
        frames = frames or decoder.decode(None)
    first_frame = side_data(frames[0]) if frames else {}
    return Extras(
        recorded=recorded,
        stereo_layout=stereo_layout(stream.metadata, first_frame),
        projection=projection_of(first_frame),
        needs_dolby_vision=dolby_vision.lacks_base_picture(stream, first_frame),
    )


def _with_matroska_header(extras: Extras, path: Path) -> Extras:
    header = matroska.read_header(path)
    return replace(
        extras,
        languages=header.languages,
        chapters=header.chapters,
        is_linked=header.is_linked,
        projection=Projection("other") if header.has_mesh_projection else extras.projection,
    )


def _with_movie_box(extras: Extras, path: Path) -> Extras:
    with path.open("rb") as file:
        _, movie = boxes.read_movie(file)
    tracks = [data for kind, data in boxes.children(movie) if kind == b"trak"]
    languages = [boxes.find(track, b"mdia", b"elng").strip(b"\0").decode("ascii", "ignore") for track in tracks]
    descriptions = b"".join(boxes.find(track, b"mdia", b"minf", b"stbl", b"stsd") for track in tracks)
    has_mesh_projection = b"sv3d" in descriptions and b"mshp" in descriptions
    return replace(
        extras,
        languages=dict(enumerate(languages)),
        projection=Projection("other") if has_mesh_projection else extras.projection,
    )
