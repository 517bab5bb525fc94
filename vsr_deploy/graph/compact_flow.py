"""The optical flow in few operators, for runtimes that launch a GPU kernel for each.

It implements `lucas_kanade` and `halved_flow` for any height and width, and computes what
`models/layers/optical_flow.py` does. The saving is from keeping planes together: both frames go through the pyramid as
one tensor, and fixed convolutions pick, copy and add up planes. It also avoids Slice and Pad, which become 27 and 7
layers in TensorRT's parser when the size is free.

A flow is held in half pixels here, so that dividing it by the frame's size gives GridSample's units.
"""

from functools import partial

import numpy as np
import onnx

from vsr_deploy.graph.fused.flow import (
    DERIVATIVE,
    HALVED_LEVELS,
    ITERATIONS,
    LEVELS,
    RIDGE,
    SMOOTHING,
    WINDOW,
    WINDOW_REACH,
)
from vsr_deploy.graph.fused.substitution import Replacement
from vsr_deploy.graph.stage_graph import inferred_shapes, opset
from vsr_deploy.graph.writer import FREE, Value, Writer, concatenate

_HALF_PIXELS = 2  # in a pixel
_SEPARABLE_LEVELS = 2  # the finest, which hold 15/16 of the pixels. The small ones save a launch with a 9×9 window.
_OPSET_OF_LINEAR = 20  # see Note [GridSample's modes]
_IDENTITY = np.array([0, 1, 0])  # as a filter

# The window's means of these terms are the two right-hand sides of a pixel's equations, four terms to each. A term is
# two factors, which are the same in all iterations, and an operand: the flow's u or v, or the error of the warp.
_TERMS = (
    (("dx", "dx", "u"), ("dx", "dy", "v"), ("dx", "one", "error"), ("ridge", "one", "u")),
    (("dy", "dy", "v"), ("dy", "one", "error"), ("dy", "dx", "u"), ("ridge", "one", "v")),
)


def _halve(planes: Value, gain: float = 1) -> Value:
    """By the filter 1, 3, 3, 1, as three means of two. A pool that reaches past the edge in effect repeats it."""
    for _ in range(2):
        planes = planes.pool("AveragePool", (2, 2), reach=(1, 1))
    last_mean = gain * np.outer([0, 0.5, 0.5], [0, 0.5, 0.5])
    return planes.convolve(np.tile(last_mean, (planes.shape[1], 1, 1, 1)), stride=2)


def _with_edge_masks(planes: Value, filters: list[np.ndarray]) -> Value:
    """A plane times each filter's response to ones that have zeros around them.

    A convolution pads with zeros. From these products it can add what the repeated edge would have given.
    """
    ones = planes.convolve(np.zeros((1, 1, 1, 1)), bias=[1])
    return planes * ones.convolve(np.stack(filters)[:, None], zeros=(1, 1))


def _smooth(frame: Value, other: Value) -> Value:
    """Along an axis, the result is the filter with zeros around the picture, plus the pixel times the weight lost."""
    masks = _IDENTITY, _IDENTITY - SMOOTHING
    filters = np.array(SMOOTHING), _IDENTITY
    masked = _with_edge_masks(concatenate([frame, other], axis=0), [np.outer(y, x) for y in masks for x in masks])
    weights = np.array([[np.outer(y, x) for y in filters for x in filters]])
    return masked.convolve(weights, zeros=(1, 1)).transpose(1, 0, 2, 3)


def _term_factors(frame: Value) -> Value:
    """The product of each term's two factors."""
    along_x = np.outer(_IDENTITY, DERIVATIVE)
    centre = np.outer(_IDENTITY, _IDENTITY)
    masked = _with_edge_masks(frame, [centre, along_x, along_x.T])
    nothing = np.zeros((3, 3))
    filters = {"dx": [along_x, -centre, nothing], "dy": [along_x.T, nothing, -centre]}
    constants = {"one": 1, "ridge": RIDGE}

    def factor(index: int) -> Value:
        names = [term[index] for side in _TERMS for term in side]
        weights = np.array([filters.get(name, [nothing] * 3) for name in names])
        return masked.convolve(weights, zeros=(1, 1), bias=[constants.get(name, 0) for name in names])

    return factor(0) * factor(1)


def _window(terms: Value, sums: list[dict[str, float]], is_separable: bool) -> Value:
    """For each side of the equations and each of `sums`, the Gaussian mean of its terms, weighed by their operands."""
    mixing = np.array([[gains.get(operand, 0) for *_, operand in side] for side in _TERMS for gains in sums])
    mixing = mixing[:, :, None, None]
    bell = np.array(WINDOW)
    if not is_separable:
        return terms.convolve(mixing * np.outer(bell, bell), zeros=(WINDOW_REACH, WINDOW_REACH))
    across = terms.convolve(mixing * bell, zeros=(0, WINDOW_REACH))
    return across.convolve(np.tile(bell[:, None], (len(mixing), 1, 1, 1)), zeros=(WINDOW_REACH, 0))


def _mixed(planes: Value, *rows: list[float]) -> Value:
    return planes.convolve(np.array(rows)[:, :, None, None])


class _FlowWriter:
    """It holds the constants that all levels share."""

    def __init__(self, writer: Writer, bilinear: str) -> None:
        self.writer = writer
        self.bilinear = bilinear  # GridSample's name for it
        self.frame_plane = writer.constant([0], np.int32)
        self.other_plane = writer.constant([1], np.int32)
        self.backwards = writer.constant([3, 2, 1, 0], np.int32)
        self.width_and_height = writer.constant(np.reshape([3, 2], (1, 2, 1, 1)), np.int32)
        self.corners = writer.constant([[[[-1, 1], [-1, 1]], [[-1, -1], [1, 1]]]])  # their x, then their y
        self.one_pixel = writer.constant(np.ones((1, 1, 1, 1)))

    def _planes(self, source: Value, indices: Value) -> Value:
        shape = 1, *indices.shape, FREE, FREE
        return self.writer.node("Gather", [source, indices], shape, np.float32, axis=1)

    def _resized(self, planes: Value, sides: Value, **how: str) -> Value:
        shape = 1, planes.shape[1], FREE, FREE
        return self.writer.node("Resize", [planes, None, None, sides], shape, np.float32, mode="linear", **how)

    def _sampled(self, plane: Value, grid: Value, mode: str, outside: str) -> Value:
        shape = 1, 1, FREE, FREE
        return self.writer.node("GridSample", [plane, grid], shape, np.float32, mode=mode, padding_mode=outside)

    def _error(self, frame: Value, other: Value, positions: Value) -> Value:
        """What the frame has over the other one, warped. It is 0 where the flow leaves the picture."""
        grid = positions.transpose(0, 2, 3, 1)
        inside = self._sampled(self.one_pixel, grid, "nearest", "zeros")
        return (frame - self._sampled(other, grid, self.bilinear, "border")) * inside

    def refine(self, flow: Value | None, level: Value, is_separable: bool, gain: float) -> Value:
        """This level's flow times `gain`. It starts from the coarser level's, or with none from rest."""
        frame = self._planes(level, self.frame_plane)
        other = self._planes(level, self.other_plane)
        window = partial(_window, is_separable=is_separable)
        factors = _term_factors(frame)
        matrix = window(factors, [{"u": 1}, {"v": 1}])  # xx, xy, xy, yy
        cofactors = self._planes(matrix, self.backwards)  # yy, xy, xy, xx. Their signs come in as they are added up.
        inverse = cofactors / _mixed(matrix * cofactors, [1, -1, 0, 0])

        sides = self.writer.node("Shape", [level], (4,), np.int64)
        size = self.writer.node("Gather", [sides, self.width_and_height], (1, 2, 1, 1), np.int64).cast(np.float32)
        centres_of_corners = self.corners - self.corners / size
        centres = self._resized(centres_of_corners, sides, coordinate_transformation_mode="align_corners")
        if flow:
            flow = self._resized(flow, sides)

        for iteration in range(1, ITERATIONS + 1):
            if flow:
                error = self._error(frame, other, flow / size + centres)
                operands = concatenate([flow, error, flow, error, flow], axis=1)  # in the order of the terms
                gains = {"u": 1.0, "v": 1.0, "error": _HALF_PIXELS}
            else:
                operands = frame - other
                gains = {"error": _HALF_PIXELS}
            pulls = window(factors * operands, [gains, gains])  # x, x, y, y
            unit = gain if iteration == ITERATIONS else 1
            flow = _mixed(inverse * pulls, [unit, 0, -unit, 0], [0, -unit, 0, unit])
        assert flow
        return flow


def compact_flow(node: onnx.NodeProto, model: onnx.ModelProto, is_halved: bool) -> Replacement | None:
    """For a batch of one."""
    if inferred_shapes(model).get(node.input[0], ())[:2] != (1, 1):
        return None
    writer = Writer(f"{node.output[0]}.compact")
    frame, other = (Value(writer, name, (1, 1, FREE, FREE), np.dtype(np.float32)) for name in node.input)
    pyramid = [_smooth(frame, other)]
    while len(pyramid) < (HALVED_LEVELS if is_halved else LEVELS):
        pyramid.append(_halve(pyramid[-1]))
    levels = _FlowWriter(writer, "linear" if opset(model) >= _OPSET_OF_LINEAR else "bilinear")
    flow = None
    for index, level in reversed(list(enumerate(pyramid))):
        gain = 2 if index else 1 / _HALF_PIXELS  # into the next level's units, and at the end into pixels
        flow = levels.refine(flow, level, index < _SEPARABLE_LEVELS, gain)
    assert flow
    if is_halved:
        flow = _halve(flow, gain=0.5)
    writer.nodes[-1].output[:] = node.output
    return Replacement(writer.nodes, writer.constants)
