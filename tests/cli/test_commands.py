"""What holds for every command."""

import os
import re
import shlex
import subprocess
import sys
from importlib.metadata import version

import pytest

from tests.support import cli
from vsr_deploy.cli import main


def test_help_imports_nothing_heavy():
    script = "import sys; from vsr_deploy.cli import main; main(['-h'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "vsr_deploy.cli" in loaded
    assert not {"av", "distributed", "numpy", "onnx", "openvino", "rich", "torch"} & set(loaded)


@pytest.mark.parametrize(
    "arguments", [["upscale", "in.mp4", "out.mp4"], ["compare", "in.mp4", "out.mp4"], ["benchmark", "--model", "none"]]
)
def test_numpy_is_told_to_start_no_threads_before_it_loads(arguments):
    script = """
import os, sys
def watch(event, details):
    if event == "import" and details[0] == "numpy":
        print(os.environ.get("OPENBLAS_NUM_THREADS"), flush=True)
        os._exit(0)
sys.addaudithook(watch)
from vsr_deploy.cli import main
main()
"""
    environment = {name: value for name, value in os.environ.items() if name != "OPENBLAS_NUM_THREADS"}
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, env=environment)
    assert done.stdout == "1\n", done.stderr


@pytest.mark.parametrize("name", main.commands)
def test_every_command_takes_quiet_and_json(name):
    text = cli(name, "--help").stdout
    assert all(words in text for words in ("--quiet", "--json", f"vsr-deploy {name}"))
    assert cli(name, "--no-such-option").exit_code == 2


@pytest.mark.parametrize("name", main.commands)
def test_the_examples_in_a_help_parse(name):
    examples = re.findall(rf"^ +vsr-deploy {name}\b(.*)", cli(name, "--help").stdout, re.MULTILINE)
    assert examples
    for example in examples:
        main.commands[name].make_context(name, shlex.split(example, comments=True))


def test_no_example_names_a_file_after_another_command():
    for name in main.commands:
        stems = re.findall(r"([\w-]+)\.(?:mkv|mp4)\b", cli(name, "--help").stdout)
        assert not set(stems) & set(main.commands)


@pytest.mark.parametrize(
    ("words", "work"),
    [
        ("compare in.mp4 out.mp4", "vsr_deploy.quality.comparison.compare"),
        ("evaluate clips --model bicubic", "vsr_deploy.quality.evaluation.evaluate"),
        ("benchmark", "vsr_deploy.benchmarking.runner.run_benchmark"),
    ],
)
def test_ctrl_c_exits_with_130(monkeypatch, words, work):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(work, interrupt)
    result = cli(*words.split())
    assert (result.exit_code, result.stderr) == (130, "Stopped.\n")


def test_the_list_of_commands_cuts_no_summary_short():
    assert "..." not in cli("--help").stdout.partition("Commands:")[2]


def test_version():
    assert cli("--version").stdout.split()[-1] == version("vsr-deploy")


@pytest.mark.parametrize(
    ("words", "suggestion"),
    [
        ("upscael", "upscale"),
        ("build_engine", "build-engine"),
        ("upscale a b --modle fast", "--model"),
        ("export --model pghm", "pgmh"),
        ("export --model stan --preset papr", "paper"),
        ("build-engine genral", "general"),
    ],
)
def test_a_mistyped_name_gets_a_suggestion(words, suggestion):
    result = cli(*words.split())
    assert result.exit_code == 2
    assert re.search(f"Did you mean[^?]*{suggestion}", result.stderr)
