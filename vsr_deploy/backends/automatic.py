"""The backend for a device, where the user has named none."""

import logging
import sys

from vsr_deploy.backends import BACKENDS, DEFAULT_BACKEND, create_backend
from vsr_deploy.backends.base import Backend
from vsr_deploy.backends.ort import vulkan
from vsr_deploy.errors import BackendError

log = logging.getLogger(__name__)

AUTO = "auto"
CUDA_BACKENDS = "tensorrt", "onnxruntime"  # the faster first


def _hardware_webgpu() -> Backend | None:
    if not BACKENDS["webgpu"].installed:
        return None
    # Asking Vulkan first spares a machine with no GPU the start of ONNX Runtime.
    if sys.platform == "linux" and all(device.kind == "software" for device in vulkan.devices()):
        log.info("device: the CPU, because Vulkan has no GPU")
        return None
    try:
        backend = create_backend("webgpu")
    except BackendError as error:
        log.info("device: the CPU, because %s", error)
        return None
    return None if backend.is_software else backend


def automatic_backend(precision: str | None = None) -> Backend:
    """WebGPU, where its extra is installed and has a real GPU with this precision. Otherwise the CPU."""
    gpu = _hardware_webgpu()
    if gpu and precision in (None, *gpu.precisions()):
        log.info("device: WebGPU, because the extra is installed and there is a GPU")
        return gpu
    return create_backend(DEFAULT_BACKEND)


def cuda_backend(device: str) -> Backend:
    """The first installed one that can run on this card. If none can, the error is that of the first."""
    installed = [name for name in CUDA_BACKENDS if BACKENDS[name].installed]
    errors: list[BackendError] = []
    for name in installed or CUDA_BACKENDS[:1]:  # whose error then says what to install
        try:
            backend = create_backend(name, device)
        except BackendError as error:
            errors.append(error)
            continue
        for passed_over in errors:
            backend.note(f"Using {name}, since {passed_over}")
        return backend
    raise errors[0]
