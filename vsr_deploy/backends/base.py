"""The interface that every backend implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Sequence
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import onnx

from vsr_deploy.bundle import Bundle, Manifest, Stage
from vsr_deploy.engine_record import EngineRecord, Precision, Program
from vsr_deploy.errors import BackendError, ModelError
from vsr_deploy.graph.stage_graph import standard_graph
from vsr_deploy.resources import cpu_threads as cpu_threads

Handle = TypeVar("Handle")  # a tensor as the backend holds it
Report = Callable[[float | None, str], None]  # the share done, if known, and a few words
Size = tuple[int, int]  # width and height
DeviceGraph = Callable[[Sequence[Handle]], list[Handle]]  # gives new handles, and leaves its inputs as they are

OUT_OF_MEMORY = "is out of memory: give a smaller --tile, use --precision fp16, or pick another --device"


class DeviceMemoryError(BackendError):
    """A GPU has run out of memory. The session is lost, and a smaller one may fit."""


class TensorTooLargeError(BackendError):
    """A graph has a tensor that is larger than the GPU can address, however much memory is free."""


def silent(share: float | None, detail: str) -> None:
    """A report that goes nowhere."""


class Download(NamedTuple):
    """A tensor on its way to the host. One of the two is called, once."""

    finish: Callable[[], np.ndarray]  # waits for it
    drop: Callable[[], None] = lambda: None


class Session(ABC, Generic[Handle]):
    """A program loaded for one frame size. Tensors are the backend's own handles, which may live on a GPU."""

    runs_side_by_side = False  # its handles are plain arrays, and it gains if several threads each run a stage

    def __init__(self, manifest: Manifest, height: int, width: int) -> None:
        self.shapes = {name: spec.shape(height, width) for name, spec in manifest.tensors.items()}

    @abstractmethod
    def upload(self, array: np.ndarray) -> Handle:
        """Take a contiguous float32 [1, C, H, W] array, which the caller won't change afterwards."""

    @abstractmethod
    def download(self, handle: Handle) -> np.ndarray:
        """An array, not to be changed, that outlives the handle."""

    @abstractmethod
    def run(self, stage: Stage, inputs: Sequence[Handle]) -> Sequence[Handle]: ...

    def start_download(self, handle: Handle) -> Download:
        """The handle may be released at once. A GPU copies while it works on the next frame."""
        array = self.download(handle)
        return Download(lambda: array)

    def download_each(self, handles: Iterable[Handle]) -> Generator[np.ndarray, None, None]:
        """Download handles that each last until the next is asked for."""
        for handle in handles:
            yield self.download(handle)

    def zeros(self, tensor: str) -> Handle:
        return self.upload(np.zeros(self.shapes[tensor], np.float32))

    def release(self, handle: Handle) -> None:
        """The handle won't be used again. Host memory needs nothing here."""

    def synchronize(self) -> None:
        """Wait for all the work that was asked for, so that it can be timed. Only a GPU runs behind."""

    def close(self) -> None:
        """Free the compiled stages and any device memory."""

    def check_output_shapes(self, stage: Stage, shapes: Sequence[Sequence[int]]) -> None:
        if [tuple(shape) for shape in shapes] != [self.shapes[tensor] for tensor in stage.outputs]:
            raise ModelError(f"the outputs of stage {stage.name!r} don't have the manifest's shapes: export it again")


class HostSession(Session[np.ndarray]):
    """A session whose handles are plain arrays."""

    def upload(self, array: np.ndarray) -> np.ndarray:
        return array

    def download(self, handle: np.ndarray) -> np.ndarray:
        return handle


class DeviceSession(Session[Handle]):
    """A session that can also run the project's own graphs, so that tiles and colour conversion stay on its device.

    It uploads and downloads arrays of any shape, in float32 or int32.
    """

    @abstractmethod
    def load_graphs(self, models: Sequence[onnx.ModelProto]) -> list[DeviceGraph[Handle]]:
        """Make graphs of fixed shapes ready to run, in FP32. They last as long as the session."""

    @abstractmethod
    def zeros_of(self, shape: tuple[int, ...]) -> Handle: ...

    def zeros(self, tensor: str) -> Handle:
        return self.zeros_of(self.shapes[tensor])


class Backend(ABC):
    """A runtime on one device. Creating one raises BackendError if it can't use that device."""

    name: str
    device: str
    version: str
    compiles = False  # it runs only engines, whose stages are native code
    can_run = True  # False when it only builds, for a GPU that isn't here
    checks_itself = False  # even a plain bundle is compared with the CPU before its first job, as an engine always is
    runs_own_graphs = False  # it opens DeviceSessions on a GPU, so tiles and colour conversion stay there
    shares_scratch = False  # its stages take turns in one block of working memory
    most_tensor_bytes: int | None = None  # where its GPU has such a limit
    is_software = False  # its GPU is a program that runs on the CPU
    hardware: str | None = None  # the GPU and its driver, in words

    def __init__(self, device: str | None = None) -> None:
        self.device = device or "cpu"
        self.notes: list[str] = []  # where it did something other than the user would expect

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    @property
    def is_gpu(self) -> bool:
        return self.device != "cpu"

    def free_memory(self) -> int | None:
        """The bytes that are free on its GPU. None where tensors live in the host's memory, or it can't tell."""
        return None

    def real_size(self, program: Program) -> Size | None:
        """A size to verify at, besides the sample's. A GPU picks its kernels by the size of the frame."""
        return None

    @abstractmethod
    def precisions(self) -> tuple[Precision, ...]:
        """What it can run on this device, the usual default first."""

    def default_precision(self, bundle: Bundle) -> Precision:
        return self.precisions()[0]

    @abstractmethod
    def open(self, program: Program, height: int, width: int) -> Session: ...

    def arithmetic(self, precision: Precision) -> Precision:
        """What this device computes a graph of that precision in."""
        return precision

    def graph(self, bundle: Bundle, stage: Stage) -> onnx.ModelProto:
        """A stage in FP32, in the operators that this runtime takes."""
        return standard_graph(bundle.stage_file(stage), stage)

    def why_rebuild(self, program: Program) -> str | None:
        """What keeps an engine's built stages from being used here."""
        return None

    def build(self, program: Program, folder: Path, report: Report) -> EngineRecord:
        """Finish the engine in `folder`, which holds the program's graphs, and return its completed record.

        A CPU runtime is fastest when compiled for the exact frame size, so its engines hold no native code.
        """
        assert program.record
        return program.record
