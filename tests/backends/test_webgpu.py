"""WebGPU, on the software driver. The oracle is FP32 on the CPU."""

import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import onnx
import pytest

from tests.backends import toys
from tests.backends.software_gpu import need_webgpu_extra, use_small_gpu, use_software_gpu
from tests.support import cli, cli_json, ffmpeg, refusal
from vsr_deploy.backends import create_backend
from vsr_deploy.backends.automatic import automatic_backend
from vsr_deploy.backends.base import TensorTooLargeError
from vsr_deploy.backends.ort import vulkan
from vsr_deploy.bundle import Bundle
from vsr_deploy.engine_record import Program
from vsr_deploy.engines import verification
from vsr_deploy.errors import BackendError
from vsr_deploy.inference.gpu import recovery
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.runtime.loader import ModelRequest, load
from vsr_deploy.weights import shipped

BUILD_TOY = "build-engine", "toy", "--backend", "webgpu"
SHIPPED = [folder for scales in shipped().values() for folder in scales.values()]


@pytest.fixture
def webgpu(monkeypatch):
    use_software_gpu(monkeypatch)
    monkeypatch.setattr(verification, "LARGEST_CROP", (64, 96))
    monkeypatch.setattr(verification, "FRAMES", 3)
    backend = create_backend("webgpu")
    assert "far slower than --device cpu" in backend.notes.pop()
    return backend


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["fp32", "fp16"])
@pytest.mark.parametrize("folder", SHIPPED, ids=lambda folder: folder.name)
def test_a_shipped_model_agrees_with_the_cpu_and_leaves_it_no_node(webgpu, folder, precision):
    verdict = verification.compare(Program(Bundle.open(folder), precision), webgpu)
    print(f"{folder.name} in {precision}: {verdict.agreement_db:.1f} dB")
    assert verdict.agreement_db >= {"fp32": 50, "fp16": 45}[precision]
    assert webgpu.notes == []


@pytest.mark.parametrize("channels", [6, 21])
def test_a_convolution_whose_inputs_come_in_threes(webgpu, channels):
    body = f"wide = Conv (first, widen)\n last = Conv {toys.SAME} (wide, narrow)"
    model = toys.toy(body, widen=(channels, 8, 1, 1), narrow=(8, channels, 3, 3))
    assert verification.compare(Program(toys.bundle(model), "fp32"), webgpu).agreement_db > 90


def test_state_stays_on_the_device(webgpu, monkeypatch):
    import onnxruntime

    places = []
    downloads = []
    real_bind = onnxruntime.IOBinding.bind_ortvalue_input
    real_download = onnxruntime.OrtValue.numpy

    def bind(binding, name, value):
        places.append(value.device_name())
        real_bind(binding, name, value)

    def download(value):
        downloads.append(value.shape())
        return real_download(value)

    monkeypatch.setattr(onnxruntime.IOBinding, "bind_ortvalue_input", bind)
    monkeypatch.setattr(onnxruntime.OrtValue, "numpy", download)
    with Upscaler(Program(Bundle.open(shipped()["restore"][2]), "fp32"), webgpu) as upscaler:
        list(upscaler.upscale_shot(np.full((3, 3, 24, 40), 0.5, np.float32)))
    assert places
    assert "cpu" not in places
    assert downloads == [[1, 3, 48, 80]] * 3


def broad():
    """Its largest tensor has 256 bytes for each pixel, and a size that only the runtime works out."""
    body = """
        sides = Shape (first)
        more = Mul (sides, factors)
        many = Resize <mode = "nearest"> (first, "", "", more)
        last = AveragePool <kernel_shape = [2, 4], strides = [2, 4]> (many)
    """
    return Program(toys.bundle(toys.toy(body, factors=np.array([1, 1, 2, 4]))), "fp32")


def test_a_tensor_that_the_adapter_cannot_address_is_refused(webgpu):
    program = broad()
    webgpu.open(program, 512, 1024).close()
    with pytest.raises(TensorTooLargeError, match="129M is over this GPU's limit of 128M"):
        webgpu.open(program, 516, 1024)


@pytest.mark.parametrize(("most_bytes", "whole_frames"), [(10**6, True), (10**5, False)])
def test_such_a_frame_is_tiled_on_the_device_or_else_on_the_host(webgpu, monkeypatch, most_bytes, whole_frames):
    monkeypatch.setattr(recovery, "_SMALLEST_TILE", 4)
    webgpu.most_tensor_bytes = most_bytes
    program = broad()
    frames = np.random.default_rng(0).random((1, 1, 12, 600), np.float32)
    with Upscaler(program, webgpu) as upscaler, Upscaler(program, create_backend("onnxruntime", "cpu")) as reference:
        np.testing.assert_allclose(*(list(each.upscale_shot(frames)) for each in (upscaler, reference)), atol=1e-5)
        assert 256 * 12 * upscaler.plan.tile < most_bytes
        assert upscaler.holds_whole_frames(12, 600) == whole_frames
    assert webgpu.notes == []


def test_a_job_that_runs_out_of_memory_goes_on_in_tiles(monkeypatch):
    broad()
    ffmpeg("-f", "lavfi", "-i", "testsrc2=size=320x200", "-frames:v", 2, "-pix_fmt", "gray", "in.mkv")
    job = "upscale", "in.mkv", "--model", "toy", "--precision", "fp32"
    cli(*job, "cpu.y4m", "--device", "cpu")
    use_small_gpu(monkeypatch, 12 * 2**20)  # the whole frame has a tensor of 16 MB
    command = sys.executable, "-m", "vsr_deploy", *job, "gpu.y4m", "--device", "webgpu", "--json"
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "memory" in json.loads(done.stdout)["warnings"][0]
    on_cpu, on_gpu = (np.fromfile(name, np.uint8).astype(int) for name in ("cpu.y4m", "gpu.y4m"))
    assert np.abs(on_cpu - on_gpu).max() <= 1


def test_a_node_that_is_left_to_the_cpu_is_announced(webgpu):
    program = Program(toys.bundle(toys.toy("last = Hardmax (first)")), "fp32")
    webgpu.open(program, 8, 8).close()
    assert webgpu.notes == ["WebGPU has no kernel for Hardmax, so that part runs on the CPU"]


def test_an_engine_builds_in_fp16(webgpu):
    toys.bundle(toys.plain())
    built = cli_json("build-engine", "toy", "--backend", "onnxruntime", "--device", "webgpu")
    assert (built["backend"], built["precision"]) == ("webgpu", "fp16")
    assert 45 < built["against_fp32"]["agreement_db"] < 100
    assert "has no int8" in refusal(*BUILD_TOY, "--int8")


def test_with_no_adapter_it_says_what_to_install(monkeypatch):
    need_webgpu_extra()
    monkeypatch.setattr(vulkan, "devices", list)
    monkeypatch.setattr("sys.platform", "linux")
    toys.bundle(toys.plain())
    assert "mesa-vulkan-drivers" in refusal(*BUILD_TOY)


def test_a_software_adapter_is_refused_unless_it_is_allowed_and_auto_never_takes_it(webgpu, monkeypatch):
    assert automatic_backend().name == "openvino"
    monkeypatch.delenv("ORT_WEBGPU_EP_ALLOW_SOFTWARE_ADAPTER")
    toys.bundle(toys.plain())
    assert "its only adapter is llvmpipe" in refusal(*BUILD_TOY)


def test_auto_takes_a_real_gpu_that_has_the_precision(webgpu, monkeypatch):
    card = vulkan.Device("Test Card", "discrete", 1, 6 * 2**30, 2**31)
    listed = [*vulkan.devices(), vulkan.Device("Test Chip", "integrated", 1, 2**30, 2**27), card]
    monkeypatch.setattr(vulkan, "devices", lambda: listed)
    chosen = automatic_backend()
    assert (chosen.name, chosen.free_memory()) == ("webgpu", card.free_memory)
    assert "Test Card" in chosen.hardware
    assert automatic_backend("int8").name == "openvino"


def test_a_gpu_that_fails_its_check_is_refused_by_name_and_passed_over_by_auto(webgpu, monkeypatch, tmp_path):
    monkeypatch.setenv("VSR_DEPLOY_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(vulkan, "devices", lambda: [vulkan.Device("Test Card", "discrete", 1, 2**30, 2**31)])
    monkeypatch.setattr("vsr_deploy.backends.webgpu_backend.REAL_SIZE", (40, 24))
    toys.bundle(toys.plain())
    with monkeypatch.context() as patch:
        patch.setitem(verification.LEAST_AGREEMENT, "fp16", 1000)
        with pytest.raises(BackendError, match="agrees with its own FP32 ONNX to only"):
            load(ModelRequest("toy", device="webgpu"))
        passed_over = load(ModelRequest("toy"))
        assert passed_over.upscaler.backend.device == "cpu"
        assert "Using the CPU instead of Test Card" in passed_over.announcement()
    assert "(webgpu, fp16)\nChecked on first use" in load(ModelRequest("toy", device="auto")).announcement()
    assert "Checked" not in load(ModelRequest("toy")).announcement()


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["fp32", "fp16"])
@pytest.mark.parametrize("model", [("fast",), ("image.onnx",), ("image.onnx", "--steady")], ids=" ".join)
def test_a_whole_job_gives_the_cpus_frames(webgpu, model, precision):
    onnx.save_model(toys.plain(), "image.onnx")
    ffmpeg("-f", "lavfi", "-i", "testsrc2=size=48x32", "-frames:v", 4, "-pix_fmt", "yuv420p", "in.y4m")
    cli("upscale", "in.y4m", "cpu.y4m", "--device", "cpu", "--precision", "fp32", "--model", *model)
    result = cli_json("upscale", "in.y4m", "gpu.y4m", "--device", "webgpu", "--precision", precision, "--model", *model)
    assert (result["backend"], result["warnings"]) == ("webgpu", [])
    on_cpu, on_gpu = (np.fromfile(name, np.uint8).astype(int) for name in ("cpu.y4m", "gpu.y4m"))
    assert np.abs(on_cpu - on_gpu).max() <= 1


def test_vulkan_describes_the_software_driver(webgpu):
    (device,) = vulkan.devices()
    assert device.name.startswith("llvmpipe")
    assert device.kind == "software"
    assert 2**20 < device.free_memory < 2**45
    assert device.most_buffer_bytes == 2**27


def test_on_windows_the_card_with_the_most_memory_is_taken(monkeypatch):
    need_webgpu_extra()
    from vsr_deploy.backends.ort import adapter

    def listed(**metadata):
        return SimpleNamespace(device=SimpleNamespace(type=adapter.ort.OrtHardwareDeviceType.GPU, metadata=metadata))

    chip = listed(Description="Chip", DxgiVideoMemory="128 MB", Discrete="0")
    card = listed(Description="Card", DxgiVideoMemory="8192 MB", Discrete="1")
    monkeypatch.setattr(adapter, "provider_devices", lambda: [chip, card])
    monkeypatch.setattr("sys.platform", "win32")
    found = adapter.find_adapter()
    assert (found.description, found.is_software) == ("Card", False)
    assert 6 * 2**30 < found.free_memory < 8 * 2**30
