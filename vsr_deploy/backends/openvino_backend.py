"""OpenVINO: the tuned CPU path. It runs whatever the project's own C kernels don't."""

import io
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import onnx

from vsr_deploy.backends import compiled_cache, fusing
from vsr_deploy.backends.base import Backend, HostSession, cpu_threads
from vsr_deploy.backends.graphs import standard_graph
from vsr_deploy.backends.half import program_graph, to_half
from vsr_deploy.backends.kernel_steps import KernelSteps, Run, Step
from vsr_deploy.backends.pool import Pool
from vsr_deploy.bundle import Stage
from vsr_deploy.engine import Precision, Program
from vsr_deploy.errors import BackendError, one_line
from vsr_deploy.kernels.calls import Shape
from vsr_deploy.kernels.library import library, why_missing

# With its telemetry package hidden, OpenVINO uses a stub that sends nothing.
sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]
import openvino as ov  # noqa: E402


class OpenVinoBackend(Backend):
    name = "openvino"
    version = ov.__version__.split("-")[0]

    def __init__(self, device: str | None = None) -> None:
        super().__init__(device)
        if self.device != "cpu":
            raise BackendError(f"openvino runs on --device cpu, not {device!r}: for a GPU, choose another --backend")
        self.core = ov.Core()
        self.capabilities = set(self.core.get_property("CPU", "OPTIMIZATION_CAPABILITIES"))
        self.uses_kernels = library() is not None
        if reason := why_missing():
            self.notes.append(reason)

    def precisions(self) -> tuple[Precision, ...]:
        everywhere: tuple[Precision, ...] = "fp32", "fp16", "int8"
        return ("bf16", *everywhere) if "BF16" in self.capabilities else everywhere

    def arithmetic(self, precision: Precision) -> Precision:
        return self.precisions()[0] if precision == "fp16" and "FP16" not in self.capabilities else precision

    def runnable_graph(self, program: Program, stage: Stage) -> onnx.ModelProto:
        if self.arithmetic(program.precision) != "bf16":
            return program_graph(program, stage)
        model = standard_graph(program.bundle.stage_file(stage), stage)
        if not stage.full_precision:
            to_half(model, onnx.TensorProto.BFLOAT16)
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
        graph, cpu = model.SerializeToString(), self.core.get_property("CPU", "FULL_DEVICE_NAME")
        key = graph, repr((settings, ov.__version__, cpu, sorted(self.capabilities)))
        if stored := compiled_cache.read(key):
            with suppress(RuntimeError):
                return self.core.import_model(io.BytesIO(stored), "CPU", settings)
        compiled = self.core.compile_model(self.core.read_model(graph), "CPU", settings)
        compiled_cache.write(key, compiled.export_model().getvalue())
        return compiled

    def open(self, program: Program, height: int, width: int) -> "OpenVinoSession":
        return OpenVinoSession(self, program, height, width)


class _Compiled(NamedTuple):
    steps: list[Step]
    inputs: list[str]
    outputs: tuple[str, ...]
    shapes: dict[str, Shape]


def _inference(compiled: ov.CompiledModel) -> Run:
    request = compiled.create_infer_request()

    def run(inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> None:
        for index, array in enumerate(inputs):
            request.set_input_tensor(index, ov.Tensor(array, shared_memory=True))
        for index, array in enumerate(outputs):
            request.set_output_tensor(index, ov.Tensor(array, shared_memory=True))
        request.infer(share_outputs=True)

    return run


def _done_with(compiled: _Compiled) -> list[list[str]]:
    """For each step, the values that nothing reads after it."""
    last = {name: index for index, step in enumerate(compiled.steps) for name in step.inputs}
    passing = [name for name in last if name not in compiled.outputs]
    return [[name for name in passing if last[name] == index] for index in range(len(compiled.steps))]


class OpenVinoSession(HostSession):
    def __init__(self, backend: OpenVinoBackend, program: Program, height: int, width: int) -> None:
        super().__init__(program.bundle.manifest, height, width)
        self.stages: dict[str, _Compiled] = {}
        self._pool, self._kernels = Pool(), KernelSteps()
        for stage in program.bundle.manifest.stages:
            try:
                self.stages[stage.name] = compiled = self._compile(backend, program, stage)
            except Exception as error:
                if not type(error).__module__.startswith(("builtins", "openvino", "onnx")):
                    raise
                raise BackendError(f"OpenVINO can't compile {program.graph_file(stage)}: {one_line(error)}") from None
            self.check_output_shapes(stage, [compiled.shapes[name] for name in compiled.outputs[: len(stage.outputs)]])
        self._done_with = {name: _done_with(compiled) for name, compiled in self.stages.items()}

    def _compile(self, backend: OpenVinoBackend, program: Program, stage: Stage) -> _Compiled:
        model = backend.runnable_graph(program, stage)
        inputs = [value.name for value in model.graph.input]
        follows_casts = backend.arithmetic(program.precision) in ("bf16", "fp16") and not stage.full_precision

        def on_openvino(part: fusing.Part, shapes: dict[str, Shape]) -> list[Step] | None:
            if isinstance(part.work, str):
                return None
            compiled = backend.compile(part.work, [shapes[name] for name in part.inputs], follows_casts)
            if part.work is not model and any(output.element_type != ov.Type.f32 for output in compiled.outputs):
                return None
            made = zip(part.outputs, (tuple(output.shape) for output in compiled.outputs), strict=True)
            return [Step(_inference(compiled), part.inputs, dict(made))]

        def compile_parts(parts: fusing.Parts) -> _Compiled | None:
            shapes: dict[str, Shape] = {
                name: self.shapes[read.tensor] for name, read in zip(inputs, stage.inputs, strict=True)
            }
            promised = {name: self.shapes[tensor] for name, tensor in zip(parts.outputs, stage.outputs, strict=False)}
            steps = []
            for part in parts.parts:
                found = backend.uses_kernels and self._kernels.for_part(part, shapes, promised)
                if not (found := found or on_openvino(part, shapes)):
                    return None
                steps += found
                shapes.update(pair for step in found for pair in step.outputs.items())
            return _Compiled(steps, inputs, parts.outputs, shapes)

        parts = fusing.cut(model) if backend.uses_kernels else None
        compiled = (parts and compile_parts(parts)) or compile_parts(fusing.uncut(model))
        assert compiled
        return compiled

    def run(self, stage: Stage, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        compiled = self.stages[stage.name]
        values = dict(zip(compiled.inputs, inputs, strict=True))
        try:
            for (run, reads, writes), done in zip(compiled.steps, self._done_with[stage.name], strict=True):
                values.update((name, self._pool.empty(shape)) for name, shape in writes.items())
                run([values[name] for name in reads], [values[name] for name in writes])
                for name in done:
                    del values[name]
        except RuntimeError as error:
            raise BackendError(f"OpenVINO failed in stage {stage.name!r}: {one_line(error)}") from None
        return [values[name] for name in compiled.outputs]

    def close(self) -> None:
        self.stages.clear()
        self._kernels.close()
        self._pool = Pool()
