"""What PyAV doesn't expose is read correctly, or the run fails. These also run on PyAV 19."""

import subprocess
import sys
import zlib
from fractions import Fraction
from pathlib import Path

import av
import pytest

from tests.support import refusal
from tests.video.recipes import decoded, make, pattern, toy_model, upscale
from vsr_deploy.video.input import frame_properties
from vsr_deploy.video.input.frame_properties import hidden_properties


@pytest.mark.parametrize(("order", "siting", "aspect"), [("tff", "left", "8/9"), ("bff", "topleft", "32/27")])
def test_field_order_siting_and_pixel_aspect(order, siting, aspect):
    tags = "-vf", f"setfield={order},setsar={aspect}", "-flags", "+ildct", "-chroma_sample_location", siting
    with av.open(str(make("in.mkv", *pattern(seconds=0.1), *tags, "-c:v", "libx264"))) as container:
        frame = next(container.decode(video=0))
    assert hidden_properties(frame) == (siting, order == "tff", Fraction(aspect))


@pytest.mark.parametrize(
    "log",
    [
        None,
        "",
        "fmt:yuv420p cl:left sar:1/1 s:64x48 fields:bottom iskey:1",
        "fmt:yuv420p cl:left sar:1/1 s:64x48 i:P iskey:1",
    ],
    ids=["no filter", "silent", "renamed", "untrue"],
)
def test_a_log_that_has_changed_stops_the_run(log, monkeypatch):
    def changed_filter(frame, name, arguments):
        if log is None:
            raise ValueError(f"no filter {name}")
        av.logging.log(av.logging.INFO, name, log)

    monkeypatch.setattr(frame_properties, "filter_one", changed_filter)
    source = make("in.mkv", *pattern(seconds=0.2), "-vf", "setfield=bff", "-c:v", "ffv1")
    line = refusal("upscale", source, "out.mkv", "--model", toy_model())
    assert f"field order and pixel aspect with PyAV {av.__version__}" in line


def test_side_data_with_metadata_is_freed_once():
    picture = make("plain.png", *pattern(), "-frames:v", 1).read_bytes()
    profile = b"iCCP" + b"A name\0\0" + zlib.compress(bytes(200))
    chunk = (len(profile) - 4).to_bytes(4) + profile + zlib.crc32(profile).to_bytes(4)
    after_header = 33
    Path("in.png").write_bytes(picture[:after_header] + chunk + picture[after_header:])
    script = """
import av
from vsr_deploy.video.input.frame_properties import side_data
for _ in range(50):
    assert side_data(next(av.open("in.png").decode(video=0)))["ICC_PROFILE"] == bytes(200)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_an_animated_webp_is_upscaled_or_refused_as_what_it_is():
    source = make("in.webp", *pattern(seconds=0.6), "-c:v", "libwebp_anim")
    if int(av.__version__.split(".")[0]) >= 19:
        assert upscale(source, "out.mkv", "--lossless")["warnings"] == []
        assert len(decoded("out.mkv")) == 6
    else:
        assert "is an animated WebP" in refusal("upscale", source, "out.mkv", "--model", toy_model())
