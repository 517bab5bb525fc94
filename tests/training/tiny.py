"""Runs that take a moment. They need the fixture `tiny_run`."""

from pathlib import Path

import torch

from vsr_deploy.models.checkpoint import load_weights

TINY = "--data", "data", "--batch", 2, "--patch", 8
SMALL_RUN = {"data": [Path("data")], "batch": 1, "patch": 8}
RESNET_BLOCKS = {"layer1.0": (64, 64), "layer1.1": (64, 64), "layer2.0": (64, 128), "layer2.1": (128, 128)}


def stored(folder):
    return load_weights(Path(folder, "weights.safetensors"))


def changed_parts(before, after):
    old = before.state_dict()
    new = after.state_dict()
    return {key.split(".")[0] for key in old if not torch.equal(old[key], new[key])}
