"""Warnings of what an encoding loses of the picture."""

from vsr_deploy.video.output.formats import CODECS, Encoding
from vsr_deploy.video.output.selection import uses_alpha
from vsr_deploy.video.source import Source
from vsr_deploy.video.timeline import Ancillary

_CODECS_WITH_HDR_DATA = ("h264", "hevc", "av1")
_MKV_LOSSLESS = "a .mkv output with --lossless"
_NEVER_KEPT: dict[Ancillary, str] = {
    "DV captions": "the closed captions inside the DV frames are left out",
    "active format": "the active format description (AFD) is left out, so a television won't zoom past black borders",
    "timecodes": "the timecodes inside the frames are left out",
    "ICC profile": "the ICC profile is left out, so colours may look different",
    "Exif": "the camera's Exif data is left out",
    "ambient light": "the ambient viewing environment is left out, so HDR may look brighter or darker",
    "dynamic HDR": "Dolby Vision and HDR10+ metadata is dropped: the output is the base picture, with its own tags",
}


def picture_losses(source: Source, encoding: Encoding) -> list[str]:
    """What the picture has that this encoding can't keep."""
    name = encoding.codec
    depth = encoding.pixels.depth
    found = []
    if uses_alpha(source) and not encoding.pixels.alpha:
        found.append(f"{name} drops the alpha channel: {_MKV_LOSSLESS} keeps it")
    if depth < source.pixels.depth:
        found.append(
            f"this output has {depth} of the input's {source.pixels.depth} bits: {_MKV_LOSSLESS} keeps them all"
        )
    if source.hdr and name not in _CODECS_WITH_HDR_DATA and encoding.container not in ("matroska", "webm"):
        found.append(f"{name} in {encoding.container} drops the HDR mastering data: a .mkv output keeps it")
    ancillary = source.timeline.ancillary if source.timeline else ()
    if "captions" in ancillary and not CODECS[name].has_captions:
        found.append(f"{name} drops the closed captions. A .mkv output with --codec h264 would keep them")
    return found + [_NEVER_KEPT[kind] for kind in ancillary if kind in _NEVER_KEPT]
