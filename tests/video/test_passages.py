"""Seeking in a large file finds the right frames, and is given up where it wouldn't."""

from pathlib import Path

import numpy as np
import pytest

from tests.video.recipes import H264, decoded, from_array, pan
from vsr_deploy.video import passages
from vsr_deploy.video.analysis.probe import probe_file

MPEG_2 = "-c:v", "mpeg2video", "-q:v", 2, "-g", 12, "-bf", 2


def opened(monkeypatch, path):
    """Also returns whether the whole file was read."""
    reports = []
    monkeypatch.setattr(passages, "_MOST_INDEXED_BYTES", 0)
    return passages.Passages(probe_file(Path(path)), "off", True, reports.append), bool(reports)


def number_at(reader, path, time):
    frame = reader.read(time, 1).frames[0].to_ndarray(format="gray")
    errors = np.abs(decoded(path) - frame).mean(axis=(1, 2))
    assert errors.min() < 1
    return errors.argmin()


@pytest.mark.parametrize(("name", "codec"), [("in.vob", MPEG_2), ("in.mkv", (*H264, "-g", 12)), ("in.ts", MPEG_2)])
def test_a_large_file_is_not_read_through(monkeypatch, name, codec):
    from_array(name, pan(0, 500), *codec, "-pix_fmt", "yuv420p")
    reader, is_read_through = opened(monkeypatch, name)
    assert not is_read_through
    assert reader.length == pytest.approx(20, abs=0.3)
    assert [number_at(reader, name, time) for time in (0, 12.51)] == [0, 313]


def test_a_disc_whose_clock_restarts_is_read_through(monkeypatch):
    parts = [from_array(f"{seed}.vob", pan(seed, 240), *MPEG_2, "-pix_fmt", "yuv420p") for seed in (0, 1)]
    Path("in.vob").write_bytes(b"".join(part.read_bytes() for part in parts))
    reader, is_read_through = opened(monkeypatch, "in.vob")
    assert is_read_through
    assert reader.length == pytest.approx(19.2, abs=0.3)
    assert number_at(reader, "in.vob", 15) == pytest.approx(375, abs=3)
