"""The published models, exported and streamed."""

from functools import cache
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch

from tests.models.small import PUBLISHED, lively
from tests.support import cli, cli_json, ffmpeg, refusal, unavailable
from vsr_deploy.backends import create_backend
from vsr_deploy.bundle import WEIGHTS_FILE, Bundle, Provenance
from vsr_deploy.engine_record import Program
from vsr_deploy.errors import VsrError
from vsr_deploy.exporting import sources
from vsr_deploy.exporting.parity import panning_clip
from vsr_deploy.inference.scheduler import Chunking
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.models.checkpoint import NamedModel, load_weights, save_weights
from vsr_deploy.weights import shipped_bundle

BACKENDS = "openvino", "onnxruntime", "torch"
OPERATORS = {"pgmh": {"DeformConv2d"}, "stan": {"AdaptiveFilter"}}


def backend_named(name):
    try:
        return create_backend(name)
    except VsrError as error:
        unavailable(str(error))


@cache
@torch.no_grad()
def clip_and_truth(weights, frames):
    model = load_weights(weights).model
    clip = panning_clip(frames, 1 if model.planes == "y" else 3, 14, 18)
    return clip.numpy(), model(clip[None])[0].numpy()


def assert_streams_as_forward(bundle, backend, lengths=(1, 2, 10)):
    with Upscaler(Program(bundle, "fp32"), backend_named(backend)) as upscaler:
        for frames in lengths:
            clip, truth = clip_and_truth(bundle.file(WEIGHTS_FILE).resolve(), frames)
            np.testing.assert_allclose(list(upscaler.upscale_shot(clip)), truth, atol=1e-3 * np.abs(truth).max())


def custom_operators(bundle):
    found = set()
    for stage in bundle.manifest.stages:
        model = onnx.load(bundle.stage_file(stage))
        onnx.checker.check_model(model)
        nodes = {(node.domain, node.op_type, node.overload) for node in model.graph.node if node.domain}
        assert nodes == {(function.domain, function.name, function.overload) for function in model.functions}
        domains = {"", "vsr_deploy"} if nodes else {""}
        assert {opset.domain for opset in model.opset_import} == domains
        found |= {op_type for _, op_type, _ in nodes}
    return found


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", PUBLISHED)
def test_a_shipped_model_streams_as_forward(name, backend):
    assert_streams_as_forward(shipped_bundle(name, 4), backend)


@torch.no_grad()
def test_past_one_chunk_ervsnet_equals_a_loop_over_the_chunks():
    bundle = shipped_bundle("ervsnet", 4)
    model = load_weights(bundle.file(WEIGHTS_FILE)).model
    clip = panning_clip(8, 1, 14, 18)

    def propagate(step, indices, offset):
        features = {}
        for index in indices:
            frame = clip[None, index]
            last = clip[None, min(max(index + offset, 0), 7)]
            state = features.get(index + offset, torch.zeros(1, model.config.channels, 14, 18))
            features[index] = step.guided_step(frame, model.flow(frame, last), state, last)
        return features

    ahead = propagate(model.ahead, range(8), -1)
    back = {}
    for start in 0, 3, 6:  # a later chunk overwrites the lookahead of the one before
        back |= propagate(model.back, reversed(range(start, min(start + 4, 8))), 1)
    mixed = model.conv3d(torch.stack([back[index] for index in (0, *range(8), 7)], 2))[0].transpose(0, 1)
    expected = model.reconstruct(model.enlarge(clip), torch.cat(list(ahead.values())), mixed)
    with Upscaler(Program(bundle, "fp32"), create_backend("onnxruntime"), Chunking(3, 1)) as upscaler:
        np.testing.assert_allclose(list(upscaler.upscale_shot(clip.numpy())), expected, atol=1e-4)


@pytest.mark.parametrize("name", PUBLISHED)
def test_without_torch_the_shipped_bundle_is_written_with_or_without_its_operators(name, monkeypatch):
    monkeypatch.setattr(sources, "is_installed", lambda *modules: False)
    for flags, expected in ((), OPERATORS.get(name, set())), (("--no-plugins",), set()):
        bundle = Bundle.open(Path(cli_json("export", "--model", name, *flags)["bundle"]))
        assert custom_operators(bundle) == expected
    if name in OPERATORS:
        assert_streams_as_forward(bundle, "onnxruntime", lengths=[2])


@pytest.mark.parametrize(
    ("name", "scale", "flags"),
    [
        ("pgmh", 2, ()),
        ("stan", 4, ("--no-plugins",)),
        ("ervsnet", 2, ()),
        *(pytest.param(name, 4, (), marks=pytest.mark.slow) for name in (*PUBLISHED, "basicvsr")),
    ],
)
def test_a_small_model_of_the_papers_structure_exports(name, scale, flags):
    save_weights(NamedModel(name, "paper", lively(name, scale=scale), Provenance(True, "test")), Path("weights"))
    bundle = Bundle.open(Path(cli_json("export", "--model", name, "--weights", "weights", *flags)["bundle"]))
    assert custom_operators(bundle) == (set() if flags else OPERATORS.get(name, set()))
    for backend in BACKENDS:
        assert_streams_as_forward(bundle, backend)


@pytest.mark.parametrize("options", [("pgmh", "--preset", "paper"), ("stan", "--scale", 2), ("basicvsr",)])
def test_a_preset_without_weights_is_refused(options):
    assert "--untrained" in refusal("export", "--model", *options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "preset", "scale"),
    [*((name, "paper", 4) for name in (*PUBLISHED, "basicvsr")), *((name, "compact", 2) for name in PUBLISHED)],
)
def test_an_untrained_preset_exports_runs_and_says_so(name, preset, scale):
    ffmpeg("-f", "lavfi", "-i", "testsrc2=size=24x16", "-frames", 2, "in.mp4")
    commands = (
        ("export", "--model", name, "--preset", preset, "--scale", scale, "--untrained", "--output", "bundle"),
        ("upscale", "in.mp4", "out.mkv", "--model", "bundle"),
    )
    for command in commands:
        result = cli(*command)
        assert result.exit_code == 0, result.stderr
        assert "untrained" in result.stderr
    assert len(ffmpeg("-i", "out.mkv", "-pix_fmt", "gray", "-f", "rawvideo", "-")) == 2 * 24 * 16 * scale**2
