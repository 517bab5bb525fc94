"""What is said of a fused operator: its ports, and their shapes. It needs only the standard library."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

Shape = tuple[int, ...]


class Grid(NamedTuple):
    """The size that an operator's tensors are measured by: that of its smallest plane."""

    batch: int
    height: int
    width: int


class Port(NamedTuple):
    """An input or an output, in float32."""

    name: str
    channels: int
    scale: int = 1  # its sides, over the grid's
    is_channels_last: bool = False

    def shape(self, grid: Grid) -> Shape:
        sides = self.scale * grid.height, self.scale * grid.width
        if self.is_channels_last:
            return grid.batch, *sides, self.channels
        return grid.batch, self.channels, *sides

    def grid(self, shape: Shape) -> Grid:
        """The nearest to one that gives the port this shape, which has four sides."""
        height, width = shape[1:3] if self.is_channels_last else shape[2:]
        return Grid(shape[0], height // self.scale, width // self.scale)


class Ports(NamedTuple):
    """In their stored order. Weights are not among them."""

    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]


@dataclass(frozen=True)
class Use:
    """An operator with its parameters and its size settled."""

    ports: Ports
    parameters: Mapping[str, int]
    grid: Grid

    @property
    def input_shapes(self) -> tuple[Shape, ...]:
        return tuple(port.shape(self.grid) for port in self.ports.inputs)

    @property
    def output_shapes(self) -> tuple[Shape, ...]:
        return tuple(port.shape(self.grid) for port in self.ports.outputs)


@dataclass(frozen=True)
class Operator:
    ports: Callable[..., Ports]  # it takes the parameters, by name
    choices: Mapping[str, Sequence[int]] = field(default_factory=dict)  # the values of each parameter

    def use(self, grid: Grid, **parameters: int) -> Use:
        return Use(self.ports(**parameters), parameters, grid)

    @property
    def port_counts(self) -> tuple[int, int]:
        """Of the inputs and the outputs."""
        ports = self.ports(**{name: values[0] for name, values in self.choices.items()})
        return len(ports.inputs), len(ports.outputs)

    def fit(self, inputs: Sequence[Shape], outputs: Sequence[Shape] = ()) -> Use | None:
        """The one use that has these shapes, if there is one. Those of the outputs may be left out."""
        if not inputs or len(inputs[0]) != 4:
            return None
        fitting = []
        for values in product(*self.choices.values()):
            parameters = dict(zip(self.choices, values, strict=True))
            ports = self.ports(**parameters)
            use = Use(ports, parameters, ports.inputs[0].grid(inputs[0]))
            if use.input_shapes == tuple(inputs) and tuple(outputs) in ((), use.output_shapes):
                fitting.append(use)
        return fitting[0] if len(fitting) == 1 else None
