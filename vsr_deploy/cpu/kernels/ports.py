"""The ports of a fused operator, as the arrays of its kernel."""

from vsr_deploy.cpu.kernels.passes import Array, channels_last, planar
from vsr_deploy.graph.fused.description import Port, Use


def _array(port: Port, use: Use) -> Array:
    layout = channels_last if port.is_channels_last else planar
    return layout(port.name, *port.shape(use.grid))


def input_arrays(use: Use) -> tuple[Array, ...]:
    return tuple(_array(port, use) for port in use.ports.inputs)


def output_arrays(use: Use) -> tuple[Array, ...]:
    return tuple(_array(port, use) for port in use.ports.outputs)
