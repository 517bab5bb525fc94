"""Each C kernel against its plain twin in PyTorch, gradients included."""

from contextlib import closing
from functools import partial

import numpy as np
import pytest
import torch

from vsr_deploy.cpu.kernels import convolutions, heads
from vsr_deploy.cpu.kernels.calls import plan
from vsr_deploy.cpu.kernels.extremes import extremes
from vsr_deploy.cpu.kernels.program import run_call
from vsr_deploy.cpu.kernels.thread_pool import ThreadPool, shared_pool
from vsr_deploy.exporting.parity import panning_clip
from vsr_deploy.models.architectures.restore import Config, Restore
from vsr_deploy.models.layers import cells, colour_lines, luma_chroma
from vsr_deploy.models.layers.blocks import conv
from vsr_deploy.models.layers.fast_convolution import convolve
from vsr_deploy.models.layers.fused import fused
from vsr_deploy.models.layers.optical_flow import LucasKanade

each_size = pytest.mark.parametrize(("height", "width"), [(1, 1), (2, 3), (9, 5), (12, 67)])
each_scale = pytest.mark.parametrize("scale", [4, 2])


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def assert_twins(kernel, plain, *inputs, tolerance=1e-4, shapes=()):
    assert plan(kernel, [tuple(tensor.shape) for tensor in inputs], shapes)
    sides = [fused(kernel, plain, *inputs, training=native, shapes=shapes) for native in (True, False)]
    torch.testing.assert_close(*sides, atol=tolerance, rtol=0)
    if learned := [tensor for tensor in inputs if tensor.requires_grad]:
        pulls = [torch.randn(output.shape) for output in sides[0]]
        gradients = [torch.autograd.grad(outputs, learned, pulls) for outputs in sides]
        torch.testing.assert_close(*gradients, atol=10 * tolerance, rtol=1e-4)


def large(height, width):
    return torch.rand(2, 1, 4 * height, 4 * width)


@each_size
@each_scale
def test_enlarge(height, width, scale):
    frame = torch.rand(2, 1, height * 4 // scale, width * 4 // scale)
    assert_twins("enlarge", cells.Scaling(scale).enlarge, frame, shapes=((2, 1, 4 * height, 4 * width),))


@each_size
@each_scale
def test_align(height, width, scale):
    frame = torch.rand(2, 1, height * 4 // scale, width * 4 // scale)
    flow = 2 * torch.randn(2, 2, height, width)
    state = (large(height, width).requires_grad_() for _ in range(2))
    plain = partial(cells.align, scaling=cells.Scaling(scale))
    assert_twins("align", plain, frame, large(height, width), flow, *state, tolerance=5e-4)


@each_size
def test_blend_and_remember(height, width):
    contrast = torch.logspace(0, -3, 4 * width)
    pictures = ((contrast * large(height, width)).requires_grad_() for _ in range(2))
    assert_twins("blend", cells.blend, *pictures, (3 * torch.randn(2, height, width, 32)).requires_grad_())
    assert_twins("remember", cells.remember, (4 * torch.randn(2, height, width, 16)).requires_grad_())


@each_size
def test_carry_and_repaint(height, width):
    flow = 2 * torch.randn(2, 2, height, width)
    context = torch.randn(2, 7, height, width)
    state = [large(height, width).requires_grad_() for _ in range(2)]
    assert_twins("carry", cells.carry, large(height, width), flow, context, *state, tolerance=5e-4)
    assert_twins("repaint", cells.repaint, *state, (3 * torch.randn(2, height, width, 32)).requires_grad_())


@pytest.mark.parametrize(("height", "width"), [(5, 5), (9, 6), (12, 131)])
@each_scale
def test_the_arithmetic_around_restore(height, width, scale):
    model = Restore(Config(), scale)
    size = model.stride * height, model.stride * width
    assert_twins("split_colour", luma_chroma.split, torch.rand(2, 3, *size))
    chroma = torch.rand(2, 2, *size) - 0.5
    luma, last_luma = torch.rand(2, 2, 1, *size)
    flow = torch.randn(2, 2, height, width)
    assert_twins("weigh_motion", model.motion._weigh, luma, last_luma, chroma, flow, tolerance=2e-3)


@each_size
@pytest.mark.parametrize("stride", [1, 2])
def test_the_colour_lines_of_restore(height, width, stride):
    estimate = large(height, width)
    luma, chroma = luma_chroma.split(torch.rand(2, 3, stride * height, stride * width))
    flow = 2 * torch.randn(2, 2, height, width)
    colour, context = torch.rand(2, 2, 3, height, width) - 0.5
    input_features = partial(colour_lines.input_features, stride=stride)
    assert_twins("survey_colour", input_features, estimate, luma, chroma, flow, colour, tolerance=5e-4)
    assert_twins("fit_colour", colour_lines.fit, colour, context, 4 * torch.randn(2, height, width, 5))
    assert_twins("paint", colour_lines.paint, estimate, torch.randn(2, 4, height, width))


@each_size
def test_pair(height, width):
    assert_twins("pair", cells.pair, large(height, width), *(large(height, width).requires_grad_() for _ in range(4)))


@pytest.mark.parametrize(("height", "width"), [(1, 1), (5, 3), (21, 34)])
@pytest.mark.parametrize(("inputs", "outputs", "slope"), [(16, 16, 0), (37, 24, 0.1), (32, 43, 1)])
def test_a_convolution_in_training(height, width, inputs, outputs, slope):
    layer = conv(inputs, outputs)
    features = torch.randn(2, inputs, height, width, requires_grad=True)
    skip, pull = torch.randn(2, 2, outputs, height, width)
    skips = [skip.requires_grad_()] if slope == 1 else []
    native, plain = (convolve(layer.train(training), features, slope, *skips) for training in (True, False))
    assert type(native.grad_fn) is not type(plain.grad_fn)
    torch.testing.assert_close(native, plain, atol=1e-4, rtol=0)
    pull = pull * (layer(features).abs() > 1e-3)  # rounding decides which side of the ReLU these fall on
    gradients = [torch.autograd.grad(side, [features, *layer.parameters(), *skips], pull) for side in (native, plain)]
    torch.testing.assert_close(*gradients, atol=3e-3, rtol=1e-4)


@pytest.mark.parametrize(("height", "width"), [(1, 1), (6, 12), (7, 5), (13, 131), (50, 19)])
@pytest.mark.parametrize(("inputs", "outputs"), [(16, 16), (37, 24), (64, 43)])
def test_a_convolution_of_video(height, width, inputs, outputs):
    plain = conv(inputs, outputs).requires_grad_(False)
    features = torch.randn(1, height, width, inputs)
    skip = torch.randn(1, height, width, outputs)
    slopes = torch.rand(outputs)
    expected = torch.prelu(plain(features.permute(0, 3, 1, 2)), slopes).permute(0, 2, 3, 1) + skip
    layer = convolutions.Layer(plain.weight.permute(2, 3, 1, 0).numpy(), plain.bias.numpy(), slopes.numpy())
    call = convolutions.plan_layer(convolutions.Form.of(layer), tuple(features.shape), has_skip=True)
    result = np.full(skip.shape, np.nan, np.float32)
    run_call(call, [features.numpy(), skip.numpy(), *convolutions.packed(layer)], [result])
    np.testing.assert_allclose(result, expected, atol=1e-4)


@pytest.mark.parametrize("size", [1, 3])
def test_threads_share_a_convolution_without_changing_it(size):
    layer = conv(19, 16, size)
    features = torch.randn(1, 101, 131, 19)
    skip = torch.randn(1, 101, 131, 16)
    expected = torch.nn.functional.leaky_relu(layer(features.permute(0, 3, 1, 2)), 0.2).permute(0, 2, 3, 1) + skip
    arrays = [
        tensor.detach().contiguous().numpy() for tensor in (features, layer.weight.permute(2, 3, 1, 0), layer.bias)
    ]
    results = np.full((2, *skip.shape), np.nan, np.float32)
    for result, threads in zip(results, (1, 3), strict=True):
        with closing(ThreadPool(threads)) as pool:
            convolutions.convolve(*arrays, np.full(16, 0.2, np.float32), skip.numpy(), result, pool)
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(results[0], expected.detach(), atol=1e-4)


@pytest.mark.parametrize(("height", "width"), [(1, 1), (2, 3), (17, 9), (40, 67)])
def test_lucas_kanade(height, width):
    tolerance = 0.03 if width <= 3 else 0.01  # a few pixels leave the equations nearly singular, so rounding shows
    clip = panning_clip(4, 1, height, width)
    assert_twins("lucas_kanade", LucasKanade()._plain, clip[:2], clip[2:], tolerance=tolerance)
    clip = panning_clip(4, 1, 2 * height, 2 * width)
    assert_twins("halved_flow", LucasKanade()._plain_halved, clip[:2], clip[2:], tolerance=tolerance)


@pytest.mark.parametrize("wild", [np.nan, np.inf, -np.inf, 1e30])
def test_no_flow_leads_outside_the_picture(wild):
    shapes = (1, 1, 3, 5), (1, 1, 12, 20), (1, 2, 3, 5), (1, 1, 12, 20), (1, 1, 12, 20)
    call = plan("align", shapes)
    inputs = [np.full(shape, wild if shape[1] == 2 else 0.5, np.float32) for shape in shapes]
    outputs = [np.empty(shape, np.float32) for shape in call.output_shapes]
    run_call(call, inputs, outputs)
    np.testing.assert_allclose(outputs[1], 0.5, atol=1e-5)


@pytest.mark.parametrize("wild", [np.nan, np.inf, -np.inf, 1e30])
@pytest.mark.parametrize(("kernel", "outside"), [("sample_border", 1), ("sample_zeros", 0)])
def test_no_grid_leads_outside_the_features(kernel, outside, wild):
    inputs = [np.ones((1, 2, 3, 17), "f"), np.full((1, 1, 1, 2), wild, "f")]
    output = np.empty((1, 1, 1, 17), "f")
    run_call(plan(kernel, [array.shape for array in inputs]), inputs, [output])
    assert (output == outside).all()


@pytest.mark.parametrize("wild", [np.nan, np.inf, -np.inf, 1e30])
def test_no_flow_leads_the_heads_outside_the_features(wild):
    call = plan("guided_heads", [*5 * [(1, 3, 5, 8)], (1, 8, 3, 5), heads.PACKED])
    inputs = [np.full(shape, 0.1, "f") for shape in call.input_shapes]
    output = np.empty(call.output_shapes[0], "f")
    inputs[5][0, :, 1, 2] = wild
    run_call(call, inputs, [output])
    assert np.isfinite(np.delete(output.reshape(15, -1), 7, axis=0)).all()


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 5, 67), (1, 300, 640)])
def test_extremes_miss_no_sample(shape):
    rng = np.random.default_rng(0)
    frame = rng.normal(0, 1, shape).astype(np.float32)
    assert extremes(frame, shared_pool(2)) == (frame.min(), frame.max())
    for place in 0, frame.size - 1, *rng.integers(0, frame.size, 5):
        for wild in np.nan, np.inf, -np.inf:
            ruined = frame.copy()
            ruined.flat[place] = wild
            assert np.isnan(extremes(ruined, shared_pool(2))).all()


@pytest.mark.parametrize(("kernel", "plain"), [("tanh", torch.tanh), ("gelu", torch.nn.functional.gelu)])
def test_activations(kernel, plain):
    values = torch.cat([torch.linspace(-12, 12, 4001), torch.tensor([torch.nan])]).reshape(1, 2, 69, 29)
    output = np.empty(values.shape, np.float32)
    run_call(plan(kernel, [output.shape]), [values.numpy()], [output])
    np.testing.assert_allclose(output, plain(values), atol=2e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("kernel", "inputs", "outputs"),
    [
        ("free", [(1, 1, 4, 4)], ()),
        ("lucas_kanade", [(1, 1, 4, 4), (1, 1, 4, 3)], ()),
        ("lucas_kanade", [(1, 1, 0, 4), (1, 1, 0, 4)], ()),
        ("enlarge", [(1, 1, 4, 3)], [(1, 1, 8, 6)]),
        ("enlarge", [(1, 1, 4, 4)], [(1, 1, 12, 12)]),
        ("align", [(1, 1, 4, 4)], ()),
        ("blend", [(1, 1, 16, 16), (1, 1, 16, 16), (1, 4, 4, 16)], ()),
        ("remember", [(4, 4, 16)], ()),
        ("gelu", [(4, 4), (4, 4)], ()),
        ("sample_zeros", [(1, 4, 4, 8), (1, 4, 4, 2)], ()),
        ("sample_border", [(1, 0, 4, 16), (1, 4, 4, 2)], ()),
        ("adaptive_filter", [(1, 4, 4, 16), (1, 4, 3, 8), (8, 9, 16), (9, 16), (16,)], ()),
    ],
)
def test_shapes_that_a_kernel_cannot_take_are_turned_down(kernel, inputs, outputs):
    assert plan(kernel, inputs, outputs) is None
