"""What release 0.2.0's tests and their recipe share. Its files are in stored/0.2.0/."""

import numpy as np

from tests.release.fixtures import fill_weights, noise

BUNDLE_FRAMES = 5  # with --every 3, that is two key frames and a last frame that is none
_EXACT = "--precision fp32 --lossless --segment-seconds 0.5"
# Each job is `upscale worn.mkv NAME FLAGS`. Its folder holds a copy of its model, whose weights never shipped.
JOBS = {
    "chosen.mp4": "--precision fp32 --segment-seconds 0.5",  # the release chose `restore` by itself
    "restore.mkv": f"--model restore --scale 2 {_EXACT}",
    "framed.mkv": (
        "--model restore --strength 0.6 --crop 56:40:4:4 --aspect 16:9 --size 128x96 --pad --start 0.25 --duration 1.5 "
        f"--deinterlace-rate frame --encoder-option slicecrc=0 {_EXACT}"
    ),
    "steadied.mkv": f"--model image.onnx --steady --every 3 {_EXACT}",
    "checkpoint.mkv": f"--model compact.safetensors {_EXACT}",
    "fetched.mkv": f"--model realesrgan {_EXACT}",  # steadied, as the models of `models get` are
}
FETCHED_MODELS = "fetched-models"  # the folder that VSR_DEPLOY_MODELS names
KEPT_JOB_FRAMES = slice(None, None, 7)
KEPT_JOB_COLUMNS = 16  # at the right edge

STORED_STEPS = 2
_TINY = "--data data --batch 2 --patch 8 --precision fp32"
# At the sizes that users trained, since a run has to go on whatever the preset and the shipped weights become.
RUNS = {
    "restore": f"--model restore {_TINY}",
    "restore-tuned": f"--model restore --weights restore --scale 2 --rate 0.001 {_TINY}",
    "fast-changed": f"--model fast --set channels=4 {_TINY}",
}


def _checkpoint_noise(name, shape):
    values = noise(name.removeprefix("model/"), shape)
    if name.startswith("optimizer"):
        return np.square(values)  # Adam takes the root of some
    return values


def fill_checkpoint(path):
    """Put noise in place of the zeros that a training checkpoint was stored with."""
    fill_weights(path, _checkpoint_noise)
