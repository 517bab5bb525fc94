"""One pass over a file's packets, with no decoding: when its frames are shown, and where decoding can begin."""

import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import av
import numpy as np
from av.container import InputContainer
from msgspec import Struct

from vsr_deploy.video.input.container import ffmpeg_log, open_input
from vsr_deploy.video.input.damage import Damage
from vsr_deploy.video.input.demuxer import READ_PAST_END, Demuxer, is_unknown_sound, seconds, stamp
from vsr_deploy.video.input.stated_length import LENGTH_TOLERANCE, LengthCheck
from vsr_deploy.video.input.transport_stream import TransportCheck
from vsr_deploy.video.source import Source

_MOST_REORDERING = 64  # packets; codecs reorder by 16 at most, or 32 fields
_PACKETS_A_REPORT = 256


class Entry(Struct, frozen=True, array_like=True):
    """A keyframe, and how to find it again."""

    ordinal: int  # among the video's packets, or the pictures of a sequence
    stamp: int = 0
    size: int = 0
    seekable: bool = False

    def is_packet(self, packet: av.Packet) -> bool:
        return (stamp(packet), packet.size, packet.is_keyframe) == (self.stamp, self.size, True)


@dataclass(frozen=True)
class PacketIndex:
    """Times are in ticks."""

    times: np.ndarray  # of the frames, in order
    end: int  # of the last frame
    key_times: np.ndarray
    keys: np.ndarray  # a row for each keyframe: ordinal, stamp, size
    seekable: bool = False
    ordered: bool = True  # otherwise a span of time doesn't select a run of frames
    late_streams: int = 0  # of a broadcast or a DVD, which appear after the start and can't be read
    damage: list[Damage] = field(default_factory=list)

    def entries_before(self, time: int) -> tuple[Entry, ...]:
        """The keyframe to decode from to reach `time`, and an earlier one in case that is no true keyframe."""
        last = int(np.searchsorted(self.key_times, time, side="right")) - 1
        rows = [self.keys[index].tolist() for index in (last, last - 2) if index > 0]
        return tuple(Entry(ordinal, own_stamp, size, self.seekable) for ordinal, own_stamp, size in rows)


class _VideoIndex:
    """The video's packets, as they are read. Arrays keep it at a few bytes a frame."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._packets = 0
        self.times = array("q")  # in the order of decoding
        self.end = 0
        self.key_times = array("q")
        self.keys = array("q")

    def add(self, packet: av.Packet) -> None:
        own_stamp = stamp(packet) or 0
        time = self._source.ticks(own_stamp, packet.time_base)
        if packet.is_keyframe and (not self.key_times or time > self.key_times[-1]):
            self.key_times.append(time)
            self.keys.extend((self._packets, own_stamp, packet.size))
        if not packet.is_discard:
            self.times.append(time)
            self.end = max(self.end, time + self._source.ticks(packet.duration or 0, packet.time_base))
        self._packets += 1

    def disorder(self) -> Damage | None:
        """The first place where a frame's time lies further back than any codec reorders."""
        times = np.array(self.times, np.int64)
        latest_so_far = np.maximum.accumulate(times)
        too_early = np.flatnonzero(latest_so_far[:-_MOST_REORDERING] > times[_MOST_REORDERING:])
        if not len(too_early):
            return None
        where = float(times[max(too_early[0] - 1, 0)]) / self._source.ticks_per_second
        return Damage("disordered", where, where)


def index_packets(source: Source, until: float | None, report: Callable[[float], None]) -> PacketIndex:
    """`until` is the last time of interest, in seconds. `report` gets the share of the file that has been read."""
    if source.pictures:
        return _index_sequence(source)
    index = _VideoIndex(source)
    complaints: list[str] = []
    with open_input(source.file, "thorough", complaints) as container, source.file.open("rb") as file:
        video = container.streams[source.stream]
        demuxer = Demuxer(container)
        length = LengthCheck(container, video)
        transport = TransportCheck(file) if container.format.name == "mpegts" else None
        heard_from = set()
        is_read_to_end = True
        for packet in _with_reports(demuxer, report):
            length.see(packet)
            if transport:
                transport.see(packet)
            heard_from.add(packet.stream.index)
            if packet.stream is video:
                index.add(packet)
                if _is_past(packet, until):
                    is_read_to_end = False
                    break
        damage = demuxer.damage
        if is_read_to_end:
            damage = length.all_damage(damage, demuxer.front or 0)
        if transport:
            damage += transport.damage(video if is_read_to_end else None)
        late_streams = _count_streams(container) - len(container.streams)
        late_streams += sum(is_unknown_sound(container.streams[number]) for number in heard_from)
    if complaints:
        damage += _damage_read_ahead(source, until, report)
    if disorder := index.disorder():
        damage.append(disorder)
    return PacketIndex(
        times=np.sort(np.array(index.times, np.int64)),
        end=index.end,
        key_times=np.array(index.key_times),
        keys=np.array(index.keys, np.int64).reshape(-1, 3),
        seekable=source.stream not in demuxer.retimed,
        ordered=disorder is None,
        late_streams=late_streams,
        damage=damage,
    )


def _index_sequence(source: Source) -> PacketIndex:
    """Every picture is a keyframe."""
    ordinals = np.arange(len(source.pictures))
    times = ordinals * source.frame_ticks
    keys = np.zeros((len(ordinals), 3), np.int64)
    keys[:, 0] = ordinals
    return PacketIndex(times, end=len(times) * source.frame_ticks, key_times=times, keys=keys)


def _with_reports(demuxer: Demuxer, report: Callable[[float], None]) -> Iterator[av.Packet]:
    file_size = demuxer.container.size or 1
    for count, packet in enumerate(demuxer):
        if count % _PACKETS_A_REPORT == 0:
            report((packet.pos or 0) / file_size)
        yield packet


def _is_past(packet: av.Packet, until: float | None) -> bool:
    return until is not None and seconds(packet) > until + READ_PAST_END


def _damage_read_ahead(source: Source, until: float | None, report: Callable[[float], None]) -> list[Damage]:
    """Read the file again with hardly any search on opening, to learn where the complaints of that search belong."""
    complaints: list[str] = []
    with open_input(source.file, "brief", complaints) as container:
        demuxer = Demuxer(container)
        if complaints and container.format.name.startswith("matroska"):  # others also complain of harmless quirks
            demuxer.damage.append(Damage("unreadable", source.start, source.start))
        for packet in _with_reports(demuxer, report):
            if _is_past(packet, until):
                break
        end = (demuxer.front or 0) - LENGTH_TOLERANCE  # the first pass has judged the end
        return [place for place in demuxer.damage if place.start < end]


def _count_streams(container: InputContainer) -> int:
    """PyAV lists only the streams that were known on opening, but FFmpeg's summary has them all."""
    with ffmpeg_log(av.logging.INFO):
        summary = container.dumps_format()  # type: ignore[attr-defined]
    return len(set(re.findall(r"^ +Stream #0:(\d+)", summary, re.MULTILINE)))
