"""The commands and the code of docs/deploying.md run as they are printed."""

import os
import re
import sysconfig
from pathlib import Path

import numpy as np
import pytest

import vsr_deploy
from tests.environments import onnxruntime_cpp, succeed, triton
from tests.exporting.graph_loop import Loop, psnr, sample_shot
from tests.exporting.triton_server import serving
from tests.support import ROOT, ffmpeg, need_tool

FRAMES = 3


def blocks(heading, language):
    page = (ROOT / "docs" / "deploying.md").read_text()
    section = page.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(rf"```{language}\n(.*?)```", section, re.DOTALL)


def run(commands, *programs):
    """`programs` are folders that come first in the search path."""
    path = os.pathsep.join([*map(str, programs), sysconfig.get_path("scripts"), os.environ["PATH"]])
    succeed(need_tool("bash"), "-e", "-o", "pipefail", "-c", commands, env=os.environ | {"PATH": path}, input=b"")


@pytest.fixture
def reader_s_folder():
    Path("samples").symlink_to(ROOT / "samples")
    ffmpeg("-i", "samples/city.mp4", "-frames:v", FRAMES, "-an", "-s", "320x180", "in.mp4")


def assert_is_the_input_enlarged(output):
    def decoded(video):
        samples = ffmpeg("-i", video, "-vf", "scale=80:45:flags=area", "-pix_fmt", "rgb24", "-f", "rawvideo", "-")
        return np.frombuffer(samples, np.uint8).reshape(FRAMES, 45, 80, 3) / 255

    assert len(ffmpeg("-i", output, "-pix_fmt", "gray", "-f", "rawvideo", "-")) == FRAMES * 1280 * 720
    assert psnr(decoded(output), decoded("in.mp4")) > 30


def test_the_python_loop():
    names = {}
    exec(blocks("One ONNX file", "python")[0], names)
    path = vsr_deploy.export("stan", single_graph=True).path
    frames = sample_shot(2, 16, 16)
    made = np.concatenate(list(names["upscale_shot"](path, frames.transpose(0, 3, 1, 2)[:, None].copy())))
    assert psnr(made.transpose(0, 2, 3, 1), Loop(path).shot(frames)) > 90


@pytest.mark.slow
def test_one_file_and_the_cpp_sample(reader_s_folder):
    Path("ort").symlink_to(onnxruntime_cpp())
    run(*blocks("One ONNX file", "sh"))
    run(*blocks("C++", "sh"))
    assert_is_the_input_enlarged("out.mp4")


@pytest.mark.slow
def test_triton(reader_s_folder):
    export, client = blocks("Triton Inference Server", "sh")
    run(export)
    with serving("models") as address:
        run(client.replace("localhost:8001", address), triton() / "bin")
    assert_is_the_input_enlarged("out.mp4")


@pytest.mark.slow
def test_a_network_stream(reader_s_folder):
    (pipe,) = blocks("A network stream", "sh")
    assert "rtsp://camera/live" in pipe
    run(pipe.replace("rtsp://camera/live", "in.mp4"))
    assert_is_the_input_enlarged("out.mkv")
