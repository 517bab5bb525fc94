"""Graphs that are cut between the kernels and OpenVINO, against ONNX Runtime on the whole graph."""

from contextlib import closing
from pathlib import Path
from string import Template

import numpy as np
import onnxruntime
import pytest

from tests.backends.toys import SAME, bundle, toy
from vsr_deploy.backends import openvino_backend
from vsr_deploy.backends.openvino_backend import OpenVinoBackend
from vsr_deploy.cpu import partition
from vsr_deploy.cpu.channels_last import VIEW_ORDERS, Kernel
from vsr_deploy.cpu.kernels import build, library, thread_pool
from vsr_deploy.cpu.kernels import program as kernel_program
from vsr_deploy.engine_record import Program
from vsr_deploy.engines.verification import EmulatedGpu
from vsr_deploy.exporting.parity import panning_clip
from vsr_deploy.graph.stage_graph import standard_graph
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.runtime.loader import choose_precision
from vsr_deploy.weights import shipped, shipped_bundle

WIDTH = 20  # of the random graphs: no whole number of vectors
WEIGHTS = {
    "widen": (WIDTH, 8, 3, 3),
    "narrow": (8, WIDTH, 3, 3),
    "square": (WIDTH, WIDTH, 3, 3),
    "point": (WIDTH, WIDTH, 1, 1),
    "pair": (WIDTH, 2 * WIDTH + 8, 3, 3),
    "slopes": (WIDTH, 1, 1),
    "bias": np.linspace(-1, 1, WIDTH, dtype=np.float32),
    "half": np.float32(0.5),
}
# $a is the last value and $b any earlier one. The plain convolution is there several times, to make runs of them.
NODES = [
    *[f"Conv {SAME} ($a, square, bias)"] * 4,
    "Conv ($a, point)",
    "Conv <pads = [2, 2, 2, 2], dilations = [2, 2]> ($a, square)",
    "Conv <pads = [2, 0, 0, 2]> ($a, square)",
    f"Conv {SAME} ($joined, pair)",
    "Relu ($a)",
    "LeakyRelu <alpha = 0.3> ($a)",
    "PRelu ($a, slopes)",
    "Tanh ($a)",
    "Gelu ($a)",
    "Sigmoid ($a)",
    "Add ($a, $b)",
    "Add ($b, $a)",
    "Sub (half, $a)",
    "Mul ($a, slopes)",
    "Add ($a, $mean)",
    "Identity ($a)",
]


def random_graph(rng):
    values = ["wide"]
    lines = [f"wide = Conv {SAME} (first, widen)"]
    for index in range(14):
        names = {"a": values[-1], "b": rng.choice(values), "joined": f"joined{index}", "mean": f"mean{index}"}
        node = rng.choice(NODES)
        if "$joined" in node:
            lines.append(Template("$joined = Concat <axis = 1> ($a, first, $b)").substitute(names))
        if "$mean" in node:
            lines.append(Template("$mean = GlobalAveragePool ($b)").substitute(names))
        values.append(f"v{index}")
        lines.append(f"{values[-1]} = {Template(node).substitute(names)}")
    lines.append(f"last = Conv {SAME} ({values[-1]}, narrow)")
    return toy("\n".join(lines), **WEIGHTS)


def parts_of(model):
    return next(partition.cuts(model), partition.uncut(model)).parts


def kernels_in(model):
    return [part.work.name for part in parts_of(model) if isinstance(part.work, Kernel)]


def assert_stages_agree(source, height, width, tolerance=3e-4):
    rng = np.random.default_rng(0)
    with closing(OpenVinoBackend().open(Program(source, "fp32"), height, width)) as session:
        for stage in (stage for stage in source.manifest.stages if not stage.full_precision):
            model = standard_graph(source.stage_file(stage), stage)
            assert len(session.stages[stage.name].parts.parts) == len(parts_of(model))
            inputs = [rng.normal(0, 1.5, session.shapes[read.tensor]).astype(np.float32) for read in stage.inputs]
            feed = {value.name: array for value, array in zip(model.graph.input, inputs, strict=True)}
            expected = onnxruntime.InferenceSession(model.SerializeToString()).run(None, feed)
            for result, truth in zip(session.run(stage, inputs), expected, strict=True):
                np.testing.assert_allclose(result, truth, atol=tolerance * max(np.abs(truth).max(), 1))


@pytest.mark.parametrize("seed", range(12))
def test_random_graphs(seed):
    rng = np.random.default_rng(seed)
    assert_stages_agree(bundle(random_graph(rng)), *map(int, rng.integers(1, 14, 2)))


@pytest.mark.parametrize(("height", "width"), [(2, 2), (6, 14), (40, 26)])
@pytest.mark.parametrize(("strides", "kernel_count"), [("strides = [2, 2]", 3), ("strides = [1, 1]", 1)])
def test_a_branch_at_half_size(strides, kernel_count, height, width):
    body = f"""
        wide = Conv {SAME} (first, widen)
        fine = Conv {SAME} (wide, square, bias)
        coarse = Conv <{strides}> (fine, down)
        active = LeakyRelu (coarse)
        back = ConvTranspose <{strides}> (active, up, bias)
        sloped = PRelu (back, slopes)
        both = Add (sloped, fine)
        last = Conv {SAME} (both, narrow)
    """
    model = toy(body, down=(37, WIDTH, 2, 2), up=(37, WIDTH, 2, 2), **WEIGHTS)
    assert kernels_in(model).count("convolve") == kernel_count
    assert_stages_agree(bundle(model), height, width)


@pytest.mark.parametrize("borrows", [False, True])
def test_restore_in_ring_buffers(borrows, monkeypatch):
    if borrows:
        monkeypatch.setattr(kernel_program, "_MOST_KEPT_FLOATS", 0)
    # The plain graph rounds positions to a share of the picture's size, which shows in a large picture of noise.
    assert_stages_agree(shipped_bundle("restore", 4), 100, 76, tolerance=1e-3)


def test_the_marks_of_an_unknown_kernel_cost_the_others_nothing(monkeypatch):
    source = shipped_bundle("restore", 4)
    (step,) = (stage for stage in source.manifest.stages if stage.name == "step")
    monkeypatch.delitem(partition.FUSED_KERNELS, "remember")
    assert "carry" in kernels_in(standard_graph(source.stage_file(step), step))
    assert_stages_agree(source, 6, 8)


@pytest.mark.parametrize("lanes", [4, pytest.param(8, marks=pytest.mark.slow), 16])
def test_every_vector_width(lanes, monkeypatch):
    path = Path("kernels.so").absolute()
    build.compile_library(library.compilers()[0], ["baseline"], path, ["-O0", f"-DLANES={lanes}"])
    pool = thread_pool.ThreadPool(1, library.Library(path, "baseline"))
    monkeypatch.setattr(openvino_backend, "shared_pool", lambda threads: pool)
    for name in "stan", "ervsnet":
        assert_stages_agree(shipped_bundle(name, 4), 9, 14)


@pytest.mark.parametrize(
    ("name", "wanted"),
    [("stan", {"adaptive_filter", "sample_border"}), ("ervsnet", {"gelu", "sample_zeros"}), ("pgmh", {"guided_heads"})],
)
def test_the_papers_models_reach_their_kernels(name, wanted):
    source = shipped_bundle(name, 4)
    stages = [stage for stage in source.manifest.stages if not stage.full_precision]
    graphs = [standard_graph(source.stage_file(stage), stage) for stage in stages]
    assert wanted <= {kernel for graph in graphs for kernel in kernels_in(graph)}


@pytest.mark.parametrize("size", [(2, 2), (6, 70)])
def test_pgmh_heads(size):
    assert_stages_agree(shipped_bundle("pgmh", 4), *size)


@pytest.mark.parametrize("change", ["quantised", "another size"])
def test_heads_that_the_kernel_would_get_wrong_stay_in_the_graph(change):
    source = shipped_bundle("pgmh", 4)
    stage = source.manifest.stages[-1]
    model = standard_graph(source.stage_file(stage), stage)
    if change == "quantised":
        next(node for node in model.graph.node if node.op_type == "LeakyRelu").op_type = "QuantizeLinear"
    else:
        next(weight for weight in model.graph.initializer if weight.dims == [8, 8, 1, 1]).dims[:2] = 4, 16
    assert set(kernels_in(model)) - set(VIEW_ORDERS) == {"convolve"}


@pytest.mark.parametrize("kind", [OpenVinoBackend, EmulatedGpu])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "stan" else pytest.mark.slow) for name in shipped()]
)
def test_the_kernels_change_nothing_in_a_graph_rewritten_for_fp16(name, kind):
    results = []
    source = shipped_bundle(name, 4)
    clip = panning_clip(2, source.manifest.tensors["frame"].channels, 16, 24).numpy()
    for uses_kernels in True, False:
        backend = kind()
        backend.capabilities = set()
        backend.uses_kernels = uses_kernels
        with Upscaler(Program(source, "fp16"), backend) as upscaler:
            results.append(np.stack(list(upscaler.upscale_shot(clip))))
    np.testing.assert_allclose(*results, atol=3e-3)


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
@pytest.mark.parametrize(("name", "scale"), [("general", 4), ("restore", 4), ("restore", 2)])
def test_our_own_models_run_wholly_in_the_kernels(name, scale, precision):
    backend = OpenVinoBackend()
    program = Program(shipped_bundle(name, scale), precision)
    backend.capabilities = set()
    for stage in program.bundle.manifest.stages:
        parts = next(partition.cuts(backend.runnable_graph(program, stage))).parts
        assert all(isinstance(part.work, Kernel) for part in parts)


@pytest.mark.parametrize(("has_integer_products", "own"), [(False, "fp32"), (True, "int16")])
def test_with_bf16_the_default_is_the_kernels_own_only_where_they_do_most(has_integer_products, own):
    backend = OpenVinoBackend()
    backend.capabilities = {"BF16"}
    backend.has_matrix_units = False
    backend.has_integer_products = has_integer_products
    fast, pgmh, stan = (shipped_bundle(name, 4) for name in ("fast", "pgmh", "stan"))
    assert [choose_precision(backend, None, source) for source in (fast, pgmh, stan)] == [own, own, "bf16"]
    backend.has_matrix_units = True
    assert choose_precision(backend, None, fast) == "bf16"
    backend.has_matrix_units = False
    backend.uses_kernels = False
    assert choose_precision(backend, None, fast) == "bf16"


@pytest.mark.parametrize(
    ("layer", "precision"), [(SAME, "fp32"), ("<pads = [2, 2, 2, 2], dilations = [2, 2]>", "bf16")]
)
def test_with_bf16_a_stranger_s_run_of_plain_convolutions_stays_in_the_kernels(layer, precision):
    backend = OpenVinoBackend()
    backend.capabilities = {"BF16"}
    backend.has_matrix_units = backend.has_integer_products = False
    weights = {f"square{index}": WEIGHTS["square"] for index in range(12)}
    inner = [f"v{index + 1} = Conv {layer} (v{index}, square{index})" for index in range(12)]
    body = "\n".join([f"v0 = Conv {SAME} (first, widen)", *inner, f"last = Conv {SAME} (v12, narrow)"])
    model = toy(body, widen=WEIGHTS["widen"], narrow=WEIGHTS["narrow"], **weights)
    assert choose_precision(backend, None, bundle(model)) == precision


@pytest.mark.parametrize(("name", "scale", "planes"), [("fast", 4, 1), ("general", 2, 1), ("restore", 2, 3)])
@pytest.mark.parametrize("precision", ["fp32", "int16"])
def test_the_number_of_threads_changes_nothing(name, scale, planes, precision, monkeypatch):
    results = []
    clip = panning_clip(3, planes, 90, 140).numpy()
    for threads in "13":
        monkeypatch.setenv("VSR_DEPLOY_THREADS", threads)
        with Upscaler(Program(shipped_bundle(name, scale), precision), OpenVinoBackend()) as upscaler:
            results.append(np.stack(list(upscaler.upscale_shot(clip))))
    np.testing.assert_array_equal(*results)
