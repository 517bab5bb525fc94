"""The colour kernels against the NumPy code that defines them."""

import dataclasses

import av
import numpy as np
import pytest
import torch
from msgspec.structs import replace

from tests.support import unavailable
from vsr_deploy.models.layers import colour_lines, luma_chroma
from vsr_deploy.video.colour import native
from vsr_deploy.video.colour.colour_lines import ColourLines
from vsr_deploy.video.colour.margins import Margins
from vsr_deploy.video.colour.pixels import BT709, BT2020, SMPTE170M, Pixels, pixels_of, planes_of
from vsr_deploy.video.converter import Converter
from vsr_deploy.video.source import Source, Turn


@pytest.fixture(autouse=True)
def with_kernels():
    if not native.is_available():
        unavailable("the kernels need a C compiler")


def blotchy_frame(rng, width, height, pix_fmt):
    """Its planes share their blotches, so that luma has something to say about chroma."""
    frame = av.VideoFrame(width, height, pix_fmt)
    pixels = pixels_of(frame, None)
    blotches = rng.random((5, 5))
    for plane in planes_of(frame, pixels.depth):
        rows, columns = np.indices(plane.shape)
        shared = blotches[5 * rows // plane.shape[0], 5 * columns // plane.shape[1]]
        plane[:] = pixels.most * (0.8 * shared + 0.2 * rng.random(plane.shape))
    return frame


def random_case(rng):
    width, height = (int(side) for side in rng.choice([1, 2, 7, 18, 40, 66], 2))
    frame = blotchy_frame(rng, width, height, rng.choice(["yuv420p", "yuv420p10le", "yuv411p", "yuv444p"]))
    output = Pixels(
        "yuv",
        depth=int(rng.choice([8, 8, 10])),
        subsampling=str(rng.choice(["420", "420", "422", "444"])),
        full_range=bool(rng.integers(2)),
        siting=str(rng.choice(["left", "center", "topleft"])),
    )
    turn = Turn(*(bool(flag) for flag in rng.random(3) < 0.2))
    shown = np.array([height, width] if turn.transpose else [width, height])
    size = np.ceil(shown * rng.choice([4, 4, 2.7, 0.6])).astype(int).tolist()
    padding = Margins(4, 2, 2, 0) if rng.integers(2) else Margins(0, 0, 0, 0)
    source = Source(b"", 0, width, height, pixels_of(frame, None), (25, 1), 1000)
    return frame, Converter(source, str(rng.choice(["y", "rgb"])), output, *size, turn, padding=padding)


def through(converter, frame):
    """The network's input, and the output's planes. The "network" overshoots, and its result is a cropped view."""
    picture = converter.split(frame)
    large = 1.23457 * picture.planes.repeat(4, axis=1).repeat(4, axis=2) - 0.10133  # no ties in rounding
    result = np.pad(large, ((0, 0), (0, 1), (0, 3)))[:, :-1, :-3]
    joined = converter.join(picture, result)
    return picture.planes, [plane.astype(int) for plane in planes_of(joined, converter.output.depth)]


@pytest.mark.parametrize("seed", range(40))
def test_the_kernels_convert_as_numpy_does(seed, monkeypatch):
    frame, converter = random_case(np.random.default_rng(seed))
    if seed % 4 == 0:
        output = Pixels("rgb", depth=converter.output.depth, full_range=True)
        converter = dataclasses.replace(converter, model_planes="y", output=output)
    network_input, planes = through(converter, frame)
    monkeypatch.setenv("VSR_DEPLOY_KERNELS", "0")
    expected_input, expected_planes = through(converter, frame)
    np.testing.assert_allclose(network_input, expected_input, atol=1e-5)
    for plane, expected in zip(planes, expected_planes, strict=True):
        assert np.abs(plane - expected).max() <= 1  # where rounding falls on the other side
        assert abs((plane - expected).mean()) < 0.02 or plane.size < 500


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("matrix", [SMPTE170M, BT709])
def test_luma_and_chroma_are_read_as_the_network_would_split_rgb(seed, matrix, monkeypatch):
    frame, converter = random_case(np.random.default_rng(seed))
    frame.colorspace = matrix
    if seed % 3 == 0:
        frame = frame.reformat(format="gbrp")
    converter = dataclasses.replace(converter, model_planes="rgb")
    picture = converter.split(frame)
    planes = native.read_bt601(picture.decoded, picture.pixels)
    monkeypatch.setenv("VSR_DEPLOY_KERNELS", "0")
    expected = torch.cat(luma_chroma.split(torch.from_numpy(converter.split(frame).planes)[None]), 1)
    np.testing.assert_allclose(planes, expected[0], atol=1e-5)


def written_from_lines(converter, frame, rng, cells, padding, monkeypatch):
    """The output's planes from colour lines, and those that NumPy makes of the RGB that PyTorch paints from them."""
    luma = rng.random((1, 1, 4 * cells[0], 4 * cells[1]), np.float32)
    lines = rng.random((1, 4, *cells), np.float32) * np.float32(0.6) - np.float32(0.3)
    height, width = (4 * side - extra for side, extra in zip(cells, padding, strict=True))
    picture = converter.split(frame)
    actual = converter.join(picture, ColourLines(luma[0, 0], lines[0], (height, width)))
    monkeypatch.setenv("VSR_DEPLOY_KERNELS", "0")
    rgb = colour_lines.paint(torch.from_numpy(luma), torch.from_numpy(lines))[0, :, :height, :width].numpy()
    frames = actual, converter.join(picture, rgb)
    return zip(*(planes_of(joined, converter.output.depth) for joined in frames), strict=True)


@pytest.mark.parametrize("seed", range(30))
def test_colour_lines_give_the_frame_that_their_rgb_gives(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    frame, converter = random_case(rng)
    output = replace(converter.output, matrix=int(rng.choice([SMPTE170M, BT709, BT2020])))
    if seed % 5 == 0:
        output = Pixels("rgb", depth=output.depth, full_range=True)
    converter = dataclasses.replace(converter, model_planes="rgb", output=output)
    cells, padding = rng.integers(2, 20, 2), rng.choice([0, 2, 6], 2)
    for plane, expected in written_from_lines(converter, frame, rng, cells, padding, monkeypatch):
        assert np.abs(plane.astype(int) - expected).max() <= 1
        assert (plane != expected).mean() < 0.01 or plane.size < 500


@pytest.mark.parametrize("threads", ["1", "5"])
def test_and_so_they_do_in_a_frame_of_many_tasks(threads, monkeypatch):
    monkeypatch.setenv("VSR_DEPLOY_THREADS", threads)
    rng = np.random.default_rng(0)
    frame = blotchy_frame(rng, 8, 8, "yuv420p")
    source = Source(b"", 0, 8, 8, pixels_of(frame, None), (25, 1), 1000)
    converter = Converter(source, "rgb", Pixels("yuv", subsampling="420", matrix=BT709), 1920, 1080, Turn())
    for plane, expected in written_from_lines(converter, frame, rng, (240, 360), (6, 2), monkeypatch):
        assert np.abs(plane.astype(int) - expected).max() <= 1


@pytest.mark.parametrize("model_planes", ["y", "rgb"])
def test_the_number_of_threads_changes_no_code(model_planes, monkeypatch):
    frame = blotchy_frame(np.random.default_rng(0), 400, 300, "yuv420p")
    source = Source(b"", 0, 400, 300, pixels_of(frame, None), (25, 1), 1000)
    converter = Converter(source, model_planes, Pixels("yuv", subsampling="420"), 1400, 1100, Turn())
    results = []
    for threads in "1", "5":
        monkeypatch.setenv("VSR_DEPLOY_THREADS", threads)
        results.append(np.concatenate([plane.ravel() for plane in through(converter, frame)[1]]))
    np.testing.assert_array_equal(*results)
