"""The tags of the output and of its streams."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

import av
from av.container import InputContainer

from vsr_deploy.video.metadata.extras import Extras

# The starts of names. These describe how a stream was encoded, and are wrong once it is changed or cut.
_STALE = (
    "bps",
    "duration",
    "number_of_",
    "_statistics_",
    "encoder",
    "alpha_mode",
    "vendor_id",
    "rotate",
    "stereo_mode",
)
_OF_THE_FILE_TYPE = {"major_brand", "minor_version", "compatible_brands", "encoder"}

# MP4 and MOV have a box of their own for each of these. Their other way to store tags takes any name, but no cover art.
_IN_BOTH = {"title", "artist", "album", "date", "comment", "genre", "copyright", "creation_time", "timecode"}
_PLACE = {"location", "location-eng"}
_OF_MUSIC = {"album_artist", "composer", "grouping", "lyrics", "track", "disc"}
_OF_SHOWS = {"description", "synopsis", "show", "episode_id", "episode_sort", "season_number", "network"}
_STANDARD = {"mov": _IN_BOTH | _PLACE, "mp4": _IN_BOTH | _PLACE | _OF_MUSIC | _OF_SHOWS | {"keywords", "media_type"}}
_OF_AN_MP4_TRACK = {"language", "title", "handler_name", "creation_time", "timecode"}


def file_tags(opened: InputContainer, extras: Extras) -> dict[str, str]:
    """The input's own, and what its frames and its programme add to them."""
    own = {name: value for name, value in opened.metadata.items() if name.lower() not in _OF_THE_FILE_TYPE}
    added = extras.service_tags | _date_tags(extras.recorded)
    taken = {name.lower() for name in own}
    return own | {name: value for name, value in added.items() if name not in taken}


def _date_tags(recorded: datetime | None) -> dict[str, str]:
    """`creation_time` is in UTC. A clock of unknown zone is taken for that, so that it reads as the camera had it."""
    if recorded is None:
        return {}
    universal = recorded.astimezone(UTC) if recorded.tzinfo else recorded
    return {"creation_time": universal.strftime("%Y-%m-%dT%H:%M:%SZ"), "date": recorded.isoformat()}


def stream_tags(stream: av.stream.Stream, is_unchanged: bool) -> dict[str, str]:
    tags = dict(stream.metadata)
    if stream.container.format.name.startswith("mov") and "name" in tags:
        tags.setdefault("title", tags.pop("name"))  # FFmpeg reads it by one name, and writes it by the other
    return tags if is_unchanged else _without(tags, _STALE)


def _without(tags: Mapping[str, str], prefixes: tuple[str, ...]) -> dict[str, str]:
    return {name: value for name, value in tags.items() if not name.lower().startswith(prefixes)}


def timecode_names(names: Iterable[str]) -> list[str]:
    """Matroska spells it in capitals."""
    return [name for name in names if name.lower() == "timecode"]


def non_standard(names: Iterable[str], container: str) -> list[str]:
    """Those of a file's tags that MP4 or MOV has no box for."""
    return [name for name in names if name.lower() not in _STANDARD[container]]


def lost_in_mp4(stream: av.stream.Stream) -> list[str]:
    """Those of a stream's tags that a track of MP4 or MOV has no place for."""
    return [name for name in stream_tags(stream, is_unchanged=False) if name.lower() not in _OF_AN_MP4_TRACK]
