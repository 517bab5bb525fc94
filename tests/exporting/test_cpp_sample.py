"""samples/cpp is built, and gives the frames of a plain loop."""

import subprocess

import numpy as np
import pytest

import vsr_deploy
from tests.environments import onnxruntime_cpp, succeed
from tests.exporting.graph_loop import as_bytes, assert_gives_the_loop_s_frames, sample_shot
from tests.runtime.image_models import onnx_files
from tests.support import ROOT, need_tool
from vsr_deploy.exporting.single_graph.graph import suitable_models

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    build = tmp_path_factory.mktemp("build")
    cmake = need_tool("cmake")
    options = f"-DCMAKE_PREFIX_PATH={onnxruntime_cpp()}", "-DCMAKE_CXX_FLAGS=-Wall -Wextra -Werror"
    succeed(cmake, "-S", ROOT / "samples" / "cpp", "-B", build, *options)
    succeed(cmake, "--build", build)
    return build / "upscale"


@pytest.mark.parametrize("model", [*suitable_models(), "model.onnx"])
def test_it_gives_the_loop_s_frames_at_a_size_that_needs_padding(program, model):
    onnx_files.nearest()
    graph = vsr_deploy.export(model, single_graph=True).path
    frames = sample_shot(6, 23, 31)
    assert_gives_the_loop_s_frames(succeed(program, graph, "31x23", input=as_bytes(frames)), graph, frames)


@pytest.mark.parametrize("count", [0, 1])
def test_a_video_that_is_shorter_than_the_delay(program, count):
    graph = vsr_deploy.export("stan", single_graph=True).path
    assert len(succeed(program, graph, "16x16", input=bytes(count * 16 * 16 * 3))) == count * 64 * 64 * 3


@pytest.mark.parametrize(
    ("model", "size", "words"),
    [
        ("export/fast.onnx", "16x15", "ends within a frame"),
        ("export/fast.onnx", "16", "not a size"),
        ("export/fast.onnx", "0x16", "not a size"),
        ("model.onnx", "16x16", "--single-graph"),
        ("absent.onnx", "16x16", "absent.onnx"),
    ],
)
def test_bad_input_is_an_error_and_no_crash(program, model, size, words):
    onnx_files.nearest()
    vsr_deploy.export("fast", single_graph=True)
    done = subprocess.run([program, model, size], input=np.zeros(16 * 16 * 3, np.uint8).tobytes(), capture_output=True)
    assert done.returncode == 1
    assert words in done.stderr.decode()
