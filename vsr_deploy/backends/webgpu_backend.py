"""WebGPU, through ONNX Runtime's provider: AMD, Intel, Apple and NVIDIA GPUs, by Vulkan, Direct3D 12 or Metal."""

import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version

import numpy as np
import onnx

from vsr_deploy.backends.base import Backend, Size, TensorTooLargeError
from vsr_deploy.backends.ort.adapter import ALLOW_SOFTWARE, find_adapter, no_adapter
from vsr_deploy.backends.ort.session import OrtSession, Provider, operators_on_cpu, ort, session_options
from vsr_deploy.backends.ort.tensor_sizes import largest_tensor_bytes
from vsr_deploy.engine_record import Precision, Program
from vsr_deploy.errors import BackendError, one_line
from vsr_deploy.graph.stage_graph import learned_layers
from vsr_deploy.graph.writer import Writer

log = logging.getLogger(__name__)

REAL_SIZE = 640, 360  # large enough for the kernels that it picks for video
_STDERR = 2


@contextmanager
def _native_warnings_logged() -> Iterator[None]:
    """As the device starts, the provider writes harmless warnings straight to the process's stderr."""
    if sys.stderr is None:  # a program with no console
        yield
        return
    sys.stderr.flush()
    saved = os.dup(_STDERR)
    with tempfile.TemporaryFile() as file:
        os.dup2(file.fileno(), _STDERR)
        try:
            yield
        finally:
            os.dup2(saved, _STDERR)
            os.close(saved)
            file.seek(0)
            for line in file.read().decode(errors="replace").splitlines():
                log.info("WebGPU: %s", line)


class WebGpuBackend(Backend):
    name = "webgpu"
    checks_itself = True
    runs_own_graphs = True
    most_tensor_bytes: int

    def __init__(self, device: str | None = None) -> None:
        if device not in (None, "webgpu"):
            raise BackendError(f"webgpu runs on --device webgpu, not {device!r}")
        super().__init__("webgpu")
        self.version = f"{version('onnxruntime-ep-webgpu')}+ort{ort.__version__}"
        with _native_warnings_logged():
            self.adapter = find_adapter()
            self.hardware = self.adapter.description
            self.is_software = self.adapter.is_software
            self.most_tensor_bytes = self.adapter.most_tensor_bytes
            if self.is_software:
                self._allow_software()
            if problem := self._probe(np.float32):
                raise no_adapter(f"{self.hardware} doesn't start ({problem})")
            self._has_fp16 = self._probe(np.float16) is None
        log.info("WebGPU runs on %s, in %s", self.hardware, " or ".join(self.precisions()))

    def _allow_software(self) -> None:
        if os.environ.get(ALLOW_SOFTWARE) != "1":
            raise no_adapter(f"its only adapter is {self.hardware}, which runs on the CPU")
        self.note(f"WebGPU runs on {self.hardware}, which is far slower than --device cpu")

    def _probe(self, dtype: type) -> str | None:
        """What goes wrong with a small graph in this type, if anything."""
        writer = Writer("probe")
        number = writer.input((1,)).cast(dtype)
        model = writer.model([(number * number).cast(np.float32)])
        try:
            session = self.load(model)
            (square,) = session.run(None, {model.graph.input[0].name: np.array([3], np.float32)})
        except Exception as error:  # its error classes have no base of their own
            return one_line(error)
        if operators_on_cpu(session) or square != 9:
            return "it fails a simple test multiplication"
        return None

    def load(self, model: onnx.ModelProto) -> ort.InferenceSession:
        self._require_addressable(model)
        # Its fast convolutions want channels last. Where there is no network, the transposes would only add dispatches.
        layout = "NHWC" if any(node.op_type != "MatMul" for node in learned_layers(model.graph)) else "NCHW"
        options = session_options()
        settings = {"preferredLayout": layout, "powerPreference": "high-performance"}
        options.add_provider_for_devices([self.adapter.provider_device], settings)
        return ort.InferenceSession(model.SerializeToString(), options, enable_fallback=0)

    def _require_addressable(self, model: onnx.ModelProto) -> None:
        """The provider splits a larger tensor over several buffers, which some of its shaders get wrong."""
        size = largest_tensor_bytes(model)
        if size > self.most_tensor_bytes:
            raise TensorTooLargeError(
                f"a tensor of {size / 2**20:.0f}M is over this GPU's limit of {self.most_tensor_bytes / 2**20:.0f}M: "
                "give --device cpu"
            )

    def precisions(self) -> tuple[Precision, ...]:
        return ("fp16", "fp32") if self._has_fp16 else ("fp32",)

    def free_memory(self) -> int | None:
        return find_adapter().free_memory

    def real_size(self, program: Program) -> Size | None:
        return None if self.is_software else REAL_SIZE

    def open(self, program: Program, height: int, width: int) -> OrtSession:
        session = OrtSession(program, height, width, Provider("webgpu", 0, self.load))
        if session.left_on_cpu:
            self.note(f"WebGPU has no kernel for {', '.join(session.left_on_cpu)}, so that part runs on the CPU")
        return session
