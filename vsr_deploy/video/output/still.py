"""Single pictures as files."""

from fractions import Fraction
from typing import Literal, NamedTuple

import av
import numpy as np

from vsr_deploy.video.input.footage import ACCURATE

Kind = Literal["png", "jpeg", "webp"]


class _Format(NamedTuple):
    encoder: str
    pixel_format: str
    options: dict[str, str]


_FORMATS: dict[Kind, _Format] = {
    "png": _Format("png", "rgb24", {"pred": "paeth"}),
    "jpeg": _Format("mjpeg", "yuvj444p", {"qmin": "1", "qmax": "1"}),
    # At its least effort, it is still smaller than PNG, and four times as quick to make.
    "webp": _Format("libwebp", "bgra", {"lossless": "1", "compression_level": "0", "quality": "0"}),
}


class Still(NamedTuple):
    kind: Kind
    data: bytes


def encode_still(picture: np.ndarray, kind: Kind) -> Still:
    """An 8-bit RGB picture as a file. PNG and WebP are lossless. A JPEG has full chroma, and the finest quantiser."""
    chosen = _FORMATS[kind]
    frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), format="rgb24")
    frame = frame.reformat(format=chosen.pixel_format, interpolation=ACCURATE, threads=1)
    encoder = av.VideoCodecContext.create(chosen.encoder, "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.width = frame.width
    encoder.height = frame.height
    encoder.pix_fmt = frame.format.name
    encoder.time_base = Fraction(1, 25)
    encoder.options = dict(chosen.options)
    return Still(kind, b"".join(map(bytes, encoder.encode(frame) + encoder.encode(None))))
