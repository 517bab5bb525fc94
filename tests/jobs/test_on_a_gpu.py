"""Whole jobs on the doubles of an NVIDIA GPU."""

import numpy as np
import pytest

from tests.backends import doubles, toys
from tests.runtime.image_models import onnx_files
from tests.support import cli_json, ffmpeg, refusal
from vsr_deploy import upscale_frames
from vsr_deploy.backends.nvidia.memory import DeviceMemory
from vsr_deploy.engines import verification
from vsr_deploy.errors import OutputError
from vsr_deploy.inference.gpu import colour_check, recovery
from vsr_deploy.jobs.plan import encoding
from vsr_deploy.video.converter import Converter

MEGABYTE = 10**6
ON_THE_GPU = "--device", "cuda", "--precision", "fp32"


def clip(size="48x32", frames=6, pixel_format="yuv420p"):
    source = f"testsrc2=size={size}:rate=25"
    ffmpeg("-f", "lavfi", "-i", source, "-frames:v", frames, "-pix_fmt", pixel_format, "-c:v", "ffv1", "in.mkv")
    return "in.mkv"


def test_a_job_says_when_nvenc_does_not_open(driver, monkeypatch):
    open_encoder = encoding.Encoder

    def without_nvenc(planned):
        if planned.codec.endswith("nvenc"):
            raise OutputError("no NVENC on this card")
        return open_encoder(planned)

    monkeypatch.setattr(encoding, "Encoder", without_nvenc)
    toys.bundle(toys.plain())
    result = cli_json("upscale", clip(), "out.mp4", "--model", "toy", "--device", "cuda")
    assert result["codec"] == "h264"
    (warning,) = result["warnings"]
    assert "encoding on the CPU" in warning
    assert "NVENC doesn't open" in warning
    assert (
        cli_json("upscale", "in.mkv", "own.mp4", "--model", "toy", "--device", "cuda", "--codec", "h264")["warnings"]
        == []
    )


def upscale_toy(output, *options):
    return cli_json("upscale", "in.mkv", output, "--model", "toy", "--lossless", *options)


def largest_difference(one, other, dtype=np.uint8):
    first, second = (np.frombuffer(ffmpeg("-i", path, "-f", "rawvideo", "-"), dtype) for path in (one, other))
    assert first.size == second.size > 0
    return np.abs(first.astype(int) - second).max()


def sizes_sent_up(driver):
    return [size for _, _, size, _ in driver.calls("cuMemcpyHtoDAsync")]


@pytest.fixture
def dry_card(monkeypatch, tmp_path):
    """Makes a GPU that counts work and does none, so the checks of its results are left out."""
    monkeypatch.setenv("VSR_DEPLOY_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(verification, "is_verified", lambda *_: True)
    monkeypatch.setattr(colour_check, "_difference_from_host", lambda *_: None)
    return lambda gigabytes: doubles.installed(monkeypatch, memory=gigabytes * 10**9, dry=True)


def general_to_4k(frames):
    """To a small file, in one segment."""
    cli_json("build-engine", "general", "--precision", "fp32", "--max-size", "960x540", "--no-verify")
    quickly = "--codec", "h264", "--encoder-preset", "ultrafast"
    return cli_json("upscale", clip("960x540", frames), "out.mp4", "--scale", 4, *quickly)


@pytest.mark.parametrize("frames", [3, pytest.param(64, marks=pytest.mark.slow)])
def test_general_to_4k_on_an_8_gb_card_is_untiled_and_moves_at_most_20_mb_a_frame(dry_card, frames):
    with dry_card(8) as driver:
        result = general_to_4k(frames)
    assert (result["width"], result["height"], result["frames"]) == (3840, 2160, frames)
    assert (result["backend"], result["chunk"], result["tile"], result["warnings"]) == ("tensorrt", 24, None, [])
    megabytes_a_frame = (driver.bytes_up() + driver.bytes_down()) / frames / MEGABYTE
    print(f"{megabytes_a_frame:.1f} MB a frame, and {8e3 - driver.least_free_memory / MEGABYTE:.0f} MB on the GPU")
    assert 3840 * 2160 * 1.5 / MEGABYTE < megabytes_a_frame <= 20


@pytest.mark.parametrize("frames", [1, pytest.param(40, marks=pytest.mark.slow)])
def test_a_small_card_gets_a_plan_that_fits_it(dry_card, frames):
    with dry_card(3):
        result = general_to_4k(frames)
    assert result["chunk"] < 24
    assert result["warnings"] == []


@pytest.mark.parametrize(
    ("pixel_format", "dtype", "options"),
    [
        ("yuv420p", np.uint8, ()),
        ("yuv422p10le", np.uint16, ()),
        ("yuv420p", np.uint8, ("--tile", 32)),
        ("yuv420p", np.uint8, ("--strength", 0.3)),
    ],
)
def test_only_codes_cross_the_bus_and_the_frames_are_the_cpus(driver, monkeypatch, pixel_format, dtype, options):
    toys.bundle(toys.plain())
    clip("96x64", 4, pixel_format)
    upscale_toy("cpu.mkv", "--precision", "fp32", *options)
    upscale_toy("first.mkv", *ON_THE_GPU, *options)  # with the checks before a first use
    driver.log.clear()
    monkeypatch.delattr(Converter, "for_network")  # so the host can make no float planes
    assert upscale_toy("gpu.mkv", *ON_THE_GPU, *options)["warnings"] == []
    assert largest_difference("gpu.mkv", "cpu.mkv", dtype) <= 1
    input_bytes = len(ffmpeg("-i", "in.mkv", "-f", "rawvideo", "-"))
    assert driver.bytes_up() == input_bytes
    assert driver.bytes_down() < 4.01 * input_bytes


def test_arrays_go_up_as_codes_too(driver):
    toys.bundle(toys.plain())
    frames = np.random.default_rng(0).integers(0, 256, (3, 32, 48, 3), np.uint8)
    on_cpu, on_gpu = (
        np.array(list(upscale_frames(frames, model="toy", device=device, precision="fp32")), int)
        for device in ("cpu", "cuda")
    )
    assert np.abs(on_gpu - on_cpu).max() <= 1
    assert sizes_sent_up(driver)[-3:] == [frames[0].nbytes] * 3


def test_an_image_model_gets_codes_too_and_only_the_new_frames(driver):
    model = "--model", onnx_files.save(onnx_files.network(), **onnx_files.layers())
    on_twos = "testsrc2=size=48x32:rate=5,fps=10"
    ffmpeg("-f", "lavfi", "-i", on_twos, "-frames:v", 6, "-pix_fmt", "yuv420p", "-c:v", "ffv1", "in.mkv")
    upscale_toy("cpu.mkv", "--precision", "fp32", *model)
    assert upscale_toy("gpu.mkv", *ON_THE_GPU, *model)["warnings"] == []
    assert largest_difference("gpu.mkv", "cpu.mkv") <= 1
    frame_bytes = 48 * 32 * 3 // 2
    checked_result_bytes = 4 * 3 * 96 * 64
    assert sizes_sent_up(driver)[-4:] == [checked_result_bytes, *[frame_bytes] * 3]


@pytest.mark.slow
def test_a_masked_stage_runs_on_whole_frames_so_that_only_its_mask_comes_down(driver):
    model = "--model", onnx_files.save(onnx_files.network(), **onnx_files.layers()), "--every", 3
    clip("160x128", 3)
    upscale_toy("first.mkv", *ON_THE_GPU, *model)  # with the checks before a first use
    driver.log.clear()
    assert upscale_toy("gpu.mkv", *ON_THE_GPU, *model)["warnings"] == []
    pixels = 3 * 160 * 128
    assert driver.bytes_up() == 1.5 * pixels
    assert driver.bytes_down() < (4 * 1.5 + 4.01) * pixels


def test_the_host_converts_colour_when_it_is_told_to(driver, monkeypatch):
    toys.bundle(toys.plain())
    clip(frames=1)
    monkeypatch.setenv("VSR_DEPLOY_DEVICE_COLOUR", "0")
    upscale_toy("host.mkv", *ON_THE_GPU)
    assert sizes_sent_up(driver)[-1] == 4 * 48 * 32


def test_a_gpu_that_converts_wrongly_leaves_it_to_the_host_and_says_so(driver, monkeypatch):
    download = DeviceMemory.finish_download

    def with_wrong_integers(memory, pending):
        array = download(memory, pending)
        return array ^ 4 if array.dtype == np.int32 else array

    monkeypatch.setattr(DeviceMemory, "finish_download", with_wrong_integers)
    toys.bundle(toys.plain())
    clip(frames=2)
    upscale_toy("cpu.mkv", "--precision", "fp32")
    (warning,) = upscale_toy("gpu.mkv", *ON_THE_GPU)["warnings"]
    assert "Colour is converted on the CPU" in warning
    assert largest_difference("gpu.mkv", "cpu.mkv") <= 1


def test_overflow_is_caught_on_the_device(driver, monkeypatch):
    monkeypatch.setattr(verification, "is_verified", lambda *_: True)
    toys.bundle(toys.toy("last = Log (first)"))
    line = refusal("upscale", clip(), "out.mkv", "--model", "toy", "--lossless", *ON_THE_GPU)
    assert "holds NaN or infinite values" in line
    assert sizes_sent_up(driver)[-1] == 48 * 32 * 3 // 2


def test_running_out_of_memory_in_the_middle_leads_to_tiles_and_loses_no_frame(driver, monkeypatch):
    toys.bundle(toys.plain())
    clip("192x96", 16)
    upscale_toy("whole.mkv", *ON_THE_GPU)
    monkeypatch.setattr(recovery, "REPLAYED_FRAMES", 3)
    driver.log.clear()
    upload = DeviceMemory.upload

    def upload_until_another_program_takes_the_memory(memory, array):
        if len(sizes_sent_up(driver)) == 9 and not driver.calls("interruption"):
            driver.log.append(("interruption", ()))
            memory.allocate(driver.free_memory + 1)
        return upload(memory, array)

    monkeypatch.setattr(DeviceMemory, "upload", upload_until_another_program_takes_the_memory)
    result = upscale_toy("recovered.mkv", *ON_THE_GPU)
    (warning,) = result["warnings"]
    assert "ran out of memory" in warning
    assert result["frames"] == 16 < len(sizes_sent_up(driver))
    assert largest_difference("recovered.mkv", "whole.mkv") <= 1
