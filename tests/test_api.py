"""The names in `vsr_deploy`, and the examples that use them."""

import dataclasses
import runpy
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import vsr_deploy
from tests.support import ROOT, cli_json
from tests.video.recipes import H264, make, pattern, toy_model
from vsr_deploy import api
from vsr_deploy.cli import main
from vsr_deploy.jobs.options import Options
from vsr_deploy.runtime.loader import ModelRequest


def test_importing_the_package_is_light_and_every_name_is_there():
    script = "import sys, vsr_deploy; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert [name for name in loaded if name.startswith(("vsr_deploy.", "numpy"))] == []
    manual = (ROOT / "docs" / "api.md").read_text()
    for name in vsr_deploy.__all__:
        assert getattr(vsr_deploy, name).__name__.removeprefix("vsr_deploy.") == name
        assert name in dir(vsr_deploy) and f"`{name}" in manual
    assert not hasattr(vsr_deploy, "upscale_file")


def test_the_api_the_job_and_the_command_have_the_same_options():
    fields = {field.name for kind in (Options, ModelRequest) for field in dataclasses.fields(kind)}
    flags = {parameter.name for parameter in main.commands["upscale"].params}
    flags -= {"source", "output", "quiet", "as_json", "verbose"}
    assert api.UpscaleOptions.__annotations__.keys() == fields == flags
    with pytest.raises(TypeError, match="crf"):
        vsr_deploy.upscale_frames([], crf=20)


def test_a_cancelled_call_goes_on_from_the_command_line():
    source = make("in.mp4", *pattern(seconds=3), *H264)
    model = toy_model()
    cancel = threading.Event()
    threads = set()
    said = []

    def watch(progress):
        threads.add(threading.current_thread())
        if progress.frames == 15:
            cancel.set()

    with pytest.raises(vsr_deploy.Cancelled):
        hooks = {"on_progress": watch, "on_message": said.append, "cancel": cancel}
        vsr_deploy.upscale(source, Path("out.mp4"), model=model, crf=20, segment_seconds=1, **hooks)
    assert threads == {threading.current_thread()} and said[0].text.startswith("Running nearest")
    result = cli_json("upscale", source, "out.mp4", "--model", model, "--crf", 20, "--segment-seconds", 1)
    assert (result["resumed_segments"], result["frames"]) == (1, 30)


@pytest.mark.parametrize(
    "call",
    [
        lambda: vsr_deploy.upscale("missing.mp4", "out.mp4"),
        lambda: vsr_deploy.upscale(__file__, "out.mp4"),
        lambda: vsr_deploy.upscale(__file__, "out.mp4", scale=-1),
        lambda: vsr_deploy.upscale_folder("missing", "out"),
        lambda: vsr_deploy.upscale_frames([], model="fsat"),
        lambda: vsr_deploy.export("fsat"),
        lambda: vsr_deploy.build_engine("missing"),
    ],
)
def test_errors_share_one_base(call):
    with pytest.raises(vsr_deploy.VsrError):
        call()


@pytest.mark.parametrize(
    ("sample", "says"),
    [
        ("upscale_file.py", "5 frames of 128x96"),
        ("upscale_frames.py", "frame 5: (48, 64, 3)"),
        ("export_and_build.py", "5 frames on"),
    ],
)
def test_the_samples_run(sample, says, monkeypatch, capsys):
    make("in.mp4", *pattern("32x24", 0.5), *H264)
    monkeypatch.setattr(sys, "argv", [sample, "in.mp4", "out.mp4"])
    runpy.run_path(str(ROOT / "samples" / sample), run_name="__main__")
    assert says in capsys.readouterr().out
