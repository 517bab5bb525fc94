"""The comparison of the parsed network with the graph, on TensorRT-RTX's real parser."""

import os
import re
import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import pytest

from tests.backends import toys
from tests.plugins.tools import need_rtx
from tests.support import cli, refusal
from vsr_deploy.backends import tensorrt_backend
from vsr_deploy.backends.nvidia import builder_process, compiler
from vsr_deploy.backends.nvidia.expected_layers import expected_layers, expected_types
from vsr_deploy.graph.half_precision import to_half
from vsr_deploy.graph.lowering import name_everything
from vsr_deploy.graph.opsets import spell_sampling_for_tensorrt, use_old_sampling_names

BUILD_FAST = "build-engine", "fast", "--compute-capability", "8.9", "--no-verify"
SAMPLES_NEAREST = "(GridSample) got interpolation_mode NEAREST, where the graph has LINEAR"
CONSTANTS = {
    "grid": np.zeros((1, 4, 4, 2), np.float32),
    "scales": np.array([1, 1, 2, 2], np.float32),
    "pads": np.array([0, 0, 1, 2, 0, 0, 2, 1]),
    "no_pads": np.zeros(8, np.int64),
    "weights": (8, 8, 3, 3),
    "halves": (8, 4, 3, 3),
}
SAMPLE = "GridSample <{}> (first, grid)"
RESIZE = 'Resize <{}> (first, "", scales)'
PAD = "Pad <{}> (first, pads)"
CONVOLVE = "Conv <{}> (first, weights)"
POOL = "AveragePool <kernel_shape = [3, 3], pads = [1, 1, 1, 1], {}> (first)"
# An operator, two of its options that give different pixels, and the setting of TensorRT's that tells them apart.
OPTIONS = [
    (SAMPLE, 'mode = "linear"', 'mode = "nearest"', "interpolation_mode"),
    (SAMPLE, 'mode = "cubic"', "align_corners = 0", "interpolation_mode"),
    (SAMPLE, 'padding_mode = "border"', 'padding_mode = "reflection"', "sample_mode"),
    (SAMPLE, "align_corners = 1", "align_corners = 0", "align_corners"),
    (RESIZE, 'mode = "linear"', 'mode = "cubic"', "resize_mode"),
    (RESIZE, 'nearest_mode = "floor"', 'nearest_mode = "round_prefer_ceil"', "nearest_rounding"),
    (RESIZE, 'mode = "cubic", cubic_coeff_a = -0.5', 'mode = "cubic"', "cubic_coeff"),
    (RESIZE, 'mode = "cubic", exclude_outside = 1', 'mode = "cubic"', "exclude_outside"),
    (RESIZE, 'coordinate_transformation_mode = "pytorch_half_pixel"', 'mode = "nearest"', "selector_for_single_pixel"),
    (
        RESIZE,
        'mode = "linear", coordinate_transformation_mode = "align_corners"',
        'mode = "linear", coordinate_transformation_mode = "asymmetric"',
        "coordinate_transformation",
    ),
    (PAD, 'mode = "edge"', 'mode = "reflect"', "mode"),
    (PAD, 'mode = "wrap"', 'mode = "constant"', "mode"),
    (CONVOLVE, "pads = [0, 1, 2, 1]", "pads = [1, 1, 1, 1]", "pre_padding"),
    (CONVOLVE, 'auto_pad = "SAME_UPPER"', 'auto_pad = "SAME_LOWER"', "padding_mode"),
    (CONVOLVE, "strides = [2, 1]", "strides = [1, 2]", "stride_nd"),
    (CONVOLVE, "dilations = [2, 2]", "dilations = [1, 1]", "dilation_nd"),
    ("ConvTranspose <{}> (first, weights)", "pads = [1, 1, 1, 1]", "pads = [0, 0, 0, 0]", "pre_padding"),
    (POOL, "count_include_pad = 1", "count_include_pad = 0", "average_count_excludes_padding"),
]
# The parser expresses these in ways of its own.
UNUSUAL = [
    'Pad <mode = "edge"> (first, no_pads)',
    "Conv <group = 2> (first, halves)",
    "ConvTranspose <strides = [2, 2], pads = [1, 1, 1, 1], output_padding = [1, 1]> (first, weights)",
    'ConvTranspose <strides = [2, 2], auto_pad = "SAME_UPPER"> (first, weights)',
    "AveragePool <kernel_shape = [2, 2], strides = [2, 2], ceil_mode = 1> (first)",
    "AveragePool <kernel_shape = [3, 3], pads = [0, 0, 1, 1]> (first)",
    'AveragePool <kernel_shape = [3, 3], auto_pad = "SAME_LOWER"> (first)',
    "MaxPool <kernel_shape = [3, 3], pads = [0, 0, 1, 1], strides = [2, 2], ceil_mode = 1> (first)",
]


@pytest.fixture(scope="module")
def differences():
    """A function of the graph that is meant, and of the one that the parser is given."""
    need_rtx()
    import tensorrt_rtx as trt

    logger = trt.Logger(trt.Logger.ERROR)
    builder = trt.Builder(logger)

    def compare(meant, given):
        parsed = onnx.ModelProto()
        parsed.CopyFrom(given)
        use_old_sampling_names(parsed.graph)
        network = builder.create_network(0)
        parser = trt.OnnxParser(network, logger)
        assert parser.parse(parsed.SerializeToString())
        return [
            *builder_process.layer_differences(trt, network, expected_layers(meant)),
            *builder_process.type_differences(network, expected_types(meant)),
        ]

    return compare


def with_node(operator):
    model = toys.toy(f"[tested] last = {operator}", **CONSTANTS)
    name_everything(model.graph)
    return model


def sample_nearest(graph):
    """What a parser with the fault makes of opset 20's spelling."""
    for node in graph.node:
        for attribute in node.attribute:
            if node.op_type == "GridSample" and attribute.name == "mode":
                attribute.s = b"nearest"


def test_a_difference_stops_a_real_build_and_names_the_node(monkeypatch):
    need_rtx()
    monkeypatch.setenv("VSR_DEPLOY_PLUGINS", "0")
    monkeypatch.setattr(compiler, "use_old_sampling_names", sample_nearest)
    line = refusal(*BUILD_FAST)
    assert re.search(r"node '\S*GridSample\w*' " + re.escape(SAMPLES_NEAREST), line)


def test_the_parser_is_given_the_old_spelling_of_a_graph_that_an_earlier_release_built():
    model = with_node(SAMPLE.format('mode = "cubic"'))
    given = compiler._parser_input(compiler.Source("net", model, [], []))
    assert b"bicubic" in given
    assert b"bicubic" not in model.SerializeToString()


@pytest.mark.parametrize("activation", ["Gelu (sampled)", "Identity (sampled)"])
@pytest.mark.parametrize("mode", ["linear", "cubic"])
def test_a_built_graph_has_the_old_spelling_and_is_valid_onnx_that_samples_alike(mode, activation):
    body = f'sampled = GridSample <mode = "{mode}"> (first, grid)\n last = {activation}'
    model = toys.toy(body, grid=np.linspace(-1, 1, 32, dtype=np.float32).reshape(1, 4, 4, 2))
    feed = {"frame": np.random.default_rng(0).random((1, 1, 4, 4), np.float32)}
    expected = onnxruntime.InferenceSession(model.SerializeToString()).run(None, feed)
    spell_sampling_for_tensorrt(model)
    assert f"bi{mode}".encode() in model.SerializeToString()
    actual = onnxruntime.InferenceSession(model.SerializeToString()).run(None, feed)
    np.testing.assert_allclose(actual, expected, atol=1e-6)


@pytest.mark.slow
def test_a_parser_with_the_fault_fails_on_the_opset_20_spelling_and_builds_from_the_old_one(monkeypatch, tmp_path):
    need_rtx()
    install = sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--target", tmp_path / "old"
    subprocess.run([*install, "tensorrt-rtx==1.5.0.114"], check=True)
    monkeypatch.setenv("VSR_DEPLOY_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "old"), prepend=os.pathsep)  # for the builder's process
    # From here on the parser gets each `<stage>.built.onnx` as it is, as that of `trtexec` would.
    monkeypatch.setattr(compiler, "use_old_sampling_names", lambda graph: None)
    with monkeypatch.context() as patch:
        patch.setattr(tensorrt_backend, "spell_sampling_for_tensorrt", lambda model: None)
        assert SAMPLES_NEAREST in refusal(*BUILD_FAST)
    assert cli(*BUILD_FAST).exit_code == 0


@pytest.mark.parametrize(("operator", "one", "other", "setting"), OPTIONS)
def test_each_option_is_parsed_as_it_is_meant_and_another_is_noticed(differences, operator, one, other, setting):
    meant = with_node(operator.format(one))
    mistaken = with_node(operator.format(other))
    assert differences(meant, meant) == []
    assert differences(mistaken, mistaken) == []
    noticed = differences(meant, mistaken)[0]
    assert noticed.startswith("node 'tested'")
    assert f" got {setting} " in noticed


@pytest.mark.parametrize("operator", UNUSUAL)
def test_a_sound_graph_raises_no_alarm(differences, operator):
    model = with_node(operator)
    assert differences(model, model) == []


def test_a_node_that_became_another_kind_of_layer(differences):
    noticed = differences(with_node(SAMPLE.format("align_corners = 0")), with_node("Relu (first)"))
    assert noticed == ["node 'tested' (GridSample) became no GRID_SAMPLE layer"]


def test_a_value_of_another_type(differences):
    meant = toys.plain()
    given = toys.plain()
    to_half(meant)
    to_half(given, onnx.TensorProto.BFLOAT16)
    name_everything(meant.graph)
    name_everything(given.graph)
    assert differences(meant, meant) == []
    assert "got the type BF16, where the graph has HALF" in differences(meant, given)[0]
