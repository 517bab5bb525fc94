"""The TensorRT runner on the doubles of `doubles.py`. test_contract.py holds its results to the model's own."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

from tests.backends import toys
from tests.backends.driver_double import Violation
from vsr_deploy.backends import create_backend
from vsr_deploy.backends.nvidia import replay
from vsr_deploy.backends.nvidia.memory import MOST_LENT, DeviceMemory
from vsr_deploy.engines.builder import cached_engine
from vsr_deploy.errors import BackendError
from vsr_deploy.inference.scheduler import Chunking
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.weights import shipped_bundle

HEIGHT = 6
WIDTH = 10
CAPTURING = {"cuStreamBeginCapture", "cuStreamEndCapture", "cuGraphInstantiate"}


def upscaler(bundle=None, device=None):
    backend = create_backend("tensorrt", device)
    program = cached_engine(bundle or toys.bundle(toys.plain()), backend, "fp32", (32, 32), lambda: None)
    return Upscaler(program, backend, Chunking(4, 2))


def frames(count, height=HEIGHT, width=WIDTH):
    return np.random.default_rng(0).random((count, 1, height, width), np.float32)


def test_only_frames_and_pixels_cross_the_bus_and_memory_is_pooled(driver):
    with upscaler(shipped_bundle("general", 4)) as model:
        list(model.upscale_shot(frames(16)))
        driver.log.clear()
        assert len(list(model.upscale_shot(frames(40)))) == 40
    assert [call[2] for call in driver.calls("cuMemcpyHtoDAsync")] == [4 * HEIGHT * WIDTH] * 40
    assert [call[2] for call in driver.calls("cuMemcpyDtoHAsync")] == [4 * 16 * HEIGHT * WIDTH] * 40
    assert driver.calls("cuMemsetD8Async")  # the first states
    assert not driver.calls("cuMemAlloc") + driver.calls("cuMemHostRegister")


def test_copies_overlap_compute(driver, monkeypatch):
    monkeypatch.setenv("VSR_DEPLOY_CUDA_GRAPHS", "0")  # so that a frame is one tick of the compute stream
    with upscaler() as model:
        for index, _ in enumerate(model.upscale_shot(frames(8))):
            if index == 7:
                break
            # The next frame is under way, and the host has not waited for it.
            assert len(driver.calls("execute")) == index + 2
            (compute,) = {call[0] for call in driver.calls("execute")}
            assert driver.host[compute] == index + 1
            # Neither its upload nor its compute waits for this frame's download.
            (download,) = {int(call[3]) for call in driver.calls("cuMemcpyDtoHAsync")}
            (upload,) = {int(call[3]) for call in driver.calls("cuMemcpyHtoDAsync")}
            assert len({upload, compute, download}) == 3
            assert max(driver.streams[compute][download], driver.streams[upload][download]) <= index
            assert driver.streams[upload][compute] <= index  # nor its upload for this frame's compute
        assert not driver.calls("cuStreamSynchronize")


def test_a_shot_that_is_given_up_leaves_the_session_usable(driver):
    with upscaler(shipped_bundle("fast", 4)) as model:
        whole = list(model.upscale_shot(frames(5)))
        shot = model.upscale_shot(frames(5)[::-1])
        next(shot)
        shot.close()
        np.testing.assert_array_equal(list(model.upscale_shot(frames(5))), whole)
        late = model.upscale_shot(frames(5))
        next(late)
    with pytest.raises(BackendError, match="closed"):
        next(late)


def test_results_that_are_kept_stay_right_and_pin_only_so_much_memory(driver):
    with upscaler() as model:
        copies = [result.copy() for result in model.upscale_shot(frames(30))]
        few = len(driver.pinned)
        kept = [result[0, ::2] for result in model.upscale_shot(frames(30))]
        assert few < len(driver.pinned) <= few + MOST_LENT
    del model
    np.testing.assert_array_equal(kept, np.array(copies)[:, 0, ::2])


def test_a_session_moves_between_threads(driver):
    with upscaler() as model, ThreadPoolExecutor(1) as pool:
        here = list(model.upscale_shot(frames(3)))
        np.testing.assert_array_equal(pool.submit(list, model.upscale_shot(frames(3))).result(), here)


def test_a_frame_over_the_largest_size_is_tiled(driver):
    with upscaler() as model:
        (tiled,) = model.upscale_shot(frames(1, 20, 70))
        (corner,) = model.upscale_shot(frames(1, 20, 70)[..., :32])
        np.testing.assert_allclose(tiled[..., :50], corner[..., :50], atol=1e-6)
        with pytest.raises(BackendError, match="up to 32x32, not 33x20"):
            model.backend.open(model.program, 20, 33)


def test_device_picks_the_gpu(driver):
    with upscaler(device="cuda:1") as model:
        list(model.upscale_shot(frames(1)))
    assert [int(device) for (device,) in driver.calls("cuDevicePrimaryCtxRetain")] == [1]
    assert model.program.record.target == "sm_75"
    with pytest.raises(BackendError, match=r"no cuda:2.* 2 NVIDIA GPUs"):
        create_backend("tensorrt", "cuda:2")


@pytest.mark.parametrize("free", [0, 300, 1000, 2000])
def test_running_out_of_memory_names_the_option_that_helps(driver, free):
    driver.free_memory = free
    with upscaler() as model, pytest.raises(BackendError, match=r"Test GPU is out of memory.*--tile"):
        list(model.upscale_shot(frames(4)))


def test_every_cuda_call_is_checked(driver):
    bundle = shipped_bundle("fast", 4)
    with upscaler(bundle) as model:
        list(model.upscale_shot(frames(4)))
        used = {name for name, _ in driver.log if name.startswith("cu")}
    assert len(used) > 15
    for name in sorted(used - CAPTURING):  # a capture that fails leaves the plain path
        driver.log.clear()
        driver.failing = {name: 1}
        with pytest.raises(BackendError, match=f"{name} failed.*CUDA_ERROR_UNKNOWN"), upscaler(bundle) as model:
            list(model.upscale_shot(frames(4)))
        driver.require_no_leak()


def test_a_fault_in_finished_work_is_reported_when_it_is_waited_for(driver):
    model = upscaler()
    session = model.backend.open(model.program, 32, 32)
    driver.failing = {"cuStreamSynchronize": 1}
    with pytest.raises(BackendError, match="cuStreamSynchronize failed"):
        session.synchronize()
    session.close()


def fast_results(count=6):
    with upscaler(shipped_bundle("fast", 4)) as model:
        return list(model.upscale_shot(frames(count)))


def test_steady_state_is_replayed_as_cuda_graphs_with_the_same_results(driver, monkeypatch):
    replayed = fast_results(9)
    stages = len(shipped_bundle("fast", 4).manifest.stages)
    assert len(driver.calls("cuGraphInstantiate")) == stages
    assert len(driver.calls("cuGraphLaunch")) == stages * (9 - 1)
    assert len(driver.calls("execute")) == stages * 2  # the first frame, and the capture

    driver.log.clear()
    monkeypatch.setenv("VSR_DEPLOY_CUDA_GRAPHS", "0")
    np.testing.assert_array_equal(fast_results(9), replayed)
    assert not driver.calls("cuStreamBeginCapture")


@pytest.mark.parametrize(
    "trouble",
    [{"says_capturable": False}, {"spoils_captures": True}, *({"failing": {name: 1}} for name in sorted(CAPTURING))],
    ids=str,
)
def test_a_stage_that_cannot_be_captured_takes_the_plain_path(driver, trouble):
    bundle = toys.bundle(toys.plain())
    with upscaler(bundle) as model:
        replayed = list(model.upscale_shot(frames(4)))
    driver.log.clear()
    vars(driver).update(trouble)
    with upscaler(bundle) as model:
        np.testing.assert_array_equal(list(model.upscale_shot(frames(4))), replayed)
    assert not driver.calls("cuGraphLaunch")


def test_a_stage_with_large_tensors_is_not_copied_for_the_sake_of_a_graph(driver, monkeypatch):
    monkeypatch.setattr(replay, "MOST_COPIED_BYTES", 4 * HEIGHT * WIDTH * 4)  # two frames and a flow
    fast_results()
    assert len(driver.calls("cuGraphInstantiate")) == 1
    assert max(size for _, _, size, _ in driver.calls("cuMemcpyDtoDAsync")) == 2 * HEIGHT * WIDTH * 4


def test_the_kernels_that_tensorrt_rtx_compiles_are_kept_for_the_next_job(driver):
    fast_results(1)
    assert driver.calls("compile kernels")
    driver.log.clear()
    fast_results(1)
    assert not driver.calls("compile kernels")


def test_only_a_frame_below_the_profile_gets_stages_of_its_own(driver):
    backend = create_backend("tensorrt")
    program = cached_engine(toys.bundle(toys.plain()), backend, "fp32", (64, 48), lambda: None)
    assert (program.record.min_size, program.record.max_size) == ((32, 32), (64, 48))
    with Upscaler(program, backend) as model:
        list(model.upscale_shot(frames(1, 32, 32)))
        assert len(driver.calls("compile")) == 1
        list(model.upscale_shot(frames(1, 31, 64)))
        assert len(driver.calls("compile")) == 2


@contextmanager
def unordered(memory, lane, reads=(), writes=()):
    yield memory.streams[lane]


def test_the_double_notices_a_missing_wait(driver, monkeypatch):
    monkeypatch.setattr(DeviceMemory, "ordered", unordered)
    with upscaler() as model, pytest.raises(Violation, match="read with no ordering after its write"):
        list(model.upscale_shot(frames(2)))


def test_the_double_notices_a_leak_a_use_after_free_and_a_wrong_argument(driver):
    memory = DeviceMemory(create_backend("tensorrt").gpu)
    _, pointer = driver.cuMemAlloc(64)
    with pytest.raises(Violation, match="leak of device memory"):
        driver.require_no_leak()
    driver.cuMemsetD8Async(pointer, 0, 64, memory.streams["compute"])
    with pytest.raises(Violation, match="still in flight"):
        driver.cuMemFree(pointer)
    memory.drain()
    driver.cuMemFree(pointer)
    with pytest.raises(Violation, match="use after free"):
        driver.cuMemsetD8Async(pointer, 0, 64, memory.streams["compute"])
    with pytest.raises(TypeError):
        driver.cuMemAlloc(64, 0)
    memory.close()
