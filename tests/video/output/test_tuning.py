"""The encoder's settings that a job settles for itself. x264 lists its own in the stream."""

import json
import re
from pathlib import Path

import av
import pytest

from tests.backends import toys
from tests.jobs.stopping import WORK, checksums, options, stop_at
from tests.support import cli
from tests.video.recipes import H264, decoded, make, pattern, psnr, upscale, video
from vsr_deploy.errors import OutputError
from vsr_deploy.jobs.plan import encoding as planning
from vsr_deploy.jobs.runner import upscale_video
from vsr_deploy.video.output import selection
from vsr_deploy.video.output.encoder_options import encoder_options

HD = "--size", "960x720"
VERYFAST = {"me": "hex", "subme": "2", "bframes": "3", "crf": "18.0"}


def x264_settings(path):
    listed = re.search(rb"options: ([^\0]+)", Path(path).read_bytes())[1].decode()
    return dict(setting.split("=", 1) for setting in listed.split())


def test_an_enlarged_picture_gets_the_quick_settings_and_still_high_profile():
    source = make("in.mp4", *pattern(seconds=0.3), *H264)
    upscale(source, "out.mp4", *HD)
    assert x264_settings("out.mp4").items() >= {"me": "dia", "subme": "1", "bframes": "0", "crf": "19.5"}.items()
    assert video("out.mp4")["profile"] == "High"
    upscale(source, "lossless.mkv", *HD, "--lossless")
    assert psnr(decoded("out.mp4"), decoded("lossless.mkv")) > 42


@pytest.mark.parametrize(
    ("input_size", "arguments"),
    [
        ("64x48", (*HD, "--encoder-preset", "veryfast")),
        ("64x48", (*HD, "--crf", 18)),
        ("64x48", (*HD, "--encoder-option", "g=50")),
        ("64x48", ()),
        ("720x540", HD),
    ],
)
def test_the_user_s_settings_and_other_pictures_get_x264_s_own_preset(input_size, arguments):
    upscale(make("in.mp4", *pattern(input_size, seconds=0.1), *H264), "out.mp4", *arguments)
    assert x264_settings("out.mp4").items() >= VERYFAST.items()


def test_a_job_from_before_the_tuning_goes_on_without_it(monkeypatch):
    source = make("in.mp4", *pattern(seconds=1.6), *H264)
    chosen = options(size=(960, 720))
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(selection, "with_x264_tuning", lambda encoding, size: encoding)
        upscale_video(source, "unbroken.mp4", chosen)
        stop_at(10, source, chosen)
    (stored,) = WORK.glob("*/job.json")
    job = json.loads(stored.read_text(encoding="utf-8"))
    del job["encoding"]["tuning"]
    stored.write_text(json.dumps(job | {"format": 2}), encoding="utf-8")
    assert upscale_video(source, "out.mp4", chosen).resumed_segments > 0
    assert x264_settings("out.mp4").items() >= VERYFAST.items()
    assert checksums("out.mp4") == checksums("unbroken.mp4")


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("--device cuda:1", {"gpu": "1", "profile": "high", "rc": "vbr", "cq": "19"}),
        ("--device cuda --codec av1_nvenc", {"gpu": "0", "profile": None}),
        ("--device cpu --codec hevc_nvenc", {"gpu": None, "profile": None}),
        ("--device cuda --codec hevc_nvenc --encoder-option qp=20", {"rc": "constqp", "qp": "20", "cq": None}),
        ("--device cuda --codec h264_nvenc --encoder-option b=5M", {"rc": "vbr", "b": "5M", "cq": None}),
        (
            "--device cuda:1 --codec h264_nvenc --encoder-option gpu=0 --encoder-option profile=main",
            {"gpu": "0", "profile": "main"},
        ),
    ],
)
def test_what_nvenc_is_opened_with(driver, monkeypatch, arguments, expected):
    """It can't open without a card, so the options are held against the list of FFmpeg's encoder."""
    opened = []

    def refuse(encoding):
        opened.append(encoding)
        raise OutputError("there is no card")

    monkeypatch.setattr(planning, "Encoder", refuse)
    toys.bundle(toys.plain())
    cli("upscale", make("in.mp4", *pattern(seconds=0.1), *H264), "out.mp4", "--model", "toy", *arguments.split())
    given = encoder_options(opened[0])
    assert {name: given.get(name) for name in expected} == expected

    known = av.CodecContext.create(opened[0].codec, "w").supported_options.private
    choices = {option.name: [choice.name for choice in option.choices] for option in known}
    for name in given.keys() & {"gpu", "profile", "rc"}:
        assert given[name] in choices[name] or given[name].isdigit()
