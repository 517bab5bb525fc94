"""Compiling the kernels into a library. The wheel's build runs this too, so it imports only the standard library."""

import hashlib
import os
import runpy
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

SOURCE_FOLDER = Path(__file__).with_name("c")
PACKAGED_FOLDER = Path(__file__).with_name("built")  # where a wheel has its library
_FLOW = runpy.run_path(str(Path(__file__).parents[2] / "graph" / "fused" / "flow.py"))

# The compiler's flags for each instruction set, from the oldest. On Arm the baseline has NEON.
INSTRUCTION_SETS = {
    "baseline": [],
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx2", "-mfma", "-mavx512f", "-mavx512vl", "-mprefer-vector-width=256"],
}
_FLAGS = [
    "-O2",
    "-ftree-vectorize",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=fast",
    "-fvisibility=hidden",
    f"-DFLOW_RIDGE={_FLOW['RIDGE']:e}f",
    f"-DFLOW_WINDOW_REACH={_FLOW['WINDOW_REACH']}",
    *(
        f"-DFLOW_{name}=" + ",".join(f"{tap:.8f}f" for tap in _FLOW[name])
        for name in ("WINDOW", "SMOOTHING", "HALVING", "DERIVATIVE")
    ),
]
_COMMON_SOURCES = {"thread_pool.c", "processor.c"}  # compiled once, for the baseline
_INTEGER_SOURCES = {"winograd_integers.c", "pointwise.c"}
_AVX_VNNI_FLAGS = [*INSTRUCTION_SETS["avx2"], "-DWITH_AVX_VNNI"]  # a library for AVX2 has those sources in this too
_MOST_COMPILERS = 8  # at once
_SUFFIXES = {"win32": ".dll", "darwin": ".dylib"}  # by `sys.platform`


class CompileError(Exception):
    """Its text is what the compiler printed."""


def library_name(platform: str, machine: str, label: str) -> str:
    """It changes with the sources and the flags, so that a library is never loaded by code that it doesn't fit."""
    digest = hashlib.sha256(repr((_FLAGS, INSTRUCTION_SETS, _AVX_VNNI_FLAGS, machine)).encode())
    for source in sorted(SOURCE_FOLDER.glob("*.[ch]")):
        digest.update(source.read_bytes())
    return f"kernels-{label}-{digest.hexdigest()[:16]}{_SUFFIXES.get(platform, '.so')}"


def packaged_name(platform: str) -> str:
    return library_name(platform, "", "all")


def _run(command: Sequence[str], folder: str) -> None:
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True)
    except OSError as error:
        raise CompileError(str(error)) from None
    if done.returncode != 0:
        raise CompileError((done.stdout + done.stderr).decode(errors="replace"))


def _variants(source: Path, instruction_sets: Sequence[str]) -> dict[str, list[str]]:
    """The flags of each compilation of a file, by the suffix that its kernels get."""
    if source.name in _COMMON_SOURCES:
        return {"baseline": INSTRUCTION_SETS["baseline"]}
    variants = {name: INSTRUCTION_SETS[name] for name in instruction_sets}
    if source.name in _INTEGER_SOURCES and "avx2" in variants:
        variants["avx_vnni"] = _AVX_VNNI_FLAGS
    return variants


def compile_library(
    compiler: Sequence[str], instruction_sets: Sequence[str], path: Path, more_flags: Sequence[str] = ()
) -> None:
    """The library appears at `path` whole or not at all. Its suffix says which system it is for."""
    is_for_windows = path.suffix == _SUFFIXES["win32"]
    flags = [*_FLAGS, *more_flags]
    if not is_for_windows:
        flags += ["-fPIC", "-pthread"]
    compilations = {}  # by the object file that each makes
    for source in sorted(SOURCE_FOLDER.glob("*.c")):
        for name, set_flags in _variants(source, instruction_sets).items():
            target = f"{source.stem}-{name}.o"
            own_flags = [*set_flags, f"-DINSTRUCTION_SET={name}"]
            compilations[target] = [*compiler, *flags, *own_flags, "-c", str(source), "-o", target]
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_COMPILERS)) as pool:
            list(pool.map(partial(_run, folder=folder), compilations.values()))
        _run([*compiler, *flags, "-shared", *compilations, "-lm", "-o", path.name], folder)
        Path(folder, path.name).replace(path)
