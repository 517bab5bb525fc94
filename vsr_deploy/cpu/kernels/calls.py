"""The CPU's table of kernels. Shapes are checked here, and not in C."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

from vsr_deploy.cpu.kernels import cells, features, flow, guards, heads, restore, steadying
from vsr_deploy.cpu.kernels.passes import Call, Shape
from vsr_deploy.graph.fused.description import Use
from vsr_deploy.graph.fused.operators import OPERATORS

# By the name of the fused operator that each implements.
FUSED_KERNELS: dict[str, Callable[[Use], Call]] = {
    "lucas_kanade": flow.lucas_kanade,
    "halved_flow": flow.halved_flow,
    "enlarge": cells.enlarge,
    "align": cells.align,
    "carry": cells.carry,
    "blend": partial(cells.blend, fades=True),
    "repaint": partial(cells.blend, fades=False),
    "remember": cells.remember,
    "pair": cells.pair,
    "guard_flow": guards.guard_flow,
    "core_detail": guards.core_detail,
    "split_colour": restore.split_colour,
    "weigh_motion": restore.weigh_motion,
    "survey_colour": restore.survey_colour,
    "fit_colour": restore.fit_colour,
    "paint": restore.paint,
    "compare": steadying.compare,
    "damp": steadying.damp,
    "follow": steadying.follow,
    "guided_heads": heads.guided_heads,
}
# These stand for a graph's own operators: see `cpu/channels_last.py`. Each makes the call that is nearest to some
# shapes of inputs and outputs, and `plan` then sees whether they are its own.
_FEATURE_KERNELS: dict[str, Callable[[Sequence[Shape], Sequence[Shape]], Call]] = {
    "tanh": partial(features.activation, function="apply_tanh"),
    "gelu": partial(features.activation, function="apply_gelu"),
    "sample_border": partial(features.sample, has_zeros_around=False),
    "sample_zeros": partial(features.sample, has_zeros_around=True),
    "adaptive_filter": features.adaptive_filter,
}
KERNELS = FUSED_KERNELS | _FEATURE_KERNELS


def plan(name: str, inputs: Sequence[Shape], outputs: Sequence[Shape] = ()) -> Call | None:
    """None if there is no such kernel, or it can't take these shapes. Only `enlarge` must be told its output's."""
    return _plan(name, tuple(inputs), tuple(outputs))


def _nearest_call(name: str, inputs: tuple[Shape, ...], outputs: tuple[Shape, ...]) -> Call | None:
    if name in FUSED_KERNELS:
        input_count, _ = OPERATORS[name].port_counts  # weights may follow them
        use = OPERATORS[name].fit(inputs[:input_count], outputs)
        return FUSED_KERNELS[name](use) if use else None
    try:
        return _FEATURE_KERNELS[name](inputs, outputs)
    except (KeyError, IndexError, TypeError, ValueError):  # too few shapes, or of another rank
        return None


@lru_cache(maxsize=128)
def _plan(name: str, inputs: tuple[Shape, ...], outputs: tuple[Shape, ...]) -> Call | None:
    call = _nearest_call(name, inputs, outputs)
    if call is None or call.input_shapes != inputs or outputs not in ((), call.output_shapes):
        return None
    if any(math.prod(shape) == 0 for shape in call.input_shapes + call.output_shapes):
        return None
    return call
