"""`--model some.onnx`. The oracles are FFmpeg, and ONNX Runtime on the file as it came."""

import json
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import pytest

from tests.plugins.tools import need_rtx
from tests.runtime.image_models.onnx_files import SAME, layers, nearest, network, save
from tests.support import ROOT, cli, cli_json, ffmpeg, refusal, unavailable
from vsr_deploy.backends import BACKENDS
from vsr_deploy.inference.settings import Settings
from vsr_deploy.inference.tiles import cut_fixed
from vsr_deploy.runtime.image_models.trial_runs import Bench
from vsr_deploy.runtime.loader import ModelRequest, load, open_bundle

SAMPLE = ROOT / "samples" / "city.mp4"


def picture(planes=3, height=37, width=50):
    return np.random.default_rng(0).integers(0, 256, (planes, height, width)).astype(np.float32) / 255


def upscaled(path, frame, tile=None, backend=None):
    with load(ModelRequest(str(path), backend, precision="fp32")).upscaler as upscaler:
        (result,) = upscaler.upscale_shot([frame], Settings(tile=tile))
    return result


def as_it_came(path, array):
    if not BACKENDS["onnxruntime"].installed:
        unavailable("ONNX Runtime is not installed")
    import onnxruntime

    return onnxruntime.InferenceSession(path).run(None, {"x": array})[-1]


def manifest_of(path):
    return open_bundle(str(path)).manifest


@pytest.mark.parametrize(
    ("pixels", "takes", "options"),
    [
        ("bgr0", "float[1, 3, H, W] x", ()),
        ("bgr0", "float[1, 3, H, W] x", ("--tile", 16)),
        ("bgr0", "float[1, 3, 24, 32] x", ()),
        ("gray", "float[1, 1, H, W] x", ()),
    ],
)
def test_nearest_neighbour_matches_ffmpeg_exactly(pixels, takes, options):
    ffmpeg("-i", SAMPLE, "-an", "-frames", 3, "-vf", "crop=70:46", "-pix_fmt", pixels, "-c:v", "ffv1", "in.mkv")
    cli_json("upscale", "in.mkv", "out.mkv", "--model", nearest(takes=takes), "--lossless", *options)
    raw = "-pix_fmt", pixels.replace("bgr0", "bgr24"), "-f", "rawvideo", "-"
    expected = ffmpeg("-i", "in.mkv", "-vf", "format=gbrp|gray,scale=iw*3:ih*3:flags=neighbor+full_chroma_int", *raw)
    assert len(expected) == 3 * 210 * 138 * (1 if pixels == "gray" else 3)
    assert ffmpeg("-i", "out.mkv", *raw) == expected


@pytest.mark.parametrize(
    ("takes", "scales", "planes", "fixed"),
    [
        ("float[N, H, W, 3] x", (1, 3, 3, 1), 3, None),
        ("uint8[1, H, W, 3] x", (1, 3, 3, 1), 3, None),
        ("float16[1, 1, H, W] x", (1, 1, 3, 3), 1, None),
        ("double[N, C, H, W] x", (1, 1, 3, 3), 3, None),
        ("float[N, H, W, C] x", (1, 3, 3, 1), 3, None),
        ("float[3, H, W] x", (1, 3, 3), 3, None),
        ("uint8[20, 64, 1] x", (3, 3, 1), 1, (64, 20)),
    ],
)
def test_layouts_and_types(takes, scales, planes, fixed):
    path = nearest(scales, takes=takes, gives=f"{takes.split('[')[0]}[{', '.join('ABCD'[: len(scales)])}] y")
    assert (manifest_of(path).scale, manifest_of(path).fixed_size) == (3, fixed)
    frame = picture(planes)
    np.testing.assert_allclose(upscaled(path, frame), frame.repeat(3, 1).repeat(3, 2), atol=1e-6)


@pytest.mark.parametrize("backend", ["openvino", "onnxruntime"])
def test_fp16_weights_with_their_casts_out_of_order(backend):
    body = network("half", "result") + "half = Cast <to = 10> (x) y = Cast <to = 1> (result)"
    path, frame = save(body, **layers(dtype=np.float16)), picture()
    expected = as_it_came(path, frame[None])[0]
    np.testing.assert_allclose(upscaled(path, frame, backend=backend), expected, atol=3e-3)


@pytest.mark.parametrize(
    ("opset", "operator"),
    [
        (7, 'Upsample <mode = "linear", scales = [1.0, 1.0, 2.0, 2.0]> (middle)'),
        (9, 'Upsample <mode = "linear"> (middle, scales)'),
        (10, 'Resize <mode = "linear"> (middle, scales)'),
        (10, 'Resize <mode = "nearest"> (middle, scales)'),
    ],
)
def test_an_old_opset_with_its_weights_listed_as_inputs(opset, operator):
    body = f"{network(target='middle')} y = {operator}"
    path, frame = save(body, opset=opset, listed=True, scales=[1.0, 1.0, 2.0, 2.0], **layers()), picture()
    np.testing.assert_allclose(upscaled(path, frame), as_it_came(path, frame[None])[0], atol=1e-5)


@pytest.mark.parametrize(
    ("takes", "gives"), [((0, 255), (0, 255)), ((-1, 1), (-1, 1)), ((0, 1), (-1, 1)), ((0, 255), (0, 1))]
)
def test_value_ranges(takes, gives):
    """Like a trained network, this one goes wrong outside its range."""
    body = f"""
        shifted = Sub (x, black)
        scaled = Div (shifted, span)
        {network("scaled", "plain")}
        bounded = Clip (plain, low, high)
        ripple = Sin (scaled_up)
        scaled_up = Mul (bounded, often)
        wrong = Mul (ripple, little)
        rippled = Add (bounded, wrong)
        spread = Mul (rippled, own_span)
        y = Add (spread, own_black)
    """
    numbers = {"black": takes[0], "span": takes[1] - takes[0], "own_black": gives[0], "own_span": gives[1] - gives[0]}
    numbers |= {"low": 0, "high": 0.8, "often": 900, "little": 0.004}
    path = save(body, **layers(), **{name: np.float32(value) for name, value in numbers.items()})
    assert manifest_of(path).value_range == takes
    frame = picture()
    expected = (as_it_came(path, frame[None] * (takes[1] - takes[0]) + takes[0])[0] - gives[0]) / (gives[1] - gives[0])
    np.testing.assert_allclose(upscaled(path, frame), expected, atol=1e-4)


@pytest.mark.parametrize("planes", [1, 3])
def test_a_model_gets_no_values_beyond_black_and_white(planes):
    """This one turns them inside out."""
    body = """
        inside = Clip (x, black, white)
        excess = Sub (inside, x)
        wild = Mul (excess, gain)
        y = Add (inside, wild)
    """
    path = save(body, f"float[1, {planes}, H, W] x", black=0.0, white=1.0, gain=9.0)
    tape = "color=s=64x32:d=0.04,format=yuv420p,geq=lum='if(lt(X,32),4,250)':cb=128:cr=128"
    ffmpeg("-f", "lavfi", "-i", tape, "-c:v", "ffv1", "in.mkv")
    cli_json("upscale", "in.mkv", "out.mkv", "--model", path, "--precision", "fp32", "--lossless")
    luma = np.frombuffer(ffmpeg("-i", "out.mkv", "-f", "rawvideo", "-"), np.uint8)[: 64 * 32].reshape(32, 2, 32)
    assert (luma == np.array([16, 235])[:, None]).all()


def test_a_skip_path_that_matches_best_out_of_range_keeps_the_usual_range():
    body = 'up = Resize <mode = "nearest"> (x, , scales) t = Tanh (up) detail = Mul (t, gain) y = Add (up, detail)'
    assert manifest_of(save(body, scales=[1.0, 1.0, 2.0, 2.0], gain=0.05)).value_range == (0, 1)


@pytest.mark.parametrize("multiple", [2, 3, 8])
def test_the_size_multiple(multiple):
    body = f"""
        cells = SpaceToDepth <blocksize = {multiple}> (x)
        again = DepthToSpace <blocksize = {multiple}> (cells)
        {network("again")}
    """
    path, frame = save(body, **layers()), picture(height=37, width=49)
    assert manifest_of(path).size_multiple == multiple
    padded = np.pad(frame, ((0, 0), (0, -37 % multiple), (0, -49 % multiple)), "edge")
    np.testing.assert_allclose(upscaled(path, frame), as_it_came(path, padded[None])[0, :, :74, :98], atol=1e-5)


@pytest.mark.parametrize("takes", ["float[1, 3, H, W] x", "float[1, 3, 40, 48] x"])
def test_convolutions_without_padding_and_their_tiles(takes):
    frame = picture(height=45, width=70)
    whole = as_it_came(save(network(pads=""), **layers()), np.pad(frame, ((0, 0), (3, 3), (3, 3)), "edge")[None])[0]
    path = save(network(pads=""), takes, **layers())
    assert not manifest_of(path).stages[0].pools_whole_frame
    np.testing.assert_allclose(upscaled(path, frame, tile=16), whole, atol=1e-5)


def test_a_size_that_only_the_inside_of_the_graph_fixes():
    path = save(f"flat = Reshape (x, shape) {network('flat')}", shape=[1, 3, 96, 96], **layers())
    assert manifest_of(path).fixed_size == (96, 96)


def test_a_network_that_pools_the_whole_frame_has_blended_tiles():
    body = f"mean = GlobalAveragePool (x) a_little = Mul (mean, gain) lit = Add (x, a_little) {network('lit')}"
    assert manifest_of(save(body, gain=0.05, **layers())).stages[0].pools_whole_frame


def test_the_largest_of_several_outputs():
    body = f'{network(target="half")} y = Resize <mode = "nearest"> (half, , scales)'
    gives = "float[A, B, C, D] half, float[A, B, E, F] y"
    assert manifest_of(save(body, gives=gives, scales=[1.0, 1.0, 2.0, 2.0], **layers())).scale == 4


def test_fixed_windows_cover_any_side_with_their_margins():
    rng = np.random.default_rng(0)
    for _ in range(1000):
        multiple, margin = int(rng.choice([1, 2, 8])), int(rng.integers(0, 40))
        window = multiple * int(rng.integers(1, 100))
        size = window + multiple * int(rng.integers(0, 200))
        cut = cut_fixed(size, window, SimpleNamespace(size_multiple=multiple, margin=margin))
        assert (cut.window, cut.spans[0].start, cut.spans[-1].end) == (window, 0, size)
        assert all(one.end == other.start for one, other in pairwise(cut.spans))
        wanted = min(margin, window // 4) // multiple * multiple
        for span in cut.spans:
            assert 0 <= span.window <= max(span.start - wanted, 0)
            assert min(span.end + wanted, size) <= span.window + window <= size


def with_weights_elsewhere():
    path = save(network(), **layers())
    onnx.save_model(onnx.load(path), path, save_as_external_data=True, location="weights.bin", size_threshold=0)
    return path


def holding(data):
    Path("model.onnx").write_bytes(data)
    return "model.onnx"


def deep(count):
    body = " ".join(f"x{layer + 1} = Conv (x{layer}, weight)" for layer in range(count))
    return save(f"x0 = Relu (x) {body} y = Relu (x{count})", weight=np.ones((3, 3, 1, 1), np.float32))


def zero():
    return save(f"black = Mul (x, zero) {network('black')}", zero=0.0, **layers())


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: nearest((1, 1, 0.5, 0.5)), "64x64 becomes 32x32"),
        (lambda: nearest((1, 1, 2, 3)), "64x64 becomes 192x128"),
        (lambda: nearest((1, 1, 1.5, 1.5)), "one whole factor"),
        (lambda: nearest((1, 1, 1.5, 1.5), takes="float[1, 3, 64, 64] x"), "64x64 becomes 96x96"),
        (lambda: save("m = GlobalAveragePool (x) y = Flatten (m)", gives="float[N, 3] y"), "shape [1, 3], not a pic"),
        (lambda: save(network(), **{**layers(), "three": layers(1)["three"]}), "turns 3 colour planes into 1"),
        (lambda: save("y = Add (x, z)", "float[1, 3, H, W] x, float[1] z"), "takes 2 inputs ('x', 'z')"),
        (lambda: save("y = Relu (x)", "float[1, 4, 3, H, W] x", "float[A, B, C, D, E] y"), "a window of 4 frames"),
        (lambda: save("y = Relu (x)", "float[1, 4, H, W] x"), "[1, 4, any, any], which has 4 channels"),
        (lambda: save("y = Relu (x)", "float[N, 64, 64, 4] x"), "which has 4 channels"),
        (lambda: save("y = Relu (x)", "float[1, 2, 64, 64] x"), "which has 2 channels"),
        (lambda: nearest(takes="float[4, 3, H, W] x"), "a fixed batch of 4"),
        (lambda: save("y = Relu (x)", "float[2, 5, 3, H, W] x", "float[A, B, C, D, E] y"), "a fixed batch of 2"),
        (lambda: save("y = Relu (x)", "float[1, 512] x", "float[1, 512] y"), "not the shape of a picture"),
        (lambda: deep(2001), "2,001 layers, and the limit is 2,000"),
        (lambda: save("y = Cast <to = 1> (x)", "int64[1, T] x", "float[1, T] y"), "takes int64"),
        (lambda: save("y = Unheard (x)"), "Unheard"),
        (lambda: save("y = Relu (z) z = Relu (y)"), "not a valid ONNX file"),
        (lambda: save(f"m = Neg (x) r = Sqrt (n) n = Sub (m, k) {network('r')}", k=9.0, **layers()), "not an upscaler"),
        (zero, "a blank picture"),
        (with_weights_elsewhere, "another file"),
        (lambda: holding(b""), "not a complete ONNX file"),
        (lambda: holding(save(network(), **layers()).read_bytes()[:900]), "not a complete ONNX file"),
        (lambda: holding(b"version https://git-lfs.github.com/spec/v1\n"), "Git LFS"),
        (lambda: "model.onnx", "No such file"),
    ],
)
def test_what_can_t_be_run_is_refused_with_the_reason(make, reason):
    line = refusal("build-engine", make(), "--backend", "openvino")
    assert "model.onnx" in line and reason in line
    assert not Path("engines").exists()


def test_a_large_fixed_size_is_tried_at_a_small_one(monkeypatch):
    sizes = []
    network_of = Bench.network
    monkeypatch.setattr(Bench, "network", lambda *arguments: sizes.append(arguments[2]) or network_of(*arguments))
    small = manifest_of(save(network(pads=""), "float[1, 3, 96, 128] x", **layers()))
    large = manifest_of(save(network(pads=""), "float[1, 3, 1080, 1920] x", **layers()))
    assert large.fixed_size == (1920 - 6, 1080 - 6)
    assert (large.margin, large.value_range, large.weights.trained) == (small.margin, (0, 1), True)
    assert sizes == [(1, 3, 90, 122), (1, 3, 250, 250)]


@pytest.mark.parametrize("output", ["out.mkv", "-"])
def test_a_graph_that_runs_only_at_a_large_size_is_not_tried_past_the_memory_limit(output):
    body = f"flat = Reshape (x, shape) {network('flat')}"
    path = save(body, "float[1, 3, 1080, 1920] x", shape=[1, 3, 1080, 1920], **layers())
    line = refusal("upscale", SAMPLE, output, "--model", path, "--max-memory", "300M")
    assert "just to be tried, and the limit is 3" in line and "raise --max-memory" in line


def test_an_output_unlike_the_input_gets_a_warning():
    path = save(f"minus = Sub (white, x) {network('minus')}", white=1.0, **layers())
    assert "doesn't look like its input" in load(ModelRequest(str(path))).warnings()[0]


def test_a_file_is_probed_once_and_again_when_it_changes():
    said = []
    for scale in 5, 5, 6:
        path = nearest((1, 1, scale, scale), name="4× my model (v2).ONNX")
        manifest = open_bundle(str(path), say=said.append).manifest
        assert (manifest.name, manifest.scale) == ("4-my-model-v2", scale)
    assert len(said) == 2


@pytest.mark.parametrize(("precision", "takes"), [("fp16", "float[N, 3, H, W] x"), ("int8", "float[1, 3, 48, 48] x")])
def test_engines_and_evaluation(precision, takes):
    deeper = network().replace("(d, three)", "(deep, three)") + f"deep = Conv {SAME} (d, two)"
    path = save(deeper, takes, opset=11, **layers())
    built = cli_json("build-engine", path, "--backend", "openvino", "--precision", precision)
    assert Path(built["engine"]).name == f"model-x2-openvino-{precision}"
    kinds = {node.op_type for node in onnx.load(Path(built["engine"], "image.built.onnx")).graph.node}
    assert ("QuantizeLinear" in kinds) == (precision == "int8")
    ffmpeg("-i", SAMPLE, "-an", "-frames", 2, "-vf", "crop=64:64", "-c:v", "ffv1", "truth.mkv")
    scores = [
        cli_json("evaluate", "truth.mkv", "--model", model, "--metrics", "psnr", "--no-lanczos")["psnr"]
        for model in (path, built["engine"])
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.3)


def test_a_fixed_size_builds_for_tensorrt():
    need_rtx()
    path = save(network(), "float[1, 3, 40, 48] x", **layers())
    assert cli_json("build-engine", path, "--compute-capability", "8.9", "--no-verify")["max_size"] == [48, 40]
    assert "leave out --max-size" in refusal("build-engine", path, "--max-size", "64x64", exit_code=2)


def test_benchmark():
    result = cli(
        "benchmark",
        "--model",
        nearest(),
        "--size",
        "32x24",
        "--frames",
        4,
        "--rounds",
        1,
        "--backend",
        "openvino",
        "--precision",
        "fp32",
    )
    assert result.exit_code == 0, result.stderr
    assert "model" in result.output and "×3" in result.output


def test_an_exported_bundle_can_be_corrected_and_its_stage_wrapped_again():
    result = cli("export", "--model", nearest(takes="float[1, 3, 24, 32] x"))
    assert "model ×3, takes RGB from 0 to 1 in tiles of 32x24" in result.stderr
    file = Path("export/model/manifest.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"value_range": [-1, 1]}))
    assert manifest_of("export/model").value_range == (-1, 1)
    assert manifest_of("export/model/image.onnx").fixed_size == (32, 24)
    assert "leave out --scale" in refusal("export", "--model", "model.onnx", "--scale", 2, exit_code=2)
