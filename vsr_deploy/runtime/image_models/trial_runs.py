"""Tries a graph on OpenVINO, at a size of the caller's choosing."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx

from vsr_deploy.backends.openvino_backend import OpenVinoBackend
from vsr_deploy.errors import one_line
from vsr_deploy.resources import free_memory
from vsr_deploy.runtime.image_models.onnx_file import UnfitError

Shapes = dict[str, list[int]]  # of each output
Network = Callable[[Sequence[np.ndarray]], np.ndarray]  # from a window of frames to a result

_SOURCE_LOCATIONS = re.compile(r"(Exception from|Check '.*?' failed at) \S+", re.DOTALL)
_CAUSE_CHARACTERS = 300  # OpenVINO's messages end with their cause
_RUNTIME_BYTES = 150e6  # Python and OpenVINO
_FLOAT_BYTES = 4
_RESULTS_HELD = 4  # by a probe that compares two results


class RunError(UnfitError):
    def __init__(self, error: Exception) -> None:
        words = _SOURCE_LOCATIONS.sub("", str(error))
        cause = one_line(Exception(words[-_CAUSE_CHARACTERS:].strip("-: \n")))
        super().__init__(f"can't be run by OpenVINO ({cause}): export it again, with standard operators")


class MemoryLimitError(Exception):
    """No UnfitError, since the graph may be sound. Its words follow the name of the file too."""


class Bench:
    def __init__(self, max_memory: int | None = None) -> None:
        self._max_memory = max_memory
        self._core = OpenVinoBackend().core

    def shapes(self, model: onnx.ModelProto, shape: Sequence[int]) -> Shapes:
        """Most graphs give their shapes without being run, which for a large one saves seconds a size."""
        try:
            graph = self._read(model, shape)
            results = graph.outputs
            if any(output.partial_shape.is_dynamic for output in results):
                compiled = self._compile(graph)
                results = compiled(np.zeros(shape, graph.input().element_type.to_dtype())).to_tuple()
        except MemoryLimitError:
            raise
        except Exception as error:  # its error classes have no base of their own
            raise RunError(error) from None
        return {output.name: list(result.shape) for output, result in zip(model.graph.output, results, strict=False)}

    def network(self, stage: onnx.ModelProto, shape: Sequence[int]) -> Network:
        try:
            compiled = self._compile(self._read(stage, shape))
        except MemoryLimitError:
            raise
        except Exception as error:
            raise RunError(error) from None

        def run(frames: Sequence[np.ndarray]) -> np.ndarray:
            try:
                return compiled(list(frames))[0]
            except RuntimeError as error:
                raise RunError(error) from None

        return run

    def _read(self, model: onnx.ModelProto, shape: Sequence[int]) -> Any:
        """With that shape for every input."""
        sized = onnx.ModelProto()
        sized.CopyFrom(model)
        for value in sized.graph.input:
            value.type.CopyFrom(onnx.helper.make_tensor_type_proto(value.type.tensor_type.elem_type, shape))
        for output in sized.graph.output:
            output.type.tensor_type.ClearField("shape")
        return self._core.read_model(sized.SerializeToString())

    def _compile(self, graph: Any) -> Any:
        self._require_memory(graph)
        return self._core.compile_model(graph, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})

    def _require_memory(self, graph: Any) -> None:
        """By an estimate: the largest operator with its inputs, beside the results that a probe holds."""
        largest = max(_bytes_of([*operator.input_values(), *operator.outputs()]) for operator in graph.get_ops())
        needed = _RUNTIME_BYTES + largest + _RESULTS_HELD * _bytes_of(graph.outputs)
        limit = self._max_memory or _RUNTIME_BYTES + free_memory()
        if needed > max(limit, 2 * _RUNTIME_BYTES):  # a small graph is left to the job's own plan
            way_out = "raise --max-memory" if self._max_memory else "free some memory"
            raise MemoryLimitError(
                f"needs about {needed / 1e6:,.0f} MB just to be tried, and the limit is {limit / 1e6:,.0f} MB: "
                f"{way_out}, or export it with a smaller or a dynamic input size"
            )


def _bytes_of(values: Sequence[Any]) -> int:
    """Of those whose shapes are known."""
    shapes = [value.get_partial_shape() for value in values]
    return _FLOAT_BYTES * sum(math.prod(shape.to_shape()) for shape in shapes if shape.is_static)
