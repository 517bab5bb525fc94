"""Compiles the plugins' library on first need. It is only ever loaded from the user's cache."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from vsr_deploy import trust
from vsr_deploy.errors import BackendError
from vsr_deploy.files import cache_folder

_PACKAGE = Path(__file__).parents[2]
# A wheel has the sources inside the package, and a clone has them beside it.
_ROOT = _PACKAGE if (_PACKAGE / "plugins").is_dir() else _PACKAGE.parent
SOURCES = _ROOT / "plugins" / "src"
_HEADER = "NvInferRuntime.h"


class PluginsUnavailableError(BackendError):
    """The library can't be compiled here."""


def compiled_sources() -> list[Path]:
    return sorted([*SOURCES.glob("*.cu"), *SOURCES.glob("*.cpp")])


def source_digest() -> str:
    return trust.digest([*compiled_sources(), *sorted(SOURCES.glob("*.h"))])[:16]


def _folders(*variables: str) -> Iterator[Path]:
    values = (part for variable in variables for part in os.environ.get(variable, "").split(os.pathsep))
    return (Path(value) for value in values if os.path.isabs(value))  # noqa: PTH117


def find_nvcc() -> Path:
    homes = (*_folders("CUDA_HOME", "CUDA_PATH"), Path("/usr/local/cuda"))
    folders = [*_folders("PATH"), *(home / "bin" for home in homes)]
    if found := shutil.which(os.environ.get("CUDACXX") or "nvcc", path=os.pathsep.join(map(str, folders))):
        return Path(found)
    raise PluginsUnavailableError("nvcc was not found (install the CUDA toolkit, or set CUDACXX)")


def require_driver_for_nvcc(driver_cuda: tuple[int, int]) -> None:
    """The library carries nvcc's own CUDA runtime. On an older driver it would load, and then fail in every launch."""
    try:
        banner = subprocess.run([find_nvcc(), "--version"], capture_output=True, errors="replace").stdout
    except (OSError, PluginsUnavailableError):  # a library in the cache needs no nvcc
        return
    release = re.search(r"release (\d+)\.", banner)
    if release and int(release[1]) > driver_cuda[0]:
        problem = f"nvcc is of CUDA {release[1]}, and the driver runs only CUDA {driver_cuda[0]}"
        raise PluginsUnavailableError(f"{problem} (set CUDACXX to an older nvcc)")


def _has_headers(folder: Path) -> bool:
    return (folder / _HEADER).is_file() and b"IPluginV3OneRuntime" in (folder / _HEADER).read_bytes()


def find_headers() -> Path:
    if named := os.environ.get("TENSORRT_INCLUDE_DIR"):
        if not _has_headers(Path(named)):
            raise PluginsUnavailableError(f"TENSORRT_INCLUDE_DIR ({named}) has no {_HEADER} of TensorRT 10 or later")
        return Path(named).resolve()
    sdks = [sdk for parent in ("/usr/local", "/opt") for sdk in Path(parent).glob("[Tt]ensor[Rr][Tt]*")]
    roots = [
        *_folders("TENSORRT_ROOT", "CONDA_PREFIX"),
        *(folder.parent for folder in _folders("LD_LIBRARY_PATH", "PATH")),  # an unpacked SDK's lib or bin
        *map(Path, (sys.prefix, "/usr", "/usr/local", "/usr/local/cuda")),
        *sorted(sdks, reverse=True),
    ]
    for folder in (*(root / "include" for root in roots), *Path("/usr/include").glob("*-linux-gnu")):
        if _has_headers(folder):
            return folder
    raise PluginsUnavailableError(
        "TensorRT's C++ headers were not found (install libnvinfer-headers-dev, or set TENSORRT_INCLUDE_DIR)"
    )


def library(runtime_version: str, architecture: int) -> Path:
    """The library for one runtime and GPU, such as 89 for compute capability 8.9."""
    if os.environ.get("VSR_DEPLOY_PLUGINS") == "0":
        raise PluginsUnavailableError("VSR_DEPLOY_PLUGINS is 0")
    folder = cache_folder().resolve() / "plugins" / f"{source_digest()}-{runtime_version}-sm{architecture}"
    path = folder / ("vsr_deploy_plugins.dll" if os.name == "nt" else "libvsr_deploy_plugins.so")
    if path.is_file():
        return path
    command = [str(find_nvcc()), "--shared", "-O3", "-std=c++17", "--cudart=static", f"-arch=sm_{architecture}"]
    command += ["-I", str(find_headers()), *map(str, compiled_sources())]
    if os.name != "nt":
        command.append("-Xcompiler=-fPIC,-fvisibility=hidden")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        try:
            done = subprocess.run([*command, "-o", path.name], cwd=scratch, capture_output=True)
        except OSError as error:
            raise PluginsUnavailableError(f"{command[0]} doesn't run ({error.strerror})") from None
        if done.returncode:
            (folder / "nvcc.log").write_bytes(done.stdout + done.stderr)
            raise PluginsUnavailableError(f"nvcc failed (see {folder / 'nvcc.log'})")
        Path(scratch, path.name).replace(path)
    return path
