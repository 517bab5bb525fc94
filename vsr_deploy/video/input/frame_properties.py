"""What a decoded frame says of itself, beyond what PyAV shows."""

import ctypes
import gc
import re
from fractions import Fraction
from typing import NamedTuple

import av
from av.dictionary import Dictionary
from av.sidedata.sidedata import SideData, SideDataContainer

from vsr_deploy.errors import VsrError, one_line
from vsr_deploy.video.colour.pixels import filter_one
from vsr_deploy.video.input.container import PYAV_VERSION, ffmpeg_log

_SITINGS = ("left", "center", "topleft", "top", "bottomleft", "bottom")
_MOST_PIXEL_ASPECT = 100  # and its inverse the least. Anything beyond is damage
_FRAME_LINE = re.compile(r" cl:(?P<siting>\w+) sar:(?P<width>-?\d+)/(?P<height>-?\d+) .* i:(?P<order>[PTB]) ")
_FREES_METADATA_TWICE = PYAV_VERSION < (19, 1)


class HiddenProperties(NamedTuple):
    siting: str | None  # of the chroma samples
    top_first: bool
    pixel_aspect: Fraction


def side_data(frame: av.VideoFrame) -> dict[str, bytes]:
    # Not `frame.side_data`, which ties the frame into a reference cycle, so that its pixels are freed late.
    entries = SideDataContainer(frame)  # type: ignore[call-arg]
    if _FREES_METADATA_TWICE:
        for entry in entries.values():
            _disown_metadata(entry)
    return {kind.name: bytes(data) for kind, data in entries.items()}


def _disown_metadata(entry: SideData) -> None:
    """Before 19.1, PyAV frees an entry's metadata, and so does the frame, which crashes.

    A PNG's ICC profile has such metadata: its name. PyAV's wrapper of it is private, and is never freed once it has a
    reference too many.
    """
    for part in gc.get_referents(entry):
        if isinstance(part, Dictionary) and len(part):
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(part))


def plausible_pixel_aspect(aspect: Fraction | None) -> Fraction:
    if aspect and Fraction(1, _MOST_PIXEL_ASPECT) < aspect < _MOST_PIXEL_ASPECT:
        return Fraction(aspect)  # PyAV 19 gives a type of its own
    return Fraction(1)


def hidden_properties(frame: av.VideoFrame) -> HiddenProperties:
    """PyAV doesn't expose these, but the showinfo filter logs them.

    A log is no stable interface. If it changes, this fails, since a guessed field order would make motion judder.
    """
    with ffmpeg_log(av.logging.INFO) as lines:
        try:
            filter_one(frame, "showinfo", "checksum=0")
        except (av.FFmpegError, ValueError) as error:
            raise _unreadable(f"the showinfo filter failed: {one_line(error)}") from None
    found = _FRAME_LINE.search("".join(text for _, _, text in lines))
    if found is None:
        raise _unreadable("the showinfo filter's log has an unknown form")
    if (found["order"] != "P") != frame.interlaced_frame:
        raise _unreadable("the showinfo filter's log contradicts the frame")

    pixel_aspect = None
    if int(found["height"]):
        pixel_aspect = Fraction(int(found["width"]), int(found["height"]))
    return HiddenProperties(
        siting=found["siting"] if found["siting"] in _SITINGS else None,
        top_first=found["order"] != "B",
        pixel_aspect=plausible_pixel_aspect(pixel_aspect),
    )


def _unreadable(cause: str) -> VsrError:
    return VsrError(
        f"can't read a frame's field order and pixel aspect with PyAV {av.__version__} ({cause}): "
        'upgrade vsr-deploy, or run `pip install "av<19.2"`'
    )
