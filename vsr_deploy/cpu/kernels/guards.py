"""The functions of models/layers/guards.py as passes of c/guards.c. No gradient goes through them."""

from vsr_deploy.cpu.kernels.cells import Grid
from vsr_deploy.cpu.kernels.passes import Call, reads, reads_anywhere, writes
from vsr_deploy.cpu.kernels.ports import input_arrays, output_arrays
from vsr_deploy.graph.fused.description import Use

_ERROR_REACH = 2  # cells on each side, in the widest window
_DETAIL_REACH = 2  # cells on each side


def guard_flow(use: Use) -> Call:
    grid = Grid(*use.grid)
    stride = use.parameters["stride"]
    frame, other, flow = input_arrays(use)
    (guarded,) = output_arrays(use)
    differences = grid.planes("differences", 2, stride)
    moments = grid.planes("moments", 4)
    sizes = grid.height, grid.width, stride
    passes = (
        grid.each_row(  # in c/restore.c
            "find_motion_errors",
            sizes,
            reads(frame),
            reads_anywhere(other),
            reads(flow),
            writes(differences),
            writes(moments),
        ),
        grid.each_row("guard_flow", sizes, reads(flow), reads(moments, _ERROR_REACH), writes(guarded)),
    )
    return Call((frame, other, flow), (guarded,), passes, grid.pictures)


def core_detail(use: Use) -> Call:
    grid = Grid(*use.grid)
    up, estimate, flow = input_arrays(use)
    (result,) = output_arrays(use)
    energy = grid.planes("energy", 1)
    sizes = grid.height, grid.width
    passes = (
        grid.each_row("find_detail_energy", sizes, reads(up), reads(estimate), writes(energy)),
        grid.each_row(
            "core_detail", sizes, reads(up), reads(estimate), reads(flow), reads(energy, _DETAIL_REACH), writes(result)
        ),
    )
    return Call((up, estimate, flow), (result,), passes, grid.pictures)
