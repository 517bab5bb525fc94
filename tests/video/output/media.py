"""Inputs that FFmpeg alone can't make, and what MKVToolNix and FFmpeg say of an output."""

import json
import struct
import subprocess
from pathlib import Path

import numpy as np

from tests.support import ffmpeg, need_tool
from tests.video.recipes import H264, make, pattern, probe


def mkvtoolnix(tool, *arguments):
    """Run one of its programs, and return its stdout. A warning fails too."""
    done = subprocess.run([need_tool(tool), *map(str, arguments)], capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout
    return done.stdout


def track_properties(path):
    return [track["properties"] for track in json.loads(mkvtoolnix("mkvmerge", "-J", path))["tracks"]]


def merged(*options, inputs=(), seconds=0.3):
    """A small video through mkvmerge, with these options for it."""
    plain = make("plain.mkv", *pattern(seconds=seconds), *inputs, *H264)
    mkvtoolnix("mkvmerge", "--output", "in.mkv", "--disable-track-statistics-tags", "--no-date", *options, plain)
    return Path("in.mkv")


def file_tags(path):
    return {name.lower(): value for name, value in probe(path, "-show_format")["format"].get("tags", {}).items()}


def samples(path, rate=8000, stream="a:0"):
    """The sound in mono, sample after sample, whatever its timestamps say."""
    return np.frombuffer(ffmpeg("-i", path, "-map", f"0:{stream}", "-ac", 1, "-ar", rate, "-f", "f32le", "-"), "<f4")


def pitch(sound, rate=8000):
    """In Hz."""
    length = 16 * len(sound)
    return np.abs(np.fft.rfft(sound, length)).argmax() * rate / length


def add_to_sample_description(path, codec, box):
    """Put a box into the video's description, in a MOV or MP4 of one track whose index comes last."""
    data = bytearray(Path(path).read_bytes())
    position = data.rindex(b"moov")
    for kind in b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", codec:
        position = data.index(kind, position)
        (size,) = struct.unpack_from(">I", data, position - 4)
        struct.pack_into(">I", data, position - 4, size + len(box))
    end = position - 4 + size
    Path(path).write_bytes(data[:end] + box + data[end:])


def with_dvd_subtitle(path):
    """Add a pack to a program stream, with a filled rectangle of 16×2 at 40,50."""
    line = bytes([0x00, 0x01])  # colour 1 up to the line's end
    commands = bytes.fromhex("01 030123 04fff0 05028037032033 0600040006 ff")  # show, colours, alpha, place, data
    control = struct.pack(">2H", 0, 8) + commands
    picture = struct.pack(">2H", 8 + len(control), 8) + 2 * line + control
    at_one_second = bytes.fromhex("210005bf21")
    packet = b"\x81\x80\x05" + at_one_second + b"\x20" + picture
    data = Path(path).read_bytes()
    pack_header = data[:14]
    Path(path).write_bytes(data + pack_header + b"\0\0\1\xbd" + struct.pack(">H", len(packet)) + packet)
    return path


def mpeg_crc(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte << 24
        for _ in range(8):
            crc = crc << 1 ^ 0x104C11DB7 if crc >> 31 else crc << 1
    return crc.to_bytes(4)


def with_teletext():
    """A broadcast whose programme map calls its second stream teletext subtitles, on page 888."""
    path = make("in.ts", *pattern(rate=25, seconds=0.4), "-f", "lavfi", "-i", "sine=d=0.4", "-c:v", "mpeg2video")
    streams = bytes.fromhex("02e100f000" + "06e101f007" + "5605656e671088")
    body = bytes.fromhex("0001c10000e100f000") + streams
    section = bytes([0x02, 0xB0, len(body) + 4]) + body
    payload = (b"\0" + section + mpeg_crc(section)).ljust(184, b"\xff")
    packets = np.frombuffer(path.read_bytes(), np.uint8).reshape(-1, 188).copy()
    is_map = (packets[:, 1] == 0x50) & (packets[:, 2] == 0x00)
    packets[is_map, 4:] = list(payload)
    path.write_bytes(packets.tobytes())
    return path
