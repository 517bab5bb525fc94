"""What stands under the output's name is lost only to a whole new output, and only with --overwrite."""

import errno
import resource
import subprocess
from pathlib import Path

import pytest

from tests.jobs.stopping import AtFrame, command, options
from vsr_deploy.errors import OutputError
from vsr_deploy.jobs import publisher
from vsr_deploy.jobs.runner import upscale_video


def test_a_disk_that_fills_during_the_join_leaves_the_old_output(source):
    Path("out.mp4").write_bytes(b"old")
    run = command(source)
    run["args"] += ["--overwrite", "--quiet"]
    done = subprocess.run(
        **run,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000,) * 2),
    )
    assert done.returncode == 1
    assert done.stderr.count("\n") == 1
    assert "free some space" in done.stderr
    assert Path("out.mp4").read_bytes() == b"old"
    assert upscale_video(source, "out.mp4", options(overwrite=True)).resumed_segments == 10


def test_a_file_that_appears_during_the_job_is_not_replaced(source):
    with pytest.raises(OutputError, match="--overwrite"):
        upscale_video(source, "out.mp4", options(), AtFrame(15, lambda: Path("out.mp4").write_bytes(b"mine")))
    assert Path("out.mp4").read_bytes() == b"mine"


def test_an_output_that_cannot_be_replaced_costs_no_segment(source, monkeypatch):
    def held_open(file, target):
        raise PermissionError(errno.EACCES, "Access is denied")

    Path("out.mp4").write_bytes(b"old")
    with monkeypatch.context() as patch:
        patch.setattr(publisher, "move", held_open)
        with pytest.raises(OutputError, match=r"out\.mp4 can't be replaced .*close any program"):
            upscale_video(source, "out.mp4", options(overwrite=True))
    assert Path("out.mp4").read_bytes() == b"old"
    assert upscale_video(source, "out.mp4", options(overwrite=True)).resumed_segments == 10
