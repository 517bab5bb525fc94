"""Runs TensorRT's builder, in a process of its own because some of its failures abort.

It reads one JSON job on stdin, and writes a line `@vsr {...}` for each event. It imports nothing from the project.
"""

import importlib
import json
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

EVENT = "@vsr "
MOST_ELEMENTS = 2**31 - 1  # of one tensor
_QUOTED_ERRORS = 2  # of the logger's. The later ones follow from these.

Json = dict[str, Any]


def emit(**event: Any) -> None:
    print(f"\n{EVENT}{json.dumps(event)}", flush=True)


def _layers(network: Any) -> list[Any]:
    return [network.get_layer(index) for index in range(network.num_layers)]


def _outputs(layer: Any) -> list[Any]:
    return [layer.get_output(index) for index in range(layer.num_outputs)]


def _setting(trt: Any, layer: Any, name: str) -> Any:
    """As JSON would hold it."""
    value = getattr(layer, name)
    if name == "plugin":
        return value.get_capability_interface(trt.PluginCapabilityType.CORE).plugin_name
    if isinstance(value, trt.Dims):
        return list(value)
    return getattr(value, "name", value)


def layer_differences(trt: Any, network: Any, expected_layers: list[Json]) -> Iterator[str]:
    """See `expected_layers.py`."""
    # A node becomes several layers, each with the node's name in its metadata. Those that work out sizes come first.
    last_layers = {(layer.metadata, layer.type.name): layer for layer in _layers(network)}
    for expected in expected_layers:
        node = f"node {expected['node']!r} ({expected['operator']})"
        layer = last_layers.get((f"[ONNX Layer: {expected['node']}]", expected["kind"]))
        if layer is None:
            if expected["operator"] != "Pad":  # one that adds nothing is rightly dropped
                yield f"{node} became no {expected['kind']} layer"
            continue
        layer.__class__ = getattr(trt, expected["interface"])  # the bindings' way to cast a layer
        for name, wanted in expected["settings"].items():
            found = _setting(trt, layer, name)
            if found != wanted:
                yield f"{node} got {name} {found}, where the graph has {wanted}"


def type_differences(network: Any, expected_types: Json) -> Iterator[str]:
    for layer in _layers(network):
        for tensor in _outputs(layer):
            if tensor.name not in expected_types:
                continue
            node, wanted = expected_types[tensor.name]
            if tensor.dtype.name != wanted:
                yield f"node {node!r} got the type {tensor.dtype.name}, where the graph has {wanted}"


class Builder:
    def __init__(self, job: Json) -> None:
        self.job = job
        self.trt = importlib.import_module(job["package"])
        self.errors: list[str] = []
        self.logger = self._logger()
        self.monitor = self._monitor()
        try:
            self.builder = self.trt.Builder(self.logger)
        except (TypeError, RuntimeError):  # the bindings say only that they got a null pointer; the logger knows why
            self.fail("its builder doesn't start", at_start=True)
        if job["plugins"] and not self.builder.get_plugin_registry().load_library(job["plugins"]):
            self.fail(f"it can't load {job['plugins']}")

    def _logger(self) -> Any:
        severities = self.trt.ILogger.Severity
        errors = self.errors

        class Logger(self.trt.ILogger):  # type: ignore[name-defined]
            def log(self, severity: Any, message: str) -> None:
                if severity in (severities.ERROR, severities.INTERNAL_ERROR):
                    errors.append(message)

        return Logger()

    def _monitor(self) -> Any:
        class Monitor(self.trt.IProgressMonitor):  # type: ignore[name-defined]
            outermost_phase = ""
            steps = 1

            def phase_start(self, name: str, parent: str | None, steps: int) -> None:
                if not parent:
                    self.outermost_phase = name
                    self.steps = max(steps, 1)

            def step_complete(self, name: str, step: int) -> bool:
                if name == self.outermost_phase:
                    emit(share=(step + 1) / self.steps)
                return True

            def phase_finish(self, name: str) -> None:
                pass

        return Monitor()

    def fail(self, problem: str, **details: Any) -> NoReturn:
        emit(error=": ".join([problem, *self.errors[:_QUOTED_ERRORS]]), **details)
        sys.exit(1)

    def parse(self, stage: Json) -> tuple[Any, Any]:
        """The network, and the parser that owns its weights."""
        # From TensorRT 11 on, every network is strongly typed.
        flag = getattr(self.trt.NetworkDefinitionCreationFlag, "STRONGLY_TYPED", None)
        network = self.builder.create_network(0 if flag is None else 1 << int(flag))
        parser = self.trt.OnnxParser(network, self.logger)
        if not parser.parse(Path(stage["graph"]).read_bytes()):
            if not parser.num_errors:
                self.fail("its parser failed")
            error = parser.get_error(0)
            self.errors.clear()  # they repeat this at length
            self.fail(f"node {error.node_name()!r} ({error.node_operator()}): {error.desc()}")
        return network, parser

    def check(self, stage: Json) -> None:
        """Every stage is checked before any is built, as a build can take minutes."""
        network, _parser = self.parse(stage)
        emit(parsed=stage["name"], layers=network.num_layers)
        self._check_sizes(network, stage)
        differences = [
            *layer_differences(self.trt, network, stage["layers"]),
            *type_differences(network, stage["types"]),
        ]
        if differences:
            self.errors.clear()
            self.fail(f"its parser changed the graph: {differences[0]}")

    def _check_sizes(self, network: Any, stage: Json) -> None:
        """The builder lets a tensor through that is too large to run."""
        for index, shape in enumerate(stage["largest"]):
            network.get_input(index).shape = shape
        sizes = [(0, "")]
        for layer in _layers(network):
            for tensor in _outputs(layer):
                try:
                    shape = tuple(tensor.shape)
                except (RuntimeError, ValueError):
                    self.fail(f"node {layer.name!r} has no valid shape at the largest size")
                if all(side > 0 for side in shape):
                    sizes.append((math.prod(shape), layer.name))
        elements, name = max(sizes)
        if elements > MOST_ELEMENTS:
            problem = f"node {name!r} makes {elements:,} elements, over TensorRT's limit"
            self.fail(problem, excess=elements / MOST_ELEMENTS)

    def _configure(self, network: Any, stage: Json) -> Any:
        config = self.builder.create_builder_config()
        profile = self.builder.create_optimization_profile()
        for index, (smallest, largest) in enumerate(zip(stage["smallest"], stage["largest"], strict=True)):
            profile.set_shape(network.get_input(index).name, smallest, largest, largest)
        config.add_optimization_profile(profile)
        config.progress_monitor = self.monitor
        flags = self.trt.BuilderFlag
        if hasattr(flags, "TF32"):
            config.clear_flag(flags.TF32)  # it would give flows the 11 bits of FP16
        if hasattr(flags, "REQUIRE_USER_ALLOCATION") and stage["capturable"]:
            config.set_flag(flags.REQUIRE_USER_ALLOCATION)  # without it, TensorRT-RTX can't be captured in a CUDA graph
        if self.job["compute_capability"]:
            capability = getattr(self.trt.ComputeCapability, self.job["compute_capability"])
            config.num_compute_capabilities = 1
            if not config.set_compute_capability(capability, 0):
                self.fail("it refuses the compute capability")
        return config

    def _attach_timings(self, config: Any) -> Any:
        path = Path(self.job["timing_cache"])
        stored = path.read_bytes() if path.is_file() else b""
        for data in stored, b"":  # a damaged cache is started again
            timings = config.create_timing_cache(data)
            attached = timings is not None and config.set_timing_cache(timings, False)
            self.errors.clear()
            if attached:
                return timings
        return None

    def _save_timings(self, timings: Any) -> None:
        data = timings.serialize()
        if data is not None:
            partial = Path(f"{self.job['timing_cache']}.{os.getpid()}")
            partial.write_bytes(data)
            partial.replace(self.job["timing_cache"])

    def build(self, stage: Json) -> None:
        network, _parser = self.parse(stage)
        config = self._configure(network, stage)
        timings = self._attach_timings(config)
        serialised = self.builder.build_serialized_network(network, config)
        if serialised is None:
            self.fail("its builder failed")
        Path(stage["engine"]).write_bytes(serialised)
        if timings is not None:
            self._save_timings(timings)
        emit(built=stage["name"])


def main() -> None:
    job = json.load(sys.stdin)
    builder = Builder(job)
    for activity, step in ("checking", builder.check), ("building", builder.build):
        for stage in job["stages"]:
            emit(stage=stage["name"], activity=activity)
            try:
                step(stage)
            except RuntimeError as error:  # the logger has the cause
                builder.fail(str(error))


if __name__ == "__main__":
    main()
