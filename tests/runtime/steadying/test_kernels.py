"""The parts of the stages that C kernels stand in for, each as a kernel and as its plain graph."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from vsr_deploy.backends.openvino_backend import OpenVinoBackend
from vsr_deploy.bundle import FRAME, OUT, Bundle, Input, TensorSpec
from vsr_deploy.engine_record import Program
from vsr_deploy.runtime.steadying import stages
from vsr_deploy.runtime.steadying.stage_writer import StageWriter

HEIGHT = 13
WIDTH = 37

both_ways = pytest.mark.parametrize("uses_kernels", [False, True])
kinds_of_flow = pytest.mark.parametrize("is_smooth", [False, True])  # the kernels have a quicker way for a smooth one


@pytest.fixture
def run(tmp_path):
    def run_stage(built, tensors, inputs, uses_kernels):
        (tmp_path / f"{built.stage.name}.onnx").write_bytes(built.graph.SerializeToString())
        manifest = SimpleNamespace(tensors=tensors, stages=(built.stage,))
        backend = OpenVinoBackend()
        backend.uses_kernels &= uses_kernels
        session = backend.open(Program(Bundle(tmp_path, manifest), "fp32"), HEIGHT, WIDTH)
        (made,) = session.run(built.stage, [tensor.contiguous().numpy() for tensor in inputs])
        session.close()
        return made

    torch.manual_seed(0)
    return run_stage


def random_flow(is_smooth):
    knots = (2, 2) if is_smooth else (HEIGHT, WIDTH)
    return F.interpolate(6 * torch.rand(1, 2, *knots) - 3, (HEIGHT, WIDTH), mode="bilinear")


def warped(picture, flow):
    last_y, last_x = (side - 1 for side in picture.shape[2:])
    x = (torch.arange(last_x + 1) + flow[:, 0]).clamp(0, last_x)
    y = (torch.arange(last_y + 1)[:, None] + flow[:, 1]).clamp(0, last_y)
    grid = 2 * torch.stack([x / last_x, y / last_y], -1) - 1
    return F.grid_sample(picture, grid, "bicubic", "border", align_corners=True)


def follow_stage(scale, planes):
    large = TensorSpec(planes, scale)
    tensors = {FRAME: large, "other": large, stages.PAST_GUIDE: TensorSpec(3 + planes, 1), OUT: large}
    writer = StageWriter("follow", tensors)
    inputs = [writer.read(Input(name)) for name in (FRAME, "other", stages.PAST_GUIDE)]
    return writer.finish({OUT: stages._follow(*inputs, SimpleNamespace(scale=scale, tensors=tensors))}), tensors


@both_ways
@kinds_of_flow
@pytest.mark.parametrize(("scale", "planes"), [(1, 3), (3, 1), (4, 3), (6, 1)])
def test_following_the_flow_equals_pytorch(run, uses_kernels, is_smooth, scale, planes):
    built, tensors = follow_stage(scale, planes)
    base, picture = torch.rand(2, *tensors[OUT].shape(HEIGHT, WIDTH))
    guide = torch.rand(1, 3 + planes, HEIGHT, WIDTH)
    guide[:, :2] = random_flow(is_smooth)
    guide[:, 2, :3] = 0
    flow, share, offset = F.interpolate(guide, scale_factor=scale, mode="bilinear").split([2, 1, planes], 1)
    own = guide[:, :2].repeat_interleave(scale, 2).repeat_interleave(scale, 3)
    flow = flow.clamp(own - stages.MOST_FLOW_BEND, own + stages.MOST_FLOW_BEND)
    expected = torch.lerp(base, warped(picture, scale * flow) + offset, share)
    np.testing.assert_allclose(run(built, tensors, [base, picture, guide], uses_kernels), expected, atol=2e-4)


@both_ways
@pytest.mark.parametrize("axis", [0, 1], ids=["across", "down"])
def test_what_a_torn_flow_steps_over_leaves_no_ghost(run, uses_kernels, axis):
    built, tensors = follow_stage(4, 1)
    black = torch.zeros(tensors[OUT].shape(HEIGHT, WIDTH))
    striped = black.clone()
    striped.narrow(3 - axis, 4 * 4, 4 * 4).fill_(1)  # frame pixels 4 to 7
    guide = torch.zeros(1, 4, HEIGHT, WIDTH)
    guide[:, 2] = 1
    flow = guide[:, axis]
    flow.narrow(2 - axis, 3, flow.shape[2 - axis] - 3).fill_(6)  # pixel 2 stays, and pixel 3 is drawn from pixel 9
    assert np.abs(run(built, tensors, [black, striped, guide], uses_kernels)).max() < 0.01


@both_ways
@pytest.mark.parametrize(("scale", "planes"), [(3, 1), (4, 3)])
def test_damping_equals_pytorch(run, uses_kernels, scale, planes):
    large = TensorSpec(planes, scale)
    tensors = {stages.RAW: large, FRAME: TensorSpec(planes, 1), stages.DAMPING: TensorSpec(1, 1), stages.FRESH: large}
    built = stages.damp_stage(SimpleNamespace(scale=scale, tensors=tensors))
    raw, frame, damping = inputs = [
        torch.rand(tensors[read.tensor].shape(HEIGHT, WIDTH)) for read in built.stage.inputs
    ]
    expected = raw + F.interpolate(damping * (frame - F.avg_pool2d(raw, scale)), scale_factor=scale, mode="bilinear")
    np.testing.assert_allclose(run(built, tensors, inputs, uses_kernels), expected, atol=1e-5)


@kinds_of_flow
@pytest.mark.parametrize("planes", [1, 3])
def test_the_kernel_that_compares_frames_equals_its_graph(run, is_smooth, planes):
    inputs = {FRAME: planes, "other": planes, "flow": 2, "strictness": 1}
    tensors = {name: TensorSpec(channels, 1) for name, channels in (inputs | {OUT: 5 + planes}).items()}
    writer = StageWriter("compare", tensors)
    built = writer.finish({OUT: stages._compare(*(writer.read(Input(name)) for name in inputs))})

    other = 0.3 * torch.rand(1, planes, HEIGHT, WIDTH)
    flow = random_flow(is_smooth)
    moves = torch.arange(WIDTH) > WIDTH // 2
    frame = torch.where(moves, warped(other, flow), other) + 0.04 * torch.randn_like(other)
    arrays = frame, other, flow, 1 + 15 * torch.rand(1, 1, HEIGHT, WIDTH)
    by_graph = run(built, tensors, arrays, uses_kernels=False)
    np.testing.assert_allclose(run(built, tensors, arrays, uses_kernels=True), by_graph, rtol=1e-3, atol=1e-5)
