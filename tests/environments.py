"""Programs that slow tests need beside the project's own environment. Each is installed once, in the user's cache."""

import subprocess
import sys

import platformdirs
from filelock import FileLock

from tests.support import ROOT, need_tool

CACHE = platformdirs.user_cache_path("vsr-deploy-tests")


def succeed(*command, **options):
    """Returns the command's stdout."""
    done = subprocess.run([str(word) for word in command], capture_output=True, **options)
    assert done.returncode == 0, (done.stdout[-2000:] + done.stderr).decode(errors="replace")
    return done.stdout


def _installed(name, *commands):
    folder = CACHE / name
    CACHE.mkdir(parents=True, exist_ok=True)
    with FileLock(CACHE / f"{name}.lock"):
        if not (folder / "complete").exists():
            for command in commands:
                succeed(*command)
            (folder / "complete").touch()
    return folder


def _from_conda_forge(name, *packages):
    return need_tool("micromamba"), "create", "--yes", "--prefix", CACHE / name, "--channel", "conda-forge", *packages


def onnxruntime_cpp():
    return _installed("onnxruntime-cpp", _from_conda_forge("onnxruntime-cpp", "onnxruntime-cpp=*=*cpu"))


def triton():
    """The client wants an older protobuf than the project has. PyTriton's wheel is there for the server in it."""
    install = CACHE / "triton/bin/python", "-m", "pip", "install"
    return _installed(
        "triton",
        (sys.executable, "-m", "venv", "--clear", CACHE / "triton"),
        (*install, "tritonclient[grpc]"),
        (*install, "--no-deps", "nvidia-pytriton==0.7.0"),
    )


def _install_project(name):
    """For its dependencies. The tests put their own checkout on PYTHONPATH."""
    return CACHE / name / "bin/python", "-m", "pip", "install", "--editable", f"{ROOT}[onnxruntime]", "pytest"


def vapoursynth():
    """conda-forge's build, with the mpv that uses it. It is for Python 3.12."""
    packages = "python=3.12", "pip", "vapoursynth", "mpv"
    return _installed("vapoursynth", _from_conda_forge("vapoursynth", *packages), _install_project("vapoursynth"))


def newest_vapoursynth():
    """PyPI's build, which is several releases ahead. It is a folder for the PYTHONPATH of `vapoursynth()`."""
    target = CACHE / "newest-vapoursynth"
    install = vapoursynth() / "bin/python", "-m", "pip", "install", "--upgrade", "--target", target, "vapoursynth"
    return _installed(target.name, install)
