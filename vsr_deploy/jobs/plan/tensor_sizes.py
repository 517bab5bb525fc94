"""How much of a model's tensors is alive at once, in floats for each pixel of the frame."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from vsr_deploy.backends import compiled_cache
from vsr_deploy.bundle import FRAME, MANIFEST_FILE, Bundle, Manifest, Stage
from vsr_deploy.inference.scheduler import Chunking, stream

if TYPE_CHECKING:
    import onnx

_PROBE_SIDE = 64  # pixels; any size serves, as the result is for each pixel
_CACHE_KEY = "working-set-1"  # the number goes up when `_peak_floats` changes
_SHAPE_ARITHMETIC = ("Shape", "Gather", "Size")  # their results are a few numbers
_SETTLING_FRAMES = 20  # past three chunks, for the widest temporal window to fill


class _Counter:
    """Stands in for a backend's session. Its handles are their own sizes."""

    def __init__(self, manifest: Manifest) -> None:
        self._sizes = {name: spec.channels * spec.scale**2 for name, spec in manifest.tensors.items()}
        self._live = 0.0
        self.peak = 0.0

    def zeros(self, tensor: str) -> float:
        self._live += self._sizes[tensor]
        self.peak = max(self.peak, self._live)
        return self._sizes[tensor]

    def run(self, stage: Stage, inputs: Sequence[float]) -> list[float]:
        return [self.zeros(tensor) for tensor in stage.outputs]

    def release(self, handle: float) -> None:
        self._live -= handle


def held_floats(manifest: Manifest, chunking: Chunking) -> float:
    """The most that the scheduler holds between stages, found by letting it run."""
    counter = _Counter(manifest)
    frame_count = 3 * (chunking.chunk + chunking.lookahead) + _SETTLING_FRAMES
    frames = (counter.zeros(FRAME) for _ in range(frame_count))
    for _ in stream(manifest.stages, counter, frames, chunking):
        pass
    return counter.peak


def working_floats(bundle: Bundle, stage: Stage) -> float:
    """The most that is alive inside a stage. It is worked out once, and kept in the user's cache."""
    key = _CACHE_KEY, bundle.file(MANIFEST_FILE).read_bytes(), bundle.stage_file(stage).read_bytes()
    if stored := compiled_cache.read(key):
        return float(stored)
    floats = _peak_floats(bundle, stage)
    compiled_cache.write(key, repr(floats).encode())
    return floats


def _peak_floats(bundle: Bundle, stage: Stage) -> float:
    """Walk the graph in order, keeping each value until its last reader."""
    manifest = bundle.manifest
    if manifest.fixed_size:
        width, height = manifest.fixed_size
    else:
        height, width = manifest.padded_size(_PROBE_SIDE, _PROBE_SIDE)
    graph = _graph_with_shapes(bundle, stage, height, width)
    inferred = {value.name: _float_count(value) for value in graph.value_info}
    sizes = {value.name: _float_count(value) for value in graph.input}
    last_reader = {name: index for index, node in enumerate(graph.node) for name in node.input}

    live: set[str] = set()
    peak = 0
    for index, node in enumerate(graph.node):
        for name in node.output:
            sizes[name] = inferred.get(name) or _guessed_size(node, sizes)
            live.add(name)
        peak = max(peak, sum(sizes[name] for name in live))
        live = {name for name in live if last_reader.get(name, 0) > index}
    return peak / (height * width)


def _graph_with_shapes(bundle: Bundle, stage: Stage, height: int, width: int) -> "onnx.GraphProto":
    import onnx

    from vsr_deploy.graph.stage_graph import standard_graph

    model = standard_graph(bundle.stage_file(stage), stage)
    del model.graph.value_info[:]
    for value, read in zip(model.graph.input, stage.inputs, strict=True):
        shape = bundle.manifest.tensors[read.tensor].shape(height, width)
        for dimension, size in zip(value.type.tensor_type.shape.dim, shape, strict=False):
            dimension.dim_value = size
    with suppress(onnx.shape_inference.InferenceError):
        model = onnx.shape_inference.infer_shapes(model, data_prop=True)
    return model.graph


def _float_count(value: "onnx.ValueInfoProto") -> int:
    """0 where the shape isn't known."""
    dimensions = value.type.tensor_type.shape.dim
    return math.prod(dimension.dim_value for dimension in dimensions) if dimensions else 0


def _guessed_size(node: "onnx.NodeProto", sizes: dict[str, int]) -> int:
    """Where inference gives no shape, a result is taken to be as large as the node's largest input."""
    if node.op_type in _SHAPE_ARITHMETIC:
        return 0
    return max((sizes.get(name, 0) for name in node.input), default=0)
