"""The host's own CPU time for a frame of `general`, 960×540 to 4K on TensorRT, beside that of release 0.2.0.

    python benchmarks/gpu_host_work.py

It needs the [tensorrt-rtx] extra, Git and no GPU. The driver and TensorRT's runtime are replaced by ones that return at
once, so what is timed is all the project's own work between the decoder and the encoder: colour, scene cuts, copies,
the NaN guard and the scheduler. What a real driver spends on a launch is in neither figure. Both sides run untiled, and
take turns.
"""

import argparse
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections import deque
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import av
import numpy as np

from vsr_deploy.backends import create_backend, tensorrt_backend
from vsr_deploy.backends.nvidia import gpu
from vsr_deploy.engines.builder import cached_engine
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.video.analysis.scene_cuts import mark_cuts
from vsr_deploy.video.colour.pixels import Pixels
from vsr_deploy.video.converter import Converter
from vsr_deploy.video.source import Source, Turn
from vsr_deploy.weights import shipped_bundle

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "737adb9"
SIZE = 960, 540
SCALE = 4
FRAMES = 96  # four chunks


class Anything:
    """Every method succeeds, and does nothing."""

    def __getattr__(self, name):
        return lambda *arguments: self

    def __bytes__(self):
        return b""


class IdleDriver:
    def __init__(self):
        self._real = import_module("cuda.bindings.driver")
        self._pinned = []

    def cuDeviceGetAttribute(self, attribute, device):
        """Compute capability 8.9."""
        return self._real.CUresult.CUDA_SUCCESS, 9 if attribute.name.endswith("MINOR") else 8

    def cuMemAllocHost(self, size):
        self._pinned.append(np.full(size, 0, np.uint8))
        return self._real.CUresult.CUDA_SUCCESS, self._pinned[-1].ctypes.data

    def __getattr__(self, name):
        """Each name is looked up once, so that the driver's own time doesn't count."""
        success = self._real.CUresult.CUDA_SUCCESS
        result = {"cuDeviceGetName": b"idle", "cuDriverGetVersion": 99000}.get(name, 1)
        found = (lambda *_: (success, result)) if name.startswith("cu") else getattr(self._real, name)
        setattr(self, name, found)
        return found


class IdleEngine(Anything):
    """Its own execution context too. Its code is the shape and the type of each tensor."""

    def __init__(self, code, trt):
        self._tensors = json.loads(code)
        self._trt = trt
        self.num_io_tensors = len(self._tensors)

    def get_tensor_name(self, index):
        return list(self._tensors)[index]

    def get_tensor_shape(self, name):
        return self._tensors[name]["shape"]

    def get_tensor_dtype(self, name):
        return getattr(self._trt.DataType, self._tensors[name]["type"])

    def update_device_memory_size_for_shapes(self):
        return 1


def stage_code(manifest, name):
    stage = next(stage for stage in manifest.stages if stage.name == name)
    tensors = {f"stage.input{index}": read.tensor for index, read in enumerate(stage.inputs)}
    tensors |= {f"stage.output{index}": tensor for index, tensor in enumerate(stage.outputs)}
    shapes = {name: manifest.tensors[tensor].shape(SIZE[1], SIZE[0]) for name, tensor in tensors.items()}
    return json.dumps({name: {"shape": shape, "type": "FLOAT"} for name, shape in shapes.items()}).encode()


def graph_code(graph):
    tensors = {}
    for value in (*graph.input, *graph.output):
        kind = value.type.tensor_type
        is_float = kind.elem_type == 1
        shape = [side.dim_value for side in kind.shape.dim]
        tensors[value.name] = {"shape": shape, "type": "FLOAT" if is_float else "INT32"}
    return json.dumps(tensors).encode()


def idle_upscaler():
    import tensorrt_rtx as trt

    bundle = shipped_bundle("general", SCALE)
    manifest = bundle.manifest

    def compile_graphs(sources, owner, *_):
        if owner == manifest.name:
            return [stage_code(manifest, source.name) for source in sources]
        return [graph_code(source.model.graph) for source in sources]

    gpu.load_driver = IdleDriver
    trt.Runtime = lambda logger: SimpleNamespace(deserialize_cuda_engine=lambda code: IdleEngine(code, trt))
    tensorrt_backend.compile_graphs = compile_graphs
    backend = create_backend("tensorrt")
    return Upscaler(cached_engine(bundle, backend, "fp32", SIZE, lambda: None), backend)


def as_released(upscaler, converter, pictures):
    from vsr_deploy.inference import pictures as released

    released._passes_check = lambda *_: True  # it is made once, and an idle GPU would fail it
    waiting = deque()

    def inputs():
        for picture, _ in mark_cuts(pictures, lambda picture: picture.planes):
            waiting.append(picture)
            yield picture

    for result in released.upscale_pictures(upscaler, converter, inputs()):
        converter.join(waiting.popleft(), result)


def as_now(upscaler, converter, pictures):
    from vsr_deploy.inference.gpu import colour_check
    from vsr_deploy.inference.stream import Stream

    colour_check._difference_from_host = lambda *_: None
    for upscaled in Stream(upscaler, upscaler.settings).run(mark_cuts(pictures)):
        upscaled.frame_to_read()


def seconds_a_frame(side):
    """Runs in the root of one version."""
    upscaler = idle_upscaler()
    pixels = Pixels("yuv", 8, "420")
    source = Source(b"", 0, *SIZE, pixels, (25, 1), 1000)
    for_the_gpu = {"for_gpu" if side == "released" else "defers_planes": True}
    converter = Converter(source, "y", pixels, SCALE * SIZE[0], SCALE * SIZE[1], Turn(), **for_the_gpu)
    noise = np.random.default_rng(0).integers(16, 236, (SIZE[1] * 3 // 2, SIZE[0]), np.uint8)
    decoded = av.VideoFrame.from_ndarray(noise, "yuv420p")
    upscale = {"released": as_released, "now": as_now}[side]
    for _ in range(2):  # the first round fills the pools of memory
        started = time.process_time()
        upscale(upscaler, converter, (converter.split(decoded) for _ in range(FRAMES)))
    return (time.process_time() - started) / FRAMES


def measure(side, root, caches):
    environment = os.environ | {"PYTHONPATH": str(root), "VSR_DEPLOY_CACHE": f"{caches}/{side}"}
    environment["OPENBLAS_NUM_THREADS"] = "1"
    command = sys.executable, Path(__file__).resolve(), "--side", side
    return float(subprocess.run(command, cwd=root, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--side", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.side:
        print(seconds_a_frame(arguments.side))
        return
    if not find_spec("tensorrt_rtx"):
        parser.error("the [tensorrt-rtx] extra is not installed")
    archive = subprocess.run(["git", "archive", RELEASE, "vsr_deploy"], cwd=ROOT, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as released, tempfile.TemporaryDirectory() as cache:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(released, filter="data")
        rounds = [(measure("released", released, cache), measure("now", ROOT, cache)) for _ in range(arguments.rounds)]
    before, now = (1000 * statistics.median(side) for side in zip(*rounds, strict=True))
    print(f"release 0.2.0: {before:.1f} ms a frame; now: {now:.1f} ms, which is {now / before:.2f} of it")


if __name__ == "__main__":
    main()
