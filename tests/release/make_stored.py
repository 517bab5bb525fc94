"""The recipe of release 0.1.0's files in stored/. It runs on that release only, and so may use its inner modules.

    mkdir ../release && git archive 96c2735 | tar -x -C ../release
    PYTHONPATH=$(realpath ../release) .venv/bin/python tests/release/make_stored.py [PART ...]

Never run it to make a failing test pass: users hold files like these.
"""

# ruff: noqa: E402 (telemetry goes off before any runtime is imported)

import contextlib
import json
import os
import shutil
import sys
import tempfile
import threading
from pathlib import Path

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
sys.modules["openvino_telemetry"] = None

import numpy as np
import pytest
import torch

import tests
import vsr_deploy

# `tests` is the release's own package, which lacks this folder.
tests.__path__.append(str(Path(__file__).resolve().parent.parent))

from tests.release import fixtures, surface, training_runs
from tests.release.fixtures import HERE
from tests.release.packing import FIXED_DATE, keep_frames, pack, pin, write_zeroed_weights
from tests.support import ffmpeg
from vsr_deploy.cli import main
from vsr_deploy.exporting.tracing import write_bundle
from vsr_deploy.models.checkpoint import load_weights
from vsr_deploy.models.registry import MODELS

SCALES = 4, 2
# The structure of the large presets, at sizes that a test can afford. The others keep their own.
SMALL_SIZES = {
    ("pgmh", "paper"): {
        "channels": 4,
        "hfer_blocks": 1,
        "low_band_passes": 2,
        "head_channels": 3,
        "offset_groups": 2,
        "trunk_channels": 4,
        "trunk_blocks": 1,
    },
    ("multiboot", "paper"): {"channels": 4, "blocks": 1},
    ("stan", "paper"): {"channels": 4, "filter_channels": 4, "groups": 2, "blocks": 2, "reduction": 2},
    ("ervsnet", "paper"): {"channels": 4, "blocks": 1},
    ("basicvsr", "paper"): {"channels": 4, "blocks": 2},
}
LEAST_KERNEL_CHANNELS = 16


def presets():
    for name, entry in MODELS.items():
        for preset in entry.presets:
            for scale in SCALES:
                yield name, preset, scale


def clips():
    sample = Path(vsr_deploy.__file__).parent / "weights" / "sample.mp4"
    Path("videos").mkdir()
    ffmpeg("-i", sample, "-frames:v", 10, "-vf", "scale=64:48", "-an", "-c:v", "ffv1", "clip.mkv")
    ffmpeg("-i", sample, "-frames:v", 4, "-vf", "scale=32:24", "-an", "-c:v", "ffv1", "videos/good.mkv")
    pack("clips", "clip.mkv", "videos")


def names():
    pin("signatures", surface.signatures())
    pin("commands", {name: surface.command_line(name) for name in ("", *main.commands)})


def json_output():
    results = surface.run_json_commands()
    for name, result in results.items():
        print(name, result["exit_code"], result.pop("printed").get("error", ""))
    pin("json_output", results)


def layouts():
    found = {}
    for name, preset, scale in presets():
        found[f"{name}-{preset}-x{scale}"] = surface.preset_layout(name, preset, scale)
    Path("layouts.json").write_text(json.dumps(found))
    pack("layouts", "layouts.json")


def weights():
    """Each preset's weight file and manifest. The graphs are emptied, since the torch backend reads none."""
    folders = []
    for name, preset, scale in presets():
        folder = Path(f"{name}-{preset}-x{scale}")
        folder.mkdir()
        write_zeroed_weights("zeroed", name, preset, scale, **SMALL_SIZES.get((name, preset), {}))
        fixtures.fill_weights(shutil.copy("zeroed", "filled"))
        write_bundle(load_weights(Path("filled")), folder)
        for graph in folder.glob("*.onnx"):
            graph.write_bytes(b"")
        keep_frames(f"weights/{folder}", fixtures.upscaled(folder, backend="torch"))
        shutil.move("zeroed", folder / "weights.safetensors")
        folders.append(folder)
    pack("weights", *folders)
    pin("presets", [folder.name for folder in folders])


def bundles():
    """Between them, these hold every kernel's marks and both custom operators.

    No folder has a shipped model's name, since `model=` would take that for the shipped model.
    """
    chosen = {
        "stored-general": ("general", "general", 2, {"blocks": 1, "channels": LEAST_KERNEL_CHANNELS}),
        "stored-pgmh": ("pgmh", "compact", 4, {}),
        "stored-stan": ("stan", "compact", 4, {}),
    }
    for name, (model, preset, scale, sizes) in chosen.items():
        write_zeroed_weights("weights.safetensors", model, preset, scale, **sizes)
        fixtures.fill_weights("weights.safetensors")
        vsr_deploy.export(weights="weights.safetensors", output=name)
        keep_frames(f"bundles/{name}", fixtures.upscaled(name, precision="fp32"))
    pack("bundles", *chosen)
    pin("marks", {name: fixtures.fused_marks(name) for name in chosen})


def engine():
    fixtures.unpack("clips")
    vsr_deploy.build_engine("fast", backend="openvino", precision="int8", calibration=["clip.mkv"], output="engine")
    pack("engine", "engine")
    keep_frames("engine", fixtures.upscaled("engine"))


def job():
    """Two of four segments are done. The input has sound, and keyframes for the last segment to seek to."""
    picture = "-f lavfi -i testsrc2=size=96x64:rate=24:duration=2,scale=24:16"
    sound = "-f lavfi -i sine=duration=2:sample_rate=8000"
    ffmpeg(*picture.split(), *sound.split(), "-c:v", "libx264", "-g", 6, "-c:a", "flac", "in.mkv")
    os.utime("in.mkv", (FIXED_DATE, FIXED_DATE))
    cancel = threading.Event()

    def stop_half_way(progress):
        if len(list(Path().glob("out.mkv.vsr-job/*/*.piece"))) == 2:
            cancel.set()

    with contextlib.suppress(vsr_deploy.Cancelled):
        vsr_deploy.upscale("in.mkv", "out.mkv", on_progress=stop_half_way, cancel=cancel, **fixtures.JOB_OPTIONS)
    pack("job", "in.mkv", "out.mkv.vsr-job")
    result = vsr_deploy.upscale("in.mkv", "out.mkv", **fixtures.JOB_OPTIONS)
    assert (result.resumed_segments, result.segments) == (2, 4)
    keep_frames("job", fixtures.job_frames("out.mkv"))


def field_jobs():
    """A half-done job for each scan type that the release knew. A model that repeats pixels makes the frames exact."""
    from tests.video.recipes import from_array, pan, toy_model

    filters = {
        "interlaced": ("interlace=bff:lowpass=0", 50),
        "telecined": ("telecine", "24000/1001"),
        "shifted": ("phase=t", 25),
    }
    options = {"model": toy_model(), "precision": "fp32", "lossless": True, "segment_seconds": 0.4}
    for scan, (graph, rate) in filters.items():
        source = from_array(f"{scan}.mkv", pan(1, 40, 32, 32, step=(0, 3)), "-vf", graph, "-c:v", "ffv1", rate=rate)
        os.utime(source, (FIXED_DATE, FIXED_DATE))
        assert vsr_deploy.upscale(source, "whole.mkv", overwrite=True, **options).scan == scan
        Path(f"{scan}.framemd5").write_bytes(ffmpeg("-i", "whole.mkv", "-vsync", "passthrough", "-f", "framemd5", "-"))
        cancel = threading.Event()

        def stop_after_a_piece(progress, scan=scan, cancel=cancel):
            if list(Path().glob(f"{scan}-out.mkv.vsr-job/*/*.piece")):
                cancel.set()

        with contextlib.suppress(vsr_deploy.Cancelled):
            vsr_deploy.upscale(source, f"{scan}-out.mkv", on_progress=stop_after_a_piece, cancel=cancel, **options)
    Path("whole.mkv").unlink()
    pack("field_jobs", *sorted(Path().iterdir()))


def title_jobs():
    """A DVD's title in three files. One job stopped in its first file, and a folder run in its second."""
    from tests.video.recipes import from_array, pan, toy_model

    sound = "-f", "lavfi", "-i", "sine=duration=3.6:sample_rate=32000", "-c:a", "mp2", "-b:a", "32k"
    picture = "-pix_fmt", "yuv420p", "-c:v", "mpeg2video", "-q:v", 3, "-g", 9, "-bf", 2
    whole = from_array("whole.vob", pan(1, 90, 48, 64, step=(0, 3)), *sound, *picture)
    sectors = np.frombuffer(whole.read_bytes(), np.uint8).reshape(-1, 2048)
    whole.unlink()
    Path("disc").mkdir()
    for number, part in enumerate(np.array_split(sectors, 3), 1):
        Path(f"disc/VTS_01_{number}.VOB").write_bytes(part.tobytes())
        os.utime(f"disc/VTS_01_{number}.VOB", (FIXED_DATE, FIXED_DATE))
    options = {"model": toy_model(), "precision": "fp32", "lossless": True, "segment_seconds": 0.4}

    def stop_after_a_piece(run, source, output, stopped):
        cancel = threading.Event()

        def look(progress):
            if list(Path().glob(f"{stopped}.vsr-job/*/*.piece")):
                cancel.set()

        with contextlib.suppress(vsr_deploy.Cancelled):
            run(source, output, on_progress=look, cancel=cancel, **options)

    stop_after_a_piece(vsr_deploy.upscale, "disc/VTS_01_1.VOB", "out.mkv", stopped="out.mkv")
    stop_after_a_piece(vsr_deploy.upscale_folder, "disc", "folder", stopped="folder/VTS_01_2.mkv")
    pack("title_jobs", *sorted(Path().iterdir()))


def runs():
    """Stopped training runs, and the weights that one of them has two steps later."""
    for run in training_runs.SIZES:
        with pytest.MonkeyPatch.context() as monkeypatch:
            training_runs.prepare(run, monkeypatch)
            training_runs.train(run, steps=training_runs.STORED_STEPS)
    shutil.copytree("pgmh-paper", "stopped")
    with pytest.MonkeyPatch.context() as monkeypatch:
        training_runs.prepare("pgmh-paper", monkeypatch)
        training_runs.train("pgmh-paper", steps=training_runs.STORED_STEPS + 2)
    shutil.move("pgmh-paper/weights.safetensors", "pgmh-paper-end.safetensors")
    shutil.copytree("stopped", "pgmh-paper", dirs_exist_ok=True)
    pack("runs", *training_runs.SIZES, "pgmh-paper-end.safetensors")


PARTS = clips, names, layouts, job, field_jobs, title_jobs, engine, json_output, bundles, weights, runs

if __name__ == "__main__":
    assert not Path(vsr_deploy.__file__).is_relative_to(HERE.parent.parent), "put the release on PYTHONPATH"
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(part.__name__, flush=True)
            torch.manual_seed(0)
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                part()
