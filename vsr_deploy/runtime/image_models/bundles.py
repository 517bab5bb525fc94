"""An ONNX file or a checkpoint as an ordinary bundle of one stage, which all the rest then runs like any other."""

import logging
import math
import re
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import onnx

from vsr_deploy import bundle, trust
from vsr_deploy.bundle import FRAME, OUT, Bundle, Input, Manifest, Provenance, Stage, TensorSpec
from vsr_deploy.checkpoints.reader import read_tensors
from vsr_deploy.errors import ModelError, install_command, is_installed
from vsr_deploy.runtime.bundle_cache import cached_bundle
from vsr_deploy.runtime.image_models.adapters import Range, as_stage
from vsr_deploy.runtime.image_models.compact import ARCHITECTURE, OtherFamilyError, compact_graph
from vsr_deploy.runtime.image_models.onnx_file import UnfitError, read_image_graph
from vsr_deploy.runtime.image_models.probes import probe
from vsr_deploy.runtime.image_models.trial_runs import MemoryLimitError
from vsr_deploy.runtime.model_files import is_onnx_file

logger = logging.getLogger(__name__)

PROBES = 1  # raised when a probe or an adapter changes, so that the bundles in the cache are made again
MOST_CHECKPOINT_BYTES = 256 * 2**20  # far more than any SRVGGNetCompact has
_LONGEST_NAME = 64  # characters, as in a manifest


def model_name(path: Path) -> str:
    """A file's stem, as a name that a manifest can hold."""
    name = re.sub(r"[^A-Za-z0-9_-]+", "-", path.stem).strip("_-")
    return name[:_LONGEST_NAME] or "model"


def read_model_file(path: Path) -> bytes:
    most = -1 if is_onnx_file(path) else MOST_CHECKPOINT_BYTES + 1  # enough to tell that a checkpoint is too large
    try:
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise ModelError(f"can't read {path} ({error.strerror})") from None


def write_image_bundle(
    data: bytes,
    path: Path,
    folder: Path,
    origin: str = "ONNX",
    value_range: Range | None = None,
    multiple: int = 1,
    name: str | None = None,
    max_memory: int | None = None,
) -> Bundle:
    """Fill `folder` from the ONNX graph in `data`, which came from the file at `path`.

    `origin`, `value_range`, `multiple` and `name` are for a caller that knows the network.
    """
    try:
        model = read_image_graph(data)
        found = probe(model, value_range, max_memory)
    except (UnfitError, MemoryLimitError) as error:
        raise ModelError(f"{path} {error}") from None
    logger.info("model: %s was found to be %s", path, found)
    interface = found.interface
    planes = interface.takes.planes
    window = tuple(Input(FRAME, offset) for offset in found.offsets)
    stage = Stage(bundle.IMAGE_STAGE, window, (OUT,), pools_whole_frame=found.pools_whole_frame)
    size_multiple = math.lcm(interface.multiple, multiple)
    fixed_size = None
    if interface.frame_size:
        height, width = interface.frame_size
        fixed_size = width, height
        size_multiple = 1
    file_name = path.name.encode(errors="replace").decode()
    manifest = Manifest(
        format=bundle.FORMAT,
        name=name or model_name(path),
        preset=bundle.IMAGE_PRESET,
        scale=interface.scale,
        planes="y" if planes == 1 else "rgb",
        value_range=interface.takes_range,
        size_multiple=size_multiple,
        margin=found.margin,
        tensors={FRAME: TensorSpec(planes, 1), OUT: TensorSpec(planes, interface.scale)},
        stages=(stage,),
        weights=Provenance(found.resembles_input, f"{file_name} ({origin})"),
        fixed_size=fixed_size,
    )
    (folder / f"{stage.name}.onnx").write_bytes(as_stage(model, interface).SerializeToString())
    (folder / bundle.MANIFEST_FILE).write_bytes(bundle.encode_record(manifest))
    return Bundle.open(folder)


def _checkpoint_graph(data: bytes, path: Path) -> onnx.ModelProto:
    if len(data) > MOST_CHECKPOINT_BYTES:
        raise OtherFamilyError(f"has over {MOST_CHECKPOINT_BYTES // 2**20} MiB, and so is not an {ARCHITECTURE}")
    return compact_graph(read_tensors(data, path))


def is_compact_checkpoint(path: Path) -> bool:
    """Whether it is of the family that runs straight from its weights, even if it is then refused."""
    try:
        _checkpoint_graph(read_model_file(path), path)
    except (OtherFamilyError, ModelError):
        return False
    except UnfitError:
        pass
    return True


def write_checkpoint_bundle(
    data: bytes, path: Path, folder: Path, origin: str = ARCHITECTURE, name: str | None = None
) -> Bundle:
    """Fill `folder` from the checkpoint in `data`, with no PyTorch."""
    try:
        graph = _checkpoint_graph(data, path)
    except OtherFamilyError as error:
        way_out = f"run `vsr-deploy export --weights {path}`, and name the bundle that it writes"
        if not is_installed("spandrel"):
            way_out += f". Other image models need the [spandrel] extra for that: run {install_command('spandrel')}"
        raise ModelError(f"{path} {error}, the only architecture that runs without an export: {way_out}") from None
    except UnfitError as error:
        raise ModelError(f"{path} {error}") from None
    return write_image_bundle(graph.SerializeToString(), path, folder, origin, value_range=(0, 1), name=name)


def write_file_bundle(data: bytes, path: Path, folder: Path, max_memory: int | None = None) -> Bundle:
    """Fill `folder` from the contents of an ONNX file or a checkpoint."""
    if is_onnx_file(path):
        return write_image_bundle(data, path, folder, max_memory=max_memory)
    return write_checkpoint_bundle(data, path, folder)


def cached_image_bundle(path: Path, say: Callable[[str], None], max_memory: int | None = None) -> Bundle:
    """The file's bundle in the user's cache. It goes by the file's contents, so a changed file is probed again."""
    data = read_model_file(path)
    key = trust.digest([repr((PROBES, version("vsr-deploy"), path.name)), data])

    def fill(folder: Path) -> None:
        say(f"Detecting the input and output format of {path} (only on first use)")
        write_file_bundle(data, path, folder, max_memory)

    return cached_bundle(model_name(path), key, fill)
