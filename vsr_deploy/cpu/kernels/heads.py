"""The heads of the compact PGMH-AF as one pass of c/heads.c, and their weights as `Weights` there holds them."""

import math
from collections.abc import Sequence

import numpy as np

from vsr_deploy.cpu.kernels.passes import Call, Pass, Shape, flat, reads, reads_anywhere, writes
from vsr_deploy.cpu.kernels.ports import input_arrays, output_arrays
from vsr_deploy.graph.fused.description import Use
from vsr_deploy.graph.fused.operators import HEAD_CHANNELS as CHANNELS
from vsr_deploy.graph.fused.operators import HEAD_FRAMES as FRAMES

_MIX = (CHANNELS, CHANNELS, 1, 1)
_BIAS = (CHANNELS,)
_LAYER = (_MIX, _BIAS)
_MASK_LAYER = ((CHANNELS, 2, 1, 1), _BIAS)
_SHAPES: dict[str, tuple[Shape, ...]] = {  # by the fields of `Weights`
    "reference": _LAYER,
    "support": _LAYER,
    "offset_mask": _MASK_LAYER,
    "offset_hidden": _LAYER,
    "offset": ((2, CHANNELS, 1, 1), (2,)),
    "deformable": _LAYER,
    "features": _LAYER,
    "fusion_mask": _MASK_LAYER,
    "gate_of_reference": _LAYER,
    "fusion_of_reference": _LAYER,
    "gate_of_phases": ((CHANNELS, 4, 1, 1),),
    "gate_of_change": (_MIX,),
    "gate": _LAYER,
    "fusion_of_others": (_MIX,) * (FRAMES - 1),
}
_IN_ORDER = [shape for shapes in _SHAPES.values() for shape in shapes]


def _rows(weight: np.ndarray) -> np.ndarray:
    """One for each input, or one for a bias, with zeros for any outputs that are missing."""
    rows = weight.reshape(len(weight), -1).T
    return np.pad(rows, ((0, 0), (0, CHANNELS - len(weight))))


PACKED = sum(math.prod(shape[1:]) for shape in _IN_ORDER), CHANNELS


def pack(weights: Sequence[np.ndarray]) -> np.ndarray | None:
    """From the convolutions' weights in the order of their first use. None if they are another network's."""
    if [weight.shape for weight in weights] != _IN_ORDER:
        return None
    return np.ascontiguousarray(np.concatenate([_rows(weight) for weight in weights]), np.float32)


def guided_heads(use: Use) -> Call:
    count, height, width = use.grid
    *frames, flows = input_arrays(use)
    (result,) = output_arrays(use)
    weights = flat("weights", *PACKED)
    accesses = *map(reads_anywhere, frames), reads(flows), reads_anywhere(weights), writes(result)
    work = Pass("guided_heads", (height, width), accesses, height, task_rows=1)
    return Call((*frames, flows, weights), (result,), (work,), count)
