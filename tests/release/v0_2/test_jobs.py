"""Jobs that release 0.2.0 left unfinished must go on with their own model. make_stored.py is their recipe."""

from pathlib import Path

import numpy as np
import pytest

from tests.release.fixtures import pinned, released_frames, stored_levels, unpack
from tests.release.v0_2.cases import FETCHED_MODELS, JOBS, KEPT_JOB_COLUMNS, KEPT_JOB_FRAMES
from tests.support import cli_json

RESULTS = pinned("0.2.0/job_results")
LOSSY_TOLERANCE = 3  # levels on average. A sample that is rounded the other way changes what x264 throws away.
IMAGE_MODEL_JOBS = "steadied.mkv", "checkpoint.mkv", "fetched.mkv"
CLIPPED_INPUT_TOLERANCE = 2  # levels. The release wrongly gave these models values beyond black and white.


@pytest.fixture(autouse=True)
def stopped_jobs(monkeypatch):
    unpack("0.2.0/jobs")
    monkeypatch.setenv("VSR_DEPLOY_MODELS", str(Path(FETCHED_MODELS).resolve()))


@pytest.mark.parametrize("output", JOBS)
def test_a_job_keeps_its_finished_segment_and_ends_on_the_same_frames(output):
    result = cli_json("upscale", "worn.mkv", output, *JOBS[output].split())
    assert {field: result[field] for field in RESULTS[output]} == RESULTS[output]
    assert not Path(f"{output}.vsr-job").exists()

    frames = stored_levels(output, result["height"], result["width"])[KEPT_JOB_FRAMES, :, -KEPT_JOB_COLUMNS:]
    errors = np.abs(frames - released_frames(f"0.2.0/jobs/{output}"))
    assert not errors[0].any()
    if result["codec"] == "ffv1":
        assert errors.max() <= (CLIPPED_INPUT_TOLERANCE if output in IMAGE_MODEL_JOBS else 1)
    else:
        assert errors[1:].mean() < LOSSY_TOLERANCE


def test_a_fetched_model_is_still_there():
    (listed,) = [fields for fields in cli_json("models")["downloads"] if fields["name"] == "realesrgan"]
    assert listed["installed"]
    assert cli_json("models", "get", "realesrgan") == listed
