"""The optical flow in under half of the operators, for runtimes that launch a GPU kernel for each.

It implements `lucas_kanade` and `halved_flow`, and computes what `models/layers/optical_flow.py` does. The saving is
from keeping planes together: both frames go through the pyramid as one tensor, and each 2×2 system is one broadcast
product.
"""

import numpy as np
import onnx
from onnx import helper

from vsr_deploy.graph.fused.flow import (
    DERIVATIVE,
    HALVED_LEVELS,
    HALVING,
    ITERATIONS,
    LEVELS,
    RIDGE,
    SMOOTHING,
    WINDOW,
    WINDOW_REACH,
)
from vsr_deploy.graph.fused.substitution import Replacement
from vsr_deploy.graph.stage_graph import known_shapes
from vsr_deploy.graph.writer import Shape, Value, Writer, concatenate


def _for_each_plane(kernel: np.ndarray, planes: Value) -> np.ndarray:
    return np.tile(kernel, (planes.shape[1], 1, 1, 1))


def _smooth(planes: Value) -> Value:
    padded = planes.pad((1, 1), (1, 1), mode="edge")
    return padded.convolve(_for_each_plane(np.outer(SMOOTHING, SMOOTHING), planes))


def _halve(planes: Value, gain: float = 1) -> Value:
    padded = planes.pad((1, 2), (1, 2), mode="edge")
    return padded.convolve(_for_each_plane(gain * np.outer(HALVING, HALVING), planes), stride=2)


def _window(planes: Value, sums_of: int = 1) -> Value:
    """A Gaussian mean around each pixel. On the way, each run of `sums_of` planes is added into one."""
    gaussian = np.array(WINDOW)
    outputs = planes.shape[1] // sums_of
    across = planes.convolve(np.tile(gaussian, (outputs, sums_of, 1, 1)), zeros=(0, WINDOW_REACH))
    return across.convolve(_for_each_plane(gaussian[:, None], across), zeros=(WINDOW_REACH, 0))


def _gradient(frame: Value) -> Value:
    along_x = np.outer([0, 1, 0], DERIVATIVE)
    return frame.pad((1, 1), (1, 1), mode="edge").convolve(np.stack([along_x, along_x.T])[:, None])


def _inverse(matrices: Value) -> Value:
    """Of a symmetric 2×2 matrix at each pixel. Both are [2, 2, height, width]."""
    entries = matrices.reshape(1, 4, *matrices.shape[2:])
    swapped = entries.take(np.array([3, 1, 2, 0]), axis=1)
    adjugate = swapped * np.reshape([1, -1, -1, 1], (1, 4, 1, 1))
    determinant = (entries * adjugate)[:, :2].reduce("ReduceSum", axis=1)
    return (adjugate / determinant).reshape(*matrices.shape)


def _sample(plane: Value, grid: Value, mode: str, outside: str) -> Value:
    return plane.writer.node("GridSample", [plane, grid], plane.shape, np.float32, mode=mode, padding_mode=outside)


def _error(frame: Value, other: Value, flow: Value) -> Value:
    """What the frame has over the other one, warped. It is 0 where the flow leaves the picture."""
    height, width = frame.shape[2:]
    pixel = np.reshape([2 / width, 2 / height], (1, 2, 1, 1))
    centres = np.stack(np.meshgrid(np.arange(width), np.arange(height)))[None] + 0.5
    grid = (flow * pixel + (centres * pixel - 1)).transpose(0, 2, 3, 1)
    inside = _sample(frame.writer.constant(np.ones(frame.shape)), grid, "nearest", "zeros")
    return (frame - _sample(other, grid, "linear", "border")) * inside


def _refine(flow: Value | None, pair: Value) -> Value:
    """With no flow, it starts from rest."""
    size = pair.shape[2:]
    frame = pair[:, :1]
    other = pair[:, 1:]
    gradient = _gradient(frame)
    column = gradient.reshape(2, 1, *size)
    structure = column * gradient + RIDGE * np.eye(2)[:, :, None, None]
    inverse = _inverse(_window(structure.reshape(1, 4, *size)).reshape(2, 2, *size))
    # The right-hand side is structure · flow + gradient × error: these 2×3 weights on (flow, error).
    weights = concatenate([structure, column], axis=1)
    for _ in range(ITERATIONS):
        if flow is None:
            pull = _window(gradient * (frame - other))
        else:
            terms = weights * concatenate([flow, _error(frame, other, flow)], axis=1)
            pull = _window(terms.reshape(1, 6, *size), sums_of=3)
        flow = (inverse * pull).reduce("ReduceSum", axis=1).reshape(1, 2, *size)
    assert flow
    return flow


def _enlarge(flow: Value, size: Shape) -> Value:
    shape = (1, 2, *size)
    inputs = [flow * 2, None, None, flow.writer.integers(shape)]
    return flow.writer.node("Resize", inputs, shape, np.float32, mode="linear")


def _flow(frame: Value, other: Value, levels: int) -> Value:
    pyramid = [_smooth(concatenate([frame, other], axis=1))]
    while len(pyramid) < levels:
        pyramid.append(_halve(pyramid[-1]))
    flow = _refine(None, pyramid.pop())
    for pair in reversed(pyramid):
        flow = _refine(_enlarge(flow, pair.shape[2:]), pair)
    return flow


def compact_flow(node: onnx.NodeProto, model: onnx.ModelProto, is_halved: bool = False) -> Replacement | None:
    """For a graph of opset 20 whose inputs have fixed shapes."""
    shape = known_shapes(model).get(node.input[0])
    if shape is None or shape[:2] != (1, 1):
        return None
    writer = Writer(f"{node.output[0]}.compact")
    frame, other = (Value(writer, name, shape, np.dtype(np.float32)) for name in node.input)
    if is_halved:
        flow = _halve(_flow(frame, other, HALVED_LEVELS), gain=0.5)
    else:
        flow = _flow(frame, other, LEVELS)
    return Replacement([*writer.nodes, helper.make_node("Identity", [flow.name], node.output)], writer.constants)
