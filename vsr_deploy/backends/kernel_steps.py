"""The steps of a stage that the project's C kernels run."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from vsr_deploy.backends.base import cores, cpu_threads
from vsr_deploy.backends.fusing import Part
from vsr_deploy.backends.plain_layers import Layer, plain_layers
from vsr_deploy.kernels.calls import Shape, plan
from vsr_deploy.kernels.convolutions import convolve

Run = Callable[[Sequence[np.ndarray], Sequence[np.ndarray]], None]  # from inputs into outputs


class Step(NamedTuple):
    run: Run
    inputs: tuple[str, ...]
    outputs: dict[str, Shape]


class KernelSteps:
    """Its threads end with `close`."""

    def __init__(self) -> None:
        self._threads = cpu_threads() or cores()
        self._helpers = ThreadPoolExecutor(max(self._threads - 1, 1), "vsr-kernel")

    def for_part(self, part: Part, shapes: dict[str, Shape], promised: dict[str, Shape]) -> list[Step] | None:
        """None if no kernel can run it. `shapes` has its inputs', and `promised` those of the stage's outputs."""
        work, reads, writes = part
        if not isinstance(work, str):
            return self._for_layers(plain_layers(work.graph) or [], dict(shapes)) or None
        wanted = [promised[name] for name in writes] if set(writes) <= set(promised) else ()
        call = plan(work, [shapes[name] for name in reads], wanted)
        if call is None or len(call.outputs) != len(writes):
            return None
        return [Step(call.run, reads, dict(zip(writes, call.outputs, strict=True)))]

    def _for_layers(self, layers: list[Layer], shapes: dict[str, Shape]) -> list[Step] | None:
        steps = []
        for layer in layers:
            taken = shapes[layer.input]
            shapes[layer.output] = made = (*taken[:3], len(layer.bias))
            if taken[3:] != layer.weights.shape[2:3] or shapes[layer.skip or layer.output] != made:
                return None
            reads = (layer.input, layer.skip) if layer.skip else (layer.input,)
            steps.append(Step(partial(self._convolve, layer), reads, {layer.output: made}))
        return steps

    def _convolve(self, layer: Layer, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> None:
        skip = inputs[1] if layer.skip else None
        convolve(inputs[0], layer.weights, layer.bias, layer.slope, skip, outputs[0], self._helpers, self._threads)

    def close(self) -> None:
        self._helpers.shutdown()
