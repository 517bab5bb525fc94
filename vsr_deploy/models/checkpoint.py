"""Weight files. The project's own are safetensors, with a JSON record of what they hold."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_parameter_registration_hook

from vsr_deploy.bundle import Provenance, decode_versioned
from vsr_deploy.errors import ModelError, UsageError, one_line
from vsr_deploy.files import write_whole
from vsr_deploy.models import published, published_layouts, registry
from vsr_deploy.models.base import VideoModel
from vsr_deploy.models.layers.spynet import SpyNet
from vsr_deploy.models.published_layouts import Renamings

logger = logging.getLogger(__name__)

FORMAT = 1
RECORD_KEY = "vsr_deploy"
SPARE_PARAMETERS = 20_000_000  # a file may describe this many more than it has bytes, so a mismatch can be named
LEAST_TENSOR_COST = 1000  # parameters: even an empty layer takes memory and time to build


class _Record(msgspec.Struct):
    format: int
    name: str
    preset: str
    scale: int
    config: dict[str, Any]
    provenance: Provenance


@dataclass(frozen=True)
class NamedModel:
    """A model with all that a weight file or a manifest says about it."""

    name: str
    preset: str
    model: VideoModel
    provenance: Provenance


def write_tensors(path: Path, tensors: dict[str, Tensor], record: msgspec.Struct) -> None:
    plain = {key: tensor.detach().cpu().contiguous().clone() for key, tensor in tensors.items()}
    write_whole(path, safetensors.torch.save(plain, {RECORD_KEY: msgspec.json.encode(record).decode()}))


@contextmanager
def _opened(path: Path) -> Iterator[safetensors.safe_open]:
    if not path.is_file():
        raise ModelError(f"{path}: no such file")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            yield file
    except (OSError, safetensors.SafetensorError) as error:
        raise ModelError(f"{path} is not a safetensors file: {one_line(error)}") from None


def read_record(path: Path) -> str | None:
    """The project's record in a safetensors file, as JSON, if it has one."""
    with _opened(path) as file:
        return (file.metadata() or {}).get(RECORD_KEY)


def read_safetensors(path: Path) -> tuple[dict[str, Tensor], str | None]:
    """The tensors of any safetensors file, and its record."""
    with _opened(path) as file:
        tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118 (not a dict)
    return tensors, read_record(path)


def read_tensors(path: Path) -> tuple[dict[str, Tensor], str]:
    """The tensors of a file that `write_tensors` wrote, and its record as JSON."""
    tensors, record = read_safetensors(path)
    if record is None:
        raise ModelError(f"{path} was not written by `vsr-deploy train`: to export an image model, leave out --model")
    return tensors, record


def _require_like(stored: Tensor, own: Tensor, key: str, path: Path) -> None:
    if stored.shape != own.shape:
        raise ModelError(f"{path}: {key} has shape {tuple(stored.shape)}, not {tuple(own.shape)}")
    is_plain = stored.layout == torch.strided and not stored.is_meta
    if not is_plain or stored.is_floating_point() != own.is_floating_point():
        kind = "floating-point" if own.is_floating_point() else "whole"  # a counter, such as batch normalisation's
        raise ModelError(f"{path}: {key} is not a plain tensor of {kind} numbers")


def load_tensors(model: nn.Module, tensors: dict[str, Tensor], path: Path, renamings: Renamings = ()) -> None:
    """Load them all, or name the first that is missing, misshapen or left over, by its key in the file."""
    own = model.state_dict()
    own_keys = {published_layouts.renamed(own_key, renamings): own_key for own_key in own}
    for key, own_key in own_keys.items():
        if key not in tensors:
            raise ModelError(f"{path} has no tensor {key} of shape {tuple(own[own_key].shape)}")
        _require_like(tensors[key], own[own_key], key, path)
    for key, tensor in tensors.items():
        if key not in own_keys:
            raise ModelError(f"{path} has a tensor {key} of shape {tuple(tensor.shape)} that the model doesn't have")
    model.load_state_dict({own_key: tensors[key] for key, own_key in own_keys.items()})


def save_weights(named: NamedModel, path: Path) -> None:
    model = named.model
    record = _Record(FORMAT, named.name, named.preset, model.scale, msgspec.to_builtins(model.config), named.provenance)
    write_tensors(path, model.state_dict(), record)


def _build(name: str, sizes: dict[str, Any], scale: int, path: Path) -> VideoModel:
    """The model that a file describes. A small file can't have all the memory filled with random weights."""
    spare = SPARE_PARAMETERS + path.stat().st_size

    def count(module: nn.Module, key: str, parameter: nn.Parameter) -> None:
        nonlocal spare
        spare -= max(parameter.numel(), LEAST_TENSOR_COST)
        if spare < 0:
            raise ModelError(f"{path} is not valid: it describes a far larger model than it holds")

    model_class = registry.entry(name).model_class()
    first_preset = next(iter(model_class.presets.values()))
    try:
        config = msgspec.convert(sizes, type(first_preset))
        with register_module_parameter_registration_hook(count):
            return model_class(config, scale).eval()
    except (msgspec.ValidationError, RuntimeError) as error:
        raise ModelError(f"{path} is not valid: {one_line(error)}") from None


def _require_known(name: str, path: Path) -> None:
    if not registry.is_known(name):
        raise ModelError(
            f"{path} holds {name!r}, which this release doesn't have: a model of your own needs its .py file as the "
            "--model of `train` or `export`, and then runs on any backend but torch"
        )


def model_in(path: Path) -> str | None:
    """The name of the model that a weight file is for, or None if it is none of this project's."""
    if published.is_pickled(path):
        return published_layouts.model_name(published.read_pickled(path))
    text = read_record(path)
    if text is None:
        return None
    name = decode_versioned(text, _Record, FORMAT, path).name
    _require_known(name, path)  # so a file can't pass off the path of some code as a name
    return name


def load_weights(path: Path) -> NamedModel:
    tensors, text = read_tensors(path)
    record = decode_versioned(text, _Record, FORMAT, path)
    if record.scale not in registry.SCALES:
        raise ModelError(f"{path} holds {record.name} ×{record.scale}, which this release doesn't have")
    _require_known(record.name, path)
    model = _build(record.name, record.config, record.scale, path)
    load_tensors(model, tensors, path)
    return NamedModel(record.name, record.preset, model, record.provenance)


def _load_published(path: Path) -> NamedModel:
    tensors = published.read_pickled(path)
    found = published_layouts.recognise(tensors, path)
    logger.info(
        "weights: %s is %s ×%d in %s format, with %s", path, found.name, found.scale, found.origin, found.config
    )
    model = _build(found.name, found.config, found.scale, path)
    load_tensors(model, tensors, path, found.renamings)
    paper_config = registry.entry(found.name).model_class().presets["paper"]
    preset = "paper" if model.config == paper_config else "custom"
    file_name = path.name.encode(errors="replace").decode()
    return NamedModel(found.name, preset, model, Provenance(True, f"{file_name}, in {found.origin} format"))


def load_flow_weights(named: NamedModel, path: Path) -> None:
    """Load a SPyNet, from its own checkpoint or out of a whole model's."""
    flow = getattr(named.model, "flow", None)
    if not isinstance(flow, SpyNet):
        raise UsageError(f"{named.name} ({named.preset}) has no learned flow: leave out --flow-weights")
    if published.is_pickled(path):
        tensors = published.read_pickled(path)
        tensors = published.under(tensors, "basicvsr.") or tensors
        tensors = published.under(tensors, "spynet.") or tensors
        load_tensors(flow, tensors, path, published_layouts.flow_renamings(tensors))
    else:
        tensors, _ = read_tensors(path)
        load_tensors(flow, published.under(tensors, "flow."), path)


def load_model(name: str, preset: str | None, scale: int | None, weights: Path | None) -> NamedModel:
    """The model that the options name, with the weights of a file or with random ones.

    `name` is the user's own word, and may be the path of a Python file.
    """
    name = registry.register(name)
    if weights is None:
        model = registry.create(name, preset, scale)
        return NamedModel(name, registry.choose_preset(name, preset), model, Provenance(False, "random"))
    named = _load_published(weights) if published.is_pickled(weights) else load_weights(weights)
    is_as_asked = name == named.name and preset in (None, named.preset) and scale in (None, named.model.scale)
    if not is_as_asked:
        raise UsageError(f"{weights} holds {named.name} ({named.preset}, ×{named.model.scale}): ask for that model")
    return named
