"""FP16 and bf16 in the graph, the emulation of FP16, and the guard against overflow."""

from contextlib import nullcontext

import numpy as np
import onnx
import onnx.parser
import pytest
from onnx import TensorProto
from onnx.reference import ReferenceEvaluator

from tests.backends import toys
from tests.support import cli, ffmpeg, refusal
from vsr_deploy.backends import create_backend
from vsr_deploy.backends.openvino_backend import OpenVinoBackend
from vsr_deploy.bundle import Bundle
from vsr_deploy.engine_record import Program
from vsr_deploy.engines.verification import EmulatedGpu
from vsr_deploy.errors import BackendError
from vsr_deploy.graph.half_precision import HALF, element_types, emulate_fp16, to_half
from vsr_deploy.graph.stage_graph import learned_layers, positions, standard_graph, upstream
from vsr_deploy.inference.overflow_guard import require_sound
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.weights import shipped, shipped_bundle


def on_openvino(model, array):
    core = create_backend("openvino").core
    compiled = core.compile_model(
        core.read_model(model.SerializeToString()), "CPU", {"INFERENCE_PRECISION_HINT": "f32"}
    )
    return compiled(array)[0]


def wide_clip(manifest, frames=3, height=16):
    """Fine stripes that move a third of a pixel a frame, which only exact positions can follow."""
    x = np.arange(1920) + np.arange(frames)[:, None, None, None] / 3
    y = np.arange(height)[:, None]
    clip = 0.5 + 0.2 * np.sin(x * 0.9 + y * 0.4) + 0.2 * np.sin(x * 0.31 - y * 0.7)
    return np.repeat(clip, manifest.tensors["frame"].channels, axis=1).astype(np.float32)


def agreement(bundle, precision, backend):
    """The PSNR against FP32 in the worse of a wide frame's two ends, where coordinates are largest."""
    results = []
    for program, runtime in (Program(bundle, "fp32"), OpenVinoBackend()), (Program(bundle, precision), backend):
        with Upscaler(program, runtime) as upscaler:
            results.append(np.stack(list(upscaler.upscale_shot(wide_clip(bundle.manifest)))))
    errors = np.square(results[0] - results[1])
    assert errors.any()
    return -10 * np.log10(max(errors[..., :400].mean(), errors[..., -400:].mean()))


@pytest.mark.parametrize("name", shipped())
@pytest.mark.parametrize("kind", [TensorProto.FLOAT16, TensorProto.BFLOAT16])
def test_layers_have_16_bits_and_positions_and_the_picture_do_not(name, kind):
    bundle = shipped_bundle(name, 4)
    for stage in (stage for stage in bundle.manifest.stages if not stage.full_precision):
        model = standard_graph(bundle.stage_file(stage), stage)
        to_half(model, kind)
        onnx.checker.check_model(model, full_check=kind == TensorProto.FLOAT16)  # ONNX's Conv has bf16 from opset 22
        graph = model.graph
        types = element_types(model)
        layers = {layer.output[0] for layer in learned_layers(graph)}
        assert sum(types[layer] == kind for layer in layers) >= 0.8 * len(layers)
        exact = upstream(graph, positions(graph), short_of=layers) | {value.name for value in graph.output}
        assert kind not in {types.get(value) for value in exact}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "fast" else pytest.mark.slow) for name in shipped()]
)
def test_fp16_on_a_frame_1920_wide(name):
    decibels = agreement(shipped_bundle(name, 4), "fp16", EmulatedGpu())
    print(f"{name}: {decibels:.1f} dB")
    assert decibels > 60


def test_bf16_on_a_frame_1920_wide_keeps_grids_and_the_picture_in_fp32():
    backend = OpenVinoBackend()
    bundle = shipped_bundle("fast", 4)
    if not {"BF16", "WINOGRAD"} & backend.capabilities:  # the second means AVX-512, on which bf16 is emulated
        pytest.skip("this CPU can't run bf16")  # no install can mend that
    backend.capabilities = {"BF16"}
    assert (backend.precisions()[0], backend.arithmetic("fp16")) == ("bf16", "bf16")
    stage = bundle.manifest.stages[-1]
    shapes = [bundle.manifest.tensors[read.tensor].shape(16, 1920) for read in stage.inputs]
    graph = backend.compile(backend.runnable_graph(Program(bundle, "bf16"), stage), shapes, True).get_runtime_model()

    def rounds(operation):
        return any(output.get_element_type().get_type_name() == "bf16" for output in operation.outputs())

    kinds = {operation: operation.get_rt_info()["layerType"].astype(str) for operation in graph.get_ordered_ops()}
    assert sum(rounds(operation) for operation, kind in kinds.items() if kind == "Convolution") >= 3
    feeding = [operation for operation, kind in kinds.items() if kind == "GridSample"]
    assert len(feeding) == 2
    for operation in feeding:
        assert not rounds(operation)
        feeding += [source.get_node() for source in operation.input_values()]
    decibels = agreement(bundle, "bf16", backend)
    print(f"{decibels:.1f} dB")
    assert decibels > 65  # rounding this picture to bf16 would alone give about 61


def test_the_emulation_rounds_as_fp16_does():
    rng = np.random.default_rng(0)
    edges = [0, 1, 2 - 2**-12, 1 + 2**-20, 65504, 65519, 65520, 1e9, 2**-14, 2**-24, 2**-26]
    sizes = np.concatenate([edges, 2 ** rng.uniform(-27, 17, 20000)]).astype(np.float32)
    sizes = sizes[(sizes.view(np.uint32) & 0x1FFF != 0x1000) | (sizes >= 65504)]  # a tie may go either way
    values = np.concatenate([sizes, -sizes])
    model = onnx.parser.parse_model(f"""
        <ir_version: 10, opset_import: ["": 20]>
        cast (float[{len(values)}] x) => (float[{len(values)}] y) {{
            "x{HALF}" = Cast <to = 10> (x)
            y = Cast <to = 1> ("x{HALF}")
        }}""")
    emulate_fp16(model)
    with np.errstate(over="ignore"):
        np.testing.assert_array_equal(on_openvino(model, values), values.astype(np.float16))


def test_the_emulation_equals_the_fp16_graph_in_the_reference_runtime():
    frame = np.random.default_rng(0).random((1, 1, 6, 7), np.float32)
    model = toys.plain(gain=3)
    fp32 = on_openvino(model, frame)
    to_half(model)
    (fp16,) = ReferenceEvaluator(model).run(None, {"frame": frame})
    emulate_fp16(model)
    errors = [np.abs(result - fp32).mean() for result in (fp16, on_openvino(model, frame))]
    assert 0.5 < errors[0] / errors[1] < 2


@pytest.mark.parametrize("gain", [1e-9, 1e6])
def test_a_constant_that_fp16_cannot_hold_stays_fp32(gain):
    model = toys.plain(gain)
    to_half(model)
    assert "gain" in {weight.name for weight in model.graph.initializer}


def test_an_fp16_engine_that_overflows_is_not_written(driver):
    toys.bundle(toys.plain(gain=1000))
    line = refusal("build-engine", "toy", "--fp16", "--compute-capability", "8.6", "--output", "engine")
    assert "NaN or infinite" in line
    assert "--precision fp32" in line
    assert cli("build-engine", "toy", "--precision", "fp32", "--compute-capability", "8.6").exit_code == 0


def test_overflow_stops_a_job_and_no_video_is_written(monkeypatch, tmp_path):
    monkeypatch.setattr(OpenVinoBackend, "arithmetic", EmulatedGpu.arithmetic)
    monkeypatch.setattr(OpenVinoBackend, "runnable_graph", EmulatedGpu.runnable_graph)
    toys.bundle(toys.plain(gain=1000))
    ffmpeg("-f", "lavfi", "-i", "testsrc2=size=32x24:duration=0.2", "in.mp4")
    assert "overflowed" in refusal("upscale", "in.mp4", "out.mp4", "--model", "toy", "--precision", "fp16")
    assert not (tmp_path / "out.mp4").exists()


@pytest.mark.parametrize(
    ("level", "result", "precision", "damage"),
    [
        (0.5, np.nan, "fp32", "NaN"),
        (0.5, -np.inf, "fp16", "infinite"),
        (0.5, -0.1, "fp16", "black"),
        (0.5, 1.1, "int8", "white"),
        (0.03, 0, "fp16", None),
        (0.97, 1, "fp16", None),
        (0.5, 0, "fp32", None),
    ],
)
def test_the_guard(level, result, precision, damage):
    program = Program(Bundle.open(shipped()["fast"][4]), precision)
    with pytest.raises(BackendError, match=damage) if damage else nullcontext():
        require_sound(result, result, level, program)
