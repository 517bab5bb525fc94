"""The state dict of a PyTorch checkpoint or a safetensors file, read with no PyTorch and within limits on its size."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ml_dtypes
import numpy as np

from vsr_deploy.checkpoints.plain_pickle import Call, ForeignObjectError, Reference, read_pickle
from vsr_deploy.errors import ModelError, one_line

# The deepest published upscalers have about a thousand convolutions and linear layers. Trying one takes minutes.
MOST_LAYERS = 2000
# A file may unpack to this much, and so may its tensors in FP32. Compressed or shared data could fill any memory.
LEAST_ALLOWANCE = 256 * 2**20  # bytes
_ALLOWANCE_PER_BYTE = 4  # of a larger file

Tensors = dict[str, np.ndarray]
StateDict = dict[str, np.ndarray | int | float]  # some networks mark a variant with a plain number

_NUMBER_TYPES = (  # PyTorch's storage class, the name in safetensors, and NumPy's type
    ("FloatStorage", "F32", np.float32),
    ("HalfStorage", "F16", np.float16),
    ("BFloat16Storage", "BF16", ml_dtypes.bfloat16),
    ("DoubleStorage", "F64", np.float64),
    ("LongStorage", "I64", np.int64),
    ("IntStorage", "I32", np.int32),
    ("ShortStorage", "I16", np.int16),
    ("CharStorage", "I8", np.int8),
    ("ByteStorage", "U8", np.uint8),
    ("BoolStorage", "BOOL", np.bool_),
)
_STORAGE_TYPES = {f"torch.{storage}": np.dtype(dtype) for storage, _, dtype in _NUMBER_TYPES}
_SAFETENSORS_TYPES = {name: np.dtype(dtype) for _, name, dtype in _NUMBER_TYPES}
_TENSORS = "torch._utils._rebuild_tensor", "torch._utils._rebuild_tensor_v2"
_PARAMETERS = "torch._utils._rebuild_parameter", "torch._utils._rebuild_parameter_with_state"
# What trainers store beside the weights, such as a scheduler's milestones. It is passed over.
_PLAIN_VALUES = (
    *("collections.Counter", "_codecs.encode", "torch.Size", "torch.device"),
    *(
        f"{module}.{name}"
        for module in ("builtins", "__builtin__")
        for name in ("set", "bytes", "bytearray", "complex")
    ),
    *(f"torch.{name}" for name in ("float16", "bfloat16", "float32", "float64", "uint8", "int32", "int64", "bool")),
)
_ALLOWED = frozenset({*_TENSORS, *_PARAMETERS, *_STORAGE_TYPES, *_PLAIN_VALUES})
# The keys that trainers put weights under, the best first. Authors test the moving average of the weights.
_WRAPPERS = "params_ema", "params-ema", "params", "state_dict", "model_state_dict", "model", "net"
_MOST_WRAPPERS = 8  # around each other. A pickle can hold itself
_STREAM_MAGIC = 0x1950A86A20F9469CFC6C  # the first pickle of PyTorch's older layout
_LENGTH_BYTES = 8  # both formats store a length in this many, least significant first
_PICKLE_START = b"\x80"
_ZIP_START = b"PK"
_DAMAGE = (
    *(ValueError, LookupError, TypeError, AttributeError, OverflowError),
    *(zipfile.BadZipFile, zlib.error, EOFError),
    RuntimeError,  # for a password, or deep JSON
)


class _UnfitError(Exception):
    """Why a file is refused, in words that follow its name."""


def is_pickled(path: Path) -> bool:
    """Whether `torch.save` wrote the file. It goes by the contents, since files get renamed."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(_LENGTH_BYTES + 1)
    return start.startswith((_ZIP_START, _PICKLE_START)) and not _is_safetensors(start)


def _is_safetensors(data: bytes) -> bool:
    return data[_LENGTH_BYTES : _LENGTH_BYTES + 1] == b"{"


def read_state_dict(data: bytes, path: Path) -> StateDict:
    """Of the contents of the file at `path`. Floating-point tensors come in FP32, and others in their own type."""
    try:
        return _read(data, allowance=max(LEAST_ALLOWANCE, _ALLOWANCE_PER_BYTE * len(data)))
    except _UnfitError as error:
        cause = str(error)
    except ForeignObjectError as error:
        cause = (
            f"holds more than tensors ({str(error)[:80]!r}), and loading that would run code: get the model as "
            ".safetensors or .onnx, or if you trust the file, save its state dict alone"
        )
    except _DAMAGE as error:
        cause = f"is damaged, or not a checkpoint ({one_line(error)}): download the model again"
    raise ModelError(f"{path} {cause}")


def read_tensors(data: bytes, path: Path) -> Tensors:
    """The state dict's tensors alone."""
    return {name: value for name, value in read_state_dict(data, path).items() if isinstance(value, np.ndarray)}


def _read(data: bytes, allowance: int) -> StateDict:
    if _is_safetensors(data):
        entries = _read_safetensors(data, allowance)
    elif data.startswith(_ZIP_START):
        entries = _read_zip(data, allowance)
    elif data.startswith(_PICKLE_START):
        entries = _read_stream(data, allowance)
    elif data.startswith(b"version https://git-lfs"):
        raise _UnfitError("is a Git LFS pointer: download the model again")
    else:
        raise _UnfitError("is not a checkpoint: download the model again")
    return {name.removeprefix("module."): value for name, value in entries.items()}  # left by DataParallel


def _too_large(allowance: int) -> _UnfitError:
    return _UnfitError(f"unpacks to over {allowance // 2**20} MiB, which is too much to read for a file of its size")


def _check_sizes(shapes: Sequence[Sequence[int]], allowance: int) -> None:
    """Tensors can share their storage, so a small file can describe any amount of them."""
    for shape in shapes:
        if len(shape) > 8 or not all(isinstance(side, int) and 0 <= side <= allowance for side in shape):
            raise ValueError("a tensor has an impossible shape")
    if sum(math.prod(shape) for shape in shapes) * np.dtype(np.float32).itemsize > allowance:
        raise _too_large(allowance)
    layers = sum(len(shape) > 1 for shape in shapes)
    if layers > MOST_LAYERS:
        raise _UnfitError(f"has {layers:,} layers, and the limit is {MOST_LAYERS:,}")


def _own_copy(values: np.ndarray) -> np.ndarray:
    is_whole = values.dtype.kind in "iub"
    return values.astype(values.dtype if is_whole else np.float32, order="C")


def _read_safetensors(data: bytes, allowance: int) -> StateDict:
    header_end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "little")
    entries = json.loads(data[_LENGTH_BYTES:header_end])
    entries.pop("__metadata__", None)
    _check_sizes([entry["shape"] for entry in entries.values()], allowance)
    body = memoryview(data)[header_end:]
    tensors: StateDict = {}
    for name, entry in entries.items():
        start, end = entry["data_offsets"]
        values = np.frombuffer(body[start:end], _SAFETENSORS_TYPES[entry["dtype"]])
        tensors[name] = _own_copy(values.reshape(entry["shape"]))
    return tensors


def _read_zip(data: bytes, allowance: int) -> StateDict:
    """PyTorch's layout since 1.6: a pickle, and a member for each storage."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > allowance:
        raise _too_large(allowance)
    members = {member.filename.partition("/")[2]: member for member in archive.infolist()}
    if "constants.pkl" in members:
        raise _UnfitError("is TorchScript, which holds code: get the model as .pth, .safetensors or .onnx")

    def read(name: str) -> bytes:
        member = members[name]
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # the others unpack with no limit
            raise ValueError("it is compressed in an unusual way")
        with archive.open(member) as file:
            return file.read(member.file_size)

    if "byteorder" in members and read("byteorder") != b"little":
        raise ValueError("its numbers are big-endian")
    stored = read_pickle(io.BytesIO(read("data.pkl")), _ALLOWED)
    storages = {name.removeprefix("data/"): read(name) for name in members if name.startswith("data/")}
    return _state_dict(stored, storages, allowance)


def _read_stream(data: bytes, allowance: int) -> StateDict:
    """The older layout: five pickles in a row, then each storage after its length."""
    file = io.BytesIO(data)
    if read_pickle(file, _ALLOWED) != _STREAM_MAGIC:
        raise ValueError("PyTorch didn't write it")
    read_pickle(file)  # the layout's version
    if not read_pickle(file)["little_endian"]:
        raise ValueError("its numbers are big-endian")
    references: list[Reference] = []
    stored = read_pickle(file, _ALLOWED, references)
    types = dict(_storage_of(reference) for reference in references)
    storages = {}
    for key in read_pickle(file):
        if not isinstance(key, str):
            raise ValueError("a storage has no name")
        count = int.from_bytes(file.read(_LENGTH_BYTES), "little")
        storages[key] = file.read(count * types[key].itemsize)
    return _state_dict(stored, storages, allowance)


def _storage_of(reference: Reference) -> tuple[str, np.dtype]:
    _, storage_class, key, *_ = reference.fields
    if not isinstance(key, str):
        raise ValueError("a storage has no name")
    return key, _STORAGE_TYPES[storage_class.path]


def _unwrapped(stored: Any) -> dict[Any, Any]:
    """The network's own entries, wherever the trainer put them."""
    if not isinstance(stored, dict):
        raise ValueError("it holds no named tensors")
    for _ in range(_MOST_WRAPPERS):
        keys = list(stored) if len(stored) == 1 else _WRAPPERS
        stored = next((stored[key] for key in keys if isinstance(stored.get(key), dict)), stored)
    return stored


def _state_dict(stored: Any, storages: dict[str, bytes], allowance: int) -> StateDict:
    views = {}
    numbers: StateDict = {}
    for name, value in _unwrapped(stored).items():
        if isinstance(value, Call) and value.function in _PARAMETERS:
            value = value.arguments[0]
        if isinstance(value, Call) and value.function in _TENSORS:
            views[str(name)] = value.arguments[:4]
        elif isinstance(value, int | float):
            numbers[str(name)] = value
    _check_sizes([shape for _, _, shape, _ in views.values()], allowance)
    return {name: _tensor(storages, *view) for name, view in views.items()} | numbers


def _tensor(
    storages: dict[str, bytes], reference: Reference, offset: int, shape: tuple[int, ...], strides: tuple[int, ...]
) -> np.ndarray:
    """The offset and the strides count elements."""
    key, dtype = _storage_of(reference)
    if len(strides) != len(shape) or not all(isinstance(step, int) and step >= 0 for step in (offset, *strides)):
        raise ValueError("a tensor has impossible strides")
    last = offset + sum((side - 1) * stride for side, stride in zip(shape, strides, strict=True))
    if math.prod(shape) and (last + 1) * dtype.itemsize > len(storages[key]):
        raise ValueError("a tensor reaches past the end of its data")
    byte_strides = [stride * dtype.itemsize for stride in strides]
    view: np.ndarray = np.ndarray(shape, dtype, storages[key], offset * dtype.itemsize, byte_strides)
    return _own_copy(view)
