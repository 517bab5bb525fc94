"""Colour conversion as graphs. The oracle is the host's converter."""

from types import SimpleNamespace

import av
import numpy as np
import onnxruntime
import pytest
from msgspec.structs import replace

from tests.backends import toys
from tests.backends.software_gpu import use_software_gpu
from tests.plugins.tools import need_rtx
from vsr_deploy.backends import create_backend
from vsr_deploy.bundle import TensorSpec
from vsr_deploy.engine_record import Program
from vsr_deploy.graph.writer import Writer
from vsr_deploy.inference.gpu.colour_stages import join_graph, read_levels, split_graph
from vsr_deploy.inference.gpu.device_colour import DeviceColour
from vsr_deploy.inference.gpu.packed_samples import pack, planes_in, unpack, word_count, words_of
from vsr_deploy.video.colour.margins import NO_MARGINS, Margins
from vsr_deploy.video.colour.pixels import BT709, Pixels, pixels_of, planes_of
from vsr_deploy.video.converter import Converter
from vsr_deploy.video.source import Turn

YUV420 = Pixels("yuv", 8, "420")
CASES = {
    "the usual": {},
    "an RGB model": {"planes": "rgb"},
    "odd sides": {"size": (35, 21), "output_size": (70, 42)},
    "another size": {"output_size": (50, 34)},
    "a smaller size": {"output_size": (18, 12), "planes": "rgb"},
    "no room for detail": {"source": "yuv444p", "output_size": (36, 20)},
    "10 bits": {"source": "yuv420p10le", "output": Pixels("yuv", 10, "422")},
    "16 bits": {"source": "yuv444p16le", "output": Pixels("yuv", 16, "444", full_range=True)},
    "dither": {"source": "yuv422p10le"},
    "centred chroma": {"source": "yuvj420p", "output": Pixels("yuv", 8, "420", full_range=True, siting="center")},
    "turned and cropped": {"turn": Turn(transpose=True, flip_x=True), "crop": Margins(1, 3, 2, 0)},
    "padded": {"padding": Margins(4, 4, 2, 2)},
    "another matrix": {"output": Pixels("yuv", 8, "420", matrix=BT709)},
    "from RGB": {"source": "rgb24"},
    "to RGB": {"output": Pixels("rgb", 16), "output_size": (50, 34)},
    "all in RGB": {"source": "rgb48le", "planes": "rgb", "output": Pixels("rgb")},
}


def picture_with_edges(pixel_format, width, height):
    """Blocks of flat colour, where chroma follows luma, under a little noise."""
    rng = np.random.default_rng(0)
    blocks = rng.integers(0, 256, (height // 5 + 1, width // 5 + 1, 3))
    rgb = blocks.repeat(5, axis=0).repeat(5, axis=1)[:height, :width] + rng.integers(-2, 3, (height, width, 3))
    return av.VideoFrame.from_ndarray(rgb.clip(0, 255).astype(np.uint8), "rgb24").reformat(format=pixel_format)


def prepared(
    source="yuv420p",
    size=(36, 20),
    planes="y",
    output=YUV420,
    output_size=(72, 40),
    turn=None,
    crop=NO_MARGINS,
    padding=NO_MARGINS,
):
    frame = picture_with_edges(source, *size)
    described = SimpleNamespace(pixels=pixels_of(frame, None), siting=None, width=size[0], height=size[1])
    converter = Converter(described, planes, output, *output_size, turn or Turn(), crop, padding, defers_planes=True)
    picture = converter.split(frame)
    channels = len(picture.planes)
    bundle = toys.bundle(toys.plain())
    manifest = replace(bundle.manifest, planes=planes, tensors={"out": TensorSpec(channels, 2)})
    result = 1.1 * picture.planes.repeat(2, axis=1).repeat(2, axis=2) - 0.05  # a little past black and white
    conversion = converter.conversion(picture)
    return SimpleNamespace(
        converter=converter, picture=picture, conversion=conversion, bundle=bundle, manifest=manifest, result=result
    )


def run(model, *arrays):
    feed = {value.name: array for value, array in zip(model.graph.input, arrays, strict=False)}
    return onnxruntime.InferenceSession(model.SerializeToString()).run(None, feed)[0]


def assert_like_the_hosts(case, frame, samples):
    np.testing.assert_allclose(frame[0], case.picture.planes, atol=1e-5)
    depth = case.conversion.target.depth
    expected = planes_of(case.converter.join(case.picture, case.result), depth)
    actual = planes_of(case.converter.join(case.picture, samples), depth)
    for one, other in zip(actual, expected, strict=True):
        differences = np.abs(one.astype(int) - other)
        assert differences.max() <= 1
        assert differences.mean() < 0.03  # only a half that is rounded the other way


@pytest.mark.parametrize("options", CASES.values(), ids=CASES)
def test_the_graphs_convert_as_the_host_does(options):
    case = prepared(**options)
    words = words_of(case.picture.samples, case.conversion.source)
    frame = run(split_graph(case.conversion, case.manifest), words)
    joined = run(join_graph(case.conversion, case.manifest), case.result[None], words)
    assert_like_the_hosts(case, frame, planes_in(joined, case.conversion.target))
    np.testing.assert_allclose(read_levels(joined), (case.result.min(), case.result.max()), atol=1e-4)


def test_an_image_model_s_input_is_clipped():
    case = prepared(planes="rgb")
    words = words_of(case.picture.samples, case.conversion.source)
    frame = run(split_graph(case.conversion, replace(case.manifest, preset="image")), words)
    assert case.picture.planes.min() < -0.01
    np.testing.assert_allclose(frame[0], case.picture.planes.clip(0, 1), atol=1e-5)


@pytest.mark.parametrize("source", ["yuv420p", "yuv420p16le"])
def test_every_code_survives_packing_in_every_place_of_a_word(source):
    layout = prepared(source, size=(515, 257)).conversion.source
    rng = np.random.default_rng(0)
    planes = [rng.integers(0, 2**layout.depth, shape, layout.dtype) for shape in layout.shapes]
    extremes = [0, 2 ** (layout.depth - 1) - 1, 2 ** (layout.depth - 1), 2**layout.depth - 1]
    planes[0][0, :512] = rng.choice(extremes, 512)
    words = words_of(planes, layout)
    writer = Writer("test")
    luma, chroma = unpack(writer.input([word_count(layout)], np.int32), layout)
    np.testing.assert_array_equal(run(writer.model([luma]), words)[0], planes[0])
    np.testing.assert_array_equal(run(writer.model([chroma]), words), planes[1:])
    np.testing.assert_array_equal(run(writer.model([pack(luma, chroma, layout)]), words), words)


@pytest.mark.parametrize("spoiler", [np.nan, np.inf, -np.inf])
def test_one_value_that_is_not_finite_is_reported(spoiler):
    case = prepared()
    case.result[0, 7, 9] = spoiler
    words = words_of(case.picture.samples, case.conversion.source)
    assert np.isnan(read_levels(run(join_graph(case.conversion, case.manifest), case.result[None], words))).all()


def test_pictures_that_the_graphs_do_not_cover_are_left_to_the_host():
    assert prepared(source="gray").conversion is None


@pytest.mark.slow
@pytest.mark.parametrize("name", ["the usual", "an RGB model", "10 bits", "to RGB"])
def test_webgpu_runs_them_with_no_node_on_the_cpu(monkeypatch, name):
    use_software_gpu(monkeypatch)
    case = prepared(**CASES[name])
    session = create_backend("webgpu").open(Program(case.bundle, "fp32"), 20, 36)
    program = SimpleNamespace(bundle=SimpleNamespace(manifest=case.manifest))
    colour = DeviceColour(session, program, case.conversion)
    assert_like_the_hosts(case, *colour.rehearse(case.picture.samples, case.result[None]))
    assert not session.left_on_cpu


SLOW_BUILDS = [pytest.param(name, marks=pytest.mark.slow) for name in ("an RGB model", "dither", "16 bits", "to RGB")]


@pytest.mark.parametrize("name", ["the usual", *SLOW_BUILDS])
def test_tensorrt_builds_them(name):
    need_rtx()
    case = prepared(**CASES[name])
    graphs = [split_graph(case.conversion, case.manifest), join_graph(case.conversion, case.manifest, strength=0.5)]
    compiled = create_backend("tensorrt", compute_capability="8.9").compile_own_graphs(graphs)
    assert min(map(len, compiled)) > 1000
