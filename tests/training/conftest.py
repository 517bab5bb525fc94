from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from tests.models.small import DEPLOYED, PUBLISHED, shrink_paper_preset
from tests.training.tiny import RESNET_BLOCKS
from vsr_deploy.models.architectures import multiboot
from vsr_deploy.training import batches, loop
from vsr_deploy.training.feature_network import FILE_VARIABLE


@pytest.fixture
def tiny_run(monkeypatch):
    """Small presets, one small validation, and three stills in data/."""
    monkeypatch.setattr(batches, "VALIDATION_CLIPS", 1)
    monkeypatch.setattr(batches, "VALIDATION_FRAMES", 1)
    monkeypatch.setattr(batches, "VALIDATION_SIZE", 32)
    monkeypatch.setattr(loop, "VALIDATIONS", 1)
    monkeypatch.setattr(multiboot, "ALIGNMENT_CONTEXT", 4)
    for name in (*PUBLISHED, "basicvsr", *DEPLOYED):
        shrink_paper_preset(monkeypatch, name)
    Path("data").mkdir()
    for seed, name in enumerate("abc"):
        blocks = np.random.default_rng(seed).integers(256, size=(12, 12, 3), dtype=np.uint8)
        pixels = blocks.repeat(8, 0).repeat(8, 1)
        Path(f"data/{name}.ppm").write_bytes(b"P6 96 96 255\n" + pixels.tobytes())


@pytest.fixture
def resnet_file(monkeypatch):
    torch.manual_seed(0)
    tensors = {}

    def add(convolution, norm, inputs, outputs, side):
        tensors[f"{convolution}.weight"] = torch.randn(outputs, inputs, side, side) / side / inputs**0.5
        for name in "weight", "running_var":
            tensors[f"{norm}.{name}"] = 0.5 + torch.rand(outputs)
        for name in "bias", "running_mean":
            tensors[f"{norm}.{name}"] = 0.1 * torch.randn(outputs)

    add("conv1", "bn1", 3, 64, 7)
    add("layer2.0.downsample.0", "layer2.0.downsample.1", 64, 128, 1)
    for block, (inputs, outputs) in RESNET_BLOCKS.items():
        add(f"{block}.conv1", f"{block}.bn1", inputs, outputs, 3)
        add(f"{block}.conv2", f"{block}.bn2", outputs, outputs, 3)
    save_file(tensors, "resnet.safetensors")
    monkeypatch.setenv(FILE_VARIABLE, "resnet.safetensors")
    return Path("resnet.safetensors")
