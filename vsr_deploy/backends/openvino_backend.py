"""OpenVINO: the tuned CPU path. It runs whatever the project's own C kernels don't."""

import io
import logging
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np
import onnx

from vsr_deploy.backends import compiled_cache
from vsr_deploy.backends.base import Backend, HostSession
from vsr_deploy.bundle import Bundle, Stage
from vsr_deploy.cpu import partition
from vsr_deploy.cpu.buffer_pool import Pool
from vsr_deploy.cpu.compiled_stage import CompiledGraph, CompiledStage, compile_stage
from vsr_deploy.cpu.kernels.library import library, why_missing
from vsr_deploy.cpu.kernels.passes import Shape
from vsr_deploy.cpu.kernels.thread_pool import shared_pool
from vsr_deploy.engine_record import Precision, Program
from vsr_deploy.errors import BackendError, one_line
from vsr_deploy.graph.half_precision import program_graph, to_float32, to_half
from vsr_deploy.graph.stage_graph import standard_graph
from vsr_deploy.resources import cores, cpu_threads

# With its telemetry package hidden, OpenVINO uses a stub that sends nothing.
sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]
import openvino as ov  # noqa: E402

logger = logging.getLogger(__name__)


@cache
def _shared_core() -> ov.Core:
    """One core serves the process for good.

    Each core gives its thread a signal stack, and puts the previous one back as it goes. If two go in the order
    in which they came, the thread is left with a freed stack, and the next signal, such as Ctrl-C, crashes it.
    """
    return ov.Core()


class OpenVinoBackend(Backend):
    name = "openvino"
    version = ov.__version__.split("-")[0]

    def __init__(self, device: str | None = None) -> None:
        super().__init__(device)
        if self.device != "cpu":
            raise BackendError(f"openvino runs on --device cpu, not {device!r}: for a GPU, choose another --backend")
        self.core = _shared_core()
        self.capabilities = set(self.core.get_property("CPU", "OPTIMIZATION_CAPABILITIES"))
        kernels = library()
        self.uses_kernels = kernels is not None
        self.has_matrix_units = kernels is not None and kernels.has_matrix_units
        self.has_integer_products = kernels is not None and kernels.has_integer_products
        if reason := why_missing():
            self.notes.append(reason)

    def precisions(self) -> tuple[Precision, ...]:
        everywhere: tuple[Precision, ...] = "fp32", "fp16", "int16", "int8"
        return ("bf16", *everywhere) if "BF16" in self.capabilities else everywhere

    def default_precision(self, bundle: Bundle) -> Precision:
        """In vectors, bf16 doubles the rate of multiplication, but the kernels need a fifth of the
        multiplications. Matrix units gain far more than that, so there OpenVINO gets the convolutions in bf16."""
        usual = self.precisions()[0]
        for_kernels = self.arithmetic("int16")
        if usual == for_kernels or not self.uses_kernels or self.has_matrix_units:
            return usual
        models = [standard_graph(bundle.stage_file(stage), stage) for stage in bundle.manifest.stages]
        return for_kernels if partition.kernels_hold_network(models) else usual

    def arithmetic(self, precision: Precision) -> Precision:
        if precision == "fp16" and "FP16" not in self.capabilities:
            return self.precisions()[0]
        if precision == "int16" and not self.has_integer_products:
            return "fp32"
        return precision

    def runnable_graph(self, program: Program, stage: Stage) -> onnx.ModelProto:
        arithmetic = self.arithmetic(program.precision)
        if arithmetic == "bf16":
            model = standard_graph(program.bundle.stage_file(stage), stage)
            if not stage.full_precision:
                to_half(model, onnx.TensorProto.BFLOAT16)
            return model
        model = program_graph(program, stage)
        if program.precision == "fp16" and arithmetic == "fp32":
            to_float32(model)
        return model

    def compile(self, model: onnx.ModelProto, shapes: Sequence[Shape], follows_casts: bool) -> ov.CompiledModel:
        # Static shapes let OpenVINO fold all of the size arithmetic and pick its kernels once.
        for graph_input, shape in zip(model.graph.input, shapes, strict=True):
            graph_input.type.CopyFrom(onnx.helper.make_tensor_type_proto(onnx.TensorProto.FLOAT, shape))
        settings = {
            # "dynamic" follows the graph's own casts. With the hint "bf16", OpenVINO would round sampling grids too.
            "INFERENCE_PRECISION_HINT": "dynamic" if follows_casts else "f32",
            "PERFORMANCE_HINT": "LATENCY",
            "ENABLE_CPU_PINNING": False,  # the decoder and the encoder share these cores
            "INFERENCE_NUM_THREADS": cpu_threads(),
        }
        graph = model.SerializeToString()
        cpu = self.core.get_property("CPU", "FULL_DEVICE_NAME")
        key = graph, repr((settings, ov.__version__, cpu, sorted(self.capabilities)))
        if stored := compiled_cache.read(key):
            with suppress(RuntimeError):
                return self.core.import_model(io.BytesIO(stored), "CPU", settings)
        compiled = self.core.compile_model(self.core.read_model(graph), "CPU", settings)
        compiled_cache.write(key, compiled.export_model().getvalue())
        return compiled

    def open(self, program: Program, height: int, width: int) -> "OpenVinoSession":
        return OpenVinoSession(self, program, height, width)


def _in_place(compiled: ov.CompiledModel) -> CompiledGraph:
    """It reads and writes the caller's own arrays."""
    request = compiled.create_infer_request()
    input_count = len(compiled.inputs)

    def run(*arrays: np.ndarray) -> None:
        for index, array in enumerate(arrays[:input_count]):
            request.set_input_tensor(index, ov.Tensor(array, shared_memory=True))
        for index, array in enumerate(arrays[input_count:]):
            request.set_output_tensor(index, ov.Tensor(array, shared_memory=True))
        request.infer(share_outputs=True)

    return CompiledGraph(run, tuple(tuple(output.shape) for output in compiled.outputs))


def _gives_plain_arrays(compiled: ov.CompiledModel) -> bool:
    return all(output.element_type == ov.Type.f32 and output.partial_shape.is_static for output in compiled.outputs)


class OpenVinoSession(HostSession):
    def __init__(self, backend: OpenVinoBackend, program: Program, height: int, width: int) -> None:
        super().__init__(program.bundle.manifest, height, width)
        self.stages: dict[str, CompiledStage] = {}
        self._memory = Pool()
        self._threads = shared_pool(cpu_threads() or cores()) if backend.uses_kernels else None
        has_threads = self._threads is not None and self._threads.threads > 1
        self.runs_side_by_side = has_threads and len(program.bundle.manifest.stages) > 1
        for stage in program.bundle.manifest.stages:
            try:
                compiled = self._compile(backend, program, stage)
            except Exception as error:
                if not type(error).__module__.startswith(("builtins", "openvino", "onnx")):
                    raise
                raise BackendError(f"OpenVINO can't compile {program.graph_file(stage)}: {one_line(error)}") from None
            self.check_output_shapes(stage, compiled.output_shapes[: len(stage.outputs)])
            self.stages[stage.name] = compiled
            logger.info("kernels: stage %s runs as %s", stage.name, compiled.parts.describe())

    def _compile(self, backend: OpenVinoBackend, program: Program, stage: Stage) -> CompiledStage:
        model = backend.runnable_graph(program, stage)
        arithmetic = "fp32" if stage.full_precision else backend.arithmetic(program.precision)
        follows_casts = arithmetic in ("bf16", "fp16")

        def compile_graph(graph: onnx.ModelProto, shapes: Sequence[Shape]) -> CompiledGraph | None:
            compiled = backend.compile(graph, shapes, follows_casts)
            if graph is not model and not _gives_plain_arrays(compiled):
                return None
            return _in_place(compiled)

        input_shapes = [self.shapes[read.tensor] for read in stage.inputs]
        output_shapes = [self.shapes[tensor] for tensor in stage.outputs]
        shapes = input_shapes, output_shapes
        return compile_stage(model, *shapes, compile_graph, self._threads, self._memory, arithmetic == "int16")

    def run(self, stage: Stage, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        try:
            return self.stages[stage.name].run(inputs)
        except RuntimeError as error:
            raise BackendError(f"OpenVINO failed in stage {stage.name!r}: {one_line(error)}") from None

    def close(self) -> None:
        self.stages.clear()
        self._memory = Pool()
