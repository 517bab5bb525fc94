"""Convolutions as passes of c/winograd.h and c/pointwise.c. Pictures are [N, H, W, C], and weights [y, x, in, out]."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vsr_deploy.cpu.buffer_pool import aligned_copy, aligned_zeros
from vsr_deploy.cpu.kernels import integer_weights
from vsr_deploy.cpu.kernels.features import LEAST_CHANNELS
from vsr_deploy.cpu.kernels.passes import Call, Pass, Shape, channels_last, flat, reads, reads_anywhere, writes
from vsr_deploy.cpu.kernels.program import run_call
from vsr_deploy.cpu.kernels.thread_pool import ThreadPool

# As in the C files.
_BLOCK = 16  # channels
_VIDEO_TILE = 6  # pixels along a side
_TRAINING_TILE = 4
_MOST_GROUP_TILES = 24
_MOST_PRODUCT_ROWS = 12
_STRIP_PIXELS = 72  # of c/winograd_integers.c

_LEAST_TASK_TILES = {_VIDEO_TILE: 18, _TRAINING_TILE: 36}  # fewer would load the weights too often


class Layer(NamedTuple):
    """`leaky_relu(convolution + bias, slopes)`. A 2×2 convolution has a stride of 2, and the others keep the size."""

    weights: np.ndarray
    bias: np.ndarray
    slopes: np.ndarray
    is_transposed: bool = False
    tile: int = _VIDEO_TILE  # Winograd's
    allows_integers: bool = False  # for the products. The library must have `has_integer_products`.


def _suits_integers(layer: Layer) -> bool:
    side, _, inputs, outputs = layer.weights.shape
    if side == 3:
        return layer.tile == _VIDEO_TILE
    return inputs % _BLOCK == 0 and outputs >= _BLOCK


class Form(NamedTuple):
    """All that a layer's passes depend on."""

    side: int
    inputs: int
    outputs: int
    is_transposed: bool
    has_slopes: bool
    tile: int
    in_integers: bool

    @classmethod
    def of(cls, layer: Layer) -> "Form":
        side, _, inputs, outputs = layer.weights.shape
        has_slopes = bool((layer.slopes != 1).any())
        in_integers = layer.allows_integers and _suits_integers(layer)
        return cls(side, inputs, outputs, layer.is_transposed, has_slopes, layer.tile, in_integers)

    @property
    def input_side(self) -> int:
        """Of the pixels that one pointwise product takes."""
        return 2 if self.side == 2 and not self.is_transposed else 1

    @property
    def output_side(self) -> int:
        return 2 if self.is_transposed else 1


def takes(weights: Shape) -> bool:
    """Whether the kernels take weights of this shape. Only Winograd needs whole vectors of channels."""
    if len(weights) != 4 or weights[:2] not in ((1, 1), (2, 2), (3, 3)):
        return False
    return min(weights[2:]) >= (LEAST_CHANNELS if weights[0] == 3 else 1)


def _blocks(channels: int) -> int:
    return math.ceil(channels / _BLOCK)


def _points(tile: int) -> int:
    """Of a transformed tile."""
    return (tile + 2) ** 2


def _group_floats(channels: int, tile: int) -> int:
    """The scratch that holds a group of transformed tiles."""
    return _blocks(channels) * (_MOST_GROUP_TILES + 1) * (_points(tile) + 1) * _BLOCK


def _strip_floats(channels: int) -> int:
    """The scratch that holds a strip of transformed rows, and one run of it as integers."""
    span = _VIDEO_TILE + 2
    return _blocks(channels) * ((span + 1) * (_STRIP_PIXELS + 3) * _BLOCK + span * _MOST_PRODUCT_ROWS * _BLOCK // 2)


def _filled(array: np.ndarray) -> np.ndarray:
    """With at least one block along its last axis."""
    missing = _BLOCK - array.shape[-1]
    if missing <= 0:
        return array
    return np.concatenate([array, np.zeros((*array.shape[:-1], missing), np.float32)], axis=-1)


def _in_blocks(matrices: np.ndarray) -> np.ndarray:
    """From [matrices, inputs, outputs] to [matrices, blocks, inputs, 16]. The last block overlaps the one before."""
    matrices = _filled(matrices)
    count, inputs, outputs = matrices.shape
    blocked = aligned_zeros(count * _blocks(outputs) * inputs * _BLOCK).reshape(count, -1, inputs, _BLOCK)
    for block in range(blocked.shape[1]):
        start = min(block * _BLOCK, outputs - _BLOCK)
        blocked[:, block] = matrices[:, :, start : start + _BLOCK]
    return blocked


@lru_cache
def _weight_transform(length: int, tile: int) -> Call:
    weights = flat("weights", 9, length)
    transformed = flat("transformed", _points(tile) * length)
    work = Pass(f"transform_weights_by_{tile}", (length,), (reads(weights), writes(transformed)), rows=1, task_rows=1)
    return Call((weights,), (transformed,), (work,))


def _matrix_lines(inputs: int, in_integers: bool) -> int:
    """Of the weights for one block of outputs."""
    return integer_weights.matrix_lines(inputs) if in_integers else inputs


def _winograd_weights(layer: Layer, form: Form, pool: ThreadPool | None) -> np.ndarray:
    taps = _in_blocks(layer.weights.reshape(9, form.inputs, form.outputs)).reshape(9, -1)
    transformed = aligned_zeros(_points(form.tile) * taps.shape[1])
    run_call(_weight_transform(taps.shape[1], form.tile), [taps], [transformed], pool)
    if not form.in_integers:
        return transformed
    span = form.tile + 2
    return integer_weights.rounded_for_winograd(transformed.reshape(span, span, -1, form.inputs, _BLOCK))


def _pointwise_weights(layer: Layer, form: Form) -> np.ndarray:
    if form.is_transposed:  # a matrix for each output row, with both of its pixels side by side
        matrices = _in_blocks(layer.weights.transpose(0, 2, 1, 3).reshape(2, form.inputs, -1))
    else:
        matrices = _in_blocks(layer.weights.reshape(1, -1, form.outputs))
    return integer_weights.rounded(matrices) if form.in_integers else matrices


def packed(layer: Layer, pool: ThreadPool | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, bias and slopes as C reads them. They are the last inputs of `plan_layer`'s call."""
    form = Form.of(layer)
    weights = _winograd_weights(layer, form, pool) if form.side == 3 else _pointwise_weights(layer, form)
    bias = aligned_copy(_filled(np.tile(layer.bias, form.output_side)))
    slopes = aligned_copy(_filled(np.tile(layer.slopes, form.output_side)))
    return weights.ravel(), bias, slopes


def _task_rows(width: int, tile: int) -> int:
    """Whole rows of tiles."""
    return tile * math.ceil(_LEAST_TASK_TILES[tile] / math.ceil(width / tile))


@lru_cache(maxsize=128)
def plan_layer(form: Form, pictures: Shape, has_skip: bool) -> Call | None:
    """The call takes the pictures, any skip path to add at the end, and what `packed` gives."""
    if len(pictures) != 4 or pictures[3] != form.inputs or not takes((form.side, form.side, form.inputs, form.outputs)):
        return None
    count, height, width, _ = pictures
    rows = height // form.input_side
    columns = width // form.input_side
    if min(count, rows, columns) < 1:
        return None
    inputs = form.input_side * form.inputs  # of one product, along a row
    outputs = form.output_side * form.outputs

    source = channels_last("input", *pictures)
    result = channels_last("output", count, form.output_side * rows, form.output_side * columns, form.outputs)
    skips = [result._replace(name="skip")] if has_skip else []
    matrices = _points(form.tile) if form.side == 3 else form.output_side
    lines = _matrix_lines(form.input_side * inputs, form.in_integers)
    constants = (
        flat("weights", matrices * _blocks(outputs) * lines * _BLOCK),
        flat("bias", max(outputs, _BLOCK)),
        flat("slopes", max(outputs, _BLOCK)),
    )
    skip_access = reads(skips[0]) if has_skip else reads_anywhere(constants[1])  # C then doesn't read it
    accesses = *map(reads_anywhere, constants), skip_access, writes(result)
    task_rows = _task_rows(columns, form.tile)
    if form.side == 3:
        sizes: tuple[int, ...] = height, width, inputs, outputs, form.has_slopes, has_skip
        function, scratch = f"convolve_3x3_by_{form.tile}", _group_floats(max(inputs, outputs), form.tile)
        if form.in_integers:
            function, scratch = "convolve_3x3_as_integers", _strip_floats(max(inputs, outputs))
        work = Pass(function, sizes, (reads(source, 1), *accesses), rows, task_rows, scratch)
    else:
        sizes = columns, inputs, outputs, form.input_side, form.output_side, form.has_slopes, has_skip
        function, scratch = "convolve_pointwise", _MOST_PRODUCT_ROWS * form.input_side * inputs
        if form.in_integers:
            function, scratch = "convolve_pointwise_as_integers", scratch + scratch // 2
        work = Pass(function, sizes, (reads(source), *accesses), rows, task_rows, scratch)
    return Call((source, *skips, *constants), (result,), (work,), count)


def convolve(
    pictures: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    slopes: np.ndarray,
    skip: np.ndarray | None,
    result: np.ndarray,
    pool: ThreadPool | None = None,
) -> None:
    """`leaky_relu(convolution + bias, slopes) + skip`, for weights that change from call to call, as in training."""
    layer = Layer(weights, bias, slopes, tile=_TRAINING_TILE)
    call = plan_layer(Form.of(layer), pictures.shape, skip is not None) if takes(weights.shape) else None
    if call is None:
        raise ValueError(f"weights of {weights.shape} can't convolve {pictures.shape}")
    skips = [] if skip is None else [skip]
    run_call(call, [pictures, *skips, *packed(layer, pool)], [result], pool)


def weight_gradient(pictures: np.ndarray, result_gradient: np.ndarray, pool: ThreadPool | None = None) -> np.ndarray:
    """Of a 3×3 convolution."""
    count, height, width, inputs = pictures.shape
    outputs = result_gradient.shape[-1]
    gradient = np.empty((3, 3, inputs, outputs), np.float32)
    if not takes(gradient.shape) or not pictures.size:
        raise ValueError(f"no convolution makes {result_gradient.shape} from {pictures.shape}")
    taken = flat("input", *pictures.shape), flat("output_gradient", count, height, width, outputs)
    result = flat("weight_gradient", *gradient.shape)
    groups = _group_floats(inputs, _TRAINING_TILE) + _group_floats(outputs, _TRAINING_TILE)
    totals = _blocks(inputs) * _blocks(outputs) * _points(_TRAINING_TILE) * _BLOCK**2
    sizes = count, height, width, inputs, outputs
    work = Pass("weight_gradient", sizes, (*map(reads, taken), writes(result)), 1, 1, groups + totals)
    run_call(Call(taken, (result,), (work,)), [pictures, result_gradient], [gradient], pool)
    return gradient
