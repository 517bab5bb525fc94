"""Each release's flags, exit codes, variables and JSON fields. A later release may only add to them."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.release import surface
from tests.release.fixtures import pinned, unpack
from tests.support import ROOT, cli, refusal
from vsr_deploy.cli import main

COMMANDS = {"0.1.0": pinned("commands"), "0.2.0": pinned("0.2.0/commands")}
JSON_OUTPUT = [*pinned("json_output").items(), *pinned("0.2.0/json_output").items()]
PROGRAM = sys.executable, "-m", "vsr_deploy"
UPSCALE_A_CLIP = "upscale", "videos/good.mkv", "out.mkv", "--model", "fast"


def assert_takes_the_same_values(name, old, new):
    assert new["count"] == old["count"], name
    assert new.get("takes_value") == old.get("takes_value"), name
    if not old["required"]:
        assert not new["required"], f"{name} has become required"
    if old["repeats"]:
        assert new["repeats"], f"{name} no longer repeats"
    if new["choices"]:
        assert set(new["choices"]) >= set(old["choices"]), name
    if old["least"] is not None and new["least"] is not None:
        assert new["least"] <= old["least"], name
    if old["most"] is not None and new["most"] is not None:
        assert new["most"] >= old["most"], name
    if old["default"] is not None:
        assert new["default"] == old["default"], name


@pytest.mark.parametrize(
    ("release", "command"), [(release, name) for release in COMMANDS for name in COMMANDS[release]]
)
def test_a_command_line_that_worked_still_works(release, command):
    released = COMMANDS[release][command]
    current = surface.command_line(command)
    for flag, old in released["flags"].items():
        assert flag in current["flags"], f"{flag} is gone"
        assert_takes_the_same_values(flag, old, current["flags"].pop(flag))
    for position, old in enumerate(released["arguments"], start=1):
        assert current["arguments"], f"argument {position} is gone"
        assert_takes_the_same_values(f"argument {position}", old, current["arguments"].pop(0))

    added = [*current["flags"].values(), *current["arguments"]]
    assert not any(parameter["required"] for parameter in added)


def test_every_command_keeps_its_exit_code_and_json_fields():
    """One test, since each command reads what an earlier one wrote."""
    results = surface.run_json_commands()
    for command, released in JSON_OUTPUT:
        current = results[command]
        assert current["exit_code"] == released["exit_code"], (command, current["printed"])
        for field, released_type in released["fields"].items():
            assert field in current["fields"], f"{command}: {field} is gone"
            current_type = current["fields"][field]
            if released_type and current_type:
                assert current_type == released_type, f"{command}: {field}"


@pytest.mark.parametrize(
    "words",
    ["no-such-command", "upscale", "upscale a.mkv b.mkv --no-such-flag", "upscale a.mkv b.mkv --scale 2 --size 64x64"],
)
def test_wrong_usage_exits_with_2(words):
    assert cli(*words.split()).exit_code == 2


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGINT to send")
def test_ctrl_c_exits_with_130():
    header = b"YUV4MPEG2 W16 H16 F25:1 Ip C420jpeg\n"
    frame = b"FRAME\n" + bytes(16 * 16 * 3 // 2)
    with subprocess.Popen(
        [*PROGRAM, "upscale", "-", "out.mkv", "--model", "fast"],
        stdin=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's background jobs ignore it
    ) as job:
        try:
            job.stdin.write(header + frame * 100)
            job.stdin.flush()
            job.stderr.readline()  # the job has begun, and can't end while its input is open
            job.send_signal(signal.SIGINT)
            assert job.wait(timeout=60) == 130
        finally:
            job.kill()


def test_vsr_deploy_threads_is_read(monkeypatch):
    unpack("clips")
    monkeypatch.setenv("VSR_DEPLOY_THREADS", "many")
    assert "VSR_DEPLOY_THREADS" in refusal(*UPSCALE_A_CLIP, exit_code=2)


def test_vsr_deploy_feature_network_is_read(monkeypatch):
    unpack("clips")
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("VSR_DEPLOY_FEATURE_NETWORK", "absent.safetensors")
    line = refusal("train", "--model", "restore", "--loss", "perceptual", "--data", "clip.mkv", "--output", "run")
    assert "absent.safetensors" in line


def test_the_kernels_are_compiled_by_cc_into_vsr_deploy_cache():
    """In a process of its own, since each process looks for the kernels once. This compiler only leaves a trace."""
    unpack("clips")
    compiler = Path("compiler").resolve()
    compiler.write_text('#!/bin/sh\ntouch "$0.called"\nexit 1\n')
    compiler.chmod(0o755)
    cache = Path("moved").resolve()
    variables = {"CC": str(compiler), "VSR_DEPLOY_CACHE": str(cache), "VSR_DEPLOY_KERNELS": "", "PYTHONPATH": str(ROOT)}
    subprocess.run([*PROGRAM, *UPSCALE_A_CLIP], env=os.environ | variables, check=True)
    assert Path("compiler.called").exists()
    assert any(cache.iterdir())


def test_the_shell_completion_variable(monkeypatch, capfd):
    monkeypatch.setenv("_VSR_DEPLOY_COMPLETE", "bash_complete")
    monkeypatch.setenv("COMP_WORDS", "vsr-deploy upsc")
    monkeypatch.setenv("COMP_CWORD", "1")
    with contextlib.suppress(SystemExit):
        main([], prog_name="vsr-deploy")
    assert "upscale" in capfd.readouterr().out
