"""A plain ONNX Runtime loop over a single graph. It knows the documented contract, and nothing of the project."""

import json

import numpy as np
import onnxruntime as ort

from tests.support import ROOT, ffmpeg


def sample_shot(count, height, width, start=0):
    """RGB frames of real video, from 0 to 1."""
    cut = "-vf", f"select=gte(n\\,{start}),scale={width}:{height}", "-vsync", "passthrough", "-frames:v", count
    samples = ffmpeg("-i", ROOT / "samples" / "city.mp4", *cut, "-pix_fmt", "rgb24", "-f", "rawvideo", "-")
    return np.frombuffer(samples, np.uint8).reshape(count, height, width, 3) / np.float32(255)


def psnr(frames, expected):
    """Of the worst frame."""
    assert np.shape(frames) == np.shape(expected)
    errors = np.square(np.subtract(frames, expected, dtype=np.float64)).mean(axis=(1, 2, 3))
    return -10 * np.log10(errors.max() + 1e-20)


class Loop:
    def __init__(self, path):
        options = ort.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = ort.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
        self.metadata = self.session.get_modelmeta().custom_metadata_map
        self.delay = int(self.metadata["delay"])
        self.specs = json.loads(self.metadata["states"])
        self.states = {}

    def spoil_states(self, height, width):
        """A reset must ignore even these."""
        for spec in self.specs:
            size = (max(int(side * spec["scale"]), 1) for side in (height, width))
            self.states[spec["name"]] = np.full((1, spec["channels"], *size), np.nan, np.float32)

    def call(self, frame, reset):
        inputs = {"frame": frame.transpose(2, 0, 1)[None].copy(), "reset": np.float32([reset]), **self.states}
        out, *states = self.session.run(["out", *(f"next_{name}" for name in self.states)], inputs)
        self.states = dict(zip(self.states, states, strict=True))
        return out[0].transpose(1, 2, 0)

    def shot(self, frames):
        """A result for each frame. The last frame is repeated to bring out those that are delayed."""
        if not self.states:
            self.spoil_states(*frames[0].shape[:2])
        padded = [*frames, *[frames[-1]] * self.delay]
        return np.stack([self.call(frame, number == 0) for number, frame in enumerate(padded)])[self.delay :]


def as_bytes(frames):
    return np.rint(frames * 255).astype(np.uint8).tobytes()


def assert_gives_the_loop_s_frames(samples, graph, frames):
    """`samples` are what a program made of `frames`, in rgb24."""
    loop = Loop(graph)
    multiple, scale = int(loop.metadata["size_multiple"]), int(loop.metadata["scale"])
    _, height, width, _ = frames.shape
    padded = np.pad(frames, ((0, 0), (0, -height % multiple), (0, -width % multiple), (0, 0)), mode="edge")
    wanted = loop.shot(padded)[:, : height * scale, : width * scale]
    made = np.frombuffer(samples, np.uint8).reshape(wanted.shape)
    np.testing.assert_allclose(made, wanted * 255, atol=0.52)  # rounding, and another build of ONNX Runtime
