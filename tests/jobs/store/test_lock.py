"""One run at a time, on file systems with locks and without."""

import errno
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support import ROOT
from tests.video.recipes import from_array, pan, upscale
from vsr_deploy.jobs.store import lock
from vsr_deploy.jobs.store.lock import FolderBusy, FolderLock

fcntl = pytest.importorskip("fcntl")
FOLDER = Path("work")
LEASE_SECONDS = 0.8
# Takes the lease and dies without a word. Its argument is the name that it gives to its machine.
KILLED_RUN = f"""
import errno, fcntl, os, pathlib, socket, sys
socket.gethostname = lambda: sys.argv[1]
def flock(*arguments):
    raise OSError(errno.ENOLCK, "No locks available")
fcntl.flock = flock
from vsr_deploy.jobs.store import lock
lock.LEASE_SECONDS = {LEASE_SECONDS}
held = lock.FolderLock(pathlib.Path("work"), print)
held.acquire()
os._exit(0)
"""


def refuse_locks(monkeypatch, code=errno.ENOLCK):
    def flock(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "LEASE_SECONDS", LEASE_SECONDS)


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_second_run_is_kept_out_until_the_first_ends(monkeypatch, has_locks):
    if not has_locks:
        refuse_locks(monkeypatch)
    first = FolderLock(FOLDER, print)
    second = FolderLock(FOLDER, print)
    first.acquire()
    with pytest.raises(FolderBusy):
        second.acquire()
    first.release()
    second.acquire()
    second.release_and_remove()
    assert list(FOLDER.iterdir()) == []


def test_a_plain_flock_as_earlier_releases_take_it_keeps_a_run_out():
    FOLDER.mkdir()
    with (FOLDER / "lock").open("ab") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(FolderBusy):
            FolderLock(FOLDER, print).acquire()


@pytest.mark.parametrize("on_this_machine", [True, False])
def test_the_lease_of_a_killed_run_is_taken_over(monkeypatch, on_this_machine):
    host = os.uname().nodename if on_this_machine else "another-node"
    subprocess.run([sys.executable, "-c", KILLED_RUN, host], check=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert (FOLDER / "lease").exists()
    refuse_locks(monkeypatch)
    said = []
    began = time.monotonic()
    held = FolderLock(FOLDER, said.append)
    held.acquire()
    held.release()
    if on_this_machine:
        assert said == []
    else:  # whether that run lives can only be told by waiting
        assert "Another run may be using" in said[0]
        assert time.monotonic() - began >= LEASE_SECONDS


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_job_runs_without_locks_and_leaves_no_work_files(monkeypatch, code):
    refuse_locks(monkeypatch, code)
    assert upscale(from_array("in.mkv", pan(0, 2)), "out.mkv")["frames"] == 2
    assert not Path("out.mkv.vsr-job").exists()


def test_a_failing_disk_is_not_taken_for_one_without_locks(monkeypatch):
    refuse_locks(monkeypatch, errno.EIO)
    with pytest.raises(OSError, match="Input/output"):
        FolderLock(FOLDER, print).acquire()
