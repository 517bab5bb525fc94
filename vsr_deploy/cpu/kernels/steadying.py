"""What steadies an image model's pictures, as passes of c/compare.c and c/steadying.c."""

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


def compare(use: Use) -> Call:
    count, height, width = use.grid
    channels = use.parameters["colours"]

    def array(name: str, planes: int = channels) -> Array:
        return planar(name, count, planes, height, width)

    def step(name: str, *accesses: Access) -> Pass:
        scratch = 3 * (width + ROW_MARGIN)
        return Pass(f"compare_{name}", (height, width, channels), accesses, height, rows_for(width), scratch)

    frame, other, flow, strictness = input_arrays(use)
    (result,) = output_arrays(use)
    if_moving, difference, bounded, rest = map(array, ("if_moving", "difference", "bounded", "rest"))
    loss, unlike, smooth = (array(name, 1) for name in ("loss", "unlike", "smooth"))
    choice = array("choice", 4)
    alternatives = reads(frame), reads(other), reads(flow, 2), reads(if_moving), reads(loss, 1)
    evidence = reads(smooth, 1), reads(strictness), reads(choice), reads(difference), reads(rest)
    passes = (
        step("warp", reads(frame), reads_anywhere(other), reads(flow), writes(if_moving), writes(loss)),
        step("choose", *alternatives, writes(choice), writes(difference), writes(bounded)),
        step("light", reads(difference), reads(bounded, 4), writes(rest)),
        step("weigh", reads(rest, 1), reads(choice), writes(unlike)),
        step("smooth", reads(unlike, 1), writes(smooth)),
        step("judge", *evidence, writes(result)),
    )
    return Call((frame, other, flow, strictness), (result,), passes, count)


def follow(use: Use) -> Call:
    count, height, width = use.grid
    channels = use.parameters["colours"]
    scale = use.parameters["scale"]
    base, picture, guide = input_arrays(use)
    (result,) = output_arrays(use)
    accesses = reads(base), reads_anywhere(picture), reads(guide, 1), writes(result)
    scratch = (guide.planes + 1) * (base.row_length + ROW_MARGIN)
    work = Pass(
        "follow", (height, width, scale, channels), accesses, height, rows_for(scale * base.row_length), scratch
    )
    return Call((base, picture, guide), (result,), (work,), count)


def damp(use: Use) -> Call:
    count, height, width = use.grid
    channels = use.parameters["colours"]
    scale = use.parameters["scale"]
    picture, frame, damping = input_arrays(use)
    (result,) = output_arrays(use)
    excess = frame._replace(name="excess")
    task_rows = rows_for(scale * picture.row_length)
    scratch = 2 * (picture.row_length + ROW_MARGIN)
    finding = reads(picture), reads(frame), reads(damping), writes(excess)
    removal = reads(picture), reads(excess, 1), writes(result)
    passes = (
        Pass("find_excess", (width, scale, channels), finding, height, task_rows, scratch),
        Pass("remove_excess", (height, width, scale, channels), removal, height, task_rows, scratch),
    )
    return Call((picture, frame, damping), (result,), passes, count)
