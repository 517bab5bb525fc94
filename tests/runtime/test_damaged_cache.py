"""Whatever happens to the files in the cache, a job gives the same frames."""

from pathlib import Path

import numpy as np
import pytest

from tests.runtime.image_models.onnx_files import layers, network, save
from tests.support import cli_json
from tests.video.recipes import decoded, make, pattern
from vsr_deploy.files import cache_folder


def cut_short(file):
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


def with_other_weights(file):
    """It is still a valid file."""
    one = np.float32(layers()["one"][0, 0, 1, 1]).tobytes()
    file.write_bytes(file.read_bytes().replace(one, np.float32(0.25).tobytes()))


@pytest.mark.parametrize("damage", [cut_short, with_other_weights, Path.unlink])
@pytest.mark.parametrize(
    "options", [("--precision", "fp32"), pytest.param(("--precision", "int8", "--steady"), marks=pytest.mark.slow)]
)
def test_a_damaged_cache_is_made_again(damage, options, monkeypatch):
    kernels = cache_folder() / "kernels"
    Path("cache").mkdir()
    Path("cache/kernels").symlink_to(kernels)
    monkeypatch.setenv("VSR_DEPLOY_CACHE", "cache")
    source = make("in.mkv", *pattern(seconds=0.2), "-c:v", "ffv1")
    arguments = "--model", save(network(), **layers()), "--lossless", *options
    cli_json("upscale", source, "first.mkv", *arguments)

    files = [*Path("cache").glob("*/*/*.onnx"), *Path("cache/compiled").iterdir()]
    before = [file.read_bytes() for file in files]
    for file in files:
        damage(file)
    assert [file.read_bytes() for file in files if file.exists()] != before
    cli_json("upscale", source, "second.mkv", *arguments)
    assert np.array_equal(decoded("second.mkv", "rgb24"), decoded("first.mkv", "rgb24"))
