"""Pyramidal Lucas–Kanade as passes of c/flow.c. models/layers/optical_flow.py defines the method."""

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
from vsr_deploy.graph.fused.flow import HALVED_LEVELS, ITERATIONS, LEVELS, WINDOW_REACH

_HALVING_REACH = 2


def _pass(function: str, sizes: tuple[int, ...], *accesses: Access) -> Pass:
    """The last access is to an array that it writes, and the pass goes by that one's rows."""
    result = accesses[-1].array
    widest = max(access.array.row_length for access in accesses)
    return Pass(function, sizes, accesses, result.rows, rows_for(result.row_length), 2 * (widest + ROW_MARGIN))


def _on_level(pair: Array, name: str, planes: int) -> Array:
    return planar(f"{pair.name}.{name}", 1, planes, pair.rows, pair.row_length)


def _halving(fine: Array, coarse: Array, is_flow: bool) -> Pass:
    return _pass("halve_planes", (fine.rows, fine.row_length, is_flow), reads(fine, _HALVING_REACH), writes(coarse))


def _pyramid(frame: Array, other: Array, levels: int) -> tuple[list[Array], list[Pass]]:
    """Both frames on each level, from the finest."""
    height, width = frame.rows, frame.row_length
    pairs = [planar("level0", 1, 2, height, width)]
    passes = [_pass("smooth_pair", (height, width), reads(frame, 1), reads(other, 1), writes(pairs[0]))]
    for level in range(1, levels):
        finer = pairs[-1]
        pairs.append(planar(f"level{level}", 1, 2, (finer.rows + 1) // 2, (finer.row_length + 1) // 2))
        passes.append(_halving(finer, pairs[-1], is_flow=False))
    return pairs, passes


def _refining(pair: Array, guess: Array, result: Array) -> list[Pass]:
    size = pair.rows, pair.row_length
    gradient = _on_level(pair, "gradient", 2)
    moments = _on_level(pair, "moments", 3)
    inverse = _on_level(pair, "inverse", 3)
    passes = [
        _pass("find_gradients", size, reads(pair, 1), writes(gradient), writes(moments)),
        _pass("invert_moments", size, reads(moments, WINDOW_REACH), writes(inverse)),
    ]
    for iteration in range(1, ITERATIONS + 1):
        pulls = _on_level(pair, f"pulls{iteration}", 2)
        flow = result if iteration == ITERATIONS else _on_level(pair, f"flow{iteration}", 2)
        passes.append(_pass("find_pulls", size, reads_anywhere(pair), reads(gradient), reads(guess), writes(pulls)))
        passes.append(_pass("solve_flow", size, reads(pulls, WINDOW_REACH), reads(inverse), writes(flow)))
        guess = flow
    return passes


def _descent(frame: Array, other: Array, result: Array, levels: int) -> list[Pass]:
    pairs, passes = _pyramid(frame, other, levels)
    coarse = None
    for pair in reversed(pairs):
        guess = _on_level(pair, "guess", 2)
        if coarse is None:
            passes.append(_pass("clear_flow", (), writes(guess)))
        else:
            sizes = pair.rows, pair.row_length, coarse.rows, coarse.row_length
            passes.append(_pass("double_flow", sizes, reads(coarse, 1), writes(guess)))
        coarse = result if pair is pairs[0] else _on_level(pair, "flow", 2)
        passes += _refining(pair, guess, coarse)
    return passes


def lucas_kanade(use: Use) -> Call:
    frame, other = input_arrays(use)
    (flow,) = output_arrays(use)
    return Call((frame, other), (flow,), tuple(_descent(frame, other, flow, LEVELS)), use.grid.batch)


def halved_flow(use: Use) -> Call:
    frame, other = input_arrays(use)
    (flow,) = output_arrays(use)
    fine = planar("fine", 1, 2, frame.rows, frame.row_length)
    passes = *_descent(frame, other, fine, HALVED_LEVELS), _halving(fine, flow, is_flow=True)
    return Call((frame, other), (flow,), passes, use.grid.batch)
