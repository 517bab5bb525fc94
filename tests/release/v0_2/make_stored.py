"""The recipe of stored/0.2.0/. It runs on release 0.2.0 only, and so may use that release's inner modules.

    mkdir ../release && git archive 737adb9 | tar -x -C ../release
    PYTHONPATH=$(realpath ../release) .venv/bin/python tests/release/v0_2/make_stored.py [PART ...]

Never run it to make a failing test pass: users hold files like these.
"""

# ruff: noqa: E402 (telemetry goes off before any runtime is imported)

import contextlib
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
sys.modules["openvino_telemetry"] = None

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import tests.release
import vsr_deploy

# `tests` is the release's own package, with an older copy of this folder.
tests.release.__path__ = [str(Path(__file__).resolve().parent.parent)]

from tests.release import fixtures, surface, training_runs
from tests.release.packing import FIXED_DATE, keep_frames, pack, pin, write_zeroed_weights
from tests.release.v0_2 import cases
from tests.runtime.image_models import onnx_files
from tests.runtime.image_models.compact_network import Compact
from tests.support import cli, cli_json, ffmpeg
from vsr_deploy import weights as shipped_weights
from vsr_deploy.cli import main
from vsr_deploy.errors import Cancelled
from vsr_deploy.exporting.tracer import write_bundle
from vsr_deploy.jobs import analysis, executor
from vsr_deploy.models.checkpoint import load_weights
from vsr_deploy.models.registry import MODELS
from vsr_deploy.runtime.downloads import fetch

# The CPU kernels take a convolution from 16 channels on.
SMALL_RESTORE = {"channels": 16, "coarse_channels": 16, "coarse_blocks": 1, "colour_channels": 16, "colour_blocks": 1}
# The presets that are new since release 0.1.0 or have changed, at sizes that a test can afford.
WEIGHT_FILES = {
    "restore-restore-x4": {},
    "restore-restore-x2": {},
    "general-general-x4": {},
    "fast-fast-x2": {},
    "pgmh-paper-x4": {
        "channels": 4,
        "hfer_blocks": 1,
        "low_band_passes": 1,
        "head_channels": 3,
        "offset_groups": 2,
        "trunk_channels": 4,
        "trunk_blocks": 1,
        "radius": 1,
        "head_grid": 2,
    },
    "basicvsrpp-paper-x4": {
        "channels": 4,
        "blocks": 1,
        "extraction_blocks": 1,
        "reconstruction_blocks": 1,
        "offset_groups": 2,
        "full_size_channels": 4,
    },
    "realbasicvsr-paper-x4": {"channels": 4, "blocks": 1, "cleaning_blocks": 1},
    "animesr-paper-x4": {"channels": 4, "full_blocks": 3, "half_blocks": 2, "quarter_blocks": 1},
}


def export_noise(folder, name, scale, **sizes):
    write_zeroed_weights("noise.safetensors", name, name, scale, **sizes)
    fixtures.fill_weights("noise.safetensors")
    vsr_deploy.export(weights="noise.safetensors", output=folder)


def image_model():
    return onnx_files.save(onnx_files.network(), name="image.onnx", **onnx_files.layers())


def names():
    pin("0.2.0/signatures", surface.signatures())
    pin("0.2.0/commands", {name: surface.command_line(name) for name in ("", *main.commands, "models get")})


def json_output():
    results = surface.run_json_commands()
    for name, result in results.items():
        print(name, result["exit_code"], result.pop("printed").get("error", ""))
    pin("0.2.0/json_output", results)


def layouts():
    """Without `restore`, whose weight files and runs are stored at full size."""
    found = {}
    for name in MODELS.keys() - {"restore"}:
        for preset in MODELS[name].presets:
            found[f"{name}-{preset}-x4"] = surface.preset_layout(name, preset, 4)
    Path("layouts.json").write_text(json.dumps(dict(sorted(found.items()))))
    pack("0.2.0/layouts", "layouts.json")


def weights():
    """Each weight file and its manifest. The graphs are emptied, since the torch backend reads none."""
    for label, sizes in WEIGHT_FILES.items():
        name, preset, scale = label.split("-")
        folder = Path(label)
        folder.mkdir()
        write_zeroed_weights("zeroed", name, preset, int(scale.removeprefix("x")), **sizes)
        fixtures.fill_weights(shutil.copy("zeroed", "filled"))
        write_bundle(load_weights(Path("filled")), folder)
        for graph in folder.glob("*.onnx"):
            graph.write_bytes(b"")
        keep_frames(f"0.2.0/weights/{label}", fixtures.upscaled(folder, backend="torch"))
        shutil.move("zeroed", folder / "weights.safetensors")
    pack("0.2.0/weights", *WEIGHT_FILES)
    pin("0.2.0/presets", list(WEIGHT_FILES))


def bundles():
    """Between them, these hold the marks of every kernel that release 0.1.0 lacked. The last is an engine."""
    export_noise("stored-restore-x4", "restore", 4, **SMALL_RESTORE)
    export_noise("stored-restore-x2", "restore", 2, **SMALL_RESTORE)
    export_noise("stored-general", "general", 4, blocks=1, channels=16)
    vsr_deploy.export(image_model(), steady=True, every=3, output="stored-steadied")
    folders = sorted(path.name for path in Path().glob("stored-*"))
    for folder in folders:
        keep_frames(f"0.2.0/bundles/{folder}", fixtures.upscaled(folder, cases.BUNDLE_FRAMES, precision="fp32"))
    pin("0.2.0/marks", {folder: fixtures.fused_marks(folder) for folder in folders})
    vsr_deploy.build_engine("stored-restore-x2", backend="openvino", precision="fp32", output="engine")
    pack("0.2.0/bundles", *folders, "engine")


def _prepare_models(monkeypatch):
    """A small `restore` stands in for the shipped one, and a small Compact network for Real-ESRGAN."""
    for scale in 4, 2:
        export_noise(f"shipped/restore-x{scale}", "restore", scale, **SMALL_RESTORE)
    monkeypatch.setattr(shipped_weights, "FOLDER", Path("shipped").resolve())
    image_model()
    network = Compact()
    network.body[-1].weight.data *= 0.2
    save_file(network.state_dict(), "compact.safetensors")
    torch.save({"params": network.state_dict()}, "fetched.pth")
    monkeypatch.setenv("VSR_DEPLOY_MODELS", str(Path(cases.FETCHED_MODELS).resolve()))
    fetch.install("realesrgan", Path("fetched.pth").read_bytes())


def jobs():
    """Each has finished its first segment."""
    import vsr_deploy.runtime.steadying.bundles  # it notes where the shipped flow is, before that folder is replaced

    sample = Path(vsr_deploy.__file__).parent / "weights" / "sample.mp4"
    small = "scale=64:48,setsar=1,fps=12"
    ffmpeg(
        "-stream_loop",
        3,
        "-i",
        sample,
        "-vf",
        small,
        "-t",
        2,
        "-an",
        "-c:v",
        "libx264",
        "-g",
        6,
        "-crf",
        14,
        "worn.mkv",
    )
    os.utime("worn.mkv", (FIXED_DATE, FIXED_DATE))
    upscale_segment = executor.upscale_segment

    def only_the_first(job, index, *arguments, **keywords):
        if index > 0:
            raise Cancelled("stopped")
        return upscale_segment(job, index, *arguments, **keywords)

    with pytest.MonkeyPatch.context() as monkeypatch:
        _prepare_models(monkeypatch)
        monkeypatch.setattr(analysis, "find_wear", lambda *_: "noisy")  # the clip is too small to be measured
        with pytest.MonkeyPatch.context() as stopping:
            stopping.setattr(executor, "upscale_segment", only_the_first)
            for output, flags in cases.JOBS.items():
                stopped = cli("upscale", "worn.mkv", output, *flags.split())
                assert list(Path().glob(f"{output}.vsr-job/*/*.piece")), stopped.stderr
        models = "image.onnx", "compact.safetensors", cases.FETCHED_MODELS
        pack("0.2.0/jobs", "worn.mkv", *models, *(f"{output}.vsr-job" for output in cases.JOBS))
        results = {}
        for output, flags in cases.JOBS.items():
            result = cli_json("upscale", "worn.mkv", output, *flags.split())
            fields = "model wear width height codec frames segments resumed_segments"
            results[output] = {field: result[field] for field in fields.split()}
            frames = fixtures.stored_levels(output, result["height"], result["width"])
            keep_frames(f"0.2.0/jobs/{output}", frames[cases.KEPT_JOB_FRAMES, :, -cases.KEPT_JOB_COLUMNS :])
        pin("0.2.0/job_results", results)


def _zero(path):
    """Zeros take no room in an archive. The counts of steps stay."""
    with safe_open(path, "pt") as file:
        record = file.metadata()
    tensors = load_file(path)
    save_file({name: value * (value.ndim == 0) + 0 for name, value in tensors.items()}, path, record)


def runs():
    with pytest.MonkeyPatch.context() as monkeypatch:
        training_runs.prepare_data(monkeypatch)
        for run, flags in cases.RUNS.items():
            cli_json("train", *flags.split(), "--steps", cases.STORED_STEPS, "--output", run)
            for file in Path(run).glob("*.safetensors"):
                _zero(file)
    pack("0.2.0/runs", *cases.RUNS)


PARTS = names, layouts, json_output, bundles, weights, jobs, runs

if __name__ == "__main__":
    assert not Path(vsr_deploy.__file__).is_relative_to(fixtures.HERE.parent.parent), "put the release on PYTHONPATH"
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(part.__name__, flush=True)
            torch.manual_seed(0)
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                part()
