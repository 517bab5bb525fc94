"""The GPUs of this machine, for `make test-gpu`. A test skips where its own is missing, and one fails if all are."""

from functools import cache

import pytest

from tests.plugins.tools import allow_plugins
from vsr_deploy.backends import create_backend
from vsr_deploy.backends.nvidia import plugins
from vsr_deploy.backends.nvidia.gpu import Gpu
from vsr_deploy.errors import VsrError

DEVICES = {"tensorrt": "cuda", "onnxruntime": "cuda", "webgpu": "webgpu", "torch": "cuda"}


@cache
def problem(name):
    """What keeps a backend from running on a real GPU here, if anything."""
    try:
        backend = create_backend(name, DEVICES[name])
    except VsrError as error:
        return str(error)
    return f"{backend.hardware} is no GPU" if backend.is_software else None


def need_gpu_backend(name, monkeypatch):
    if problem(name):
        pytest.skip(problem(name))
    if name == "tensorrt":
        monkeypatch.setenv("VSR_DEPLOY_PLUGINS", "0")
    return create_backend(name, DEVICES[name])


def need_tensorrt_with_plugins(monkeypatch):
    """It fails if they don't compile, where the backend itself would go on without them."""
    if problem("tensorrt"):
        pytest.skip(problem("tensorrt"))
    allow_plugins(monkeypatch)
    backend = create_backend("tensorrt")
    plugins.library(backend.version, backend.architecture)
    return backend


def need_nvidia_gpu():
    try:
        return Gpu(0)
    except VsrError as error:
        pytest.skip(str(error))
