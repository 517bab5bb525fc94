"""A job as it is stored: all that changes pixels, settled once.

These structs, and those that they hold, are a stored format. A new field needs a default that means what earlier
releases did, so that their unfinished jobs still resume.
"""

import os
from pathlib import Path

from msgspec import Struct, field
from msgspec.structs import replace

from vsr_deploy.video.input.damage import Damage
from vsr_deploy.video.input.packet_index import Entry
from vsr_deploy.video.output.formats import Encoding
from vsr_deploy.video.output.streams.stream_map import StreamMap
from vsr_deploy.video.source import Source

FORMAT = 3  # 1 had no timeline, and 2 no encoder tuning or preset. Both are still read
# The options that were given, by their flags, and the input's identity under INPUT_KEY. Users are shown the keys.
Fingerprint = dict[str, str]
INPUT_KEY = "the input"


class Segment(Struct, frozen=True):
    """The frames shown from `start` up to `end`, in the source's ticks. None is that end of the video."""

    start: int | None = None
    end: int | None = None
    frames: int = 0  # an estimate, for the progress bar
    context: int | None = None  # frames from here on are decoded, for the warm-up, the filters and the cuts
    entries: tuple[Entry, ...] = ()  # the keyframes to decode from

    def starts_after(self, time: int) -> bool:
        return self.start is not None and time < self.start

    def ends_by(self, time: int) -> bool:
        return self.end is not None and time >= self.end


class Network(Struct, frozen=True):
    """How the model runs. The model itself is stored beside the job."""

    backend: str
    device: str
    precision: str
    announcement: str
    chunk: int
    lookahead: int
    tile: int | None
    frames_before: int  # run ahead of a segment and thrown away
    frames_after: int
    memory: int  # an estimate of one process's peak, in bytes
    strength: float = 1.0
    reuse: bool | None = None  # as in `Settings`
    sharpen: float = 0.0
    grain: float = 0.0


class Job(Struct, frozen=True):
    format: int
    fingerprint: Fingerprint = field(name="request")
    source: Source
    network: Network
    encoding: Encoding
    stream_map: StreamMap = field(name="cargo")
    start: float = field(name="origin")  # the output's 0:00, in seconds on the input's clock
    end: float | None
    segments: tuple[Segment, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    damage: tuple[Damage, ...]
    wear: str | None = None  # as it was measured to choose the model

    def reading(self, path: Path) -> "Job":
        """The same job, for an input that goes by another name now, or elsewhere."""
        return replace(self, source=replace(self.source, path=os.fsencode(path)))


class Outcome(Struct, frozen=True):
    """What came of a segment."""

    frames: int
    cuts: int
    damage: tuple[Damage, ...]
    seconds: dict[str, float] = {}  # that each stage of the work took, for the log
    warnings: tuple[str, ...] = ()  # where the backend had to take a slower way
