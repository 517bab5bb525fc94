"""WebGPU on Mesa's software driver, which runs the real shaders on the CPU."""

import json
import os
import subprocess
from pathlib import Path

import platformdirs

from tests.support import need_tool, unavailable
from vsr_deploy.errors import is_installed

FOLDER = platformdirs.user_cache_path("vsr-deploy-tests") / "lavapipe"
INSTALL = f"micromamba create -y -p {FOLDER} -c conda-forge mesa-lavapipe"


def need_webgpu_extra():
    if not is_installed("onnxruntime", "onnxruntime_ep_webgpu"):
        unavailable("the [webgpu] extra is not installed")


def use_software_gpu(monkeypatch):
    need_webgpu_extra()
    drivers = list(FOLDER.glob("share/vulkan/icd.d/lvp_icd*.json"))
    if not drivers:
        unavailable(f"Mesa's software driver is missing: run {INSTALL}")
    monkeypatch.setenv("VK_ICD_FILENAMES", str(drivers[0]))
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(FOLDER))
    monkeypatch.setenv("ORT_WEBGPU_EP_ALLOW_SOFTWARE_ADAPTER", "1")


def use_small_gpu(monkeypatch, most_bytes):
    """For the processes that the test starts: the software driver, out of memory for any larger allocation."""
    use_software_gpu(monkeypatch)
    description = json.loads(Path(os.environ["VK_ICD_FILENAMES"]).read_text())
    real_driver = f"-DREAL_DRIVER={json.dumps(description['ICD']['library_path'])}"
    library = Path("small_gpu.so").absolute()
    source = Path(__file__).with_name("small_gpu.c")
    subprocess.run([need_tool("gcc"), "-shared", "-fPIC", real_driver, source, "-o", library], check=True)
    description["ICD"]["library_path"] = str(library)
    library.with_suffix(".json").write_text(json.dumps(description))
    monkeypatch.setenv("VK_ICD_FILENAMES", str(library.with_suffix(".json")))
    monkeypatch.setenv("SMALL_GPU_BYTES", str(most_bytes))
