"""Stages on ONNX Runtime. Handles are OrtValues, which I/O binding passes from stage to stage with no copy."""

import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import onnx

from vsr_deploy.backends.base import OUT_OF_MEMORY, DeviceGraph, DeviceMemoryError, DeviceSession, cpu_threads
from vsr_deploy.bundle import Stage
from vsr_deploy.engine_record import Program
from vsr_deploy.errors import BackendError, one_line
from vsr_deploy.graph.device_operators import prepare_for_gpu
from vsr_deploy.graph.half_precision import program_graph
from vsr_deploy.graph.writer import Shape

os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # read once, on import
import onnxruntime as ort

log = logging.getLogger(__name__)

CPU = "CPUExecutionProvider"
_FATAL_ONLY = 4  # errors arrive as exceptions
# WebGPU's provider tells the cause only to its log. It goes on with an invalid buffer, whose first use then fails.
_OUT_OF_MEMORY = re.compile(
    r"out.?of.?(device.?)?memory|failed to allocate|ALLOC_FAILED|exceeds the max buffer size"
    r"|failed to create GPU buffer|\[Invalid Buffer\b",
    re.IGNORECASE,
)

ort.disable_telemetry_events()
ort.set_default_logger_severity(_FATAL_ONLY)


def session_options() -> ort.SessionOptions:
    options = ort.SessionOptions()
    options.intra_op_num_threads = cpu_threads()
    options.log_severity_level = _FATAL_ONLY
    # Stages take turns, so one stage's idle threads must not spin while another works.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.record_ep_graph_assignment_info", "1")
    return options


def operators_on_cpu(session: ort.InferenceSession) -> Counter[str]:
    """How many nodes of each operator the GPU's provider has left to the CPU."""
    if not hasattr(session, "get_provider_graph_assignment_info"):  # before ONNX Runtime 1.24
        return Counter()
    parts = [part for part in session.get_provider_graph_assignment_info() if part.ep_name == CPU]
    return Counter(node.op_type for part in parts for node in part.get_nodes())


@dataclass(frozen=True)
class Provider:
    device_type: str  # ONNX Runtime's name for where tensors live: cpu, cuda or webgpu
    index: int
    load: Callable[[onnx.ModelProto], ort.InferenceSession]


class OrtSession(DeviceSession[Any]):
    def __init__(self, program: Program, height: int, width: int, provider: Provider) -> None:
        super().__init__(program.bundle.manifest, height, width)
        self.left_on_cpu: Counter[str] = Counter()
        self._provider = provider
        self._place = provider.device_type, provider.index
        self._is_gpu = provider.device_type != "cpu"
        self._graphs: dict[str, ort.InferenceSession] = {}
        self._zeros: dict[Shape, Any] = {}
        for stage in program.bundle.manifest.stages:
            model = program_graph(program, stage)
            if self._is_gpu:
                shapes = [self.shapes[read.tensor] for read in stage.inputs]
                prepare_for_gpu(model, shapes, webgpu=provider.device_type == "webgpu")
            self._load(stage.name, model, str(program.graph_file(stage)))

    def _load(self, name: str, model: onnx.ModelProto, origin: str) -> None:
        try:
            self._graphs[name] = self._provider.load(model)
        except BackendError:
            raise
        except Exception as error:  # its error classes have no base of their own
            raise self._failure(f"can't load {origin}", error) from None
        if self._is_gpu and (operators := operators_on_cpu(self._graphs[name])):
            log.info("Part of %s runs on the CPU, as the GPU has no kernel for: %s", name, ", ".join(operators))
            self.left_on_cpu += operators

    def load_graphs(self, models: Sequence[onnx.ModelProto]) -> list[DeviceGraph[Any]]:
        graphs: list[DeviceGraph[Any]] = []
        for model in models:
            name = f"{model.graph.name}.{len(self._graphs)}"
            self._load(name, model, f"the graph {name}")
            graphs.append(partial(self._run, name))
        return graphs

    def _failure(self, what: str, error: Exception) -> BackendError:
        if self._is_gpu and _OUT_OF_MEMORY.search(str(error)):
            return DeviceMemoryError(f"the GPU {OUT_OF_MEMORY}")
        return BackendError(f"ONNX Runtime {what}: {one_line(error)}")

    def upload(self, array: np.ndarray) -> Any:
        try:
            return ort.OrtValue.ortvalue_from_numpy(array, *self._place)
        except Exception as error:
            raise self._failure("can't take a frame", error) from None

    def download(self, handle: Any) -> np.ndarray:
        try:
            array = handle.numpy()
        except Exception as error:
            raise self._failure("can't return a frame", error) from None
        return array if self._is_gpu else array.copy()  # on the CPU, it may be a view of the session's memory

    def zeros_of(self, shape: Shape) -> Any:
        if shape not in self._zeros:
            self._zeros[shape] = self.upload(np.zeros(shape, np.float32))
        return self._zeros[shape]

    def _run(self, name: str, inputs: Sequence[Any]) -> list[Any]:
        session = self._graphs[name]
        try:
            binding = session.io_binding()
            for graph_input, value in zip(session.get_inputs(), inputs, strict=True):
                binding.bind_ortvalue_input(graph_input.name, value)
            for graph_output in session.get_outputs():
                binding.bind_output(graph_output.name, *self._place)
            session.run_with_iobinding(binding)
            return binding.get_outputs()
        except Exception as error:
            raise self._failure(f"failed in stage {name!r}", error) from None

    def run(self, stage: Stage, inputs: Sequence[Any]) -> list[Any]:
        outputs = self._run(stage.name, inputs)
        self.check_output_shapes(stage, [output.shape() for output in outputs])
        return outputs

    def synchronize(self) -> None:
        if self._provider.device_type == "webgpu":  # it has one queue, and reading waits for all that is in it
            self.download(self.zeros_of((1,)))

    def close(self) -> None:
        self._zeros.clear()
        self._graphs.clear()
