"""Workers give the frames of one process, whatever becomes of them. Everything here runs on loopback."""

import logging
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import dask
import psutil
import pytest
from distributed import LocalCluster

import vsr_deploy
from tests.jobs.stopping import WORK, checksums, command, hear_ctrl_c, wait_for_pieces
from tests.support import cli, refusal
from tests.video.recipes import H264, make, pattern, toy_model
from vsr_deploy.errors import ClusterError
from vsr_deploy.jobs.cluster import client, worker
from vsr_deploy.jobs.cluster.local_workers import LOOPBACK


@pytest.fixture
def scheduler():
    """One that was there before the job, with a worker of two threads in this process."""
    quiet = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    settings = {"host": LOOPBACK, "protocol": "tcp", "silence_logs": logging.CRITICAL, "scheduler_kwargs": quiet}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **settings) as running:
        yield running


def upscale(source, output="out.mp4", **more):
    return vsr_deploy.upscale(source, output, model=toy_model("trails"), segment_seconds=0.4, **more)


def workers_of(process):
    commands = {child: child.as_dict(["cmdline"], ad_value=[])["cmdline"] for child in process.children()}
    return [child for child, words in commands.items() if "vsr_deploy.jobs.cluster.local_workers" in words]


def addresses_listened_on(processes):
    connections = [connection for process in processes for connection in process.net_connections()]
    return {connection.laddr.ip for connection in connections if connection.status == psutil.CONN_LISTEN}


def test_two_workers_of_which_one_is_killed_give_the_frames_of_one_process(source, monkeypatch):
    monkeypatch.setattr(client, "_POLL_SECONDS", 0.005)
    here = psutil.Process()
    said = []
    listening = set()

    def kill_a_busy_worker(progress):
        one_is_killed = bool(listening)
        if one_is_killed or not list(WORK.glob("*/*.piece")):
            return
        for process in workers_of(here):
            process.suspend()
            if any(file.path.endswith(".partial") for file in process.open_files()):
                listening.update(addresses_listened_on([here, *workers_of(here)]))
                process.kill()
                return
            process.resume()

    result = upscale(source, workers=2, on_progress=kill_a_busy_worker, on_message=lambda m: said.append(m.text))
    assert (result.workers, result.frames, listening) == (2, 100, {LOOPBACK})
    assert sum("was lost" in text for text in said) == 1
    assert not workers_of(here)
    assert not WORK.exists()
    upscale(source, "whole.mp4")
    assert checksums("out.mp4") == checksums("whole.mp4")


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["kill", "interrupt"])
def test_workers_end_with_their_job(stop):
    source = make("long.mp4", *pattern(seconds=30, rate=25), *H264)
    run = command(source)
    run["args"] += ["--workers", "2"]

    with subprocess.Popen(**run, stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c) as process:
        wait_for_pieces(process, 1)
        assert len(workers_of(psutil.Process(process.pid))) == 2
        process.send_signal(signal.SIGKILL if stop == "kill" else signal.SIGINT)
        errors = process.communicate(timeout=60)[1]  # which ends when the workers, too, have closed it
    assert "Traceback" not in errors
    assert upscale(source).resumed_segments >= 1


@pytest.mark.parametrize("has_nanny", [True, False])
def test_workers_under_a_nanny_are_warned_of(scheduler, has_nanny, monkeypatch):
    for name, value in dask.config.get("distributed.nanny.pre-spawn-environ").items():
        if has_nanny:
            monkeypatch.setenv(name, str(value))
        else:
            monkeypatch.delenv(name, raising=False)
    said = []
    upscale(make("in.mp4", *pattern(), *H264), cluster=scheduler.scheduler_address, on_message=said.append)
    assert any(message.is_warning and "--no-nanny" in message.text for message in said) == has_nanny


def test_a_job_goes_on_between_one_process_and_a_cluster(source, scheduler, monkeypatch):
    upscale(source, "whole.mp4")
    monkeypatch.setattr(client, "_POLL_SECONDS", 0.005)
    done = 0
    for where in {}, {"cluster": scheduler.scheduler_address}:
        cancel = threading.Event()

        def stop_after_a_piece(progress, done=done, cancel=cancel):
            if len(list(WORK.glob("*/*.piece"))) > done:
                cancel.set()

        with pytest.raises(vsr_deploy.Cancelled):
            upscale(source, **where, cancel=cancel, on_progress=stop_after_a_piece)
        done = len(list(WORK.glob("*/*.piece")))
    shares_done = []
    result = upscale(source, cluster=scheduler.scheduler_address, on_progress=lambda p: shares_done.append(p.share))
    assert result.resumed_segments == done >= 2
    assert 1 in shares_done
    assert checksums("out.mp4") == checksums("whole.mp4")
    assert not worker._idle
    assert not WORK.exists()


@pytest.mark.parametrize(
    ("mishap", "words"),
    [
        (lambda: Path("in.mp4").unlink(), r"can't see the input, .*in\.mp4"),
        (lambda: os.utime("in.mp4", (0, 0)), "sees a different file"),
        (lambda: next(WORK.glob("*/job.json")).unlink(), "can't write in the output's folder"),
    ],
)
def test_a_worker_that_sees_other_files_is_named_before_any_work(source, scheduler, mishap, words):
    def after_planning(message):
        if message.text.startswith("Spreading"):
            mishap()

    with pytest.raises(ClusterError, match=f"the worker at tcp://{LOOPBACK}.* {words}"):
        upscale(source, cluster=scheduler.scheduler_address, on_message=after_planning)
    assert not scheduler.scheduler.task_prefixes


def test_a_worker_of_another_version_is_named_before_any_work(source, scheduler):
    scheduler.scale(0)
    scheduler.sync(scheduler._correct_state)
    Path("vsr_deploy-0.0.1.dist-info").mkdir()
    Path("vsr_deploy-0.0.1.dist-info/METADATA").write_text("Name: vsr-deploy\nVersion: 0.0.1\n")
    start = [sys.executable, "-m", "vsr_deploy.jobs.cluster.local_workers", scheduler.scheduler_address]
    with subprocess.Popen(start, stdin=subprocess.PIPE) as old:  # it finds that version in the current folder
        line = refusal("upscale", source, "out.mp4", "--model", toy_model(), "--cluster", scheduler.scheduler_address)
    assert "has vsr-deploy 0.0.1, and this machine has" in line
    assert not scheduler.scheduler.task_prefixes
    assert old.returncode is not None


def test_a_lost_scheduler_is_one_line(source, scheduler, monkeypatch):
    monkeypatch.setattr(client, "CONNECT_SECONDS", 1)
    address = scheduler.scheduler_address

    def close_once_at_work(progress):
        if progress.step == "upscaling":
            scheduler.close()

    with pytest.raises(ClusterError, match=r"was lost.*same command"):
        upscale(source, cluster=address, on_progress=close_once_at_work)


def test_an_address_with_no_scheduler_is_one_line(source, monkeypatch):
    monkeypatch.setattr(client, "CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind((LOOPBACK, 0))
        address = f"{LOOPBACK}:{unused.getsockname()[1]}"
        assert f"no Dask scheduler answers at {address}" in refusal("upscale", source, "o.mp4", "--cluster", address)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("o.mp4", "--workers", 0), "at least 1"),
        (("o.mp4", "--cluster", ""), "a scheduler's address"),
        (("o.mp4", "--workers", 2, "--cluster", f"{LOOPBACK}:1"), "give only one"),
        (("-", "--workers", 2), "a pipe can't be split"),
    ],
)
def test_wrong_usage(arguments, words):
    Path("in.mp4").touch()
    assert words in refusal("upscale", "in.mp4", *arguments, exit_code=2)


@pytest.mark.parametrize(
    ("arguments", "why"), [((), "1 segment is left"), (("--segment-seconds", 1, "--max-memory", "400M"), "each needs")]
)
def test_no_more_workers_start_than_have_work_and_memory(source, arguments, why):
    result = cli("upscale", source, "out.mp4", "--model", toy_model(), "--workers", 4, *arguments)
    assert result.exit_code == 0
    assert f"Using 1 of 4 workers, as {why}" in result.stderr
