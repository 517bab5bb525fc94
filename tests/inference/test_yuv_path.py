"""`restore` with its stages for RGB left out, against the same model with them."""

import shutil
from contextlib import closing
from pathlib import Path

import av
import numpy as np
import onnx
import pytest
from msgspec.structs import replace

from tests.support import unavailable
from vsr_deploy.backends.base import Download
from vsr_deploy.backends.openvino_backend import OpenVinoBackend
from vsr_deploy.bundle import FRAME, OUT, Bundle, Input
from vsr_deploy.engine_record import Program
from vsr_deploy.errors import BackendError
from vsr_deploy.exporting.parity import panning_clip
from vsr_deploy.inference.model import Model
from vsr_deploy.inference.settings import Settings
from vsr_deploy.inference.stream import Stream
from vsr_deploy.inference.yuv_path import YuvColour, find_rgb_stages
from vsr_deploy.video.colour import native
from vsr_deploy.video.colour.colour_lines import ColourLines
from vsr_deploy.video.colour.pixels import planes_of
from vsr_deploy.video.frames import picture_of, take
from vsr_deploy.weights import shipped_bundle


@pytest.fixture(autouse=True)
def with_kernels():
    if not native.is_available():
        unavailable("the kernels need a C compiler")


def restore(scale=2, precision="int16"):
    """Its products stay in floats, so that the paths differ by the colour conversion alone."""
    backend = OpenVinoBackend()
    backend.has_integer_products = True
    model = Model(Program(shipped_bundle("restore", scale), precision), backend)
    assert model.converts_colour == (precision != "fp32")  # which it now remembers
    backend.has_integer_products = False
    return model


def panning(height, width, pix_fmt):
    for planes in panning_clip(3, 3, height, width).numpy():
        rgb = np.ascontiguousarray((255 * planes).astype(np.uint8).transpose(1, 2, 0))
        yield av.VideoFrame.from_ndarray(rgb, "rgb24").reformat(format=pix_fmt)


def assert_same_frames(model, frames, settings, result_type=ColourLines):
    """Returns the pictures that were offered the short way."""
    sides = []
    for defers_planes in True, False:
        pictures = [picture_of(take(frame), "rgb", (94, 70), defers_planes) for frame in frames]
        with closing(Stream(model, settings)) as stream:
            sides.append(list(stream.run(pictures)))
    model.close()
    for short, long in zip(*sides, strict=True):
        assert isinstance(short.result, result_type)
        assert isinstance(long.result, np.ndarray)
        depth = short.picture.pixels.depth
        planes = planes_of(short.frame_to_read(), depth), planes_of(long.frame(), depth)
        for plane, expected in zip(*planes, strict=True):
            assert np.abs(plane.astype(int) - expected).max() <= 1
            assert (plane != expected).mean() < 0.01
    return [short.picture for short in sides[0]]


@pytest.mark.parametrize(
    ("scale", "height", "width", "pix_fmt", "threads"),
    [(2, 24, 32, "yuv420p", "2"), (2, 21, 35, "rgb24", "1"), (4, 18, 26, "yuv422p10le", "1")],
)
def test_the_frames_are_those_of_the_way_through_rgb(scale, height, width, pix_fmt, threads, monkeypatch):
    monkeypatch.setenv("VSR_DEPLOY_THREADS", threads)
    assert_same_frames(restore(scale), list(panning(height, width, pix_fmt)), Settings())


def test_and_in_tiles():
    assert_same_frames(restore(4), list(panning(16, 160, "yuv420p")), Settings(tile=32))


def test_and_where_only_a_band_is_computed():
    held, moved, _ = (frame.to_ndarray() for frame in panning(320, 32, "rgb24"))
    talking = held.copy()
    talking[150:160] = 255 - moved[150:160]
    frames = [av.VideoFrame.from_ndarray(rgb, "rgb24") for rgb in (held, held, talking)]
    pictures = assert_same_frames(restore(), frames, Settings(reuse=True))
    assert 0 < len(pictures[-1].changed_rows) < 100


def test_a_lower_strength_goes_through_rgb():
    assert_same_frames(restore(), list(panning(24, 32, "yuv420p")), Settings(strength=0.5), np.ndarray)


def test_and_so_does_fp32():
    assert not restore(precision="fp32").converts_colour


@pytest.mark.parametrize("spoiled", ["luma", "lines"])
def test_overflow_in_either_tensor_stops_the_job(spoiled):
    colour = YuvColour(restore().program, lambda array: Download(lambda: array), (4, 4))
    tensors = {"luma": np.full((1, 1, 8, 8), 0.5, np.float32), "lines": np.zeros((1, 4, 2, 2), np.float32)}
    colour.result(colour.start_download(tensors.values(), 0.5).finish(), 0.5)
    tensors[spoiled][0, 0, 1, 1] = np.inf
    with pytest.raises(BackendError, match="NaN or infinite"):
        colour.result(colour.start_download(tensors.values(), 0.5).finish(), 0.5)


@pytest.mark.parametrize("name", ["fast", "pgmh"])
def test_other_models_have_no_such_stages(name):
    assert find_rgb_stages(shipped_bundle(name, 4)) is None


@pytest.mark.parametrize("tensor", [FRAME, OUT])
def test_nor_has_one_that_reads_rgb_elsewhere(tensor):
    bundle = shipped_bundle("restore", 2)
    stages = [
        replace(stage, inputs=(*stage.inputs, Input(tensor, -1))) if stage.name == "step" else stage
        for stage in bundle.manifest.stages
    ]
    assert find_rgb_stages(Bundle(bundle.folder, replace(bundle.manifest, stages=tuple(stages)))) is None


@pytest.mark.parametrize("stage", ["split", "paint"])
def test_nor_one_whose_stage_does_more(stage):
    bundle = Bundle.open(shutil.copytree(shipped_bundle("restore", 2).folder, Path("edited")))
    assert find_rgb_stages(bundle)
    path = bundle.file(f"{stage}.onnx")
    model = onnx.load(path)
    output = model.graph.output[0]
    model.graph.node.append(onnx.helper.make_node("Sqrt", [output.name], ["brighter"]))
    output.name = "brighter"
    onnx.save(model, path)
    assert find_rgb_stages(bundle) is None
