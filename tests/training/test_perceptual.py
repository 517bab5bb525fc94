"""The perceptual loss, with a ResNet-18 of random weights. The hub is a server on loopback."""

import hashlib
import os
import subprocess
import sys
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file
from torch.nn import functional as F

from tests.support import ffmpeg, refusal
from tests.training.tiny import RESNET_BLOCKS
from vsr_deploy.models.architectures.restore import Restore
from vsr_deploy.training import batches, loop
from vsr_deploy.training.discriminator import Discriminator
from vsr_deploy.training.feature_network import FILE_VARIABLE, REPOSITORY, FeatureNetwork
from vsr_deploy.training.perceptual import feature_loss


def plain_resnet(tensors, rgb):
    """He et al.'s network, layer by layer."""

    def layer(features, convolution, norm, stride=1):
        weight = tensors[f"{convolution}.weight"]
        features = F.conv2d(features, weight, stride=stride, padding=weight.shape[-1] // 2)
        statistics = [tensors[f"{norm}.{name}"] for name in ("running_mean", "running_var", "weight", "bias")]
        return F.batch_norm(features, *statistics)

    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    features = F.max_pool2d(layer((rgb - mean) / deviation, "conv1", "bn1", 2).relu(), 3, 2, 1)
    kept = [features]
    for block, (inputs, outputs) in RESNET_BLOCKS.items():
        stride = outputs // inputs
        skip = features if stride == 1 else layer(features, f"{block}.downsample.0", f"{block}.downsample.1", stride)
        inner = layer(features, f"{block}.conv1", f"{block}.bn1", stride).relu()
        features = (skip + layer(inner, f"{block}.conv2", f"{block}.bn2")).relu()
        kept.append(features)
    return kept[::2]


def test_the_feature_network_is_resnet_18(resnet_file):
    rgb = torch.rand(2, 3, 32, 40, requires_grad=True)
    ours = FeatureNetwork(resnet_file)(rgb)
    plain = plain_resnet(load_file(resnet_file), rgb)
    torch.testing.assert_close(ours, plain, atol=1e-3, rtol=1e-3)
    our_gradient, plain_gradient = (torch.autograd.grad(side[-1].square().sum(), rgb)[0] for side in (ours, plain))
    assert (our_gradient - plain_gradient).norm() < 0.01 * plain_gradient.norm()


def test_the_feature_loss_grows_with_blur(resnet_file):
    network = FeatureNetwork(resnet_file)
    sharp = torch.rand(1, 3, 64, 64)
    blurred = F.avg_pool2d(sharp, 3, stride=1, padding=1, count_include_pad=False)
    none, some, much = (feature_loss(network(sharp.lerp(blurred, by))[0], network(sharp)[0], 4) for by in (0, 0.3, 1))
    assert none < 1e-4 < some < much


@pytest.fixture
def tiny_run(monkeypatch):
    recipe = Restore.recipe
    small = {"batch": 1, "frames": 2, "patch": 10, "carried_steps": 1}
    monkeypatch.setattr(Restore, "recipe", lambda model, preset: replace(recipe(model, preset), **small))
    monkeypatch.setattr(batches, "VALIDATION_CLIPS", 1)
    monkeypatch.setattr(batches, "VALIDATION_FRAMES", 2)
    Path("data").mkdir()
    for name in "ab":
        ffmpeg("-f", "lavfi", "-i", "testsrc=size=200x160", "-frames", 1, f"data/{name}.png")


@pytest.mark.parametrize("losses", [{"loss": "perceptual"}, {"adversarial": 0.5}], ids=str)
def test_a_stopped_run_resumes_to_the_same_weights(losses, resnet_file, tiny_run, monkeypatch):
    def stop_late(status):
        if status.steps == 3:
            raise KeyboardInterrupt

    def train(output, losses=losses, **options):
        status = loop.train("restore", [Path("data")], Path(output), steps=4, precision="fp32", **losses, **options)
        return load_file(status.weights)["step.head.weight"]

    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", 0)
    whole = train("whole")
    with pytest.raises(KeyboardInterrupt):
        train("stopped", report=stop_late)
    assert torch.equal(train("stopped"), whole)
    assert not torch.equal(train("pixels", losses={}), whole)


def test_a_wrong_feature_file_and_a_wrong_model_are_refused(monkeypatch):
    save_file({"other": torch.zeros(1)}, "other.safetensors")
    monkeypatch.setenv(FILE_VARIABLE, "other.safetensors")
    command = "train", "--data", ".", "--output", "run", "--loss", "perceptual"
    assert f"is not {REPOSITORY}" in refusal(*command, "--model", "restore")
    assert "only restore" in refusal(*command, "--model", "fast", exit_code=2)
    assert "--adversarial" in refusal(*command[:5], "--adversarial", 0.01, "--model", "fast", exit_code=2)


def test_each_adversarial_loss_teaches_its_own_network_alone():
    torch.manual_seed(0)
    discriminator = Discriminator(width=4)
    optimizer = torch.optim.Adam(discriminator.parameters(), 0.01)
    true = torch.rand(4, 2, 16, 16)
    made = F.avg_pool2d(true, 3, stride=1, padding=1).requires_grad_()
    for _ in range(20):
        optimizer.zero_grad()
        model_loss, own_loss = discriminator.losses(made, true, made[:, 1:].detach())
        own_loss.backward()
        optimizer.step()
    assert own_loss < 0.3 < 1 < model_loss  # it tells blurred from sharp, and chance would give 1.39 and 0.69
    assert made.grad is None
    optimizer.zero_grad()
    discriminator.losses(made, true, made[:, 1:].detach())[0].backward()
    assert made.grad.any()
    assert all(weight.grad is None for weight in discriminator.parameters())


@pytest.mark.slow
def test_the_network_is_fetched_once_and_with_no_token(resnet_file, tmp_path):
    body = resnet_file.read_bytes()
    requests = []

    class Hub(BaseHTTPRequestHandler):
        def do_HEAD(self):
            requests.append((self.path, self.headers["Authorization"]))
            self.send_response(200)
            self.send_header("X-Repo-Commit", "0" * 40)
            self.send_header("ETag", hashlib.sha256(body).hexdigest())
            self.send_header("Content-Length", len(body))
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(body)

    def fetch(port):
        kept = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
        hub = {"HF_ENDPOINT": f"http://127.0.0.1:{port}", "HF_HOME": str(tmp_path / "hub"), "HF_TOKEN": "secret"}
        code = "from vsr_deploy.training.feature_network import fetch_weights; print(fetch_weights())"
        printed = subprocess.check_output([sys.executable, "-c", code], env=kept | hub, text=True)
        return Path(printed.strip()).read_bytes()

    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        assert fetch(server.server_port) == body
        assert set(requests) == {(f"/{REPOSITORY}/resolve/main/model.safetensors", None)}
        requests.clear()
        assert fetch(server.server_port) == body
        assert not requests
        server.shutdown()
