"""What the tests and their recipe share: the stored files, and the frames that are put through them."""

import hashlib
import json
import tarfile
from pathlib import Path

import numpy as np

import vsr_deploy
from tests.support import ffmpeg

HERE = Path(__file__).parent
STORED = HERE / "stored"
# The job's folder holds its own copy of the model, so the weights that ship today play no part.
JOB_OPTIONS = {"model": "fast", "scale": 4, "precision": "fp32", "lossless": True, "segment_seconds": 0.5}
JOB_FLAGS = "--model fast --scale 4 --precision fp32 --lossless --segment-seconds 0.5"
JOB_OUTPUT_SHAPE = 64, 96  # height and width
CORNER = 16  # the side, in output pixels, of what is kept of each frame
# Differences are in 8-bit levels. The frames are stored in FP16, which is itself off by up to 0.06.
FP32_TOLERANCE = 0.25


def pinned(name):
    return json.loads((STORED / f"{name}.json").read_text())


def unpack(name, folder="."):
    """An archive keeps what git doesn't: the date by which a job knows its input."""
    with tarfile.open(STORED / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")


def frames_file(name):
    """The file that holds the frames of this name, and their key in it."""
    if name.startswith("0.2.0/"):
        return STORED / "0.2.0" / "frames.npz", name.removeprefix("0.2.0/")
    return STORED / "frames.npz", name


def released_frames(name):
    path, key = frames_file(name)
    with np.load(path) as frames:
        return frames[key].astype(np.float32)


def moving_frames(count=4, height=16, width=20):
    """A smooth RGB texture that drifts by a fraction of a pixel in each frame."""
    time, y, x, plane = np.ogrid[:count, :height, :width, :3]
    x = x + 0.6 * time
    y = y + 0.3 * time
    texture = np.sin(0.9 * x + 0.4 * plane) * np.cos(0.7 * y) + np.sin(0.31 * x + 0.43 * y + plane)
    return (0.5 + 0.15 * texture).astype(np.float32)


def upscaled(model, frame_count=4, **options):
    """The lower right corner of each result, which holds both an edge and the inside of the picture."""
    frames = np.stack(list(vsr_deploy.upscale_frames(moving_frames(frame_count), model=model, **options)))
    return frames[:, -CORNER:, -CORNER:]


def stored_levels(video, height, width):
    """The luma and both chroma planes of every frame of a 4:2:0 video, in 8-bit levels."""
    samples = ffmpeg("-i", video, "-vsync", "passthrough", "-pix_fmt", "yuv420p", "-f", "rawvideo", "-")
    return np.frombuffer(samples, np.uint8).reshape(-1, height * 3 // 2, width)


def job_frames(video):
    """Every fourth frame's luma, in 8-bit levels."""
    samples = ffmpeg("-i", video, "-vf", "extractplanes=y", "-f", "rawvideo", "-")
    return np.frombuffer(samples, np.uint8).reshape(-1, *JOB_OUTPUT_SHAPE)[::4]


def noise(name, shape):
    """Seeded by the tensor's name. A hash gives the same numbers in every version of every library."""
    count = int(np.prod(shape))
    levels = np.frombuffer(hashlib.shake_256(name.encode()).digest(count), np.uint8) // 16
    values = (levels.reshape(shape) - 7.5) / 7.5
    if len(shape) < 2:
        return values * 0.2
    inputs = count // shape[0]
    return values * 1.2 / np.sqrt(inputs)


def fill_weights(path, values_for=noise):
    """Put noise in place of the zeros that a weight file was stored with, so that every layer shows in its frames."""
    from safetensors import safe_open
    from safetensors.numpy import load_file, save_file

    with safe_open(path, "np") as file:
        record = file.metadata()
    tensors = load_file(path)
    for name, tensor in tensors.items():
        if tensor.dtype == np.float32 and not tensor.any():
            tensors[name] = np.asarray(values_for(name, tensor.shape), np.float32)
    save_file(tensors, path, record)


def fused_marks(bundle):
    """The `fused.*` value names of each stage, without the number that tells one use of a kernel from the next."""
    import onnx

    marks = {}
    for path in sorted(Path(bundle).glob("*.onnx")):
        names = [name for node in onnx.load(path).graph.node for name in node.output]
        parts = [name.split(".", 2) for name in names if name.startswith("fused.")]
        marks[path.stem] = sorted({place for _, number, place in parts if number.isdigit()})
    return marks


def difference(frames, stored_name):
    released = released_frames(stored_name)
    assert frames.shape == released.shape
    return 255 * np.abs(frames - released).max()


def spoil_marked_operators(bundle):
    """Negate each result of the plain operators that a kernel stands in for. A kernel's own results stay right."""
    import onnx

    for path in Path(bundle).glob("*.onnx"):
        model = onnx.load(path)
        for node in model.graph.node:
            if node.output[0].startswith("fused.") and ".out" in node.output[0]:
                assert node.op_type == "Identity"
                node.op_type = "Neg"
        onnx.save(model, path)
