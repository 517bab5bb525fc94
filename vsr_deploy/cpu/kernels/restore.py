"""The fixed arithmetic around the networks of `restore`, as passes of c/restore.c and c/colour_lines.c."""

from vsr_deploy.cpu.kernels.cells import Grid
from vsr_deploy.cpu.kernels.passes import ROW_MARGIN, Call, Pass, reads, reads_anywhere, rows_for, writes
from vsr_deploy.cpu.kernels.ports import input_arrays, output_arrays
from vsr_deploy.graph.fused.description import Use
from vsr_deploy.graph.fused.operators import CELL, LINE_PLANES, SURROUNDINGS_REACH

_LUMA_MEANS = 5  # of the estimate in each quarter of a cell, and of the frame in the whole cell
_ERROR_REACH = 2  # cells on each side, in the widest window


def split_colour(use: Use) -> Call:
    grid = Grid(*use.grid)
    (rgb,) = input_arrays(use)
    luma, chroma = output_arrays(use)
    work = Pass("split_colour", (), (reads(rgb), writes(luma), writes(chroma)), grid.height, 4 * rows_for(grid.width))
    return Call((rgb,), (luma, chroma), (work,), grid.pictures)


def weigh_motion(use: Use) -> Call:
    grid = Grid(*use.grid)
    stride = use.parameters["stride"]
    luma, last_luma, chroma, flow = input_arrays(use)
    results = output_arrays(use)
    differences = grid.planes("differences", 2, stride)
    moments = grid.planes("moments", 4)
    means = grid.planes("means", 1)
    sizes = grid.height, grid.width, stride
    passes = (
        grid.each_row(
            "find_motion_errors",
            sizes,
            reads(luma),
            reads_anywhere(last_luma),
            reads(flow),
            *map(writes, (differences, moments)),
        ),
        grid.each_row("average_luma", (stride,), reads(luma), writes(means)),
        grid.each_row(
            "write_motion_context",
            sizes,
            *map(reads, (luma, chroma, flow, differences)),
            reads(moments, _ERROR_REACH),
            reads(means, SURROUNDINGS_REACH),
            *map(writes, results),
        ),
    )
    return Call((luma, last_luma, chroma, flow), results, passes, grid.pictures)


def survey_colour(use: Use) -> Call:
    grid = Grid(*use.grid)
    stride = use.parameters["stride"]
    *frame, flow, last_colour = input_arrays(use)
    features, colour, context = output_arrays(use)
    means = grid.planes("means", _LUMA_MEANS)
    passes = (
        grid.each_row("average_cells", (grid.width, stride), *map(reads, frame), writes(means), writes(colour)),
        grid.each_row(
            "write_colour_features",
            (grid.height, grid.width),
            reads(means),
            reads(colour, SURROUNDINGS_REACH),
            reads(flow),
            reads_anywhere(last_colour),
            writes(features),
            writes(context),
        ),
    )
    return Call((*frame, flow, last_colour), (features, colour, context), passes, grid.pictures)


def fit_colour(use: Use) -> Call:
    grid = Grid(*use.grid)
    taken = input_arrays(use)
    results = output_arrays(use)
    work = grid.each_row("fit_colour", (grid.width,), *map(reads, taken), *map(writes, results))
    return Call(taken, results, (work,), grid.pictures)


def paint(use: Use) -> Call:
    grid = Grid(*use.grid)
    estimate, lines = input_arrays(use)
    (rgb,) = output_arrays(use)
    work = grid.each_row("paint", (grid.height, grid.width), reads(estimate), reads(lines, 1), writes(rgb))
    scratch = (LINE_PLANES * CELL + 1) * grid.width + ROW_MARGIN
    return Call((estimate, lines), (rgb,), (work._replace(scratch=scratch),), grid.pictures)
