"""The clip that is measured on, and the work on either side of the network."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from fractions import Fraction
from itertools import islice
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from msgspec.structs import replace

from vsr_deploy.benchmarking.stream_timer import to_and_fro
from vsr_deploy.bundle import Manifest, Planes
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.plan.sizes import output_layout
from vsr_deploy.jobs.threads import encoder_threads
from vsr_deploy.video.analysis.probe import probe_file
from vsr_deploy.video.converter import Converter, Picture
from vsr_deploy.video.input.decoder import Decoder
from vsr_deploy.video.output.encoder import Encoder
from vsr_deploy.video.output.formats import Encoding, codec_name
from vsr_deploy.video.output.selection import choose_encoding
from vsr_deploy.video.reader import read_pictures
from vsr_deploy.video.source import Source, Turn
from vsr_deploy.weights import FOLDER

CLIP_FRAMES = 12
_CONTAINER = "matroska"  # holds every codec


def _converter(source: Source, planes: Planes, encoding: Encoding) -> Converter:
    return Converter(source, planes, encoding.pixels, encoding.width, encoding.height, Turn())


def _pictures(converter: Converter) -> list[Picture]:
    frames = Decoder(converter.source, None, None, lambda: None).frames((), None)
    with closing(frames):
        return list(islice(read_pictures(frames, converter, None), CLIP_FRAMES))


def _packets(encoder: Encoder, frames: Sequence[Any], count: int, ticks: int) -> Iterator[bytes]:
    for index, frame in enumerate(islice(to_and_fro(frames), count)):
        frame.pts = index * ticks
        yield from (packet.data for packet in encoder.encode(frame))
    yield from (packet.data for packet in encoder.encode(None))


def write_clip(path: Path, width: int, height: int) -> None:
    """The start of the shipped sample, resampled to a size, as bare H.264."""
    source = probe_file(FOLDER / "sample.mp4")
    encoding = choose_encoding(source, _CONTAINER, "h264", (width, height), Fraction(1), None, "veryfast")
    converter = _converter(source, "y", encoding)
    encoder = Encoder(encoding)
    frames = [converter.join(picture, picture.planes) for picture in _pictures(converter)]
    path.write_bytes(encoder.header + b"".join(_packets(encoder, frames, len(frames), source.frame_ticks)))


class Ends:
    """Decoding, conversion and encoding as `upscale` does them, but one after another. Times are for each frame."""

    def __init__(self, clip: Path, manifest: Manifest, codec: str, preset: str | None, on_gpu: bool) -> None:
        source = probe_file(clip)
        size, _, aspect = output_layout(source, Options(), manifest.scale, _CONTAINER, takes_odd=False)
        encoding = choose_encoding(source, _CONTAINER, codec_name(codec), size, aspect, None, preset)
        self.encoding = replace(encoding, threads=encoder_threads(encoding, on_gpu))
        self._encoder = Encoder(self.encoding)
        self._converter = _converter(source, manifest.planes, self.encoding)
        self._pictures = _pictures(self._converter)
        self.inputs = [picture.planes for picture in self._pictures]
        self._frames: list[Any] = []
        self.convert_seconds: list[float] = []

    def decode_seconds(self) -> float:
        began = perf_counter()
        count = len(_pictures(self._converter))
        return (perf_counter() - began) / count

    def convert(self, result: np.ndarray) -> None:
        """Keep the clip's results for the encoder. Later ones are ignored."""
        if len(self._frames) < len(self._pictures):
            picture = self._pictures[len(self._frames)]
            began = perf_counter()
            self._frames.append(self._converter.join(picture, result))
            self.convert_seconds.append(perf_counter() - began)

    def encode_seconds(self, count: int) -> float:
        """Up to the last packet, since an encoder holds many frames back. It can be called once."""
        began = perf_counter()
        for _ in _packets(self._encoder, self._frames, count, self._converter.source.frame_ticks):
            pass
        return (perf_counter() - began) / count
