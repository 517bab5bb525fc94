"""Whether the installed TensorRT suits the GPU and its driver. TensorRT itself fails there with no useful message."""

import re
from importlib.metadata import distributions
from typing import Any

from vsr_deploy.backends.nvidia.gpu import Gpu
from vsr_deploy.backends.nvidia.library import RTX
from vsr_deploy.errors import install_command

OLDEST_ARCHITECTURE = 75  # Turing: the GTX 16 and RTX 20 series
_OLDEST_DRIVERS = {13: 580, 12: 535}  # by CUDA's major version, from TensorRT's prerequisites


def wheel_cuda_version(package: str) -> int | None:
    """The major version of CUDA that the package's libraries need. None if they didn't come from a wheel."""
    for major in _OLDEST_DRIVERS:
        if any(distributions(name=f"{package}_cu{major}_libs")):
            return major
    return None


def rtx_architectures(trt: Any) -> dict[str, int]:
    """What this TensorRT-RTX builds for, such as 89 under "8.9". The GPUs of data centres from 9.0 on are missing."""
    numbers = [int(name[2:]) for name in dir(trt.ComputeCapability) if re.fullmatch("SM[0-9]+", name)]
    return {f"{number / 10:.1f}": number for number in sorted(numbers)}


def unserved_gpu(gpu: Gpu, trt: Any) -> str | None:
    """Why the loaded library, which suits the driver, has no kernels for this GPU, and the way out."""
    if trt.__name__ != RTX or gpu.architecture in rtx_architectures(trt).values():
        return None
    return (
        f"{gpu.name} has compute capability {gpu.architecture / 10}, and TensorRT-RTX supports only "
        f"{', '.join(rtx_architectures(trt))}: run {install_command('tensorrt')}, or {install_command('cuda')}"
    )


def unmet_requirement(gpu: Gpu, package: str) -> str | None:
    """Why `package` can't run on this GPU, and the way out."""
    if gpu.architecture < OLDEST_ARCHITECTURE:
        return (
            f"{gpu.name} has compute capability {gpu.architecture / 10}, and TensorRT needs "
            f"{OLDEST_ARCHITECTURE / 10} (Turing): use --device webgpu, after {install_command('webgpu')}"
        )
    needed = wheel_cuda_version(package)
    major, minor = gpu.cuda_version
    if needed is None or major >= needed:
        return None
    problem = (
        f"this {package} needs CUDA {needed}, and the driver runs only {major}.{minor}: "
        f"install driver {_OLDEST_DRIVERS[needed]} or later"
    )
    if major == 12:
        wheels = f"{package} {package}_cu13 {package}_cu13_libs {package}_cu13_bindings"
        problem += f", or run pip uninstall {wheels}, then {install_command('tensorrt-cu12')}"
    return problem
