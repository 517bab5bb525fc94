"""Finding the kernels' library: the one that came in the wheel, or else one that is compiled into the user's cache."""

import ctypes
import logging
import os
import platform
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np

from vsr_deploy.cpu.kernels import build
from vsr_deploy.errors import install_command, is_installed
from vsr_deploy.files import cache_folder

SWITCH = "VSR_DEPLOY_KERNELS"

logger = logging.getLogger(__name__)


class KernelsMissingError(Exception):
    """Its text is the cause, and the way out."""


class Library:
    """The kernels of one instruction set in a loaded library, and its pool of threads."""

    def __init__(self, path: Path, instruction_set: str) -> None:
        self.path = path
        self.instruction_set = instruction_set
        self._functions = ctypes.CDLL(str(path))
        pointer, size = ctypes.c_void_p, ctypes.c_ssize_t
        self.open_pool = self._functions.open_pool
        self.open_pool.argtypes = [size]
        self.open_pool.restype = pointer
        self.close_pool = self._functions.close_pool
        self.close_pool.argtypes = [pointer]
        self.run_tasks = self._functions.run_tasks
        self.run_tasks.argtypes = [pointer, pointer, size, pointer, size, size, pointer, size]
        self.has_matrix_units = bool(self._functions.has_matrix_units())
        # Without VNNI, AVX-512 multiplies floats as fast as integers, and so does NEON.
        has_avx512_vnni = instruction_set == "avx512" and bool(self._functions.has_avx512_vnni())
        self.has_integer_products = instruction_set == "avx2" or has_avx512_vnni
        self._has_avx_vnni = instruction_set == "avx2" and bool(self._functions.has_avx_vnni())

    def address_of(self, function: str) -> int:
        suffix = self.instruction_set
        if self._has_avx_vnni and function.endswith("_as_integers"):
            suffix = "avx_vnni"
        address = ctypes.cast(self._functions[f"{function}_{suffix}"], ctypes.c_void_p).value
        assert address
        return address


def best_instruction_set() -> str:
    """NumPy has asked the CPU and the system. Its names for features changed in version 2.4."""
    extensions = np.show_config("dicts").get("SIMD Extensions", {})
    features = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    if features & {"X86_V4", "AVX512_SKX"}:
        return "avx512"
    if "X86_V3" in features or {"AVX2", "FMA3"} <= features:
        return "avx2"
    return "baseline"


def _aligns_stack(compiler: str) -> bool:
    """GCC for Windows doesn't align the stack for AVX (its bug 54412), so what it compiles would crash."""
    if sys.platform != "win32":
        return True
    try:
        return b"clang" in subprocess.run([compiler, "--version"], capture_output=True).stdout
    except OSError:
        return False


def compilers() -> list[list[str]]:
    """The commands that may compile the kernels, in the order to try them."""
    names = [os.environ["CC"]] if os.environ.get("CC") else ["cc", "gcc", "clang"]
    paths = [path for path in map(shutil.which, names) if path and Path(path).is_absolute()]
    commands = [[path] for path in paths if _aligns_stack(path)]
    if is_installed("ziglang"):
        # Left to itself it compiles for this very CPU, and machines of several kinds may share a cache.
        commands.append([sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"])
    return commands


def _compile(path: Path, instruction_set: str) -> None:
    commands = compilers()
    if not commands:
        raise KernelsMissingError(f"there is no C compiler. This installs one: {install_command('kernels')}")
    log = path.with_suffix(".log")
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        for command in commands:
            logger.info("kernels: compiling them with %s", " ".join(command))
            try:
                build.compile_library(command, [instruction_set], path)
                return
            except build.CompileError as error:
                log.write_text(str(error), encoding="utf-8")
    except OSError as error:
        cause = f"{path.parent} can't be written ({error.strerror})"
        raise KernelsMissingError(f"{cause}. Set VSR_DEPLOY_CACHE to a folder that can") from None
    raise KernelsMissingError(f"they didn't compile: see {log}. This installs a compiler: {install_command('kernels')}")


def _find() -> Library:
    instruction_set = best_instruction_set()
    packaged = build.PACKAGED_FOLDER / build.packaged_name(sys.platform)
    if packaged.is_file():
        try:
            return Library(packaged, instruction_set)
        except OSError as error:
            logger.info("The packaged kernels don't load: %s", error)
    path = cache_folder().resolve() / "kernels" / build.library_name(sys.platform, platform.machine(), instruction_set)
    if not os.path.isfile(path):  # noqa: PTH113 (`Path.is_file` raises where the cache can't be searched)
        _compile(path, instruction_set)
    try:
        return Library(path, instruction_set)
    except OSError as error:
        way_out = "Delete it, or set VSR_DEPLOY_CACHE to a folder that programs may run from"
        raise KernelsMissingError(f"{path} doesn't load ({error}). {way_out}") from None


@cache
def _load() -> Library | str:
    """The library, or why there is none."""
    try:
        found = _find()
    except KernelsMissingError as error:
        return str(error)
    logger.info("kernels: for %s from %s", found.instruction_set, found.path)
    return found


def library() -> Library | None:
    """The kernels, or None if they are switched off or can't be had here."""
    if os.environ.get(SWITCH) == "0":
        return None
    found = _load()
    return found if isinstance(found, Library) else None


def required_library() -> Library:
    """For a caller that has already chosen the kernels."""
    found = _load()
    if isinstance(found, str):
        raise KernelsMissingError(found)
    return found


def why_missing() -> str | None:
    """What to tell a user who runs without the kernels and didn't ask to."""
    if os.environ.get(SWITCH) == "0" or library():
        return None
    return f"Running without the fast kernels, as {_load()}"
