"""`upscale` with Y4M on stdin and stdout."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.support import ROOT, ffmpeg
from tests.video.discs import FILM, VIDEO, Disc, Part
from tests.video.recipes import (
    H264,
    decoded,
    halved,
    make,
    pattern,
    toy_model,
    video,
)


def piped(*arguments, **streams):
    command = [sys.executable, "-m", "vsr_deploy", "upscale", *arguments, "--model", str(toy_model()), "--quiet"]
    return subprocess.run(command, stderr=subprocess.PIPE, env=os.environ | {"PYTHONPATH": str(ROOT)}, **streams)


def test_y4m_flows_through_pipes():
    data = ffmpeg(
        *pattern(seconds=3, rate="30000/1001"), "-pix_fmt", "yuv422p10le", "-strict", -1, "-f", "yuv4mpegpipe", "-"
    )
    done = piped("-", "-", input=data, stdout=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (0, b"")
    Path("in.y4m").write_bytes(data)
    Path("out.y4m").write_bytes(done.stdout)
    assert video("out.y4m").items() >= {"pix_fmt": "yuv422p10le", "r_frame_rate": "30000/1001"}.items()
    assert np.array_equal(halved(decoded("out.y4m", "gray16be")), decoded("in.y4m", "gray16be"))


def test_a_pipe_that_ends_in_a_frame_gives_a_file_and_a_warning():
    done = piped("-", "out.mp4", input=ffmpeg(*pattern(), "-f", "yuv4mpegpipe", "-")[:-100])
    assert done.returncode == 0
    assert b"cut off" in done.stderr
    assert len(decoded("out.mp4")) == 9


def test_a_reader_that_goes_away_is_one_line():
    reading, writing = os.pipe()
    os.close(reading)
    done = piped(str(make("in.mp4", *pattern(), *H264)), "-", stdout=writing)
    os.close(writing)
    assert done.returncode == 1
    assert done.stderr.count(b"\n") == 1
    assert b"closed the pipe" in done.stderr


def test_frames_that_the_rate_of_a_pipe_s_start_has_no_place_for_are_reported():
    disc = Disc([Part(FILM, 30), Part(VIDEO, 15)])
    done = piped("-", "-", input=disc.write("in.y4m", "-pix_fmt", "yuv420p").read_bytes(), stdout=subprocess.PIPE)
    Path("out.y4m").write_bytes(done.stdout)
    left_out = len(disc.moments()) - len(decoded("out.y4m"))
    assert left_out > 10
    assert f"{left_out} frames had to be left out" in done.stderr.decode()
