"""Runs an engine's compiled stages. A handle is a device buffer, so windows and state never leave the GPU."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from vsr_deploy.backends.base import DeviceGraph, DeviceSession, Download
from vsr_deploy.backends.nvidia.execution import Execution
from vsr_deploy.backends.nvidia.gpu import Gpu
from vsr_deploy.backends.nvidia.library import Library
from vsr_deploy.backends.nvidia.memory import Buffer, DeviceMemory
from vsr_deploy.backends.nvidia.replay import Replay, is_worth_replaying
from vsr_deploy.bundle import Manifest, Stage
from vsr_deploy.errors import BackendError
from vsr_deploy.graph.stage_graph import input_shapes
from vsr_deploy.graph.writer import Shape

Compile = Callable[[Sequence[onnx.ModelProto]], list[bytes]]


class TensorRtSession(DeviceSession[Buffer]):
    def __init__(
        self, library: Library, gpu: Gpu, compile_graphs: Compile, manifest: Manifest, height: int, width: int
    ) -> None:
        super().__init__(manifest, height, width)
        self._library = library
        self._compile_graphs = compile_graphs
        self._executions: list[Execution] = []
        self._stages: dict[str, DeviceGraph[Buffer]] = {}
        self.memory = DeviceMemory(gpu)
        try:
            self._runtime: Any = library.trt.Runtime(library.logger)
        except (TypeError, RuntimeError):  # the bindings say only that they got a null pointer
            self.memory.close()
            raise library.failure("start", "`vsr-deploy doctor` checks the driver and the GPU", gpu.name) from None

    def load_stages(self, stages: Sequence[Stage], compiled: Mapping[str, bytes], plugins: Path | None) -> None:
        if plugins:
            self._library.load_plugins(plugins)
        executions = []
        for stage in stages:
            shapes = [self.shapes[read.tensor] for read in stage.inputs]
            execution = self._load(stage.name, compiled[stage.name], shapes, len(stage.outputs))
            if any(dtype != np.float32 for dtype in execution.dtypes):
                raise execution.not_the_manifests()
            self.check_output_shapes(stage, execution.output_shapes)
            executions.append(execution)
        for stage, graph in zip(stages, self._made_ready(executions), strict=True):
            self._stages[stage.name] = graph

    def load_graphs(self, models: Sequence[onnx.ModelProto]) -> list[DeviceGraph[Buffer]]:
        compiled = self._compile_graphs(models)
        self.memory.make_current()
        executions = [
            self._load(model.graph.name, code, input_shapes(model), len(model.graph.output))
            for model, code in zip(models, compiled, strict=True)
        ]
        return self._made_ready(executions)

    def _load(self, name: str, code: bytes, shapes: Sequence[Shape], output_count: int) -> Execution:
        execution = Execution(self._library, self._runtime, self.memory, name, code)
        self._executions.append(execution)
        execution.set_shapes(shapes, output_count)
        return execution

    def _made_ready(self, executions: Sequence[Execution]) -> list[DeviceGraph[Buffer]]:
        """They take turns on one stream, so one block of scratch memory serves them all."""
        size = max(1, *(execution.scratch_bytes() for execution in executions))
        scratch = int(self.memory.allocate(size))
        for execution in executions:
            execution.set_scratch(scratch, size)
        return [self._callable(execution) for execution in executions]

    def _callable(self, execution: Execution) -> DeviceGraph[Buffer]:
        launch = Replay(execution) if is_worth_replaying(execution) else execution

        def run(inputs: Sequence[Buffer]) -> list[Buffer]:
            if [buffer.shape for buffer in inputs] != execution.input_shapes:
                raise BackendError(f"the inputs of stage {execution.name!r} don't have the size that it was opened for")
            self.memory.make_current()
            return launch(inputs)

        return run

    def run(self, stage: Stage, inputs: Sequence[Buffer]) -> list[Buffer]:
        return self._stages[stage.name](inputs)

    def upload(self, array: np.ndarray) -> Buffer:
        return self.memory.upload(array)

    def zeros_of(self, shape: Shape) -> Buffer:
        return self.memory.zeros(shape)

    def release(self, handle: Buffer) -> None:
        self.memory.release(handle)

    def download(self, handle: Buffer) -> np.ndarray:
        return self.memory.finish_download(self.memory.start_download(handle))

    def start_download(self, handle: Buffer) -> Download:
        pending = self.memory.start_download(handle)
        return Download(partial(self.memory.finish_download, pending), partial(self.memory.drop_download, pending))

    def synchronize(self) -> None:
        self.memory.synchronize()

    def close(self) -> None:
        self.memory.drain()
        while self._executions:
            self._executions.pop().close()
        self._runtime = None
        self.memory.close()
