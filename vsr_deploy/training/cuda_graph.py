"""A training step as a CUDA graph. A small network's step is thousands of short kernels, which the host can't launch
as fast as a GPU runs them."""

from collections.abc import Callable

import torch
from torch import Tensor

WARM_UP_CALLS = 3  # before the capture: they make the optimisers' state, and let cuDNN choose its algorithms

Step = Callable[..., tuple[Tensor, ...]]


class Replayed:
    """Stands for `step`, a function of tensors whose shapes never change, and whose Python takes one path."""

    def __init__(self, step: Step) -> None:
        self._step = step
        self._calls = 0
        self._stream = torch.cuda.Stream()
        self._graph = torch.cuda.CUDAGraph()
        self._inputs: tuple[Tensor, ...] = ()
        self._outputs: tuple[Tensor, ...] = ()

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        self._calls += 1
        if self._calls <= WARM_UP_CALLS:
            return self._warm_up(inputs)
        if not self._inputs:
            self._capture(inputs)
        for static, given in zip(self._inputs, inputs, strict=True):
            static.copy_(given)
        self._graph.replay()
        return tuple(output.clone() for output in self._outputs)  # the next replay overwrites them

    def _warm_up(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """PyTorch asks for these calls to run on a side stream."""
        self._stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self._stream):
            outputs = self._step(*inputs)
        torch.cuda.synchronize()
        return outputs

    def _capture(self, inputs: tuple[Tensor, ...]) -> None:
        """This records the step's kernels, and runs none of them."""
        self._inputs = tuple(tensor.clone() for tensor in inputs)
        # The loader's thread may pin memory meanwhile, which the default mode would take for an error.
        with torch.cuda.graph(self._graph, stream=self._stream, capture_error_mode="thread_local"):
            self._outputs = self._step(*self._inputs)
