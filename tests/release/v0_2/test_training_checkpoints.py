"""Training runs that release 0.2.0 left must go on. make_stored.py is their recipe."""

import pytest
import torch
from safetensors.torch import load_file

from tests.release import training_runs
from tests.release.fixtures import fill_weights, unpack
from tests.release.v0_2.cases import RUNS, STORED_STEPS, fill_checkpoint
from tests.support import cli_json


@pytest.mark.parametrize("run", RUNS)
def test_a_checkpoint_opens_whole_and_goes_on(run, monkeypatch):
    unpack("0.2.0/runs")
    training_runs.prepare_data(monkeypatch)
    checkpoint = f"{run}/checkpoint.safetensors"
    fill_checkpoint(checkpoint)
    fill_weights(f"{run}/weights.safetensors")
    released = {key: tensor.clone() for key, tensor in load_file(checkpoint).items()}
    command = "train", *RUNS[run].split(), "--output", run

    cli_json(*command, "--steps", STORED_STEPS)  # there is nothing left to do, but it is read and written again
    rewritten = load_file(checkpoint)
    torch.testing.assert_close({key: rewritten[key] for key in released}, released, atol=0, rtol=0)

    assert cli_json(*command, "--steps", STORED_STEPS + 1)["steps"] == STORED_STEPS + 1
    weights = load_file(f"{run}/weights.safetensors")
    assert all(tensor.isfinite().all() for tensor in weights.values())
    assert any(not torch.equal(tensor, released[f"model/{key}"]) for key, tensor in weights.items())
