"""Runs checks.py, vspipe and mpv on the real VapourSynth, which needs a newer Python than the project does."""

import os
from pathlib import Path

import pytest

from tests.environments import newest_vapoursynth, succeed, vapoursynth
from tests.exporting.test_deploying_page import blocks
from tests.support import ROOT, ffmpeg

pytestmark = pytest.mark.slow


def variables(*packages):
    path = os.pathsep.join([os.environ["PATH"], str(vapoursynth() / "bin")])  # last, so that FFmpeg is the system's
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [ROOT, *packages])), "PATH": path}


@pytest.mark.parametrize("is_newest", [False, True], ids=["conda-forge", "PyPI"])
def test_the_checks_pass(is_newest):
    packages = [newest_vapoursynth()] if is_newest else []
    checks = Path(__file__).with_name("checks.py")
    command = vapoursynth() / "bin" / "python", "-m", "pytest", "-x", "-W", "error::DeprecationWarning", checks
    succeed(*command, "-p", "no:cacheprovider", env=variables(*packages), timeout=3600)


def test_vspipe_writes_every_frame():
    source = "vs.core.std.BlankClip(width=32, height=16, format=vs.YUV420P8, length=9, color=[90, 100, 150])"
    (script,) = blocks("VapourSynth and mpv", "python")
    Path("upscale.vpy").write_text(f"import vapoursynth as vs\nvideo_in = {source}\n{script}")
    samples = succeed(vapoursynth() / "bin" / "vspipe", "upscale.vpy", "-", env=variables(), timeout=600)
    assert samples == (b"\x5a" * 128 * 64 + b"\x64" * 64 * 32 + b"\x96" * 64 * 32) * 9


def test_mpv_plays_the_page_s_script():
    ffmpeg("-i", ROOT / "samples" / "city.mp4", "-frames:v", 20, "-an", "-s", "64x36", "in.mp4")
    (script,) = blocks("VapourSynth and mpv", "python")
    (command,) = blocks("VapourSynth and mpv", "sh")
    Path("upscale.vpy").write_text(script.replace("model=", 'backend="onnxruntime", model='))  # as the page says
    _, *arguments = command.split()
    to_a_file = "--no-config", "--o=out.mkv", "--ovc=ffv1"
    succeed(vapoursynth() / "bin" / "mpv", *arguments, *to_a_file, env=variables(), timeout=600)
    luma = ffmpeg("-i", "out.mkv", "-vsync", "passthrough", "-pix_fmt", "gray", "-f", "rawvideo", "-")
    assert len(luma) == (20 - 3) * 256 * 144  # mpv gives no frame past the end to read ahead
