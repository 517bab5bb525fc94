"""Writes a bundle's stage with no PyTorch: its graph, and the `Stage` that wires it. Height and width stay free."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import onnx

from vsr_deploy.bundle import Input, Stage, TensorSpec
from vsr_deploy.graph.fused import value_names
from vsr_deploy.graph.operator_bodies import OPSET
from vsr_deploy.graph.writer import FREE, Value, Writer, name_sides


@dataclass(frozen=True)
class WrittenStage:
    stage: Stage
    graph: onnx.ModelProto


class StageWriter(Writer):
    def __init__(self, name: str, tensors: Mapping[str, TensorSpec]) -> None:
        super().__init__(name)
        self._tensors = tensors
        self._reads: list[Input] = []

    def read(self, read: Input) -> Value:
        self._reads.append(read)
        return self.input((1, self._tensors[read.tensor].channels, FREE, FREE))

    def finish(self, outputs: Mapping[str, Value]) -> WrittenStage:
        """The stage stays in FP32: it has no layer to speed up, and 16 bits can't address a pixel's fraction."""
        model = self.model([value.named(tensor) for tensor, value in outputs.items()], OPSET)
        tensors = [*(read.tensor for read in self._reads), *outputs]
        for declaration, tensor in zip([*model.graph.input, *model.graph.output], tensors, strict=True):
            name_sides(declaration, self._tensors[tensor].scale)
        return WrittenStage(Stage(self.prefix, tuple(self._reads), tuple(outputs), full_precision=True), model)


class FusedRegion:
    """Marks what is computed from `inputs` to `leave` as a fused operator, for a backend that has its own."""

    def __init__(self, operator: str, *inputs: Value) -> None:
        self._operator = operator
        self._number = len(inputs[0].writer.nodes)  # tells this use from the others in its graph
        self.inputs = self._marked("in", inputs)

    def leave(self, output: Value) -> Value:
        (marked,) = self._marked("out", [output])
        return marked

    def _marked(self, side: Literal["in", "out"], values: Sequence[Value]) -> list[Value]:
        marked = []
        for index, value in enumerate(values):
            port = value_names.port_name(self._operator, side, index)
            marked.append(value.named(value_names.value_name(self._number, port)))
        return marked
