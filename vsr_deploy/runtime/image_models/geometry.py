"""A graph's layout, scale and sizes, from the shapes that it gives."""

import math
from contextlib import suppress
from dataclasses import replace

import onnx

from vsr_deploy.runtime.image_models.adapters import Interface
from vsr_deploy.runtime.image_models.layouts import FREE, Layout, layouts_of
from vsr_deploy.runtime.image_models.onnx_file import UnfitError
from vsr_deploy.runtime.image_models.trial_runs import Bench, RunError, Shapes

MOST_SCALE = 16
_SIDES = 64, 96, 120, 128, 224, 256  # between them, multiples of all the usual windows and strides
_LARGEST_SIDE = max(_SIDES)

Size = tuple[int, int]  # height and width


def wrong_scale(given: Size, got: Size) -> UnfitError:
    return UnfitError(
        f"is not an upscaler: it doesn't multiply both sides by one whole factor from 1 to {MOST_SCALE} "
        f"({given[1]}x{given[0]} becomes {got[1]}x{got[0]})"
    )


def find_geometry(bench: Bench, model: onnx.ModelProto) -> tuple[Interface, int]:
    """The interface but for its ranges, and a side that the graph is known to take."""
    declared = _declared_shape(model)
    layouts = layouts_of(declared)
    if not layouts:
        shape = ", ".join(str(side or "any") for side in declared)
        raise UnfitError(f"takes [{shape}], {_why_no_layout(declared)}")
    problems: list[UnfitError] = []
    for takes in layouts:
        height, width = takes.size(declared)
        is_free = height == width == FREE
        sizes = [(side, side) for side in _SIDES] if is_free else [(height or width, width or height)]
        for size in sizes:
            try:
                return _try_at(bench, model, takes, size, is_free), size[0]
            except UnfitError as problem:
                problems.append(problem)
    raise min(problems, key=lambda problem: isinstance(problem, RunError))  # a layout that ran says more


def _declared_shape(model: onnx.ModelProto) -> list[int]:
    tensor = model.graph.input[0].type.tensor_type
    if not tensor.HasField("shape"):
        return [FREE] * 4
    return [max(side.dim_value, FREE) for side in tensor.shape.dim]


def _why_no_layout(declared: list[int]) -> str:
    """Found by the one change to the shape that would give it a layout."""

    def fits_with(axis: int, side: int) -> bool:
        return bool(layouts_of([*declared[:axis], side, *declared[axis + 1 :]]))

    if len(declared) in (4, 5) and fits_with(0, 1):
        return f"which is a fixed batch of {declared[0]}: export it with a batch size of 1, or with a dynamic one"
    if len(declared) == 5:
        for axis in 1, 2:
            if declared[axis] not in (FREE, 1, 3) and 3 in declared and fits_with(axis, 5):
                return f"which is a window of {declared[axis]} frames: only an odd number up to 15 can be run"
    channel_counts = [side for axis, side in enumerate(declared) if side != FREE and fits_with(axis, 3)]
    if channel_counts:
        usual = "1 (luma), 3 (RGB), or an odd number of such frames"
        return f"which has {min(channel_counts)} channels: only {usual} can be run, and no alpha or other extra plane"
    return "which is not the shape of a picture, such as [1, 3, height, width]"


def smaller_stand_in(bench: Bench, model: onnx.ModelProto, interface: Interface) -> Interface:
    """A graph that declares a large fixed size mostly runs at a small one too, where trying it costs far less."""
    if interface.fixed is None or math.prod(interface.fixed) <= _LARGEST_SIDE**2:
        return interface
    for side in reversed(_SIDES):
        with suppress(UnfitError):
            shape = bench.shapes(model, interface.takes.shape(side, side))[interface.output]
            expected = interface.scale * side - interface.trimmed
            if shape == interface.gives.shape(expected, expected):
                return replace(interface, fixed=(side, side))
    return interface


def _largest_picture(shapes: Shapes, takes: Layout) -> tuple[str, Layout]:
    """Some networks return each step of a pyramid, and some a result for each frame of their window."""
    pictures = {}
    for name, shape in shapes.items():
        layouts = [layout for layout in layouts_of(shape) if layout.frames in (1, takes.frames)]
        if layouts:
            pictures[name] = layouts[0]
    if not pictures:
        raise UnfitError(f"returns a tensor of shape {next(iter(shapes.values()))}, not a picture of 1 or 3 channels")
    alike = [name for name, layout in pictures.items() if layout.planes == takes.planes]
    if not alike:
        other = next(iter(pictures.values()))
        change = f"turns {takes.planes} colour planes into {other.planes}"
        raise UnfitError(f"{change}, and only a model that keeps their number can be run")
    name = max(alike, key=lambda name: math.prod(shapes[name]))
    return name, pictures[name]


def _try_at(bench: Bench, model: onnx.ModelProto, takes: Layout, size: Size, is_free: bool) -> Interface:
    """The scale and the sizes of a graph that is first tried at `size`."""
    height, width = size
    shapes = bench.shapes(model, takes.shape(height, width))
    output, gives = _largest_picture(shapes, takes)
    got = gives.size(shapes[output])

    def result_size(height: int, width: int) -> Size | None:
        try:
            shape = bench.shapes(model, takes.shape(height, width))[output]
        except RunError:
            return None
        return gives.size(shape) if gives.fits(shape) else None

    doubled = result_size(2 * height, 2 * width) if is_free else None
    if doubled == got:  # a trace may have fixed a size that the graph declares free
        doubled = None
    growth = doubled[0] - got[0] if doubled else got[0]  # a trimmed border cancels out of the difference
    scale = math.ceil(growth / height)
    trimmed = scale * height - got[0]

    def expected_size(height: int, width: int) -> Size:
        return scale * height - trimmed, scale * width - trimmed

    if not 1 <= scale <= MOST_SCALE or got != expected_size(height, width):
        raise wrong_scale(size, got)
    if doubled is None:
        if trimmed >= scale * min(size) // 2 or trimmed % 2:
            raise wrong_scale(size, got)
        return Interface(takes, gives, output, scale, fixed=size, trimmed=trimmed)
    if doubled != expected_size(2 * height, 2 * width):
        raise wrong_scale(size, got)

    divisors = (step for step in range(1, height + 1) if height % step == 0)
    for step in divisors:
        larger = height + step, height + 3 * step
        if result_size(*larger) == expected_size(*larger):
            return Interface(takes, gives, output, scale, multiple=step, trimmed=trimmed)
    return Interface(takes, gives, output, scale, fixed=size, trimmed=trimmed)
