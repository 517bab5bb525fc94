"""ONNX Runtime: the portable backend, on the CPU or on CUDA."""

import io
import platform
import re
from contextlib import redirect_stdout, suppress

import numpy as np
import onnx

from vsr_deploy.backends.base import Backend, Size
from vsr_deploy.backends.nvidia.gpu import Gpu, cuda_index
from vsr_deploy.backends.ort.session import CPU, OrtSession, Provider, ort, session_options
from vsr_deploy.engine_record import Precision, Program
from vsr_deploy.errors import BackendError, install_command, one_line
from vsr_deploy.graph.writer import Writer

CUDA = "CUDAExecutionProvider"
REAL_SIZE = 640, 360  # large enough for the kernels that cuDNN picks for video


def _inference_session(model: onnx.ModelProto, gpu: int | None) -> ort.InferenceSession:
    providers: list[object] = [CPU]
    if gpu is not None:
        providers.insert(0, (CUDA, {"device_id": gpu, "use_tf32": 0}))  # TF32 would give flows the 11 bits of FP16
    return ort.InferenceSession(model.SerializeToString(), session_options(), providers, enable_fallback=0)


def _cuda_problem(gpu: int) -> str | None:
    """ONNX Runtime lists CUDA even where it can't use it, so this runs a convolution there."""
    if CUDA not in ort.get_available_providers():
        return f"this ONNX Runtime is the CPU build (uninstall it, and run {install_command('cuda')})"
    writer = Writer("probe")
    ones = np.ones((1, 1, 3, 3), np.float32)
    pixels = writer.input(ones.shape)
    model = writer.model([pixels.convolve(ones)])
    try:
        with redirect_stdout(io.StringIO()):  # it prints each library that it misses
            ort.preload_dlls()
        session = _inference_session(model, gpu)
        if CUDA not in session.get_providers():
            return "CUDA doesn't load (it needs an NVIDIA driver, CUDA and cuDNN)"
        session.run(None, {pixels.name: ones})
    except Exception as error:  # its error classes have no base of their own
        reason = re.search(r"CUDA failure \d+: [^;]*[^; ]", str(error))
        return f"CUDA doesn't start ({reason[0] if reason else one_line(error)})"
    return None


class OnnxRuntimeBackend(Backend):
    name = "onnxruntime"
    version = ort.__version__

    def __init__(self, device: str | None = None) -> None:
        super().__init__()
        self.gpu: int | None = None
        self._driver_gpu: Gpu | None = None
        if device == "cpu" or (device is None and CUDA not in ort.get_available_providers()):
            return
        index = cuda_index(device)
        if index is None:
            raise BackendError(f"onnxruntime runs on --device cpu, cuda, cuda:N or webgpu, not {device!r}")
        problem = _cuda_problem(index)
        if problem and device:
            raise BackendError(f"onnxruntime can't use {device}, as {problem}: give --device cpu")
        if problem:
            self.note(f"onnxruntime falls back to the CPU, as {problem}")
        else:
            self._use_gpu(index)

    def _use_gpu(self, index: int) -> None:
        self.gpu = index
        self.device = f"cuda:{index}"
        self.checks_itself = True
        self.runs_own_graphs = True
        with suppress(BackendError):  # it runs without cuda-bindings too
            self._driver_gpu = Gpu(index)
            self.hardware = self._driver_gpu.describe()

    def precisions(self) -> tuple[Precision, ...]:
        if self.is_gpu:
            return "fp16", "fp32", "int8"
        return "fp32", "fp16", "int8"

    def arithmetic(self, precision: Precision) -> Precision:
        on_x86 = not self.is_gpu and platform.machine().lower() in ("x86_64", "amd64")
        return "fp32" if precision == "fp16" and on_x86 else precision

    def free_memory(self) -> int | None:
        return self._driver_gpu.free_memory() if self._driver_gpu else None

    def real_size(self, program: Program) -> Size | None:
        return REAL_SIZE if self.is_gpu else None

    def load(self, model: onnx.ModelProto) -> ort.InferenceSession:
        return _inference_session(model, self.gpu)

    def open(self, program: Program, height: int, width: int) -> OrtSession:
        if self.gpu is None:
            return OrtSession(program, height, width, Provider("cpu", 0, self.load))
        if program.precision == "int8":
            self.note("ONNX Runtime has no INT8 convolution on CUDA, so INT8 is slower there: use FP16, or TensorRT")
        session = OrtSession(program, height, width, Provider("cuda", self.gpu, self.load))
        if session.left_on_cpu:
            self.note(f"CUDA has no kernel for {', '.join(session.left_on_cpu)}, so that part runs on the CPU")
        return session
