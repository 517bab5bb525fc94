"""Tiles that stay on a GPU. Small graphs cut each tensor into windows and join the results, as in `tiles.py`."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import onnx

from vsr_deploy.backends.base import DeviceGraph, DeviceSession, Download
from vsr_deploy.bundle import Manifest, Stage, TensorSpec
from vsr_deploy.graph.writer import Shape, Value, Writer, concatenate
from vsr_deploy.inference.tiles import Cut, fades, scaled_slice

_ROWS = 2  # the axes of a tensor
_COLUMNS = 3


class _Joining(NamedTuple):
    spec: TensorSpec
    blends: bool  # the stage's tiles differ all over, so no border between them would be hidden


def _windows(cut: Cut, scale: float) -> list[slice]:
    return [scaled_slice(span.window, span.window + cut.window, scale) for span in cut.spans]


def _cutting_graph(spec: TensorSpec, down: Cut, across: Cut) -> onnx.ModelProto:
    writer = Writer("cut")
    whole = writer.input(spec.shape(down.size, across.size))
    places = product(_windows(down, spec.scale), _windows(across, spec.scale))
    windows = (whole[:, :, rows, columns] for rows, columns in places)
    return writer.model([window.apply("Identity") for window in windows])


def _pasted(tiles: Sequence[Value], cut: Cut, scale: float, axis: int) -> Value:
    parts = []
    for tile, span in zip(tiles, cut.spans, strict=True):
        kept = scaled_slice(span.start - span.window, span.end - span.window, scale)
        parts.append(tile[:, :, kept] if axis == _ROWS else tile[:, :, :, kept])
    return concatenate(parts, axis)


def _blended(tiles: Sequence[Value], cut: Cut, scale: float, axis: int) -> Value:
    size = round(cut.size * scale)
    parts = []
    for tile, weights, window in zip(tiles, fades(cut, scale), _windows(cut, scale), strict=True):
        rest = window.start, size - window.stop
        if axis == _ROWS:
            parts.append((tile * weights[:, None]).pad(rest, (0, 0)))
        else:
            parts.append((tile * weights).pad(rest))
    return sum(parts[1:], start=parts[0])


def _joining_graph(joining: _Joining, down: Cut, across: Cut) -> onnx.ModelProto:
    writer = Writer("paste")
    spec = joining.spec
    join = _blended if joining.blends else _pasted
    strips = []
    for _ in down.spans:
        tiles = [writer.input(spec.shape(down.window, across.window)) for _ in across.spans]
        strips.append(join(tiles, across, spec.scale, _COLUMNS))
    return writer.model([join(strips, down, spec.scale, _ROWS).apply("Identity")])


class DeviceTiledSession(DeviceSession[Any]):
    """Whole tensors on the device, over a session that was opened for one window. It takes that session over."""

    def __init__(self, inner: DeviceSession, manifest: Manifest, down: Cut, across: Cut) -> None:
        super().__init__(manifest, down.size, across.size)
        self._inner = inner
        self._specs = manifest.tensors
        stages = manifest.stages
        read = list(dict.fromkeys(self._specs[read.tensor] for stage in stages for read in stage.inputs))
        written = list(dict.fromkeys(self._joining(stage, tensor) for stage in stages for tensor in stage.outputs))
        models = [_cutting_graph(spec, down, across) for spec in read]
        models += [_joining_graph(joining, down, across) for joining in written]
        try:
            graphs = inner.load_graphs(models)
        except BaseException:
            inner.close()
            raise
        self._cutters = dict(zip(read, graphs[: len(read)], strict=True))
        self._joiners = dict(zip(written, graphs[len(read) :], strict=True))

    def _joining(self, stage: Stage, tensor: str) -> _Joining:
        return _Joining(self._specs[tensor], stage.pools_whole_frame)

    def run(self, stage: Stage, inputs: Sequence[Any]) -> list[Any]:
        windows_of_each_input = [
            self._cutters[self._specs[read.tensor]]([whole]) for read, whole in zip(stage.inputs, inputs, strict=True)
        ]
        results_of_each_tile = []
        for windows in zip(*windows_of_each_input, strict=True):
            results_of_each_tile.append(self._inner.run(stage, windows))
            self._release_all(windows)
        outputs = []
        for tensor, tiles in zip(stage.outputs, zip(*results_of_each_tile, strict=True), strict=True):
            outputs += self._joiners[self._joining(stage, tensor)](tiles)
            self._release_all(tiles)
        return outputs

    def _release_all(self, handles: Iterable[Any]) -> None:
        for handle in handles:
            self.release(handle)

    def load_graphs(self, models: Sequence[onnx.ModelProto]) -> list[DeviceGraph[Any]]:
        return self._inner.load_graphs(models)

    def upload(self, array: np.ndarray) -> Any:
        return self._inner.upload(array)

    def download(self, handle: Any) -> np.ndarray:
        return self._inner.download(handle)

    def start_download(self, handle: Any) -> Download:
        return self._inner.start_download(handle)

    def zeros_of(self, shape: Shape) -> Any:
        return self._inner.zeros_of(shape)

    def release(self, handle: Any) -> None:
        self._inner.release(handle)

    def synchronize(self) -> None:
        self._inner.synchronize()

    def close(self) -> None:
        self._inner.close()
