"""One segment's work: decode, split into shots, upscale, convert, encode.

Its result depends on nothing but the stored job, the input and the model. So it is the same in the first run, in a
resumed one and on a worker, and an option reaches it only by being stored in the job.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from vsr_deploy.inference.scheduler import FIRST_CHUNK, Chunking
from vsr_deploy.inference.settings import Settings
from vsr_deploy.inference.stream import Stream
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.jobs.store.job import Job, Network, Outcome, Segment
from vsr_deploy.jobs.store.workspace import MODEL
from vsr_deploy.jobs.threads import READ_AHEAD, WRITE_BEHIND, work_behind
from vsr_deploy.runtime.loader import ModelRequest, Say, load
from vsr_deploy.timing import Stopwatch
from vsr_deploy.video.converter import Converter, Picture, Upscaled
from vsr_deploy.video.finishing.finisher import Finisher
from vsr_deploy.video.input.decoder import Decoder
from vsr_deploy.video.input.read_ahead import read_ahead
from vsr_deploy.video.output.encoder import Encoder, Packet
from vsr_deploy.video.pipe import Pipe
from vsr_deploy.video.reader import read_pictures
from vsr_deploy.video.source import Turn

WritePacket = Callable[[Packet], None]


@dataclass(frozen=True)
class Hooks:
    check: Callable[[], None] = lambda: None  # raises to stop the work
    frame_done: Callable[[], None] = lambda: None


def stored_upscaler(job: Job, folder: Path, trust_engine: bool, say: Say | None = None) -> Upscaler:
    """The model of the job that is stored in `folder`."""
    network = job.network
    request = ModelRequest(str(folder / MODEL), network.backend, network.device, network.precision, trust_engine)
    return load(request, say=say).upscaler


def upscale_segment(
    job: Job, index: int, upscaler: Upscaler, write: WritePacket, hooks: Hooks, pipe: Pipe | None = None
) -> Outcome:
    """The network runs on this thread. Decoding, conversion and encoding have one each."""
    segment = job.segments[index]
    converter = job_converter(job, upscaler)
    decoder = Decoder(job.source, segment.start, segment.end, hooks.check)
    watch = Stopwatch()
    earlier_notes = len(upscaler.backend.notes)
    frames = cuts = 0
    with (
        closing(read_ahead(_read(job, segment, decoder, converter, pipe, watch), READ_AHEAD)) as pictures,
        _writer(job, write, watch) as write_frame,
        closing(Stream(upscaler, stream_settings(job.network))) as stream,
    ):
        for upscaled in _up_to_the_end(stream, pictures, segment, watch):
            hooks.check()
            if not segment.starts_after(upscaled.picture.time):
                write_frame(upscaled)
                frames += 1
                cuts += upscaled.picture.begins_shot
                hooks.frame_done()
    warnings = tuple(upscaler.backend.notes[earlier_notes:])
    return Outcome(frames, cuts, tuple(decoder.damage), dict(watch.seconds), warnings)


def stream_settings(network: Network) -> Settings:
    """The reader marks the cuts, since they decide which pictures around the segment are run at all."""
    chunking = Chunking(network.chunk, network.lookahead, FIRST_CHUNK)
    return Settings(chunking, network.tile, network.strength, cuts="marked", reuse=network.reuse)


def job_converter(job: Job, upscaler: Upscaler) -> Converter:
    encoding = job.encoding
    turn = Turn() if encoding.display_matrix else job.source.turn  # the container keeps the turn, or the pixels take it
    width, height = encoding.picture_size
    planes = upscaler.manifest.planes
    defers_planes = upscaler.converts_colour
    return Converter(
        job.source, planes, encoding.pixels, width, height, turn, encoding.crop, encoding.padding, defers_planes
    )


def _read(
    job: Job, segment: Segment, decoder: Decoder, converter: Converter, pipe: Pipe | None, watch: Stopwatch
) -> Generator[Picture, None, None]:
    frames = pipe.frames(decoder) if pipe else decoder.frames(segment.entries, segment.context)
    with closing(frames):
        read = read_pictures(frames, converter, segment.context, decoder.note_dropped)
        pictures = watch.measure_each("decoding", read)
        yield from _with_context(pictures, segment, job.network)


def _with_context(pictures: Iterable[Picture], segment: Segment, network: Network) -> Iterator[Picture]:
    """The segment's pictures, with a few on either side from the same shots."""
    warm_up: deque[Picture] = deque(maxlen=network.frames_before)
    wanted_after = network.frames_after
    for picture in pictures:
        if picture.begins_shot:
            warm_up.clear()
        if segment.starts_after(picture.time):
            warm_up.append(picture)
            continue
        if segment.ends_by(picture.time):
            if picture.begins_shot or not wanted_after:
                return
            wanted_after -= 1
        while warm_up:
            yield warm_up.popleft()
        yield picture


def _up_to_the_end(
    stream: Stream, pictures: Iterable[Picture], segment: Segment, watch: Stopwatch
) -> Iterator[Upscaled]:
    """The pictures past the segment's end are only read."""
    for ready in chain(map(stream.push, pictures), [stream.flush()]):
        for upscaled in watch.measure_each("the network", ready):
            if segment.ends_by(upscaled.picture.time):
                return
            yield upscaled
            if stream.waiting and segment.ends_by(stream.waiting[0].time):
                return


@contextmanager
def _writer(job: Job, write: WritePacket, watch: Stopwatch) -> Iterator[Callable[[Upscaled], None]]:
    """Yield a function that queues a picture to be converted and encoded."""
    encoder = Encoder(job.encoding)
    finisher = Finisher(job.network.sharpen, job.network.grain, job.network.reuse)
    has_frames = False

    def encode(frame: Any) -> None:
        nonlocal has_frames
        has_frames = True
        with watch.measure("encoding"):
            for packet in encoder.encode(frame):
                write(packet)

    with work_behind("encode", encode, WRITE_BEHIND) as queue_for_encoder:

        def convert(upscaled: Upscaled) -> None:
            with watch.measure("colour conversion"):
                frame = finisher.frame_to_read(upscaled)
            queue_for_encoder(frame)

        with work_behind("convert", convert, WRITE_BEHIND) as queue_for_converter:
            yield queue_for_converter
    if has_frames:
        encode(None)  # flushes the frames that the encoder holds back
