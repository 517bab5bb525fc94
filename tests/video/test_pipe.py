"""A pipe is judged by what follows its blank leader, and loses none of it."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

from tests.video.recipes import from_array, pan
from vsr_deploy.jobs.analysis import analyse
from vsr_deploy.jobs.listener import Listener
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.request import Request
from vsr_deploy.video import pipe as pipe_module
from vsr_deploy.video.input.decoder import Decoder
from vsr_deploy.video.pipe import open_pipe


@contextmanager
def piped(frames):
    with from_array("in.y4m", frames, "-pix_fmt", "gray").open("rb") as file, open_pipe(file.fileno(), "in") as pipe:
        yield pipe


def analysed(pipe):
    return analyse(Request.of("-", "out.mkv", Options(), Listener()), pipe)


def noisy(frames, deviation):
    return (frames + np.random.default_rng(0).normal(0, deviation, frames.shape)).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize(("level", "noise"), [(0, 0), (20, 6), (255, 0)], ids=["black", "a tape's black", "white"])
def test_the_scan_type_is_that_after_the_leader_and_every_frame_is_kept(level, noise):
    fields = pan(1, 60, 64, 96, step=(0, 4))
    interlaced = fields[::2].copy()
    interlaced[:, 1::2] = fields[1::2, 1::2]
    frames = np.concatenate([noisy(np.full((70, 64, 96), level), noise), interlaced])
    with piped(frames) as pipe:
        assert pipe.source.scan.kind == "interlaced"
        decoder = Decoder(pipe.source, None, None, lambda: None)
        read = list(pipe.frames(decoder))
    assert np.array_equal([frame.to_ndarray() for frame in read], frames)
    assert [frame.pts for frame in read] == [index * pipe.source.frame_ticks for index in range(100)]
    assert decoder.damage == []


def test_a_writer_that_pauses_in_the_leader_does_not_hold_the_job_up(monkeypatch):
    monkeypatch.setattr(pipe_module, "_MOST_WAITING_SECONDS", 0.01)
    reading, writing = os.pipe()
    os.write(writing, b"YUV4MPEG2 W16 H16 F25:1 Ip Cmono\n" + 100 * (b"FRAME\n" + bytes(16 * 16)))

    def probed_width():
        with open_pipe(reading, "in") as pipe:
            return pipe.source.width

    with ThreadPoolExecutor() as threads:
        try:
            assert threads.submit(probed_width).result(timeout=60) == 16
        finally:
            os.close(writing)
    os.close(reading)


def test_the_degradation_is_that_after_the_leader():
    degraded = noisy(np.kron(pan(1, 30, 16, 24, step=(0, 0)), np.ones((1, 8, 8))) / 2 + 60, 8)
    with piped(degraded) as pipe:
        expected = analysed(pipe).degradation
    with piped(np.concatenate([np.zeros((40, 128, 192)), degraded])) as pipe:
        assert analysed(pipe).degradation == expected != "none"


def test_a_leader_that_outlasts_the_limit_is_not_called_clean(monkeypatch):
    monkeypatch.setattr(pipe_module, "_MOST_LEADER_SECONDS", 1)
    with piped(np.concatenate([np.zeros((80, 48, 64)), pan(0, 5)])) as pipe:
        analysis = analysed(pipe)
        assert len(list(pipe.frames(Decoder(pipe.source, None, None, lambda: None)))) == 85
    assert analysis.degradation == "unknown"
    assert "too blank" in analysis.condition.finding
