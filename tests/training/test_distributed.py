import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.training.tiny import TINY, changed_parts, stored
from vsr_deploy.models import registry

pytestmark = pytest.mark.usefixtures("tiny_run")
WORKER = """
import os, torch
from vsr_deploy.cli import main
from vsr_deploy.training import batches, loop, starting_point

batches.VALIDATION_CLIPS = batches.VALIDATION_FRAMES = loop.VALIDATIONS = 1
models = []
load_model = starting_point.load_model

def load_and_keep(*arguments):
    models.append(load_model(*arguments))
    return models[0]

starting_point.load_model = load_and_keep
main(standalone_mode=False)
torch.save(models[0].model.state_dict(), f"rank{os.environ['RANK']}.pt")
"""


def test_two_processes_under_torchrun_end_with_the_same_weights():
    Path("worker.py").write_text(WORKER)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    torchrun = "-m", "torch.distributed.run", "--nproc-per-node", 2, "--master-addr", "127.0.0.1", "--master-port", port
    train = "train", "--model", "multiboot", *TINY, "--steps", 4, "--output", "run", "--json"
    loopback = {"GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1], "CUDA_VISIBLE_DEVICES": ""}
    command = [sys.executable, *map(str, (*torchrun, "worker.py", *train))]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | loopback, timeout=600)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["processes"] == 2
    trained = stored("run").model
    torch.manual_seed(0)
    assert changed_parts(registry.create("multiboot"), trained) == {"first", "second"}
    for rank in 0, 1:
        torch.testing.assert_close(torch.load(f"rank{rank}.pt"), trained.state_dict(), atol=0, rtol=0)
