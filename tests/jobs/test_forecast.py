"""The forecast of a long job, against a simulated clock, and its advice, against what the advice then runs."""

import re
from types import SimpleNamespace

import pytest

import vsr_deploy
from tests.runtime.image_models.onnx_files import nearest
from tests.support import cli
from tests.video.recipes import H264, from_array, make, pan, pattern, toy_model
from vsr_deploy.inference.scheduler import FIRST_CHUNK, Chunking, stream
from vsr_deploy.jobs import forecast, spellings
from vsr_deploy.jobs.analysis import analyse
from vsr_deploy.jobs.listener import Listener
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.plan.planner import make_plan
from vsr_deploy.jobs.request import Request
from vsr_deploy.jobs.store.job import Segment
from vsr_deploy.runtime.loader import ModelRequest, open_bundle

COMPILING_SECONDS = 40


def planned(source, **options):
    request = Request.of(source, "out.mp4", Options(**options), Listener())
    return make_plan(request, analyse(request, None))


def disc(size, aspect):
    return make("disc.mkv", *pattern(size, seconds=0.1), "-aspect", aspect, *H264)


class SimulatedBackend:
    """Each stage takes the same time on a clock of its own."""

    def __init__(self, seconds_a_stage):
        self.seconds_a_stage = seconds_a_stage
        self.now = COMPILING_SECONDS

    def run(self, stage, inputs):
        self.now += self.seconds_a_stage
        return [object() for _ in stage.outputs]

    def zeros(self, tensor):
        return object()

    def release(self, handle):
        pass


def simulate(monkeypatch, model, frames, seconds_a_stage):
    """Run the real scheduler. Returns each forecast with its time, and the time at the end."""
    manifest = open_bundle(model).manifest
    backend = SimulatedBackend(seconds_a_stage)
    monkeypatch.setattr(forecast, "time", SimpleNamespace(monotonic=lambda: backend.now))
    monkeypatch.setattr(forecast, "quicker_ways", lambda *arguments: [])
    job = SimpleNamespace(network=SimpleNamespace(chunk=24, frames_before=10), segments=[Segment(frames=frames)])
    forecaster = forecast.Forecast(job, manifest, Options())
    said = []
    outputs = stream(manifest.stages, backend, (object() for _ in range(frames)), Chunking(24, 4, FIRST_CHUNK))
    for done, _ in enumerate(outputs, 1):
        if text := forecaster.update(done, frames - done):
            said.append((backend.now, text))
    return said, backend.now


@pytest.mark.parametrize(("model", "seconds_a_stage"), [("fast", 1.0), ("general", 0.4)])
def test_a_long_job_is_forecast_once_early_and_within_a_twentieth(monkeypatch, model, seconds_a_stage):
    [(when, text)], end = simulate(monkeypatch, model, 1000, seconds_a_stage)
    assert when < end / 10
    minutes = int(re.search(r"about (\d+) minutes", text)[1])
    assert 60 * minutes == pytest.approx(end - when, rel=0.05)


def test_a_short_job_gets_no_forecast(monkeypatch):
    said, end = simulate(monkeypatch, "fast", 300, 0.1)
    assert end > COMPILING_SECONDS + forecast.MEASURING_SECONDS
    assert said == []


@pytest.mark.parametrize(
    ("minutes", "words"),
    [
        (0.01, "5 seconds"),
        (1.3, "80 seconds"),
        (1.7, "2 minutes"),
        (12.4, "12 minutes"),
        (56, "1 h"),
        (118, "2 h"),
        (322, "5 h 20 min"),
        (1900, "32 hours"),
    ],
)
def test_durations_are_rough(minutes, words):
    assert forecast.rough_duration(60 * minutes) == words


@pytest.mark.parametrize("aspect", ["4:3", "16:9"])
@pytest.mark.parametrize("size", ["720x480", "704x480", "720x576"])
def test_a_dvd_to_1080p_goes_through_the_x2_model(size, aspect):
    source = disc(size, aspect)
    for asked in (None, 1080), (1920, 1080), "1080p":
        plan = planned(source, size=asked)
        assert plan.upscaler.manifest.scale == 2
        assert plan.job.encoding.height == 1080


@pytest.mark.parametrize(
    ("crop", "scale"), [("720:360:0:60", 2), ("704:360:8:60", 2), ("704:272:8:104", 2), ("360:240:0:0", 4)]
)
def test_a_letterboxed_dvd_does_too_without_its_bars(crop, scale):
    plan = planned(disc("720x480", "4:3"), size="1080p", crop=spellings.crop(crop))
    assert plan.upscaler.manifest.scale == scale


@pytest.mark.parametrize(
    ("size", "model", "options", "ways"),
    [
        ("720x480", "general", {}, ["--size x1080, which runs the ×2 model", "--model fast"]),
        ("720x480", "fast", {"size": (None, 2160)}, ["--size x1080, which runs the ×2 model"]),
        ("320x240", "general", {}, ["--scale 2, which runs the ×2 model", "--model fast"]),  # 1080 lines are ×4.5
        ("720x480", "restore", {"size": (None, 1080)}, ["--model fast, which doesn't remove noise or blur"]),
        ("320x240", "stan", {}, ["--model fast"]),  # it ships at ×4 alone
        ("720x480", "fast", {"scale": 2}, []),
        ("64x48", "fast", {"scale": 2, "deinterlace": "on"}, ["--deinterlace-rate frame, which makes half the frames"]),
        ("64x48", "fast", {"scale": 2, "deinterlace": "on", "deinterlace_rate": "frame"}, []),
    ],
)
def test_only_what_would_be_quicker_is_named(size, model, options, ways):
    options = {"model": ModelRequest(model), **options}
    plan = planned(disc(size, "4:3"), **options)
    assert forecast.quicker_ways(plan.job, plan.upscaler.manifest, Options(**options)) == ways


@pytest.mark.parametrize(("steadying", "is_named"), [({}, True), ({"steady": True}, True), ({"every": 2}, False)])
def test_an_image_model_can_skip_frames(steadying, is_named):
    model = ModelRequest(str(nearest()), **steadying)
    plan = planned(disc("64x48", "4:3"), model=model)
    ways = forecast.quicker_ways(plan.job, plan.upscaler.manifest, Options(model))
    assert any(way.startswith("--every 3") for way in ways) == is_named


def test_the_command_and_the_api_both_tell(monkeypatch):
    monkeypatch.setattr(forecast, "MEASURING_SECONDS", 0)
    monkeypatch.setattr(forecast, "LONG_JOB_SECONDS", 0)
    source = from_array("in.mkv", pan(0, 8))
    printed = cli("upscale", source, "out.mp4", "--model", toy_model()).stderr
    assert printed.count("This will take about") == 1
    assert "To make it faster, use --model fast." in printed

    messages = []
    result = vsr_deploy.upscale(source, "again.mp4", model=toy_model(), on_message=messages.append)
    assert [message.is_warning for message in messages if "will take" in message.text] == [False]
    assert result.warnings == ()
