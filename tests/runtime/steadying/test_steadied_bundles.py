"""`--steady` and `--every` through the commands: exports, engines, resume and workers."""

import json
import threading
from pathlib import Path

import pytest

import vsr_deploy
from tests.plugins.tools import need_rtx
from tests.runtime.image_models.onnx_files import SAME, layers, network, save
from tests.support import ROOT, cli, cli_json, ffmpeg, refusal
from vsr_deploy.runtime.loader import ModelRequest, load

BOTH = "--steady", "--every", 3


@pytest.fixture
def model():
    deeper = network().replace("(d, three)", "(deep, three)") + f"deep = Conv {SAME} (d, two)"
    return save(deeper, **layers())


@pytest.fixture
def clip():
    ffmpeg("-i", ROOT / "samples" / "city.mp4", "-an", "-frames", 24, "-vf", "crop=48:40", "-c:v", "ffv1", "in.mkv")
    return "in.mkv"


def pixels(path):
    return ffmpeg("-i", path, "-f", "rawvideo", "-")


def test_a_user_s_own_file_is_not_steadied_and_the_run_says_how(model):
    loaded = load(ModelRequest(str(model)))
    assert len(loaded.upscaler.manifest.stages) == 1
    assert "--steady removes the flicker" in loaded.announcement()
    assert "--steady" not in load(ModelRequest(str(model), steady=False)).announcement()
    assert "with --steady --every 2" in load(ModelRequest(str(model), steady=True, every=2)).announcement()


def test_only_a_steadied_bundle_needs_the_newer_format(model):
    for flags, expected in ((), 1), (("--steady",), 2):
        cli_json("export", "--model", model, *flags)
        manifest = json.loads(Path("export/model/manifest.json").read_text())
        assert manifest["format"] == expected
        assert ("steady" in manifest) == (expected == 2)


def test_what_cannot_be_steadied_is_refused(model, clip):
    upscale = "upscale", clip, "out.mkv"
    assert "fast is a video model" in refusal(*upscale, "--model", "fast", "--steady", exit_code=2)
    assert "fast is a video model" in refusal("export", "--model", "fast", "--every", 2, exit_code=2)
    for count in 0, 9:
        assert "from 1 to 8" in refusal(*upscale, "--model", model, "--every", count, exit_code=2)
    cli_json("export", "--model", model, "--steady")
    assert "exported with --steady" in refusal(*upscale, "--model", "export/model", "--no-steady", exit_code=2)
    assert load(ModelRequest("fast", steady=False, every=1)).upscaler.manifest.name == "fast"


def test_an_export_and_a_resumed_job_give_the_frames_of_the_flags(model, clip):
    options = "--lossless", "--segment-seconds", 0.3
    cli_json("export", "--model", model, *BOTH)
    cli_json("upscale", clip, "exported.mkv", "--model", "export/model", *options)

    cancel = threading.Event()

    def stop_half_way(progress):
        if progress.frames >= 14:
            cancel.set()

    same_options = {"model": model, "steady": True, "every": 3, "lossless": True, "segment_seconds": 0.3}
    with pytest.raises(vsr_deploy.Cancelled):
        vsr_deploy.upscale(clip, "resumed.mkv", on_progress=stop_half_way, cancel=cancel, **same_options)
    result = cli_json("upscale", clip, "resumed.mkv", "--model", model, *BOTH, *options)
    assert result["resumed_segments"] >= 1
    assert result["frames"] == 24
    assert pixels("resumed.mkv") == pixels("exported.mkv")


@pytest.mark.slow
def test_workers_give_the_same_frames(model, clip):
    options = "--model", model, *BOTH, "--lossless", "--segment-seconds", 0.3
    cli_json("upscale", clip, "alone.mkv", *options)
    assert cli_json("upscale", clip, "shared.mkv", *options, "--workers", 2)["workers"] == 2
    assert pixels("shared.mkv") == pixels("alone.mkv")


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["fp16", "int8"])
def test_engines(model, clip, precision):
    built = cli_json("build-engine", model, *BOTH, "--backend", "openvino", "--precision", precision)
    assert Path(built["engine"]).name == f"model-x2-steady-every3-openvino-{precision}"
    assert "with --steady --every 3 from the newest engine" in cli("upscale", clip, "out.mkv").stderr

    plain = cli_json("build-engine", model, "--backend", "openvino", "--precision", precision)["engine"]
    assert cli_json("upscale", clip, "later.mkv", "--model", plain, "--steady")["precision"] == precision


@pytest.mark.slow
def test_every_stage_builds_for_tensorrt(model):
    need_rtx()
    built = cli_json("build-engine", model, *BOTH, "--compute-capability", "8.9", "--max-size", "128x96")
    stages = json.loads(Path(built["engine"], "manifest.json").read_text())["stages"]
    assert len(stages) == 11
    assert all(Path(built["engine"], f"{stage['name']}.engine").stat().st_size for stage in stages)
