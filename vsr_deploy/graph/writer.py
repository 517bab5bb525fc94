"""Writes small ONNX graphs as if they were NumPy arithmetic. A side of a tensor is a number, or `FREE`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper, numpy_helper

OPSET = 18  # the newest at which every GPU runtime has kernels for these operators
_IR_VERSION = 9

FREE = -1  # a side that is known only when the graph runs
_EVERYTHING = 2**63 - 1  # the end of a Slice that has none. OpenVINO would take a lower one for a limit of the side.

Shape = tuple[int, ...]


class Writer:
    """Collects the nodes and constants of one graph. Their names all start with `prefix`."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self._inputs: list[Value] = []

    def input(self, shape: Sequence[int], dtype: DTypeLike = np.float32, name: str | None = None) -> "Value":
        value = Value(self, name or f"{self.prefix}.input{len(self._inputs)}", tuple(shape), np.dtype(dtype))
        self._inputs.append(value)
        return value

    def constant(self, content: ArrayLike, dtype: DTypeLike = np.float32) -> "Value":
        array = np.asarray(content, dtype)
        name = f"{self.prefix}.constant{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(array, name))
        return Value(self, name, array.shape, array.dtype)

    def integers(self, numbers: ArrayLike) -> "Value":
        """Sizes, axes and the like."""
        return self.constant(numbers, np.int64)

    def node(
        self, kind: str, inputs: Sequence["Value | None"], shape: Sequence[int], dtype: DTypeLike, **attributes: Any
    ) -> "Value":
        """One operator, whose output has this shape and type. None leaves out an optional input."""
        name = f"{self.prefix}.{kind}{len(self.nodes)}"
        input_names = [value.name if value else "" for value in inputs]
        self.nodes.append(helper.make_node(kind, input_names, [name], name, **attributes))
        return Value(self, name, tuple(shape), np.dtype(dtype))

    def model(self, outputs: Sequence["Value"], opset: int = OPSET) -> onnx.ModelProto:
        inputs = [value.declaration() for value in self._inputs]
        results = [value.declaration() for value in outputs]
        graph = helper.make_graph(self.nodes, self.prefix, inputs, results, self.constants)
        return helper.make_model(graph, ir_version=_IR_VERSION, opset_imports=[helper.make_opsetid("", opset)])


def _broadcast(*shapes: Shape) -> Shape:
    fixed = np.broadcast_shapes(*([1 if side == FREE else side for side in shape] for shape in shapes))
    result = list(fixed)
    for shape in shapes:
        for axis in range(-len(shape), 0):
            if shape[axis] == FREE and fixed[axis] == 1:
                result[axis] = FREE
    return tuple(result)


def _total(lengths: Sequence[int]) -> int:
    return FREE if FREE in lengths else sum(lengths)


def _window_count(side: int, taps: int, zeros: int, stride: int) -> int:
    return FREE if side == FREE else (side + 2 * zeros - taps) // stride + 1


def _times(side: int, factor: int) -> int:
    return FREE if side == FREE else side * factor


def _part(side: int, cut: slice) -> tuple[range, int]:
    """The bounds of a slice as ONNX takes them, and its length."""
    if side == FREE:
        stop = _EVERYTHING if cut.stop is None else cut.stop
        return range(cut.start or 0, stop, cut.step or 1), FREE
    bounds = range(side)[cut]
    return bounds, len(bounds)


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor of the graph. Each method adds the nodes that compute its result."""

    writer: Writer
    name: str
    shape: Shape
    dtype: np.dtype

    def declaration(self) -> onnx.ValueInfoProto:
        sides = [None if side == FREE else side for side in self.shape]
        return helper.make_tensor_value_info(self.name, helper.np_dtype_to_tensor_dtype(self.dtype), sides)

    def named(self, name: str) -> "Value":
        self.writer.nodes.append(helper.make_node("Identity", [self.name], [name], name))
        return Value(self.writer, name, self.shape, self.dtype)

    def apply(self, kind: str, *others: "Operand", dtype: DTypeLike | None = None, **attributes: Any) -> "Value":
        """An operator that works element by element, and broadcasts."""
        inputs = [self, *map(self._as_value, others)]
        shape = _broadcast(*(value.shape for value in inputs))
        return self.writer.node(kind, inputs, shape, dtype or self.dtype, **attributes)

    def _as_value(self, operand: "Operand") -> "Value":
        if isinstance(operand, Value):
            return operand
        return self.writer.constant(operand, self.dtype)

    def _rearranged(self, kind: str, arguments: Sequence["Value"], shape: Sequence[int], **attributes: Any) -> "Value":
        return self.writer.node(kind, [self, *arguments], shape, self.dtype, **attributes)

    def __add__(self, other: "Operand") -> "Value":
        return self.apply("Add", other)

    def __sub__(self, other: "Operand") -> "Value":
        return self.apply("Sub", other)

    def __rsub__(self, other: float) -> "Value":
        return self._as_value(other) - self

    def __mul__(self, other: "Operand") -> "Value":
        return self.apply("Mul", other)

    def __truediv__(self, other: "Operand") -> "Value":
        return self.apply("Div", other)

    def __rtruediv__(self, other: float) -> "Value":
        return self._as_value(other) / self

    def squared(self) -> "Value":
        return self * self

    def cast(self, dtype: DTypeLike) -> "Value":
        return self.apply("Cast", dtype=dtype, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def clip(self, least: float, most: float) -> "Value":
        return self.apply("Clip", least, most)

    def is_below(self, limit: float) -> "Value":
        """1.0 where it is, and 0.0 where it is not or is NaN."""
        return self.apply("Less", limit, dtype=np.bool_).cast(np.float32)

    def is_above(self, limit: float) -> "Value":
        """1.0 where it is, and 0.0 where it is not or is NaN."""
        return self.apply("Greater", limit, dtype=np.bool_).cast(np.float32)

    def side(self, axis: int) -> "Value":
        """The length of an axis as the graph runs, in the shape [1]."""
        return self.writer.node("Shape", [self], (1,), np.int64, start=axis, end=axis + 1)

    def reshape(self, *shape: int) -> "Value":
        """One side may be −1. It stays free if this tensor has a free side."""
        sides = list(shape)
        if -1 in shape and FREE not in self.shape:
            sides[shape.index(-1)] = math.prod(self.shape) // -math.prod(shape)
        return self._rearranged("Reshape", [self.writer.integers(sides)], sides)

    def squeeze(self, axis: int) -> "Value":
        shape = (*self.shape[:axis], *self.shape[axis + 1 :])
        return self._rearranged("Squeeze", [self.writer.integers([axis])], shape)

    def unsqueeze(self, axis: int) -> "Value":
        shape = (*self.shape[:axis], 1, *self.shape[axis:])
        return self._rearranged("Unsqueeze", [self.writer.integers([axis])], shape)

    def transpose(self, *order: int) -> "Value":
        return self._rearranged("Transpose", [], [self.shape[axis] for axis in order], perm=order)

    def __getitem__(self, cuts: slice | tuple[slice, ...]) -> "Value":
        """Slices of the first axes, with positive steps."""
        if isinstance(cuts, slice):
            cuts = (cuts,)
        starts, stops, axes, steps = [], [], [], []
        shape = list(self.shape)
        for axis, cut in enumerate(cuts):
            bounds, shape[axis] = _part(self.shape[axis], cut)
            is_whole = cut == slice(None) or shape[axis] == self.shape[axis] != FREE
            if not is_whole:
                starts.append(bounds.start)
                stops.append(bounds.stop)
                axes.append(axis)
                steps.append(bounds.step)
        if not axes:
            return self
        return self._rearranged("Slice", list(map(self.writer.integers, (starts, stops, axes, steps))), shape)

    def take(self, indices: np.ndarray, axis: int) -> "Value":
        shape = (*self.shape[:axis], *indices.shape, *self.shape[axis + 1 :])
        return self._rearranged("Gather", [self.writer.constant(indices, np.int32)], shape, axis=axis)

    def pad(self, *borders: tuple[int, int], mode: str = "constant") -> "Value":
        """Add samples before and after each of the last axes."""
        unpadded = [(0, 0)] * (len(self.shape) - len(borders))
        before, after = zip(*unpadded, *borders, strict=True)
        if not any(before + after):
            return self
        shape = [_total(parts) for parts in zip(before, self.shape, after, strict=True)]
        return self._rearranged("Pad", [self.writer.integers(before + after)], shape, mode=mode)

    def reduce(self, kind: str, axis: int) -> "Value":
        """`kind` is an operator such as ReduceSum. The axis stays, with one element."""
        shape = list(self.shape)
        shape[axis] = 1
        return self._rearranged(kind, [self.writer.integers([axis])], shape)

    def convolve(
        self, weights: np.ndarray, *, stride: int = 1, zeros: tuple[int, int] = (0, 0), bias: ArrayLike | None = None
    ) -> "Value":
        """`weights` are [outputs, inputs of a group, height, width]. `zeros` pad the rows and the columns."""
        batch, channels, *sides = self.shape
        kernel = weights.shape[2:]
        sides = [_window_count(*sizes, stride) for sizes in zip(sides, kernel, zeros, strict=True)]
        parameters = [weights] if bias is None else [weights, bias]
        return self._rearranged(
            "Conv",
            list(map(self.writer.constant, parameters)),
            (batch, len(weights), *sides),
            group=channels // weights.shape[1],
            kernel_shape=kernel,
            pads=[*zeros, *zeros],
            strides=[stride, stride],
        )

    def pool(self, kind: str, kernel: tuple[int, int], *, stride: int = 1, reach: tuple[int, int] = (0, 0)) -> "Value":
        """`kind` is AveragePool or MaxPool. A window may `reach` past the edges, where it takes in nothing."""
        batch, channels, *sides = self.shape
        sides = [_window_count(*sizes, stride) for sizes in zip(sides, kernel, reach, strict=True)]
        options = {"kernel_shape": kernel, "pads": [*reach, *reach], "strides": [stride, stride]}
        return self._rearranged(kind, [], (batch, channels, *sides), **options)

    def enlarge(self, scale: int, **how: str) -> "Value":
        """`how` are the attributes of a Resize."""
        batch, channels, height, width = self.shape
        shape = batch, channels, _times(height, scale), _times(width, scale)
        inputs = [self, None, self.writer.constant([1, 1, scale, scale])]
        return self.writer.node("Resize", inputs, shape, self.dtype, **how)

    def pixel_shuffle(self, scale: int) -> "Value":
        batch, channels, height, width = self.shape
        shape = batch, channels // scale**2, _times(height, scale), _times(width, scale)
        return self._rearranged("DepthToSpace", [], shape, blocksize=scale, mode="CRD")

    def multiplied_by(self, matrices: np.ndarray) -> "Value":
        """`matrices @ self`."""
        stack = np.broadcast_shapes(matrices.shape[:-2], self.shape[:-2])
        shape = (*stack, matrices.shape[-2], self.shape[-1])
        matrices = matrices.reshape((1,) * (len(shape) - matrices.ndim) + matrices.shape)
        return self.writer.node("MatMul", [self.writer.constant(matrices), self], shape, self.dtype)


Operand = Value | float | np.ndarray


def concatenate(values: Sequence[Value], axis: int) -> Value:
    first = values[0]
    if len(values) == 1:
        return first
    shape = list(first.shape)
    shape[axis] = _total([value.shape[axis] for value in values])
    return first.writer.node("Concat", values, shape, first.dtype, axis=axis)


def name_sides(picture: onnx.ValueInfoProto, scale: float) -> None:
    """Pictures of one scale share the names of their sides, which tells an engine's builder that they are equal."""
    suffix = "" if scale == 1 else f"_x{scale:g}"
    _, _, height, width = picture.type.tensor_type.shape.dim
    height.dim_param = f"height{suffix}"
    width.dim_param = f"width{suffix}"
