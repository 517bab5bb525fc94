"""`export --single-graph`: a plain loop over the file gives the frames of `upscale_frames`."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest

import vsr_deploy
from tests.backends import toys
from tests.exporting.graph_loop import Loop, psnr, sample_shot
from tests.plugins.tools import need_rtx
from tests.runtime.image_models import onnx_files
from tests.support import ROOT, cli_json, refusal
from vsr_deploy.backends import create_backend
from vsr_deploy.bundle import FRAME, MANIFEST_FILE, OUT, Bundle, Input, Manifest, Provenance, TensorSpec, encode_record
from vsr_deploy.exporting.single_graph.graph import is_bidirectional
from vsr_deploy.runtime.steadying.stage_writer import StageWriter
from vsr_deploy.weights import shipped

LEAST_DB = 50
SHIPPED = {(name, scale): Bundle.open(folder) for name in shipped() for scale, folder in shipped()[name].items()}
SUITABLE = [model for model, bundle in SHIPPED.items() if not is_bidirectional(bundle.manifest)]
each_shipped_model = pytest.mark.parametrize(("name", "scale"), SUITABLE)


def export(model, *flags):
    return Path(cli_json("export", "--model", model, "--single-graph", *flags)["graph"])


def expected(frames, delay, **options):
    """For the frames that the loop feeds, which end in repeats of the last."""
    fed = [*frames, *[frames[-1]] * delay]
    return np.stack(list(vsr_deploy.upscale_frames(fed, precision="fp32", reuse=False, **options)))[: len(frames)]


def test_the_models_that_only_read_their_past_or_a_window_are_served():
    assert {"restore", "fast", "pgmh", "multiboot", "stan"} <= {name for name, _ in SUITABLE}


@each_shipped_model
def test_a_plain_loop_gives_the_frames_of_upscale_frames(name, scale):
    path = export(name, "--scale", scale)
    model = onnx.load(path)
    assert [(entry.domain, entry.version) for entry in model.opset_import] == [("", 18)]
    assert not model.functions
    loop = Loop(path)
    assert int(loop.metadata["scale"]) == scale
    first, second = sample_shot(4, 24, 32), sample_shot(4, 24, 32, start=60)[:, ::-1]
    for frames in first, second:  # the second comes after a reset, with the first one's states
        assert psnr(loop.shot(frames), expected(frames, loop.delay, model=name, scale=scale)) > LEAST_DB


@pytest.mark.slow
@each_shipped_model
@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_the_loop_does_not_drift_over_a_longer_shot(name, scale, precision):
    loop = Loop(export(name, "--scale", scale, "--precision", precision))
    frames = sample_shot(30, 48, 64)
    assert psnr(loop.shot(frames), expected(frames, loop.delay, model=name, scale=scale)) > LEAST_DB


@pytest.mark.parametrize(("output", "written"), [("new/", "new/fast.onnx"), ("new/x.onnx", "new/x.onnx")])
def test_the_output_is_a_file_or_a_folder(output, written):
    assert export("fast", "--output", output) == Path(written)
    assert Path(written).is_file()


def test_a_shipped_model_needs_neither_pytorch_nor_onnx_runtime():
    script = (
        "import sys; sys.modules['torch'] = sys.modules['onnxruntime'] = sys.modules['safetensors'] = None\n"
        "import vsr_deploy; vsr_deploy.export('restore', single_graph=True, output='restore.onnx')"
    )
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert Loop("restore.onnx").metadata["model"] == "restore"


@pytest.mark.slow
@pytest.mark.parametrize("model", ["animesr", ROOT / "tests" / "release" / "trail.py"], ids=["animesr", "trail"])
def test_a_traced_model_with_a_window_and_a_state(model):
    bundle = cli_json("export", "--model", model, "--untrained")["bundle"]
    loop = Loop(export(bundle))
    assert loop.delay == 1
    frames = sample_shot(5, 24, 32)
    assert psnr(loop.shot(frames), expected(frames, 1, model=bundle)) > LEAST_DB
    assert cli_json("export", "--model", model, "--untrained", "--single-graph")["difference"] < 1e-3


def test_one_file_takes_any_size_and_first_states_of_one_pixel():
    loop = Loop(export("fast"))
    for height, width in (17, 23), (24, 16):
        loop.spoil_states(0, 0)
        frames = sample_shot(3, height, width)
        assert psnr(loop.shot(frames), expected(frames, 0, model="fast")) > LEAST_DB


@pytest.mark.parametrize("planes", [1, 3])
def test_a_steadied_image_model(planes):
    takes = f"float[N, {planes}, H, W] x"
    file = onnx_files.save(onnx_files.network(), takes, **onnx_files.layers(planes))
    frames = sample_shot(4, 24, 32)
    made = Loop(export(file, "--steady")).shot(frames)
    assert psnr(made, expected(frames, 0, model=file, steady=True, backend="onnxruntime")) > 70


def test_an_image_model_of_a_newer_opset_and_one_size():
    body = onnx_files.network()
    file = onnx_files.save(body, "float[1, 3, 24, 32] x", "float[1, 3, 48, 64] y", opset=21, **onnx_files.layers())
    loop = Loop(export(file))
    assert loop.session.get_inputs()[0].shape == [1, 3, 24, 32]
    frames = sample_shot(2, 24, 32)
    assert psnr(loop.shot(frames), expected(frames, 0, model=file, backend="onnxruntime")) > 70


def random_bundle(rng, folder):
    """Three stages that mix random neighbours of all that came before them, and their own past."""
    tensors = dict.fromkeys([FRAME, "first", "second", OUT], TensorSpec(3, 1))
    names = list(tensors)
    stages = []
    folder.mkdir()
    for count, tensor in enumerate(names[1:], 1):
        reads = [Input(names[count - 1])]
        for source in [*rng.choice(names[:count], 2).tolist(), tensor]:
            is_own = source == tensor
            offset = int(rng.integers(-3, 0 if is_own else 3))
            edge = str(rng.choice(["zeros", "tensor"] if is_own else ["zeros", "tensor", "repeat", "mirror"]))
            reads.append(Input(source, offset, edge, str(rng.choice(names[:count])) if edge == "tensor" else None))
        writer = StageWriter(f"makes_{tensor}", tensors)
        first, *others = (writer.read(read) * share for read, share in zip(reads, rng.dirichlet([5] * 4), strict=True))
        written = writer.finish({tensor: sum(others, first)})
        onnx.save(written.graph, folder / f"{written.stage.name}.onnx")
        stages.append(written.stage)
    manifest = Manifest(1, "mix", "mix", 1, "rgb", (-1, 3), 1, 0, tensors, tuple(stages), Provenance(True, "a test"))
    (folder / MANIFEST_FILE).write_bytes(encode_record(manifest))
    return folder


@pytest.mark.parametrize("seed", range(20))
def test_any_wiring_gives_what_the_scheduler_does(seed):
    bundle = random_bundle(np.random.default_rng(seed), Path("mix"))
    loop = Loop(vsr_deploy.export(bundle, single_graph=True).path)
    glow = np.linspace(0, 1, 10, dtype=np.float32).reshape(-1, 1, 1, 1) ** 2 / 20
    frames = np.random.default_rng(seed).random((8, 8, 3), np.float32) * 0.9 + glow
    for shot in frames, frames[::-1]:
        assert psnr(loop.shot(shot), expected(shot, loop.delay, model=bundle, backend="onnxruntime")) > 90


def test_fp16_is_in_the_layers_and_never_in_a_position():
    path = export("fast", "--fp16")
    assert path.name == "fast-fp16.onnx"
    graph = onnx.shape_inference.infer_shapes(onnx.load(path)).graph
    types = {value.name: value.type.tensor_type.elem_type for value in (*graph.input, *graph.value_info, *graph.output)}
    assert onnx.TensorProto.FLOAT16 in {types[node.output[0]] for node in graph.node if node.op_type == "Conv"}
    positions = [node.input[1] for node in graph.node if node.op_type == "GridSample"]
    ports = [value.name for value in (*graph.input, *graph.output)]
    assert {types[name] for name in (*positions, *ports)} == {onnx.TensorProto.FLOAT}
    frames = sample_shot(3, 24, 32)
    assert psnr(Loop(path).shot(frames), expected(frames, 0, model="fast")) > LEAST_DB


def test_a_model_that_overflows_in_fp16_is_not_written():
    toys.bundle(toys.plain(gain=1000))
    assert "--precision fp32" in refusal("export", "--model", "toy", "--single-graph", "--fp16")
    assert not Path("export").exists()


@pytest.mark.parametrize("name", sorted({name for name, _ in SHIPPED.keys() - SUITABLE}))
def test_a_bidirectional_model_is_refused_with_those_that_would_do(name):
    line = refusal("export", "--model", name, "--single-graph", exit_code=2)
    assert "bidirectional" in line
    assert all(suitable in line for suitable, _ in SUITABLE)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--model model.onnx --single-graph --every 3", "without --every"),
        ("--model fast --fp16", "--single-graph"),
        ("--model fast --single-graph --precision int8", "fp16"),
        ("--model fast --single-graph --precision fp32 --fp16", "contradict"),
        ("--model toy --single-graph --scale 2", "leave out --scale"),
    ],
)
def test_options_that_cannot_be_met(flags, words):
    onnx_files.nearest()
    toys.bundle(toys.plain())
    assert words in refusal("export", *flags.split(), exit_code=2)


def test_an_operator_that_opset_19_lacks_is_refused():
    body = "wide = Resize (x, , scales)\n is_big = Greater (wide, two)\n y = Where (is_big, two, wide)"
    file = onnx_files.save(body, scales=[1.0, 1, 2, 2], two=2.0)
    cli_json("export", "--model", file, "--output", "bundle")
    stage = onnx.load("bundle/image.onnx")
    next(node for node in stage.graph.node if node.op_type == "Greater").op_type = "StringConcat"
    onnx.save(stage, "bundle/image.onnx")
    assert "opset 19" in refusal("export", "--model", "bundle", "--single-graph")


@pytest.mark.parametrize(
    ("name", "scale"),
    [pytest.param(*model, marks=[] if model == ("restore", 2) else pytest.mark.slow) for model in SUITABLE],
)
def test_openvino_runs_the_file_as_it_is(name, scale):
    path = export(name, "--scale", scale)
    loop = Loop(path)
    frames = sample_shot(loop.delay + 2, 24, 32)
    compiled = create_backend("openvino").core.compile_model(
        path, "CPU", {"INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": 1}
    )
    loop.spoil_states(24, 32)
    states = dict(loop.states)
    for number, frame in enumerate(frames):
        results = compiled({"frame": frame.transpose(2, 0, 1)[None], "reset": np.float32([number == 0]), **states})
        states = {state: results[f"next_{state}"] for state in states}
        by_loop = loop.call(frame, number == 0)
    assert psnr(results["out"].transpose(0, 2, 3, 1), by_loop[None]) > 70


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scale", "precision"), [*((*model, "fp32") for model in SUITABLE), ("restore", 4, "fp16")]
)
def test_tensorrt_rtx_builds_the_file_with_its_sampling_modes(name, scale, precision):
    need_rtx()
    exported = cli_json("export", "--model", name, "--scale", scale, "--single-graph", "--precision", precision)
    script = Path(__file__).with_name("plain_tensorrt.py")
    command = [sys.executable, script, exported["graph"], json.dumps(exported["states"])]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    built = json.loads(done.stdout.splitlines()[-1])

    names = {b"bilinear": "LINEAR", b"bicubic": "CUBIC", b"nearest": "NEAREST", b"zeros": "FILL", b"border": "CLAMP"}
    wanted = []
    for node in onnx.load(exported["graph"]).graph.node:
        if node.op_type == "GridSample":
            options = {"mode": b"bilinear", "padding_mode": b"zeros"} | {item.name: item.s for item in node.attribute}
            wanted.append([names[options["mode"]], names[options["padding_mode"]]])
    assert wanted
    assert sorted(built["modes"]) == sorted(wanted)
