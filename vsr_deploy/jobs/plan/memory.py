"""Choosing chunks and tiles so that a job fits its memory."""

import logging
import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from vsr_deploy.bundle import FRAME, Stage
from vsr_deploy.errors import UsageError
from vsr_deploy.inference.scheduler import Chunking
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.jobs.plan.tensor_sizes import held_floats, working_floats
from vsr_deploy.jobs.threads import READ_AHEAD, WRITE_BEHIND
from vsr_deploy.resources import free_memory

logger = logging.getLogger(__name__)

_SHARE_OF_FREE = 0.7  # the rest is for other programs, and for the estimate's error
_AMPLE_BYTES = 3.7e9  # more memory than this buys almost nothing, so by default it is used only if it must be

# What a process takes before its first frame: Python, the runtime and the weights.
_RUNTIME_BYTES = {"openvino": 260e6, "onnxruntime": 220e6}
_OTHER_RUNTIME_BYTES = 700e6
_DASK_BYTES = 80e6  # on top of that, in a worker

_FLOAT_BYTES = 4
_DECODED_BYTES = 3  # of one pixel as the decoder gives it: 4:4:4 in 8 bits, or 4:2:0 in 16
_RGB_CONVERSION_BYTES = 44  # of working planes, for each output pixel
_LUMA_CONVERSION_BYTES = 8
_FRAMES_IN_DECODER = 20  # its reference frames, and those on its threads
_FRAMES_IN_FILTERS = 4  # held to find durations and scene cuts
_ALLOCATOR_SLACK = 1.1  # what the allocator holds on to, as a factor
_ARENA_SLACK = 1.3  # a runtime's buffers, over the least that a stage could run in

_SHARE_OF_FREE_ON_GPU = 0.85  # more than on the host, since running out there only leads to a smaller plan
_GPU_RUNTIME_BYTES = 500e6  # weights, kernels and NVENC's frames
_GPU_CONVERSION_BYTES = 40  # of working planes and packed frames, for each output pixel

_GOOD_CHUNKS = (24, 16, 12)  # frames
_POOR_CHUNKS = (8, 6, 4)
_SHORTEST_MODEST_CHUNK = 8  # a shorter one is never taken just to stay under _AMPLE_BYTES
_LARGE_TILES = (1024, 768, 512, 384)  # input pixels a side
_SMALL_TILES = (256, 192, 128)


class Choice(NamedTuple):
    chunking: Chunking
    tile: int | None


class Output(NamedTuple):
    pixels: int  # of a frame
    is_rgb: bool
    encoder_bytes: int = 0


class Estimate:
    """A job's peak memory in bytes, for frames of one size. Calling it gives the host's."""

    def __init__(self, upscaler: Upscaler, height: int, width: int, output: Output) -> None:
        manifest = upscaler.manifest
        self._upscaler = upscaler
        self._height = height
        self._width = width
        self.free_on_gpu = upscaler.backend.free_memory()  # None where the tensors are in the host's memory
        working = [working_floats(upscaler.program.bundle, stage) for stage in manifest.stages]
        self._working_floats = max(working) if upscaler.backend.shares_scratch else sum(working)
        self._output_pixels = max(output.pixels, height * width * manifest.scale**2)
        self._held_floats = cache(lambda chunking: held_floats(manifest, chunking))

        runtime = _RUNTIME_BYTES.get(upscaler.backend.name, _OTHER_RUNTIME_BYTES)
        self._fixed_bytes = runtime + self._reading_bytes() + self._writing_bytes(output)

    def __call__(self, chunking: Chunking, tile: int | None) -> float:
        waiting_pictures = chunking.chunk + chunking.lookahead
        waiting = _ALLOCATOR_SLACK * _DECODED_BYTES * waiting_pictures * self._height * self._width
        if self.free_on_gpu is None:
            return self._fixed_bytes + waiting + self._tensor_bytes(chunking, tile)
        return self._fixed_bytes + waiting

    def on_gpu(self, chunking: Chunking, tile: int | None) -> float:
        fixed = _GPU_RUNTIME_BYTES + _GPU_CONVERSION_BYTES * self._output_pixels
        return fixed + self._tensor_bytes(chunking, tile) + self._tile_bytes(tile)

    def _tensor_bytes(self, chunking: Chunking, tile: int | None) -> float:
        held = self._held_floats(chunking) * self._height * self._width
        down, across = self._upscaler.cuts(self._height, self._width, tile)
        working = self._working_floats * down.window * across.window
        return _FLOAT_BYTES * (_ALLOCATOR_SLACK * held + _ARENA_SLACK * working)

    def _tile_bytes(self, tile: int | None) -> float:
        """A GPU holds all the windows of a stage's tensors at once."""
        down, across = self._upscaler.cuts(self._height, self._width, tile)
        windows = len(down.spans) * len(across.spans)
        if windows == 1:
            return 0
        manifest = self._upscaler.manifest

        def floats(stage: Stage) -> int:
            tensors = [*(read.tensor for read in stage.inputs), *stage.outputs]
            return sum(math.prod(manifest.tensors[tensor].shape(down.window, across.window)) for tensor in tensors)

        return _FLOAT_BYTES * windows * max(map(floats, manifest.stages))

    def _reading_bytes(self) -> int:
        planes = self._upscaler.manifest.tensors[FRAME].channels
        in_decoder = _DECODED_BYTES * _FRAMES_IN_DECODER
        queued = (_FLOAT_BYTES * planes + _DECODED_BYTES) * (READ_AHEAD + _FRAMES_IN_FILTERS)
        return (in_decoder + queued) * self._height * self._width

    def _writing_bytes(self, output: Output) -> int:
        manifest = self._upscaler.manifest
        planes = manifest.tensors[FRAME].channels
        result_pixels = self._height * self._width * manifest.scale**2
        queued = _FLOAT_BYTES * planes * result_pixels * WRITE_BEHIND
        goes_through_rgb = planes == 3 or output.is_rgb
        conversion = _RGB_CONVERSION_BYTES if goes_through_rgb else _LUMA_CONVERSION_BYTES
        return queued + conversion * output.pixels + output.encoder_bytes


def fit(estimate: Estimate, tile: int | None, max_memory: int | None) -> tuple[Chunking, int | None, list[str]]:
    """The chunks and tiles to use, and any warning."""
    choices, warnings = _within_the_gpu(list(_choices(tile)), estimate)
    allowed = _allowed_bytes(max_memory)
    choice = _best_within(allowed, choices, estimate, is_user_limit=max_memory is not None)
    if choice is None:
        choice = min(choices, key=lambda choice: estimate(*choice))
        need = f"this job needs about {math.ceil(estimate(*choice) / 2**20)}M"
        if max_memory:
            raise UsageError(f"{need}: raise --max-memory, or use --model fast or a smaller --scale")
        warnings.append(f"{need} of memory, which is most of what is free: it may be slow, or fail")

    limit = "--max-memory" if max_memory else f"{_SHARE_OF_FREE:.0%} of what is free"
    logger.info("memory: about %.0fM of the %.0fM allowed (%s)", estimate(*choice) / 2**20, allowed / 2**20, limit)
    return choice.chunking, choice.tile, warnings


def _within_the_gpu(choices: list[Choice], estimate: Estimate) -> tuple[list[Choice], list[str]]:
    """The choices that fit its free memory. If none does, the smallest, with a warning."""
    if estimate.free_on_gpu is None:
        return choices, []
    allowed = _SHARE_OF_FREE_ON_GPU * estimate.free_on_gpu
    logger.info("GPU memory: %.0fM are allowed (%.0f%% of what is free)", allowed / 2**20, 100 * _SHARE_OF_FREE_ON_GPU)
    if fitting := [choice for choice in choices if estimate.on_gpu(*choice) <= allowed]:
        return fitting, []
    smallest = min(choices, key=lambda choice: estimate.on_gpu(*choice))
    need = f"this job needs about {math.ceil(estimate.on_gpu(*smallest) / 2**20)}M on the GPU"
    return [smallest], [f"{need}, which has {estimate.free_on_gpu // 2**20}M free: it may be slow, or fail"]


def _best_within(allowed: float, choices: list[Choice], estimate: Estimate, is_user_limit: bool) -> Choice | None:
    if not is_user_limit:
        modest = min(allowed, _AMPLE_BYTES)
        for choice in choices:
            if choice.chunking.chunk >= _SHORTEST_MODEST_CHUNK and estimate(*choice) <= modest:
                return choice
    for choice in choices:
        if estimate(*choice) <= allowed:
            return choice
    return None


def _choices(asked_tile: int | None) -> Iterator[Choice]:
    """The best first. Tiles cost time, and short chunks cost time and quality."""
    large_tiles = [asked_tile] if asked_tile else [None, *_LARGE_TILES]
    small_tiles = [] if asked_tile else list(_SMALL_TILES)
    for tile in large_tiles:
        for chunk in _GOOD_CHUNKS:
            yield Choice(Chunking(chunk), tile)
    for tile in (*large_tiles, *small_tiles):
        for chunk in _POOR_CHUNKS:
            yield Choice(Chunking(chunk), tile)


def _allowed_bytes(max_memory: int | None) -> float:
    return max_memory or _SHARE_OF_FREE * free_memory()


def most_workers(bytes_each: int, max_memory: int | None) -> int:
    """How many processes fit this machine. The plan isn't bent to fit more, as that would change the frames."""
    return max(int(_allowed_bytes(max_memory) // (bytes_each + _DASK_BYTES)), 1)
