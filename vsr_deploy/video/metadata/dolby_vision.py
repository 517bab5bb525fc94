"""Dolby Vision whose pictures are in Dolby's own colour space, and mean nothing without its metadata."""

import struct
from collections.abc import Mapping

import av

from vsr_deploy.video.metadata.summary import dolby_vision_record

_PROFILES_OF_ANY_KIND = (10, 20)  # AV1 and stereo HEVC: their compatibility ID says what the base picture is
# Of FFmpeg's AVDOVIRpuDataHeader: vdr_rpu_profile and bl_video_full_range_flag.
_RPU_HEADER = struct.Struct("4xB5xB")


def lacks_base_picture(stream: av.stream.Stream, first_frame: Mapping[str, bytes]) -> bool:
    """By the container's record. A bare stream or a careless copy has none, and then the frame's own header tells."""
    if record := dolby_vision_record(stream):
        profile, compatibility = record
        return profile == 5 or (profile in _PROFILES_OF_ANY_KIND and compatibility == 0)
    metadata = first_frame.get("DOVI_METADATA")
    if not metadata:
        return False
    (header_offset,) = struct.unpack_from("N", metadata)
    rpu_profile, is_full_range = _RPU_HEADER.unpack_from(metadata, header_offset)
    return rpu_profile == 0 and bool(is_full_range)
