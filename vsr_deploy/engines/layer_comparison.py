"""`verify --layers`: where an engine's values first depart from those of FP32.

Every stage is given the inputs that it has in FP32, so an error shows in the stage that makes it, and not in those that
inherit it. A stage's outputs are the engine's own, from its device. The layers inside it are run on the CPU with the
engine's rounding, because a compiled stage has fused them away.
"""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper

from vsr_deploy.backends.base import Backend
from vsr_deploy.backends.openvino_backend import OpenVinoBackend, OpenVinoSession
from vsr_deploy.bundle import Stage
from vsr_deploy.engine_record import Precision, Program
from vsr_deploy.engines.calibration import read_calibration
from vsr_deploy.engines.verification import EmulatedGpu, sample_frames
from vsr_deploy.graph.half_precision import EXACT_OPERATORS, HALF, element_types, emulate_fp16, program_graph
from vsr_deploy.graph.stage_graph import standard_graph, trunk_values
from vsr_deploy.inference.upscaler import Upscaler

MOST_DB = 100.0  # stands for no difference at all
# Of signal to noise. A sound layer has about 55 dB in FP16 and 20 in INT8, and one that takes a small difference less.
LEAST_DB: dict[Precision, float] = {"fp32": 30, "fp16": 30, "int16": 30, "bf16": 12, "int8": 12}
_ROUNDED_IN_THE_GRAPH = "fp16", "int8"

Arrays = Sequence[np.ndarray]


def _rank(snr_db: float | None) -> float:
    return -math.inf if snr_db is None else snr_db


@dataclass(frozen=True)
class Layer:
    node: str
    operator: str
    output: str
    snr_db: float | None  # None where it has NaN or infinity
    last_int8: str | None  # the last INT8 convolution that it depends on, as `calibration.json` names it


@dataclass(frozen=True)
class StageResult:
    name: str
    snr_db: float | None  # of its worst output
    layers: list[Layer]  # those that compute in less than FP32, in order

    @property
    def worst_layer(self) -> Layer | None:
        return min(self.layers, key=lambda layer: _rank(layer.snr_db), default=None)


@dataclass(frozen=True)
class Departure:
    stage: str
    layer: Layer | None  # None if no layer's rounding accounts for it


@dataclass(frozen=True)
class LayerReport:
    least_snr_db: float
    stages: list[StageResult]

    def falls_short(self, snr_db: float | None) -> bool:
        return _rank(snr_db) < self.least_snr_db

    @property
    def first_departure(self) -> Departure | None:
        for stage in self.stages:
            layer = next((layer for layer in stage.layers if self.falls_short(layer.snr_db)), None)
            if layer or self.falls_short(stage.snr_db):
                return Departure(stage.name, layer)
        return None


class _Recorder(OpenVinoBackend):
    """It keeps the inputs of each run of each stage."""

    def __init__(self) -> None:
        super().__init__()
        self.size = 0, 0  # the height and width that the stages ran at
        self.runs: dict[str, list[Arrays]] = defaultdict(list)

    def open(self, program: Program, height: int, width: int) -> OpenVinoSession:
        self.size = height, width
        return _RecordingSession(self, program, height, width)


class _RecordingSession(OpenVinoSession):
    def __init__(self, recorder: _Recorder, program: Program, height: int, width: int) -> None:
        super().__init__(recorder, program, height, width)
        self._runs = recorder.runs

    def run(self, stage: Stage, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        self._runs[stage.name].append([array.copy() for array in inputs])
        return super().run(stage, inputs)


def _record(program: Program, video: Path) -> _Recorder:
    frames = sample_frames(program.bundle.manifest, video, program.max_size)
    recorder = _Recorder()
    with Upscaler(Program(program.bundle, "fp32"), recorder) as upscaler:
        upscaler.runs_patches = False  # they would be of other sizes
        list(upscaler.upscale_shot(frames))
    return recorder


def _signal_to_noise(expected: Iterable[Arrays], actual: Iterable[Arrays]) -> list[float | None]:
    """In dB, for each of some values, over all runs."""
    energies = []
    for truths, results in zip(expected, actual, strict=True):
        with np.errstate(invalid="ignore", over="ignore"):
            pairs = [(truth, result - truth) for truth, result in zip(truths, results, strict=True)]
            energies.append([[np.square(part, dtype=np.float64).sum() for part in pair] for pair in pairs])
    return [_decibels(signal, noise) for signal, noise in np.sum(energies, axis=0)]


def _decibels(signal: float, noise: float) -> float | None:
    if not math.isfinite(signal + noise):
        return None
    if noise == 0:
        return MOST_DB
    if signal == 0:
        return -MOST_DB
    return min(10 * math.log10(signal / noise), MOST_DB)


def _outputs(program: Program, backend: Backend, recorder: _Recorder) -> dict[str, list[Arrays]]:
    """Of each recorded run."""
    results: dict[str, list[Arrays]] = defaultdict(list)
    with closing(backend.open(program, *recorder.size)) as session:
        for stage in program.bundle.manifest.stages:
            for arrays in recorder.runs[stage.name]:
                inputs = [session.upload(array) for array in arrays]
                outputs = session.run(stage, inputs)
                results[stage.name].append([session.download(handle).copy() for handle in outputs])
                for handle in (*inputs, *outputs):
                    session.release(handle)
    return results


def _rounding_graph(program: Program, stage: Stage) -> onnx.ModelProto:
    """In FP32 and standard operators, and rounding wherever the engine does."""
    if program.record and program.record.target:  # its own graph may have plugins
        return EmulatedGpu().runnable_graph(program, stage)
    model = program_graph(program, stage)
    emulate_fp16(model)
    return model


def _inner_values(model: onnx.ModelProto, names: Sequence[str], runs: Sequence[Arrays]) -> Iterator[Arrays]:
    del model.graph.output[:]
    model.graph.output.extend(map(helper.make_empty_tensor_value_info, names))
    compiled = OpenVinoBackend().compile(model, [array.shape for array in runs[0]], follows_casts=False)
    for inputs in runs:
        results = compiled(list(inputs))
        yield [results[index] for index in range(len(names))]


def _last_int8(graph: onnx.GraphProto, quantised: Container[str]) -> dict[str, str]:
    """For each value, the latest of the quantised values that it is or is computed from."""
    last: dict[str, int] = {}  # by the place of its node
    for place, node in enumerate(graph.node):
        if node.output[0] in quantised:
            last[node.output[0]] = place
        elif places := [last[name] for name in node.input if name in last]:
            last.update(dict.fromkeys(node.output, max(places)))
    return {name: graph.node[place].output[0] for name, place in last.items()}


def _layers(program: Program, stage: Stage, runs: Sequence[Arrays]) -> list[Layer]:
    if stage.full_precision or program.precision not in _ROUNDED_IN_THE_GRAPH:
        return []
    exact = standard_graph(program.bundle.stage_file(stage), stage)
    rounding = _rounding_graph(program, stage)
    made = {name for node in rounding.graph.node for name in node.output}
    twins = {name: name for name in made} | {name.removesuffix(HALF): name for name in made if name.endswith(HALF)}
    types = element_types(exact)
    watched = {name for name in trunk_values(exact.graph) & twins.keys() if types.get(name) == TensorProto.FLOAT}
    nodes = [node for node in exact.graph.node if node.output[0] in watched and node.op_type not in EXACT_OPERATORS]
    if not nodes:
        return []
    names = [node.output[0] for node in nodes]
    calibration = read_calibration(program.bundle)
    last_int8 = _last_int8(exact.graph, calibration.ranges.get(stage.name, {}) if calibration else {})
    expected = _inner_values(exact, names, runs)
    actual = _inner_values(rounding, [twins[name] for name in names], runs)
    return [
        Layer(node.name or node.output[0], node.op_type, node.output[0], snr_db, last_int8.get(node.output[0]))
        for node, snr_db in zip(nodes, _signal_to_noise(expected, actual), strict=True)
    ]


def compare_layers(program: Program, backend: Backend, video: Path) -> LayerReport:
    recorder = _record(program, video)
    expected = _outputs(Program(program.bundle, "fp32"), OpenVinoBackend(), recorder)
    actual = _outputs(program, backend if backend.can_run else EmulatedGpu(), recorder)
    stages = [
        StageResult(
            stage.name,
            min(_signal_to_noise(expected[stage.name], actual[stage.name]), key=_rank),
            _layers(program, stage, recorder.runs[stage.name]),
        )
        for stage in program.bundle.manifest.stages
        if recorder.runs[stage.name]
    ]
    return LayerReport(LEAST_DB[program.precision], stages)
