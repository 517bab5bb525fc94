"""What every backend must do. The oracle is PyTorch, on the whole clip."""

import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import torch

from tests.backends import doubles, real_gpus, toys
from tests.backends.software_gpu import use_software_gpu
from tests.support import unavailable
from vsr_deploy.backends import create_backend
from vsr_deploy.bundle import WEIGHTS_FILE
from vsr_deploy.engine_record import PRECISIONS, Program
from vsr_deploy.engines.builder import cached_engine
from vsr_deploy.errors import BackendError, VsrError
from vsr_deploy.exporting.parity import panning_clip
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.models.checkpoint import load_weights
from vsr_deploy.runtime.loader import choose_precision
from vsr_deploy.weights import shipped, shipped_bundle

ANYWHERE = "openvino", "onnxruntime", "torch", "tensorrt-double", "webgpu-software"
ON_A_GPU = *(f"{name}-gpu" for name in real_gpus.DEVICES), "tensorrt-plugins"
BACKENDS = *ANYWHERE, *ON_A_GPU
QUICK_MODELS = ("restore", 2), ("general", 4), ("fast", 2)
# The precisions in which each runs any graph. PyTorch runs a model's own code instead.
GRAPH_PRECISIONS = {
    "openvino": ("fp32", "fp16", "int8"),
    "onnxruntime": ("fp32", "fp16", "int8"),
    "tensorrt": ("fp32", "fp16", "int8"),
    "webgpu": ("fp32", "fp16"),
    "torch": (),
}
TOLERANCES = {"fp32": 1e-4, "fp16": 4e-3, "int8": 2e-2}


def case(backend, *others, is_slow=False):
    marks = [pytest.mark.gpu] if backend in ON_A_GPU else []
    if is_slow:
        marks.append(pytest.mark.slow)
    return pytest.param(backend, *others, marks=marks)


def streaming_cases():
    """The software GPU takes seconds to compile the shaders of a model, so the quick tests give it one."""
    for backend in BACKENDS:
        quick = QUICK_MODELS[:1] if backend == "webgpu-software" else QUICK_MODELS
        for name, scales in shipped().items():
            for scale in scales:
                yield case(backend, name, scale, is_slow=(name, scale) not in quick)


def graph_cases():
    for backend in BACKENDS:
        for precision in GRAPH_PRECISIONS[backend.partition("-")[0]]:
            for model in toys.plain, toys.custom_operators:
                is_slow = backend == "webgpu-software" and (model, precision) != (toys.custom_operators, "fp16")
                yield case(backend, model, precision, is_slow=is_slow)


each_backend = pytest.mark.parametrize("backend", list(map(case, BACKENDS)), indirect=True)
each_backend_with_more_shaders = pytest.mark.parametrize(
    "backend", [case(backend, is_slow=backend == "webgpu-software") for backend in BACKENDS], indirect=True
)


@pytest.fixture
def backend(request, monkeypatch):
    name, _, place = request.param.partition("-")
    if place == "double":
        with doubles.installed(monkeypatch):
            yield create_backend(name)
    elif place == "software":
        use_software_gpu(monkeypatch)
        yield create_backend(name)
    elif place == "gpu":
        yield real_gpus.need_gpu_backend(name, monkeypatch)
    elif place == "plugins":
        yield real_gpus.need_tensorrt_with_plugins(monkeypatch)
    else:
        try:
            yield create_backend(name, "cpu")
        except VsrError as error:
            unavailable(str(error))


def program(backend, bundle, precision):
    if backend.compiles or precision == "int8":
        return cached_engine(bundle, backend, precision, (1024, 64), lambda: None)
    return Program(bundle, precision)


@cache
def clip_and_truth(name, scale, frames, height, width):
    """The sides are rounded up to what the model takes."""
    bundle = shipped_bundle(name, scale)
    height, width = (side + -side % bundle.manifest.size_multiple for side in (height, width))
    clip = panning_clip(frames, bundle.manifest.tensors["frame"].channels, height, width)
    with torch.no_grad():
        return clip.numpy(), load_weights(bundle.file(WEIGHTS_FILE)).model(clip[None])[0].numpy()


@pytest.mark.gpu
def test_there_is_a_gpu():
    problems = {name: real_gpus.problem(name) for name in real_gpus.DEVICES}
    assert not all(problems.values()), "\n".join(problems.values())


@pytest.mark.parametrize(("backend", "name", "scale"), list(streaming_cases()), indirect=["backend"])
def test_streaming_equals_forward(backend, name, scale):
    with Upscaler(program(backend, shipped_bundle(name, scale), "fp32"), backend) as upscaler:
        for frames in (1, 2, 7):
            clip, truth = clip_and_truth(name, scale, frames, 22, 38)
            np.testing.assert_allclose(list(upscaler.upscale_shot(clip)), truth, atol=1e-3)
    assert not [note for note in backend.notes if "has no kernel" in note]


@each_backend_with_more_shaders
@pytest.mark.parametrize("name", ["fast", pytest.param("restore", marks=pytest.mark.slow)])
def test_the_default_precision_keeps_the_picture(backend, name):
    clip, truth = clip_and_truth(name, 4, 4, 9, 1001)
    with Upscaler(program(backend, shipped_bundle(name, 4), backend.precisions()[0]), backend) as upscaler:
        assert np.sqrt(np.mean((np.stack(list(upscaler.upscale_shot(clip))) - truth) ** 2)) < 0.5 / 255


@each_backend_with_more_shaders
def test_a_frame_of_one_pixel(backend):
    clip, truth = clip_and_truth("fast", 4, 2, 1, 1)
    with Upscaler(program(backend, shipped_bundle("fast", 4), "fp32"), backend) as upscaler:
        np.testing.assert_allclose(list(upscaler.upscale_shot(clip)), truth, atol=1e-3)


@each_backend
def test_a_run_changes_neither_its_inputs_nor_earlier_outputs(backend):
    bundle = shipped_bundle("restore", 2)
    stage = next(stage for stage in bundle.manifest.stages if stage.name == "step")
    session = backend.open(program(backend, bundle, "fp32"), 24, 40)
    rng = np.random.default_rng(0)
    arrays = [rng.random(session.shapes[read.tensor], np.float32) for read in stage.inputs]
    inputs = [session.upload(array.copy()) for array in arrays]
    outputs = session.run(stage, inputs)
    first = [session.download(handle).copy() for handle in outputs]
    zeros = [session.zeros(read.tensor) for read in stage.inputs]
    later = session.run(stage, zeros)

    assert [array.shape for array in first] == [session.shapes[tensor] for tensor in stage.outputs]
    assert not np.array_equal(session.download(later[0]), first[0])
    assert not any(session.download(handle).any() for handle in zeros)
    for handle, array in zip([*inputs, *outputs], [*arrays, *first], strict=True):
        np.testing.assert_array_equal(session.download(handle), array)
    for handle in (*inputs, *outputs, *zeros, *later):
        session.release(handle)
    session.close()


@pytest.mark.parametrize(("backend", "model", "precision"), list(graph_cases()), indirect=["backend"])
def test_each_precision_and_the_custom_operators(backend, model, precision):
    if backend.name == "webgpu" and precision not in backend.precisions():
        pytest.skip(f"{backend.hardware} has no {precision}")
    frame = panning_clip(1, 1, 13, 1001)
    with Upscaler(program(backend, toys.bundle(model()), precision), backend) as upscaler:
        actual = list(upscaler.upscale_shot(frame.numpy()))
    np.testing.assert_allclose(actual, toys.in_pytorch(model(), frame), atol=TOLERANCES[precision])


def test_pytorch_refuses_a_graph_that_comes_without_its_model():
    with pytest.raises(VsrError, match="has no PyTorch weights"):
        create_backend("torch", "cpu").open(Program(toys.bundle(toys.plain()), "fp32"), 4, 4)


@each_backend
def test_a_precision_is_taken_if_it_is_offered_and_refused_if_not(backend):
    assert "fp32" in backend.precisions()
    for precision in PRECISIONS:
        if precision in backend.precisions():
            assert choose_precision(backend, precision) == precision
        else:
            with pytest.raises(BackendError, match=f"has no {precision}"):
                choose_precision(backend, precision)


@each_backend
def test_an_unknown_device_is_refused(backend):
    with pytest.raises(BackendError, match="abacus"):
        create_backend(backend.name, "abacus")


WATCH_IMPORTS = """
import os, sys
del os.environ["ORT_DISABLE_TELEMETRY"]
class Watch:
    def find_spec(self, name, path=None, target=None):
        if name == "openvino":
            print(sys.modules.get("openvino_telemetry", "on"), flush=True)
            os._exit(0)
        if name == "onnxruntime":
            print(os.environ.get("ORT_DISABLE_TELEMETRY", "on"), flush=True)
            os._exit(0)
sys.meta_path.insert(0, Watch())
__import__(f"vsr_deploy.backends.{sys.argv[1]}_backend")
"""


@pytest.mark.parametrize(("runtime", "off"), [("openvino", "None"), ("onnxruntime", "1")])
def test_telemetry_is_off_before_a_runtime_is_imported(runtime, off):
    done = subprocess.run([sys.executable, "-c", WATCH_IMPORTS, runtime], capture_output=True, text=True)
    assert done.stdout.strip() == off, done.stderr
