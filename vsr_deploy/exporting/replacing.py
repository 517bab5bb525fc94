"""An export replaces an earlier one. If that held other weights, it may be their only copy, so it is kept."""

from dataclasses import dataclass
from itertools import count
from pathlib import Path

from onnx import TensorProto, numpy_helper

from vsr_deploy import trust
from vsr_deploy.bundle import WEIGHTS_FILE, Bundle
from vsr_deploy.errors import ModelError
from vsr_deploy.files import move
from vsr_deploy.graph.stage_graph import all_nodes, read_graph

_HEADER_LENGTH_BYTES = 8  # a safetensors file is the length of its header, the header, and then the tensors
_MOST_SETTINGS = 4  # numbers in a constant such as a Resize's scales, which is no weight


@dataclass(frozen=True)
class Replaced:
    """A file or a folder that was there before."""

    path: Path
    kept: Path | None = None  # its new name
    why_kept: str = ""


def _graph_weights(bundle: Bundle) -> list[bytes]:
    """Of an image model, which has no weight file. The stages of --steady are in full precision, and learn nothing."""
    tensors: list[TensorProto] = []
    for stage in bundle.manifest.stages:
        if not stage.full_precision:
            graph = read_graph(bundle.stage_file(stage), stage).graph
            tensors += graph.initializer
            tensors += [item.t for node in all_nodes(graph) for item in node.attribute if item.HasField("t")]
    arrays = map(numpy_helper.to_array, tensors)
    return [array.tobytes() for array in arrays if array.size > _MOST_SETTINGS]


def weights_digest(bundle: Bundle) -> str:
    """It is the same for every export of the same weights, whatever its options."""
    if not (bundle.folder / WEIGHTS_FILE).exists():
        return trust.digest(_graph_weights(bundle))
    data = bundle.file(WEIGHTS_FILE).read_bytes()
    header_length = int.from_bytes(data[:_HEADER_LENGTH_BYTES], "little")
    return trust.digest([data[_HEADER_LENGTH_BYTES + header_length :]])


def holds_other_weights(old: Path, new: Bundle) -> bool:
    try:
        return weights_digest(Bundle.open(old)) != weights_digest(new)
    except ModelError:  # a damaged graph: its weights may still be of use
        return True


def keep_aside(earlier: Path, why: str = "held other weights") -> Replaced:
    """Rename a file or a folder to the first free name of NAME-old, NAME-old-2 and so on."""
    is_link_to_folder = earlier.is_symlink() and earlier.is_dir()  # the new folder will be written where it leads
    path = earlier.resolve() if is_link_to_folder else earlier
    stem, suffix = (path.name, "") if path.is_dir() else (path.stem, path.suffix)
    endings = ("-old" if number == 1 else f"-old-{number}" for number in count(1))
    names = (path.with_name(stem + ending + suffix) for ending in endings)
    kept = next(name for name in names if not name.exists())
    move(path, kept)
    return Replaced(earlier, kept, why)
