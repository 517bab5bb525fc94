"""A piece: one segment's encoded frames, in a file that proves itself whole.

It is a run of checksummed records: the encoder's header, each packet, and last the segment's outcome. No container
keeps every codec's timestamps and side data exactly, and this does.
"""

import os
import secrets
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec

from vsr_deploy.errors import OutputError
from vsr_deploy.files import move, sync
from vsr_deploy.jobs.store.job import Outcome
from vsr_deploy.jobs.store.workspace import PARTIAL
from vsr_deploy.video.output.encoder import Packet

_MAGIC = b"vsr-deploy piece 1\n"
_FRAMING = struct.Struct("<cQI")  # kind, length, CRC-32
# The kinds of record
_HEADER = b"H"
_PACKET = b"P"
_OUTCOME = b"O"


def write_piece(path: Path, header: bytes, make: Callable[[Callable[[Packet], None]], Outcome]) -> Outcome:
    """`make` is given a function that takes each packet. The piece appears under its name only when it is whole."""
    partial = path.with_suffix(f".{secrets.token_hex(4)}{PARTIAL}")  # a worker that was given up may still be writing
    try:
        with partial.open("wb") as file:

            def add(kind: bytes, data: bytes) -> None:
                file.write(_FRAMING.pack(kind, len(data), zlib.crc32(data)))
                file.write(data)

            file.write(_MAGIC)
            add(_HEADER, header)
            outcome = make(lambda packet: add(_PACKET, msgspec.msgpack.encode(packet)))
            add(_OUTCOME, msgspec.msgpack.encode(outcome))
            file.flush()
            os.fsync(file.fileno())
        move(partial, path)
        sync(path.parent)
        return outcome
    finally:
        partial.unlink(missing_ok=True)


def _records(path: Path) -> Iterator[tuple[bytes, bytes]]:
    damaged = OutputError(f"the work file {path} is damaged: run the same command again to recreate it")
    with path.open("rb") as file:
        file_size = os.fstat(file.fileno()).st_size
        if file.read(len(_MAGIC)) != _MAGIC:
            raise damaged
        kind = None
        while kind != _OUTCOME:
            framing = file.read(_FRAMING.size)
            if len(framing) < _FRAMING.size:
                raise damaged
            kind, length, checksum = _FRAMING.unpack(framing)
            if kind not in (_HEADER, _PACKET, _OUTCOME) or length > file_size:
                raise damaged
            data = file.read(length)
            if zlib.crc32(data) != checksum:
                raise damaged
            yield kind, data


def finished_outcome(path: Path, header: bytes) -> Outcome | None:
    """None unless the piece is whole and fits this encoder's header, which an upgrade of FFmpeg may have changed."""
    try:
        for kind, data in _records(path):
            if kind == _HEADER and data != header:
                return None
            if kind == _OUTCOME:
                return msgspec.msgpack.decode(data, type=Outcome)
    except (FileNotFoundError, OutputError, msgspec.DecodeError):
        pass
    return None


def read_packets(path: Path) -> Iterator[Packet]:
    return (msgspec.msgpack.decode(data, type=Packet) for kind, data in _records(path) if kind == _PACKET)
