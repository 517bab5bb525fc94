"""The functions of models/layers/cells.py as passes of c/align.c and c/blend.c, with their adjoints."""

from collections.abc import Sequence
from typing import NamedTuple

from vsr_deploy.cpu.kernels.passes import (
    ROW_MARGIN,
    Access,
    Array,
    Call,
    Pass,
    planar,
    reads,
    reads_anywhere,
    rows_for,
    writes,
)
from vsr_deploy.cpu.kernels.ports import input_arrays, output_arrays
from vsr_deploy.graph.fused.description import Use
from vsr_deploy.graph.fused.operators import CELL, PLANES

_BICUBIC_REACH = 2  # rows on each side, of the smaller picture
_TASK_ROWS = 4  # of cells at least: one row of the convolutions' tiles


class Grid(NamedTuple):
    """A batch of pictures, measured in cells."""

    pictures: int
    height: int
    width: int

    def picture(self, name: str, planes: int = 1) -> Array:
        return self.planes(name, planes, CELL)

    def planes(self, name: str, planes: int, stride: int = 1) -> Array:
        return planar(name, self.pictures, planes, stride * self.height, stride * self.width)

    def wide(self, name: str, stride: int) -> Array:
        """A frame that has been enlarged across, and not yet down."""
        return planar(name, self.pictures, 1, stride * self.height, CELL * self.width)

    def each_row(self, function: str, sizes: tuple[int, ...], *accesses: Access) -> Pass:
        task_rows = max(rows_for(PLANES * self.width), _TASK_ROWS)
        return Pass(function, sizes, accesses, self.height, task_rows, 2 * CELL * self.width + ROW_MARGIN)

    def adjoint(self, function: str, sizes: tuple[int, ...], *accesses: Access, own: Sequence[Array] = ()) -> Call:
        """A single task, since an adjoint may add to any row. `own` arrays are room for it to work in."""
        work = self.each_row(function, sizes, *accesses, *map(writes, own))._replace(task_rows=self.height)
        inputs = tuple(access.array for access in accesses if not access.is_write)
        outputs = tuple(access.array for access in accesses if access.is_write)
        return Call(inputs, outputs, (work,), self.pictures)


def enlarge(use: Use) -> Call:
    (frame,) = input_arrays(use)
    (up,) = output_arrays(use)
    count, _, height, width = frame.shape
    scale = CELL // use.parameters["stride"]
    wide = planar("wide", count, 1, height, scale * width)
    sizes = height, width, scale
    task = rows_for(scale * width), scale * width + ROW_MARGIN
    passes = (
        Pass("upsample_horizontally", sizes, (reads(frame), writes(wide)), height, *task),
        Pass("upsample_vertically", sizes, (reads(wide, _BICUBIC_REACH), writes(up)), height, *task),
    )
    return Call((frame,), (up,), passes, count)


def align(use: Use) -> Call:
    grid = Grid(*use.grid)
    stride = use.parameters["stride"]
    frame, up, flow, estimate, hidden = input_arrays(use)
    features, corrected = output_arrays(use)
    residual = grid.planes("residual", 1, stride)
    wide = grid.wide("wide", stride)
    moved = grid.picture("moved")
    sizes = grid.height, grid.width, stride
    reduction_reach = 3 * (CELL // stride) // 2
    passes = (
        grid.each_row("move_cells", sizes[:2], reads(flow), reads_anywhere(estimate), writes(moved)),
        grid.each_row(
            "find_residual", sizes, reads(frame), reads(moved, reduction_reach), *map(writes, (residual, wide))
        ),
        grid.each_row(
            "write_features",
            sizes,
            *map(reads, (frame, up, flow)),
            reads_anywhere(hidden),
            reads(moved),
            reads(residual),
            reads(wide, _BICUBIC_REACH),
            writes(features),
            writes(corrected),
        ),
    )
    adjoint = grid.adjoint(
        "align_adjoint",
        sizes,
        *map(reads, (flow, features.gradient(), corrected.gradient())),
        *map(writes, (estimate.gradient(), hidden.gradient())),
        own=(moved, residual, wide),
    )
    return Call((frame, up, flow, estimate, hidden), (features, corrected), passes, grid.pictures, adjoint)


def carry(use: Use) -> Call:
    grid = Grid(*use.grid)
    up, flow, context, estimate, hidden = input_arrays(use)
    features, moved = output_arrays(use)
    sizes = grid.height, grid.width, context.planes
    work = grid.each_row(
        "carry",
        sizes,
        *map(reads, (up, flow, context)),
        *map(reads_anywhere, (estimate, hidden)),
        *map(writes, (features, moved)),
    )
    adjoint = grid.adjoint(
        "carry_adjoint",
        sizes,
        *map(reads, (flow, features.gradient(), moved.gradient())),
        *map(writes, (estimate.gradient(), hidden.gradient())),
    )
    return Call((up, flow, context, estimate, hidden), (features, moved), (work,), grid.pictures, adjoint)


def blend(use: Use, fades: bool) -> Call:
    grid = Grid(*use.grid)
    taken = input_arrays(use)
    (result,) = output_arrays(use)
    sizes = grid.width, fades
    work = grid.each_row("blend", sizes, *map(reads, taken), writes(result))
    gradients = [writes(array.gradient()) for array in taken]
    adjoint = grid.adjoint("blend_adjoint", sizes, *map(reads, taken), reads(result.gradient()), *gradients)
    return Call(taken, (result,), (work,), grid.pictures, adjoint)


def remember(use: Use) -> Call:
    grid = Grid(*use.grid)
    (memory,) = input_arrays(use)
    (hidden,) = output_arrays(use)
    sizes = (grid.width,)
    work = grid.each_row("remember", sizes, reads(memory), writes(hidden))
    adjoint = grid.adjoint(
        "remember_adjoint", sizes, reads(hidden), reads(hidden.gradient()), writes(memory.gradient())
    )
    return Call((memory,), (hidden,), (work,), grid.pictures, adjoint)


def pair(use: Use) -> Call:
    grid = Grid(*use.grid)
    up, *states = input_arrays(use)
    (features,) = output_arrays(use)
    sizes = (grid.width,)
    work = grid.each_row("pair", sizes, reads(up), *map(reads, states), writes(features))
    gradients = [writes(state.gradient()) for state in states]
    adjoint = grid.adjoint("pair_adjoint", sizes, reads(features.gradient()), *gradients)
    return Call((up, *states), (features,), (work,), grid.pictures, adjoint)
