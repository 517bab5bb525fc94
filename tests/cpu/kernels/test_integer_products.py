"""Convolutions with their products in 16-bit integers, against PyTorch's plain ones in FP64."""

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from vsr_deploy.backends.openvino_backend import OpenVinoBackend
from vsr_deploy.cpu.kernels import convolutions
from vsr_deploy.cpu.kernels.library import library
from vsr_deploy.cpu.kernels.program import run_call
from vsr_deploy.engine_record import Program
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.weights import shipped_bundle

MOST_ERROR = 0.006  # of the result's RMS, for white noise, which is the transforms' worst case
MOST_POINTWISE_ERROR = 0.0005

each_side = pytest.mark.parametrize("side", [3, 1])


def noise(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def plain_layer(weights, is_transposed=False):
    outputs = weights.shape[-1]
    bias, slopes = np.zeros(outputs, np.float32), np.ones(outputs, np.float32)
    return convolutions.Layer(weights, bias, slopes, is_transposed, allows_integers=True)


def through(layer, pictures, *skip):
    call = convolutions.plan_layer(convolutions.Form.of(layer), pictures.shape, has_skip=bool(skip))
    result = np.full(call.output_shapes[0], 12345, np.float32)
    run_call(call, [pictures, *skip, *convolutions.packed(layer)], [result])
    return result


def in_integers(pictures, weights):
    return through(plain_layer(weights), pictures)


def in_doubles(layer, pictures):
    planes = torch.from_numpy(pictures).double().permute(0, 3, 1, 2)
    weights, bias, slopes = (torch.from_numpy(array).double() for array in layer[:3])
    if layer.is_transposed:
        sums = F.conv_transpose2d(planes, weights.permute(2, 3, 0, 1), bias, stride=2)
    elif len(weights) == 2:
        sums = F.conv2d(planes, weights.permute(3, 2, 0, 1), bias, stride=2)
    else:
        sums = F.conv2d(planes, weights.permute(3, 2, 0, 1), bias, padding="same")
    return F.prelu(sums, slopes).permute(0, 2, 3, 1).numpy()


def relative_error(pictures, weights, is_transposed=False):
    layer = plain_layer(weights, is_transposed)
    expected = in_doubles(layer, pictures)
    return np.linalg.norm(through(layer, pictures) - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(("height", "width"), [(1, 1), (6, 12), (7, 5), (6, 72), (5, 73), (13, 331), (50, 19)])
@pytest.mark.parametrize(("inputs", "outputs"), [(16, 16), (17, 32), (37, 24), (46, 32), (64, 43), (300, 17)])
def test_every_shape(height, width, inputs, outputs):
    error = relative_error(noise(2, height, width, inputs), noise(3, 3, inputs, outputs))
    assert 1e-5 < error < MOST_ERROR * max(inputs / 64, 1) ** 0.5  # floats would be below the first


@pytest.mark.parametrize(("height", "width"), [(2, 2), (3, 13), (4, 62)])
@pytest.mark.parametrize(("inputs", "outputs"), [(16, 16), (32, 64), (64, 27)])
@pytest.mark.parametrize(("side", "is_transposed"), [(1, False), (2, False), (2, True)])
def test_every_pointwise_shape(height, width, inputs, outputs, side, is_transposed):
    error = relative_error(noise(2, height, width, inputs), noise(side, side, inputs, outputs), is_transposed)
    assert 1e-5 < error < MOST_POINTWISE_ERROR


@pytest.mark.parametrize(("inputs", "outputs"), [(24, 32), (32, 5)])
def test_a_pointwise_layer_without_whole_blocks_stays_in_floats(inputs, outputs):
    assert relative_error(noise(1, 9, 9, inputs), noise(1, 1, inputs, outputs)) < 1e-6


@each_side
@pytest.mark.parametrize("has_slopes", [False, True])
@pytest.mark.parametrize("has_skip", [False, True])
def test_the_bias_the_slopes_and_the_skip_path(side, has_slopes, has_skip):
    layer = plain_layer(noise(side, side, 32, 24) / 16)._replace(bias=noise(24))
    if has_slopes:
        layer = layer._replace(slopes=noise(1, 24)[0])
    pictures = noise(1, 14, 80, 32)
    skip = [noise(1, 14, 80, 24)] * has_skip
    expected = in_doubles(layer, pictures) + sum(skip)
    assert np.linalg.norm(through(layer, pictures, *skip) - expected) < MOST_ERROR * np.linalg.norm(expected)


def test_a_flat_picture_shows_no_pattern_of_tiles():
    result = in_integers(np.tile(noise(32), (1, 24, 216, 1)), noise(3, 3, 32, 32))[0, 6:-6, 72:-72]
    assert np.ptp(result, axis=(0, 1)).max() < 1e-5 * result.std()


@each_side
@pytest.mark.parametrize("size", [1e-9, 1e-3, 1e9])
def test_the_size_of_the_values_does_not_matter(side, size):
    assert relative_error(size * noise(1, 14, 20, 32), noise(side, side, 32, 32)) < MOST_ERROR
    assert relative_error(noise(1, 14, 20, 32), size * noise(side, side, 32, 32)) < MOST_ERROR


# One tile holds all of a run's energy. Where it lies along a row of the transform, that point is at its bound.
WORST_ROWS = {
    "first point": [0, 0, 0, 0, 0, 1, 0, -5.25, 0, 5.25, 0, -1, 0],
    "doubled point": [0, 0, 0, 0, 0, 0, 0.5, 0.25, -2.5, -1.25, 2, 1, 0],
    "one pixel": [0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0],
}


@each_side
@pytest.mark.parametrize("row", WORST_ROWS)
@pytest.mark.parametrize("live_inputs", [1, 2, 8, 9, 64])
@pytest.mark.parametrize("sign", [1, -1])
def test_no_sum_overflows_where_weights_and_values_all_agree(side, row, live_inputs, sign):
    live = (np.arange(64) < live_inputs).astype(np.float32)
    pictures = noise(1, 12, 1, 1) * np.float32(WORST_ROWS[row])[:, None] * live
    weights = sign * noise(side, side, 1, 16) * live[:, None]
    assert relative_error(pictures, weights) < MOST_ERROR


@each_side
def test_zeros_stay_zeros(side):
    assert not in_integers(np.zeros((1, 8, 8, 16), np.float32), noise(side, side, 16, 16)).any()
    assert not in_integers(noise(1, 8, 8, 16), np.zeros((side, side, 16, 16), np.float32)).any()


@each_side
@pytest.mark.parametrize("wild", [np.nan, -np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_not_rounded_away(side, wild):
    pictures = noise(1, 12, 40, 32)
    weights = noise(side, side, 32, 16)
    pictures[0, 3, 21, 19] = wild
    reach = side // 2
    assert not np.isfinite(in_integers(pictures, weights)[0, 3 - reach : 4 + reach, 21 - reach : 22 + reach]).any()
    weights[reach, reach, 19, 5] = wild
    assert not np.isfinite(in_integers(noise(1, 12, 40, 32), weights)[..., 5]).all()


def upscaled(precision, backend):
    frames = [np.full((1, 24, 32), 0.5, np.float32) + 0.1 * noise(1, 24, 32)] * 3
    with Upscaler(Program(shipped_bundle("fast", 4), precision), backend) as upscaler:
        return np.stack(list(upscaler.upscale_shot(frames)))


def test_a_model_keeps_its_picture():
    if not library().has_integer_products:
        pytest.skip("this CPU gains nothing from integers, so it runs INT16 as FP32")
    difference = abs(upscaled("int16", OpenVinoBackend()) - upscaled("fp32", OpenVinoBackend()))
    assert 0 < difference.max() < 2 / 255


def test_a_job_in_int16_goes_on_in_fp32_on_a_cpu_that_lacks_it():
    backend = OpenVinoBackend()
    backend.has_integer_products = False
    assert "int16" in backend.precisions()
    np.testing.assert_array_equal(upscaled("int16", backend), upscaled("fp32", backend))
