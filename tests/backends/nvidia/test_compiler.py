"""TensorRT-RTX's real parser and builder, with no GPU."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest

from tests.backends import toys
from tests.plugins.tools import allow_plugins, need_rtx
from tests.support import cli, cli_json, ffmpeg, refusal
from vsr_deploy.backends import create_backend
from vsr_deploy.backends.nvidia import builder_process, plugins
from vsr_deploy.backends.nvidia.compiler import Source
from vsr_deploy.exporting import sources
from vsr_deploy.graph import lowering
from vsr_deploy.graph.device_operators import GPU_TABLE
from vsr_deploy.graph.filter_taps import attributes
from vsr_deploy.graph.fused.substitution import fused_nodes
from vsr_deploy.graph.stage_graph import lowered
from vsr_deploy.weights import shipped, shipped_bundle

FOR_A_GPU = "--compute-capability", "8.9"
PLUGINS = "VsrAdaptiveFilter", "VsrDeformSample", "VsrOpticalFlow"
OWN_PLUGINS = {"pgmh": "VsrDeformSample", "stan": "VsrAdaptiveFilter"}
# As the real one fails on a driver that is too old.
BUILDER_THAT_CANNOT_START = """
import runpy, tensorrt_rtx as trt
def builder(logger):
    logger.log(trt.ILogger.Severity.ERROR, "CUDA initialization failure with error: 35")
    raise TypeError("pybind11::init(): factory function returned nullptr")
trt.Builder = builder
runpy.run_path({script!r}, run_name="__main__")
"""
SHIPPED = [
    pytest.param(name, folder, id=folder.name, marks=() if scale == 4 else pytest.mark.slow)
    for name, scales in shipped().items()
    for scale, folder in scales.items()
]


@pytest.fixture(autouse=True)
def builder():
    need_rtx()


def build(bundle, *options):
    return cli_json("build-engine", bundle, *FOR_A_GPU, "--no-verify", *options)


def fails(model, *options):
    line = refusal("build-engine", toys.bundle(model).folder, *FOR_A_GPU, "--no-verify", *options)
    assert not list(Path("engines").iterdir())
    return line


def check_engine(built, plugins):
    """The build itself fails unless each plugin node is a plugin layer of the parsed network."""
    folder = Path(built["engine"])
    stages = [stage["name"] for stage in json.loads((folder / "manifest.json").read_text())["stages"]]
    compiled = [(folder / f"{stage}.engine").read_bytes() for stage in stages]
    assert min(map(len, compiled)) > 1000
    assert built["plugins"] == bool(plugins)
    assert {plugin for plugin in PLUGINS if any(plugin.encode() in data for data in compiled)} == plugins
    graphs = [onnx.load(folder / f"{stage}.built.onnx").graph for stage in stages]
    for stage in stages:
        onnx.checker.check_model(folder / f"{stage}.built.onnx")
    assert any(weight.data_type == weight.FLOAT16 for graph in graphs for weight in graph.initializer)
    modes = [attributes(node)["mode"] for graph in graphs for node in graph.node if node.op_type == "GridSample"]
    assert set(modes) <= {b"nearest", b"bilinear", b"bicubic"}  # all that `trtexec` knows
    quantises = any(node.op_type == "QuantizeLinear" for graph in graphs for node in graph.node)
    assert quantises == (built["precision"] == "int8")


@pytest.mark.parametrize(("name", "folder"), SHIPPED)
def test_a_shipped_model_builds_in_fp16_and_int8(name, folder, monkeypatch):
    allow_plugins(monkeypatch)
    plugins = {"VsrOpticalFlow", OWN_PLUGINS.get(name)} - {None}
    check_engine(build(folder, "--fp16"), plugins)
    ffmpeg("-f", "lavfi", "-i", "testsrc2=size=32x24:duration=0.12", "clip.mp4")
    check_engine(build(folder, "--int8", "--calibration", "clip.mp4"), plugins)


@pytest.mark.slow
@pytest.mark.parametrize("folder", [case.values[1] for case in SHIPPED], ids=lambda folder: folder.name)
def test_a_shipped_model_builds_without_the_plugins(folder, monkeypatch):
    monkeypatch.setenv("VSR_DEPLOY_PLUGINS", "0")
    built = build(folder, "--fp16")
    check_engine(built, set())
    assert "VSR_DEPLOY_PLUGINS is 0" in built["notes"][0]
    ffmpeg("-f", "lavfi", "-i", "testsrc2=size=32x24:duration=0.12", "clip.mp4")
    check_engine(build(folder, "--int8", "--calibration", "clip.mp4"), set())


def flow_alone(scale):
    """The optical flow of `restore`, without what follows it in its stage."""
    source = shipped_bundle("restore", scale)
    models = (onnx.load(source.stage_file(stage)) for stage in source.manifest.stages)
    model, flow = next(
        (model, node) for model in models for node in fused_nodes(model.graph).values() if node.op_type in GPU_TABLE
    )
    del model.graph.output[:]
    model.graph.output.append(onnx.helper.make_tensor_value_info(flow.output[0], onnx.TensorProto.FLOAT, None))
    return model


@pytest.mark.parametrize(
    ("table", "most_layers"), [(lowering.TABLE_WITH_PLUGINS, 10), (lowering.TABLE_WITHOUT_PLUGINS, 250)]
)
@pytest.mark.parametrize("scale", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_the_flow_of_restore_is_few_layers(scale, table, most_layers, monkeypatch, caplog):
    allow_plugins(monkeypatch)
    model = lowered(flow_alone(scale), table)
    lowering.name_everything(model.graph)
    channels = [value.type.tensor_type.shape.dim[1].dim_value for value in model.graph.input]
    smallest, largest = ([(1, count, side, side) for count in channels] for side in (32, 64))
    with caplog.at_level("INFO"):
        create_backend("tensorrt", compute_capability="8.9")._compile([Source("flow", model, smallest, largest)], "it")
    (layers,) = re.findall(r"makes (\d+) layers", caplog.text)
    print(f"×{scale}: {layers} layers")
    assert int(layers) <= most_layers


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pgmh", "multiboot", "stan", "ervsnet"])
def test_a_paper_preset_builds_in_fp16(name, monkeypatch):
    allow_plugins(monkeypatch)
    built = build(cli_json("export", "--model", name, "--preset", "paper", "--untrained")["bundle"], "--fp16")
    print(f"{name}: up to {built['max_size']}")
    flow_plugin = "VsrOpticalFlow" if name == "multiboot" else None  # the others learn their alignment
    check_engine(built, {flow_plugin, OWN_PLUGINS.get(name)} - {None})


@pytest.mark.parametrize(("precision", "least"), [("fp32", 99), ("fp16", 60), ("int8", 40)])
def test_each_precision_is_measured_with_no_gpu(precision, least):
    toys.bundle(toys.plain())
    ffmpeg("-f", "lavfi", "-i", "testsrc2=size=32x24:duration=0.12", "clip.mp4")
    calibration = ("--calibration", "clip.mp4") if precision == "int8" else ()
    measured = cli_json("build-engine", "toy", *FOR_A_GPU, "--precision", precision, *calibration)["against_fp32"]
    assert least < measured["agreement_db"] <= least + 40


def test_a_build_for_another_gpu_is_measured_on_the_cpu_and_is_not_run_here(monkeypatch):
    allow_plugins(monkeypatch)
    toys.bundle(toys.custom_operators())
    built = cli_json("build-engine", "toy", *FOR_A_GPU, "--max-size", "100x50")
    assert [built[key] for key in ("precision", "target", "max_size", "plugins")] == ["fp16", "sm_89", [100, 50], True]
    assert built["against_fp32"]["emulated"]
    assert 60 < built["against_fp32"]["agreement_db"] < 100
    assert not [path for path in Path(built["engine"]).iterdir() if path.suffix in (".so", ".dll")]


@pytest.mark.parametrize(
    ("variable", "value", "words"),
    [
        ("CUDACXX", "no-such-nvcc", "nvcc was not found"),
        ("TENSORRT_INCLUDE_DIR", ".", "has no NvInferRuntime.h"),
        ("NVCC_APPEND_FLAGS", "--no-such-flag", "nvcc failed"),
    ],
)
def test_without_the_plugins_it_says_so_and_builds_from_the_bodies(monkeypatch, variable, value, words):
    allow_plugins(monkeypatch)
    monkeypatch.setenv(variable, value)
    toys.bundle(toys.custom_operators())
    result = cli("build-engine", "toy", "--compute-capability", "7.5", "--no-verify", "--json")
    assert result.exit_code == 0, result.stderr
    assert "without the plugins" in result.stderr
    assert words in result.stderr
    assert json.loads(result.stdout)["plugins"] is False


def test_a_bundle_that_was_exported_with_no_plugins_gets_none_for_its_flow(monkeypatch):
    allow_plugins(monkeypatch)
    monkeypatch.setattr(sources, "is_installed", lambda *modules: False)  # so that export copies, and doesn't trace
    built = build(cli_json("export", "--model", "fast", "--no-plugins")["bundle"], "--fp16", "--max-size", "2x1")
    check_engine(built, set())
    assert built["notes"] == []


def test_an_engine_for_frames_smaller_than_the_sample_passes():
    """Its tiles would each have their own mean."""
    toys.bundle(toys.toy("mean = GlobalAveragePool (first)\n last = Sub (first, mean)"))
    built = cli_json("build-engine", "toy", *FOR_A_GPU, "--precision", "fp32", "--max-size", "32x24")
    assert built["against_fp32"]["agreement_db"] > 99


def test_headers_are_found_beside_an_unpacked_sdk(monkeypatch, tmp_path):
    (tmp_path / "include").mkdir()
    (tmp_path / "include/NvInferRuntime.h").write_text("class IPluginV3OneRuntime;")
    for variable in "TENSORRT_INCLUDE_DIR", "TENSORRT_ROOT", "CONDA_PREFIX":
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("LD_LIBRARY_PATH", str(tmp_path / "lib"))
    assert plugins.find_headers() == tmp_path / "include"


def test_a_parser_error_names_the_node():
    assert "node 'Hardmix:last'" in fails(toys.toy("last = Hardmix (first)"), "--precision", "fp32")


def test_an_error_after_parsing_names_the_node():
    body = "pooled = MaxPool <kernel_shape = [2, 2], strides = [3, 3]> (first)\n [uneven] last = Add (first, pooled)"
    assert "node 'uneven' has no valid shape" in fails(toys.toy(body), "--precision", "fp32")


def test_a_plugin_says_which_attribute_is_wrong(monkeypatch):
    allow_plugins(monkeypatch)
    model = toys.custom_operators()
    next(node for node in model.graph.node if node.op_type == "AdaptiveFilter").attribute[0].i = 4
    line = fails(model)
    assert "VsrAdaptiveFilter:last" in line
    assert "kernel_size must be odd" in line


def test_a_crash_of_the_builder_becomes_a_message(monkeypatch, tmp_path):
    crash = tmp_path / "crash.py"
    crash.write_text("import os\nprint('last words', flush=True)\nos.abort()")
    monkeypatch.setattr(builder_process, "__file__", str(crash))
    assert "last words" in fails(toys.plain())


def test_the_builders_own_error_at_its_start_is_passed_on(monkeypatch, tmp_path):
    start = tmp_path / "start.py"
    start.write_text(BUILDER_THAT_CANNOT_START.format(script=builder_process.__file__))
    monkeypatch.setattr(builder_process, "__file__", str(start))
    assert "builder doesn't start: CUDA initialization failure with error: 35" in fails(toys.plain())


def test_a_tensor_over_tensorrts_limit():
    def broad():
        return toys.toy(
            "[broad] many = Conv (first, widen)\n last = Conv (many, narrow)",
            widen=(2048, 8, 1, 1),
            narrow=(8, 2048, 1, 1),
        )

    line = fails(broad(), "--max-size", "1920x1080")
    assert "node 'broad' makes 4,246,732,800 elements" in line
    assert "--max-size 1365x767" in line
    assert build("toy")["max_size"] == [1365, 767]


@pytest.mark.parametrize(
    ("scale", "zero", "words"),
    [(np.float32(0.1), np.uint8(0), "uint8"), (np.full(8, 0.1, np.float32), np.zeros(8, np.int8), "each channel")],
)
def test_quantisation_that_tensorrt_would_get_wrong_is_refused(scale, zero, words):
    body = "whole = QuantizeLinear (first, scale, zero)\n last = DequantizeLinear (whole, scale, zero)"
    assert words in fails(toys.toy(body, scale=scale, zero=zero))


def test_an_unknown_compute_capability():
    assert "Choose from: 7.5" in refusal("build-engine", "fast", "--compute-capability", "6.1", exit_code=2)


LOAD_AS_THE_RUNNER_DOES = """
import sys
from pathlib import Path
from vsr_deploy.backends.nvidia.library import RTX, load_library
library = load_library(RTX)
for _ in range(2):
    library.load_plugins(Path(sys.argv[1]))
print(*sorted(creator.name for creator in library.trt.get_plugin_registry().all_creators if "Vsr" in creator.name))
"""


def test_the_runner_registers_the_plugins_with_the_real_runtime(monkeypatch):
    allow_plugins(monkeypatch)
    backend = create_backend("tensorrt", compute_capability="8.9")
    command = sys.executable, "-c", LOAD_AS_THE_RUNNER_DOES, plugins.library(backend.version, backend.architecture)
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.split() == list(PLUGINS), done.stderr
