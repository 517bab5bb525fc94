"""A driver or a GPU that TensorRT doesn't serve is named before TensorRT is started."""

import pytest

from tests.plugins.tools import need_nvcc
from tests.support import cli, refusal
from vsr_deploy.backends import create_backend, onnxruntime_backend
from vsr_deploy.backends.nvidia import plugins, requirements
from vsr_deploy.runtime.loader import backend_for

BUILD = "build-engine", "fast", "--backend", "tensorrt"


@pytest.fixture
def wheel_for_cuda(monkeypatch):
    return lambda major: monkeypatch.setattr(requirements, "wheel_cuda_version", lambda package: major)


def test_a_cuda_13_wheel_on_an_older_driver(driver, wheel_for_cuda):
    wheel_for_cuda(13)
    driver.version = 12080
    line = refusal(*BUILD)
    assert "needs CUDA 13, and the driver runs only 12.8: install driver 580" in line
    assert "cu12" in line
    assert "needs CUDA 13" in " ".join(cli("doctor").stdout.split())
    assert not create_backend("tensorrt", compute_capability="8.9").can_run


@pytest.mark.parametrize(("wheel", "driver_version"), [(12, 12020), (12, 13000), (None, 12000)])
def test_a_wheel_that_suits_the_driver(driver, wheel_for_cuda, wheel, driver_version):
    wheel_for_cuda(wheel)
    driver.version = driver_version
    assert create_backend("tensorrt").can_run


def test_a_gpu_older_than_turing_is_pointed_to_webgpu(driver):
    driver.gpus = (("GTX 1060", 6, 1),)
    line = refusal(*BUILD)
    assert "GTX 1060 has compute capability 6.1" in line
    assert "--device webgpu" in line


@pytest.mark.parametrize("card", [("H100", 9, 0), ("B200", 10, 0)])
def test_a_card_that_tensorrt_rtx_does_not_serve_is_told_what_to_install(driver, card):
    driver.gpus = (card,)
    line = refusal("build-engine", "fast", "--device", "cuda")
    assert f"{card[0]} has compute capability {card[1]}.0, and TensorRT-RTX supports only 7.5, " in line
    assert "[tensorrt]" in line
    assert "[cuda]" in line
    assert not create_backend("tensorrt", compute_capability="8.9").can_run


@pytest.mark.parametrize("card", [("H100", 9, 0), ("GTX 1060", 6, 1)])
def test_a_build_that_falls_back_to_the_cpu_names_the_unsupported_card(driver, card):
    driver.gpus = (card,)
    result = cli("build-engine", "fast", "--no-verify")
    assert result.exit_code == 0
    assert "Building for the CPU" in result.stderr
    assert f"{card[0]} has compute capability" in result.stderr


@pytest.mark.parametrize(
    ("card", "chosen"), [(("H100", 9, 0), "onnxruntime"), (("V100", 7, 0), "onnxruntime"), (("L4", 8, 9), "tensorrt")]
)
def test_device_cuda_goes_to_onnx_runtime_where_tensorrt_cannot_serve(driver, monkeypatch, card, chosen):
    driver.gpus = (card,)
    monkeypatch.setattr(onnxruntime_backend, "_cuda_problem", lambda gpu: None)
    backend = backend_for(None, "cuda")
    assert (backend.name, backend.device) == (chosen, "cuda:0")
    assert any(f"{card[0]} has compute capability" in note for note in backend.notes) == (chosen != "tensorrt")


def test_the_wheels_cuda_version_is_read_from_what_is_installed(monkeypatch, tmp_path):
    assert requirements.wheel_cuda_version("other_rt") is None
    (tmp_path / "site/other_rt_cu12_libs-10.9.dist-info").mkdir(parents=True)
    monkeypatch.syspath_prepend(tmp_path / "site")
    assert requirements.wheel_cuda_version("other_rt") == 12


def test_the_plugins_are_not_compiled_for_a_newer_cuda_than_the_drivers():
    need_nvcc()
    plugins.require_driver_for_nvcc((99, 0))
    with pytest.raises(plugins.PluginsUnavailableError, match="the driver runs only CUDA 10"):
        plugins.require_driver_for_nvcc((10, 2))
