"""A job that is stopped in any way goes on, and ends with the frames of one that ran through."""

import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from tests.jobs.stopping import WORK, AtFrame, checksums, command, hear_ctrl_c, options, stop_at, wait_for_pieces
from tests.support import cli_json
from tests.video.recipes import H264, make, pattern, toy_model
from vsr_deploy.errors import OutputError
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.plan import memory
from vsr_deploy.jobs.runner import upscale_video


def test_only_the_unfinished_segments_are_done_again(source):
    upscale_video(source, "whole.mp4", options())
    stop_at(65, source, options())
    counter = AtFrame(0)
    result = upscale_video(source, "out.mp4", options(), counter)
    assert (result.resumed_segments, counter.frames, result.frames) == (6, 40, 100)
    assert checksums("out.mp4") == checksums("whole.mp4")
    assert not WORK.exists()


def test_a_later_release_s_job_is_refused_and_kept(source):
    stop_at(25, source, options())
    (job_file,) = WORK.glob("*/job.json")
    job_file.write_text('{"format": 99}')
    pieces = sorted(WORK.glob("*/*.piece"))
    with pytest.raises(OutputError, match=r"format 99.*upgrade"):
        upscale_video(source, "out.mp4", options())
    assert pieces
    assert sorted(WORK.glob("*/*.piece")) == pieces


@pytest.mark.parametrize(("seed", "most_pieces"), [(0, 4), pytest.param(1, 1, marks=pytest.mark.slow)])
def test_killed_again_and_again(source, seed, most_pieces):
    upscale_video(source, "whole.mp4", options())
    rng = np.random.default_rng(seed)
    wanted_pieces = 0
    kills = 0
    while WORK.exists() or not Path("out.mp4").exists():
        stored_pieces = len(list(WORK.glob("*/*.piece")))
        wanted_pieces = max(wanted_pieces, stored_pieces) + int(rng.integers(1, most_pieces + 1))
        with subprocess.Popen(**command(source), stderr=subprocess.DEVNULL) as process:
            wait_for_pieces(process, wanted_pieces)
            time.sleep(rng.uniform(0, 0.05))
            process.kill()
        assert process.returncode in (0, -signal.SIGKILL) or Path("out.mp4").exists()  # killed as it tidied up
        if process.returncode == -signal.SIGKILL:
            kills += 1
    assert kills >= 2
    assert checksums("out.mp4") == checksums("whole.mp4")


def test_ctrl_c_says_how_to_go_on():
    source = make("long.mp4", *pattern(seconds=60, rate=25), *H264)

    with subprocess.Popen(**command(source), stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c) as process:
        wait_for_pieces(process, 1)
        process.send_signal(signal.SIGINT)
        errors = process.stderr.read()
    assert process.returncode == 130
    assert "same command" in errors.splitlines()[-1]
    assert "Traceback" not in errors
    assert list(WORK.glob("*/*.piece"))


def test_what_was_chosen_is_used_again(source, monkeypatch):
    """The engine that was picked is gone, and so is the memory that the chunks were chosen for."""
    cli_json("build-engine", toy_model("trails"), "--precision", "fp32")
    picked = Options(segment_seconds=0.4)
    first = upscale_video(source, "whole.mp4", picked)
    stop_at(25, source, picked)
    shutil.rmtree("engines")
    monkeypatch.setattr(memory, "free_memory", lambda: 1e6)
    result = upscale_video(source, "out.mp4", picked)
    assert (result.model, result.chunk, result.resumed_segments) == ("trails", first.chunk, 2)
    assert checksums("out.mp4") == checksums("whole.mp4")
