"""A bundle: a folder with one ONNX file for each stage and a manifest that wires the stages through time."""

import json
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from vsr_deploy.errors import ModelError

FORMAT = 1  # what a bundle is written as, so that older releases open it too
STEADYING_FORMAT = 2  # adds `steady`, `every`, and the `step` and `is_mask` of an input. Only they need it.
MANIFEST_FILE = "manifest.json"
WEIGHTS_FILE = "weights.safetensors"
FRAME = "frame"
OUT = "out"
IMAGE_PRESET = "image"  # that of a single-image network from elsewhere
IMAGE_STAGE = "image"  # the stage that holds such a network

# Names become file names, so they hold no separator and no dot.
Name = Annotated[str, Meta(pattern=r"\A[A-Za-z0-9][A-Za-z0-9_-]{0,63}\Z")]
Planes = Literal["y", "rgb"]
Edge = Literal["mirror", "repeat", "zeros", "tensor"]
_Side = Annotated[int, Meta(ge=1, le=16384)]
Record = TypeVar("Record", bound=Struct)


class _Record(Struct, frozen=True, forbid_unknown_fields=True):
    pass


class Input(_Record, frozen=True, omit_defaults=True):
    """`tensor` of the frame `offset` away. Past the end of a shot, `edge` says what stands in for it.

    With the edge `tensor`, that is the tensor `fallback` of the frame at hand.

    With a `step`, it is the tensor of the next frame whose number in the shot is a multiple of that: this frame, a
    later one, or the shot's last. A mask is a promise that the stage gives zeros wherever the tensor is zero, so that
    the work can be left out there.
    """

    tensor: Name
    offset: Annotated[int, Meta(ge=-64, le=64)] = 0
    edge: Edge = "repeat"
    fallback: Name | None = None
    step: Annotated[int, Meta(ge=1, le=64)] = 1
    is_mask: bool = False


class Stage(_Record, frozen=True):
    """One network that runs once a frame. Its inputs and outputs match those of `<name>.onnx` by position."""

    name: Name
    inputs: tuple[Input, ...]
    outputs: tuple[Name, ...]
    full_precision: bool = False  # stays FP32 whatever the engine's precision
    pools_whole_frame: bool = False  # no margin makes its tiles exact

    @property
    def state_inputs(self) -> tuple[Input, ...]:
        return tuple(read for read in self.inputs if read.tensor in self.outputs)

    @property
    def runs_backwards(self) -> bool:
        return any(read.offset > 0 for read in self.state_inputs)

    @property
    def mask_position(self) -> int | None:
        """Which of its inputs is the mask, if one is."""
        return next((position for position, read in enumerate(self.inputs) if read.is_mask), None)


class TensorSpec(_Record, frozen=True):
    """A float32 tensor of shape [1, channels, height × scale, width × scale], for a frame of height × width."""

    channels: Annotated[int, Meta(ge=1, le=65536)]
    scale: Annotated[float, Meta(gt=0, le=16)]

    def shape(self, height: int, width: int) -> tuple[int, int, int, int]:
        return 1, self.channels, round(height * self.scale), round(width * self.scale)


class Provenance(_Record, frozen=True):
    """Where the weights came from."""

    trained: bool
    source: str
    commands: tuple[str, ...] = ()  # the training runs behind them, oldest first
    steps: int = 0


class Manifest(_Record, frozen=True, omit_defaults=True):
    format: int
    name: Name
    preset: Name
    scale: Annotated[int, Meta(ge=1, le=16)]
    planes: Planes  # "y" is luma alone, from black to white
    value_range: tuple[float, float]  # the values of black and white
    size_multiple: Annotated[int, Meta(ge=1, le=1024)]
    margin: Annotated[int, Meta(ge=0, le=1024)]  # the context that a tile needs, in frame pixels
    tensors: dict[Name, TensorSpec]
    stages: tuple[Stage, ...]
    weights: Provenance
    fixed_size: tuple[_Side, _Side] | None = None  # the one width and height that the stages take
    steady: bool = False  # an image model whose stages include those of --steady
    every: Annotated[int, Meta(ge=1, le=64)] = 1  # and those of --every

    def describe_input(self) -> str:
        black, white = self.value_range
        planes = "luma" if self.planes == "y" else "RGB"
        words = f"takes {planes} from {black:g} to {white:g}"
        if self.fixed_size:
            width, height = self.fixed_size
            return f"{words} in tiles of {width}x{height}"
        if self.size_multiple > 1:
            return f"{words} in multiples of {self.size_multiple} pixels"
        return words

    def padded_size(self, height: int, width: int) -> tuple[int, int]:
        """The height and width that a frame is padded to."""
        least_width, least_height = self.fixed_size or (1, 1)
        height = max(height, least_height)
        width = max(width, least_width)
        return height + -height % self.size_multiple, width + -width % self.size_multiple


def window(tensor: str, radius: int, edge: Edge) -> tuple[Input, ...]:
    """`tensor[-radius..+radius]`."""
    return tuple(Input(tensor, offset, edge) for offset in range(-radius, radius + 1))


def check_wiring(stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
    """Return the stages with each after those that it reads, or raise ValueError if they can't be streamed."""
    by_name = {stage.name: stage for stage in stages}
    makers = {tensor: stage.name for stage in stages for tensor in stage.outputs}
    if len(by_name) < len(stages):
        raise ValueError("two stages have the same name")
    if FRAME in makers or len(makers) < sum(len(stage.outputs) for stage in stages):
        raise ValueError("a tensor is made twice")
    if OUT not in makers:
        raise ValueError(f"no stage makes {OUT!r}")
    sources: dict[str, set[str]] = {}
    for stage in stages:
        _check_reads(stage)
        tensors = {name for read in stage.inputs for name in (read.tensor, read.fallback) if name} - {FRAME}
        if unknown := tensors - makers.keys():
            raise ValueError(f"stage {stage.name!r} reads {min(unknown)!r}, which no stage makes")
        sources[stage.name] = {makers[tensor] for tensor in tensors} - {stage.name}
    try:
        return tuple(by_name[name] for name in TopologicalSorter(sources).static_order())
    except CycleError as error:
        raise ValueError(f"stages read each other in a loop: {' → '.join(error.args[1])}") from None


def _check_reads(stage: Stage) -> None:
    for read in stage.inputs:
        if (read.edge == "tensor") != (read.fallback is not None) or read.fallback in stage.outputs:
            raise ValueError(f"stage {stage.name!r}: the edge 'tensor' goes with a fallback made elsewhere")
        if read.step > 1 and (read.offset or read.edge != "repeat"):
            raise ValueError(f"stage {stage.name!r}: a step goes with no offset, and the edge 'repeat'")
    offsets = [read.offset for read in stage.state_inputs]
    if offsets and min(offsets) <= 0 <= max(offsets):
        raise ValueError(f"stage {stage.name!r} must read its own outputs from the past only or the future only")
    if any(read.edge in ("mirror", "repeat") for read in stage.state_inputs):
        raise ValueError(f"stage {stage.name!r} must start its state from zeros or another tensor")


def _check_manifest(manifest: Manifest) -> None:
    check_wiring(manifest.stages)
    made = {FRAME, *(tensor for stage in manifest.stages for tensor in stage.outputs)}
    if missing := made - manifest.tensors.keys():
        raise ValueError(f"the tensor {min(missing)!r} has no shape")
    channels = 1 if manifest.planes == "y" else 3
    for tensor, scale in (FRAME, 1), (OUT, manifest.scale):
        if manifest.tensors[tensor] != TensorSpec(channels, scale):
            raise ValueError(f"the shape of {tensor!r} contradicts the planes or the scale")
    masks = {read.tensor for stage in manifest.stages for read in stage.inputs if read.is_mask}
    if any(manifest.tensors[mask] != TensorSpec(1, 1) for mask in masks):
        raise ValueError("a mask has one channel, at the frame's size")
    if not manifest.value_range[0] < manifest.value_range[1]:
        raise ValueError("the value range is empty")
    if any(side % manifest.size_multiple for side in manifest.fixed_size or ()):
        raise ValueError("the fixed size is not a multiple of the size multiple")


class Versioned(Struct):
    format: int


def decode_versioned(data: bytes | str, kind: type[Record], newest: int, path: Path) -> Record:
    """Read a stored JSON record, with a plain message for one that a later release wrote."""
    try:
        if isinstance(data, bytes):
            data = data.decode(json.detect_encoding(data))  # editors on Windows save UTF-16 and byte-order marks
        version = msgspec.json.decode(data, type=Versioned).format
        if not 1 <= version <= newest:
            raise ModelError(f"{path} has format {version}, and this release reads 1 to {newest}: upgrade vsr-deploy")
        return msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ModelError(f"{path} is not valid: {error}") from None


def encode_record(record: Struct) -> bytes:
    return msgspec.json.format(msgspec.json.encode(record), indent=2) + b"\n"


@dataclass(frozen=True)
class Bundle:
    folder: Path
    manifest: Manifest

    @classmethod
    def open(cls, folder: Path) -> "Bundle":
        path = folder / MANIFEST_FILE
        try:
            manifest = decode_versioned(path.read_bytes(), Manifest, STEADYING_FORMAT, path)
            _check_manifest(manifest)
        except OSError as error:
            raise ModelError(f"{folder} is not a bundle: can't read {MANIFEST_FILE} ({error.strerror})") from None
        except ValueError as error:
            raise ModelError(f"{path} is not valid: {error}") from None
        bundle = cls(folder, manifest)
        for stage in manifest.stages:
            bundle.stage_file(stage)
        return bundle

    def file(self, name: str) -> Path:
        """A file of this bundle. A link that leads out of the folder is refused."""
        path = self.folder / name
        if not path.is_file():
            raise ModelError(f"{path} is missing: export the model again")
        if not path.resolve().is_relative_to(self.folder.resolve()):
            raise ModelError(f"{path} points outside its folder: put the file itself there")
        return path

    def stage_file(self, stage: Stage) -> Path:
        return self.file(f"{stage.name}.onnx")
