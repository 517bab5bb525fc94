"""The measurements of `gpu.py`, which runs each as: python gpu_steps.py NAME ARGUMENTS_AS_JSON

Each prints its figure and a few words, as JSON.
"""

import json
import math
import statistics
import sys
import tempfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from peer_networks import PEERS

from vsr_deploy.backends.base import Backend, Session, Size
from vsr_deploy.benchmarking.footage import CLIP_FRAMES, write_clip
from vsr_deploy.benchmarking.stream_timer import to_and_fro
from vsr_deploy.bundle import FRAME, Bundle, Manifest
from vsr_deploy.engine_record import Program
from vsr_deploy.engines import verification
from vsr_deploy.engines.builder import cached_engine
from vsr_deploy.errors import VsrError
from vsr_deploy.graph.opsets import lower_opset
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.runner import upscale_video
from vsr_deploy.runtime.loader import ModelRequest, backend_for
from vsr_deploy.weights import FOLDER

TIMED_MODEL = "restore-x2"
PEER = "general-x4v3"
WARM_UP_FRAMES = 5  # kernels are chosen, and CUDA graphs captured, in the first of them
ROUNDS = 3
ROUND_SECONDS = 0.5

Figure = tuple[float | None, str]


def frame_rate(run_frame: Callable[[], object], wait: Callable[[], object]) -> float:
    """The median of some rounds. Work is queued for a whole round, and waited for only at its end."""

    def seconds_for(frames: int) -> float:
        began = perf_counter()
        for _ in range(frames):
            run_frame()
        wait()
        return perf_counter() - began

    seconds_for(WARM_UP_FRAMES)
    frames = math.ceil(ROUND_SECONDS * WARM_UP_FRAMES / seconds_for(WARM_UP_FRAMES))
    return frames / statistics.median(seconds_for(frames) for _ in range(ROUNDS))


def network_rate(session: Session, manifest: Manifest, size: Size) -> float:
    """Of a model that reads only this frame's tensors and the last one's."""
    clip = [verification.mirrored_to(frame, size)[None] for frame in verification.sample_frames(manifest)]
    frames = to_and_fro([session.upload(np.ascontiguousarray(frame)) for frame in clip])
    last = {name: session.upload(np.zeros(shape, np.float32)) for name, shape in session.shapes.items()}

    def run_frame() -> None:
        now = {FRAME: next(frames)}
        for stage in manifest.stages:
            inputs = [(last if read.offset else now)[read.tensor] for read in stage.inputs]
            now.update(zip(stage.outputs, session.run(stage, inputs), strict=True))
        for name in last.keys() - {FRAME}:
            session.release(last[name])
        last.update(now)

    return frame_rate(run_frame, session.synchronize)


def program_of(model: str, backend: Backend, size: Size) -> Program:
    bundle = Bundle.open(FOLDER / model)
    if backend.compiles:
        return cached_engine(bundle, backend, "fp16", size, lambda: None)
    return Program(bundle, "fp16")


def wholly_in_fp16(model: onnx.ModelProto, size: Size) -> onnx.ModelProto:
    """For one size, with no layer in FP32: faster than the project's own rewrite would make an image model."""
    graph = model.graph
    for weight in graph.initializer:
        if weight.data_type == TensorProto.FLOAT:
            weight.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(weight).astype(np.float16), weight.name))
    graph.node.insert(0, helper.make_node("Cast", ["given"], [graph.input[0].name], to=TensorProto.FLOAT16))
    graph.node.append(helper.make_node("Cast", [graph.output[0].name], ["result"], to=TensorProto.FLOAT))
    graph.input[0].CopyFrom(helper.make_tensor_value_info("given", TensorProto.FLOAT, (1, 3, size[1], size[0])))
    graph.output[0].CopyFrom(helper.make_tensor_value_info("result", TensorProto.FLOAT, None))
    lower_opset(model)
    return model


def peer_in_pytorch(device: str, size: Size) -> float:
    """In FP16 and channels last, with cuDNN's fastest kernels."""
    import torch
    from torch import nn

    torch.backends.cudnn.benchmark = True
    layers: list[nn.Module] = []
    for weight in PEERS[PEER]().onnx_model().graph.initializer:
        if len(weight.dims) == 4:
            layers += nn.Conv2d(weight.dims[1], weight.dims[0], 3, padding=1), nn.PReLU(weight.dims[0])
    network = nn.Sequential(*layers[:-1], nn.PixelShuffle(4)).to(device, torch.half, memory_format=torch.channels_last)
    frame = torch.rand(1, 3, size[1], size[0]).to(device, torch.half, memory_format=torch.channels_last)
    wait = torch.get_device_module(device).synchronize
    with torch.inference_mode():
        return frame_rate(
            lambda: network(frame) + nn.functional.interpolate(frame, scale_factor=4), lambda: wait(device)
        )


def machine(backend: Backend, size: Size) -> Figure:
    return None, f"{backend.name} {backend.version} on {backend.hardware or backend.device}"


def network(backend: Backend, size: Size) -> Figure:
    program = program_of(TIMED_MODEL, backend, size)
    with closing(backend.open(program, size[1], size[0])) as session:
        rate = network_rate(session, program.bundle.manifest, size)
    return rate, "; ".join([f"{rate:.1f} fps", *backend.notes])


def job(backend: Backend, size: Size, frames: int) -> Figure:
    """From the call to the finished file, in a process that has already run a short one."""
    program = program_of(TIMED_MODEL, backend, size)
    options = Options(model=ModelRequest(str(program.bundle.folder), backend.name, backend.device, "fp16"))
    with tempfile.TemporaryDirectory() as folder:
        short, long = Path(folder, "short.h264"), Path(folder, "long.h264")
        write_clip(short, *size)
        long.write_bytes(short.read_bytes() * math.ceil(frames / CLIP_FRAMES))
        upscale_video(short, short.with_suffix(".y4m"), options)
        began = perf_counter()
        result = upscale_video(long, long.with_suffix(".y4m"), options)
        rate = result.frames / (perf_counter() - began)
    return rate, "; ".join([f"{rate:.1f} fps over {result.frames} frames", *result.warnings])


def eager(backend: Backend, size: Size) -> Figure:
    """The faster of FP32 and autocast to FP16."""
    pytorch = backend_for("torch", backend.device)
    import torch

    torch.backends.cudnn.benchmark = True
    bundle = Bundle.open(FOLDER / TIMED_MODEL)
    session = pytorch.open(Program(bundle, "fp32"), size[1], size[0])
    in_fp32 = network_rate(session, bundle.manifest, size)
    with torch.autocast(torch.device(pytorch.device).type, torch.float16):
        in_fp16 = network_rate(session, bundle.manifest, size)
    return max(in_fp32, in_fp16), f"{in_fp32:.1f} fps in FP32, and {in_fp16:.1f} in FP16"


def peer(backend: Backend, size: Size) -> Figure:
    """Its weights are random, which takes as long as trained ones."""
    if backend.name == "torch":
        rate = peer_in_pytorch(backend.device, size)
    else:
        session: Any = backend.open(program_of(TIMED_MODEL, backend, size), size[1], size[0])
        with closing(session):
            (run,) = session.load_graphs([wholly_in_fp16(PEERS[PEER]().onnx_model(), size)])
            frame = session.upload(np.random.default_rng(0).random((1, 3, size[1], size[0]), np.float32))
            rate = frame_rate(lambda: session.release(*run([frame])), session.synchronize)
    return rate, f"{rate:.1f} fps"


def agreement(backend: Backend, size: Size, model: str) -> Figure:
    decibels = verification.agreement_at(size, program_of(model, backend, size), backend)
    return decibels, f"{decibels:.1f} dB"


STEPS: dict[str, Callable[..., Figure]] = {
    step.__name__: step for step in (machine, network, job, eager, peer, agreement)
}


def main() -> None:
    name, request = sys.argv[1:]
    arguments = json.loads(request)
    try:
        backend = backend_for(arguments.pop("backend"), arguments.pop("device"))
        figure = STEPS[name](backend, tuple(arguments.pop("size")), **arguments)
    except VsrError as error:
        sys.exit(str(error))
    print(f"\n{json.dumps(figure)}")


if __name__ == "__main__":
    main()
