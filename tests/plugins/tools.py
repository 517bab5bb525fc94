"""What the TensorRT tests need from the machine."""

from tests.plugins.fetch_headers import FOLDER
from tests.support import unavailable
from vsr_deploy.backends.nvidia import plugins
from vsr_deploy.errors import is_installed


def need_headers():
    try:
        return FOLDER if FOLDER.is_dir() else plugins.find_headers()
    except plugins.PluginsUnavailableError:
        unavailable("TensorRT's headers are missing: run python tests/plugins/fetch_headers.py")


def need_nvcc():
    try:
        return plugins.find_nvcc()
    except plugins.PluginsUnavailableError as error:
        unavailable(str(error))


def need_rtx():
    if not is_installed("tensorrt_rtx", "cuda"):
        unavailable("the [tensorrt-rtx] extra is not installed")


def allow_plugins(monkeypatch):
    need_nvcc()
    monkeypatch.setenv("TENSORRT_INCLUDE_DIR", str(need_headers()))
