import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from tests.support import cli, cli_json, ffmpeg, refusal
from vsr_deploy.models.architectures.recurrent_luma import RecurrentLuma
from vsr_deploy.models.checkpoint import load_weights
from vsr_deploy.training import batches, loop
from vsr_deploy.weights import shipped

TRAIN = "train", "--model", "fast", "--data", "data"


@pytest.fixture(autouse=True)
def small_recipe(monkeypatch):
    recipe = RecurrentLuma.recipe
    small = {"batch": 2, "frames": 2, "patch": 12, "carried_steps": 2}
    monkeypatch.setattr(RecurrentLuma, "recipe", lambda model, preset: replace(recipe(model, preset), **small))
    monkeypatch.setattr(batches, "VALIDATION_CLIPS", 1)
    monkeypatch.setattr(batches, "VALIDATION_FRAMES", 2)
    Path("data").mkdir()
    for name in "abc":
        ffmpeg("-f", "lavfi", "-i", "testsrc=size=160x120", "-frames", 1, f"data/{name}.png")


def weights(folder):
    return torch.cat(
        [tensor.flatten() for tensor in load_weights(Path(folder, "weights.safetensors")).model.parameters()]
    )


def test_training_beats_bicubic_and_records_its_command():
    result = cli_json(*TRAIN, "--degradation", "bi", "--steps", 100, "--output", "run")
    assert result["steps"] == 100
    assert result["validation_psnr"] > result["bicubic_psnr"]
    provenance = load_weights(Path(result["weights"])).provenance
    assert provenance.trained
    assert "--degradation bi --seed 0 --steps 100" in provenance.commands[0]


def test_a_stopped_run_resumes_to_the_same_weights(monkeypatch):
    def stop_late(status):
        if status.steps == 11:
            raise KeyboardInterrupt

    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", 0)
    loop.train("fast", [Path("data")], Path("whole"), steps=14)
    with pytest.raises(KeyboardInterrupt):
        loop.train("fast", [Path("data")], Path("stopped"), steps=14, report=stop_late)
    seen = []
    loop.train("fast", [Path("data")], Path("stopped"), steps=14, report=lambda status: seen.append(status.steps))
    assert 1 < seen[0] <= 11
    assert torch.equal(weights("stopped"), weights("whole"))


def test_the_seed_changes_the_run_and_runs_are_never_mixed():
    cli_json(*TRAIN, "--steps", 1, "--output", "a")
    cli_json(*TRAIN, "--steps", 1, "--output", "b", "--seed", 1)
    before = weights("a")
    assert not torch.equal(before, weights("b"))
    assert "another --seed" in refusal(*TRAIN, "--steps", 2, "--output", "a", "--seed", 1, exit_code=2)
    Path("a/checkpoint.safetensors").unlink()
    assert "exists" in refusal(*TRAIN, "--steps", 2, "--output", "a")
    assert torch.equal(before, weights("a"))


def test_fine_tuning_for_some_minutes_starts_from_the_weights_and_keeps_their_history():
    cli_json(*TRAIN, "--steps", 2, "--scale", 2, "--output", "first")
    result = cli_json(
        *TRAIN, "--weights", "first/weights.safetensors", "--minutes", 1e-9, "--seed", 1, "--output", "next"
    )
    tuned = load_weights(Path("next/weights.safetensors"))
    assert (result["steps"], tuned.provenance.steps, len(tuned.provenance.commands), tuned.model.scale) == (1, 3, 2, 2)
    assert 0 < (weights("next") - weights("first")).abs().max() < 1e-3


def test_general_at_another_scale_can_start_from_fast():
    cli_json(*TRAIN, "--steps", 1, "--output", "first")
    kindred = "--model", "general", "--scale", 2, "--weights", "first/weights.safetensors"
    cli_json("train", *kindred, "--data", "data", "--steps", 1, "--output", "next")
    first, tuned = (load_weights(Path(name, "weights.safetensors")) for name in ("first", "next"))
    assert (tuned.name, tuned.model.scale, len(tuned.provenance.commands)) == ("general", 2, 2)
    shared = (each.model.step.blocks[0].conv1.weight for each in (first, tuned))
    torch.testing.assert_close(*shared, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("options", "exit_code", "cause"),
    [
        (("--steps", 1, "--minutes", 1), 2, "not both"),
        (("--degradation", "h265"), 2, "Did you mean 'h264'"),
        (("--scale", 3), 2, "not 3"),
        (("--preset", "paper"), 2, "unknown preset"),
        (("--data", "missing"), 1, "missing: no such file"),
        (("--output", "data/a.png/run"), 1, "data/a.png/run"),
    ],
)
def test_bad_requests(options, exit_code, cause):
    assert cause in refusal(*TRAIN, "--output", "run", *options, exit_code=exit_code)
    assert not Path("run").exists()


@pytest.mark.parametrize("scale", [4, 2])
def test_a_run_can_start_from_a_shipped_model_by_its_name(scale):
    cli_json(*TRAIN, "--weights", "fast", "--scale", scale, "--steps", 1, "--output", "run")
    torch.testing.assert_close(weights("run"), weights(shipped()["fast"][scale]), atol=1e-3, rtol=0)
    assert "--weights fast " in load_weights(Path("run/weights.safetensors")).provenance.commands[-1]


def test_fine_tuning_is_gentle_by_default_and_warns_when_it_does_harm():
    tune = *TRAIN, "--weights", "fast", "--steps", 6
    gentle = cli(*tune, "--output", "gentle", "--json")
    rough = cli(*tune, "--output", "rough", "--json", "--rate", 1)
    before, after = (json.loads(rough.stdout)[field] for field in ("first_validation_psnr", "validation_psnr"))
    assert before == json.loads(gentle.stdout)["first_validation_psnr"] > after
    assert f"fell from {before:.2f} to {after:.2f} dB" in " ".join(rough.stderr.split())

    cli_json(*tune, "--output", "as-new", "--rate", 0.01)
    start = weights(shipped()["fast"][4])
    assert (weights("gentle") - start).norm() < (weights("as-new") - start).norm() / 10


def test_a_run_from_random_weights_has_no_figure_to_fall_from():
    assert cli_json(*TRAIN, "--steps", 1, "--output", "run")["first_validation_psnr"] is None


def test_pytorchs_threads_are_told_not_to_spin_before_it_is_imported():
    script = (
        "import os, sys; from vsr_deploy.cli import main; command = sys.modules['vsr_deploy.cli.train']; "
        "command.require_extra = lambda *_: sys.exit(print('torch' in sys.modules, os.environ['OMP_WAIT_POLICY'])); "
        "main()"
    )
    environment = {name: value for name, value in os.environ.items() if name != "OMP_WAIT_POLICY"}
    command = sys.executable, "-c", script, *TRAIN, "--steps", "1", "--output", "run"
    assert subprocess.check_output(command, env=environment, text=True).split() == ["False", "PASSIVE"]
