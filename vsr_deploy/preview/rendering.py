"""A planned job's own steps on a passage, for the whole frame or for a window of it."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from vsr_deploy.bundle import Planes
from vsr_deploy.inference.stream import Stream
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.jobs.segment import job_converter, stream_settings
from vsr_deploy.jobs.store.job import Job
from vsr_deploy.video.colour.margins import NO_MARGINS, Margins
from vsr_deploy.video.colour.pixels import FULL_RANGE, LIMITED_RANGE, Pixels
from vsr_deploy.video.converter import Converter, Upscaled
from vsr_deploy.video.finishing.finisher import Finisher
from vsr_deploy.video.output.encoder import Encoder
from vsr_deploy.video.output.formats import Encoding
from vsr_deploy.video.passages import Passage, VideoFrame
from vsr_deploy.video.source import Turn

Size = tuple[int, int]  # a width and a height


class Rates(NamedTuple):
    """The bytes of encoded frames."""

    first: float  # a keyframe
    later: float  # the mean of those after it


class Rendered(NamedTuple):
    """The output's frames for a passage."""

    job: Job
    passage: Passage
    frames: list[VideoFrame]


def _upright(job: Job, size: Size) -> Size:
    """The size of a frame of the output as a player shows it, or the reverse."""
    if job.encoding.display_matrix and job.source.turn.transpose:
        return size[1], size[0]
    return size


def input_size(job: Job) -> Size:
    """Cropped and upright."""
    width, height = job.encoding.crop.inner_size(job.source.width, job.source.height)
    return (height, width) if job.source.turn.transpose else (width, height)


def picture_size(job: Job) -> Size:
    """Of the output: upright, and without its padding."""
    return _upright(job, job.encoding.picture_size)


def frame_size(job: Job) -> Size:
    return _upright(job, (job.encoding.width, job.encoding.height))


def shape_of(job: Job, size: Size) -> float:
    """The width over the height of so many of the output's pixels, upright."""
    across, down = _upright(job, job.encoding.pixel_aspect)
    return size[0] * across / (size[1] * down)


def resized(job: Job, size: Size, window: Margins = NO_MARGINS) -> Job:
    """The same job with no padding, to another upright size, and perhaps for a window of its upright picture."""
    width, height = _upright(job, (size[0] + size[0] % 2, size[1] + size[1] % 2))
    crop = job.encoding.crop.plus(window.before_turn(*job.source.turn))
    return replace(job, encoding=replace(job.encoding, width=width, height=height, crop=crop, padding=NO_MARGINS))


def upscaled(job: Job, upscaler: Upscaler, passage: Passage) -> Iterator[Upscaled]:
    with closing(Stream(upscaler, stream_settings(job.network))) as stream:
        yield from stream.run(passage.pictures(job_converter(job, upscaler)))


def finished(job: Job, results: Iterable[Upscaled]) -> list[VideoFrame]:
    network = job.network
    return list(map(Finisher(network.sharpen, network.grain, network.reuse).frame, results))


def by_lanczos(job: Job, passage: Passage, planes: Planes = "rgb") -> Iterator[VideoFrame]:
    """The output's frames, with no model."""
    encoding = job.encoding
    turn = Turn() if encoding.display_matrix else job.source.turn
    width, height = encoding.picture_size
    converter = Converter(job.source, planes, encoding.pixels, width, height, turn, encoding.crop, encoding.padding)
    return (converter.join(picture, picture.planes) for picture in passage.pictures(converter))


def as_shown(job: Job, frame: VideoFrame) -> np.ndarray:
    """A frame of the output as upright RGB planes from 0 to 1."""
    pixels = job.encoding.pixels
    output = replace(job.source, width=frame.width, height=frame.height, pixels=pixels, siting=pixels.siting)
    turn = job.source.turn if job.encoding.display_matrix else Turn()
    frame.color_range = FULL_RANGE if pixels.full_range else LIMITED_RANGE
    frame.colorspace = job.encoding.matrix
    return Converter(output, "rgb", Pixels("rgb"), frame.width, frame.height, turn).split(frame).planes


def encoded_rates(encoding: Encoding, frames: Iterable[VideoFrame]) -> Rates:
    encoder = Encoder(encoding)
    sizes = [len(packet.data) + len(packet.alpha) for frame in frames for packet in encoder.encode(frame)]
    sizes += (len(packet.data) + len(packet.alpha) for packet in encoder.encode(None))
    return Rates(sizes[0], float(np.mean(sizes[1:] or sizes)))
