"""Makes a run of plain operators one of the fused operators that `graph/fused/operators.py` describes.

In use, the plain function always runs, so it is the oracle. In training on a CPU the C kernel runs, with its adjoint.
In export the plain operators are traced between named marks, by which a backend finds them.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, Literal

import torch
from torch import Tensor

from vsr_deploy.cpu.kernels.calls import plan
from vsr_deploy.cpu.kernels.library import library
from vsr_deploy.cpu.kernels.passes import Call
from vsr_deploy.cpu.kernels.program import run_call
from vsr_deploy.graph.fused.value_names import port_name
from vsr_deploy.graph.operator_bodies import DOMAIN
from vsr_deploy.models.base import run_stage

MARK = "Mark"
_numbers = count()


def fused(
    kernel: str,
    plain: Callable[..., Tensor | tuple[Tensor, ...]],
    *inputs: Tensor,
    training: bool,
    shapes: tuple[tuple[int, ...], ...] = (),
) -> tuple[Tensor, ...]:
    """`plain(*inputs)` in FP32. `shapes` are the outputs', for a kernel whose inputs don't tell them."""
    inputs = tuple(tensor if tensor.dtype == torch.float32 else tensor.float() for tensor in inputs)
    if torch.onnx.is_in_onnx_export():
        number = next(_numbers)
        outputs = run_stage(plain, *_marked(number, kernel, "in", inputs))
        return _marked(number, kernel, "out", outputs)
    native = training and inputs[0].device.type == "cpu" and library()
    if native and (call := plan(kernel, [tuple(tensor.shape) for tensor in inputs], shapes)):
        return _Native.apply(call, *inputs)
    with torch.autocast(inputs[0].device.type, enabled=False):
        return run_stage(plain, *inputs)


def _marked(number: int, kernel: str, side: Literal["in", "out"], tensors: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return tuple(_Mark.apply(number, port_name(kernel, side, index), tensor) for index, tensor in enumerate(tensors))


class _Mark(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, number: int, port: str, tensor: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def symbolic(graph: Any, number: int, port: str, tensor: Any) -> Any:
        return graph.op(f"{DOMAIN}::{MARK}", tensor, number_i=number, port_s=port).setType(tensor.type())


def _run(call: Call, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
    outputs = tuple(torch.empty(shape) for shape in call.output_shapes)
    run_call(call, [tensor.detach().contiguous().numpy() for tensor in inputs], [tensor.numpy() for tensor in outputs])
    return outputs


class _Native(torch.autograd.Function):
    """Gradients reach what the network made. They don't reach the frames or their flow."""

    @staticmethod
    def forward(ctx: Any, call: Call, *inputs: Tensor) -> tuple[Tensor, ...]:
        outputs = _run(call, inputs)
        ctx.call = call
        ctx.save_for_backward(*inputs, *outputs)
        return outputs

    @staticmethod
    def backward(ctx: Any, *output_gradients: Tensor) -> tuple[Tensor | None, ...]:
        call: Call = ctx.call
        arrays = *call.inputs, *call.outputs, *(array.gradient() for array in call.outputs)
        tensors = *ctx.saved_tensors, *output_gradients
        known = {array.name: tensor for array, tensor in zip(arrays, tensors, strict=True)}
        if call.adjoint:
            gradients = _run(call.adjoint, [known[array.name] for array in call.adjoint.inputs])
            known |= {array.name: tensor for array, tensor in zip(call.adjoint.outputs, gradients, strict=True)}
        return None, *(known.get(array.gradient().name) for array in call.inputs)
