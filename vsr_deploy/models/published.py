"""Checkpoints that others publish: the STAN authors', and BasicVSR's and SPyNet's from BasicSR and MMagic.

Each format is a list of renamings from this project's keys to its own, so an error can name the key in the file.
"""

import pickle
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from vsr_deploy.errors import ModelError, one_line

Renamings = tuple[tuple[str, str], ...]

_STAN: Renamings = (
    (r"^(head\.\d+)\.conv1", r"\1.stem.0"),
    (r"^(head\.\d+)\.conv2", r"\1.stem.2"),
    (r"^centre", "ex"),
    (r"^merge", "fea"),
    (r"^filters\.entry", "fac_warp.0.0"),
    (r"^filters\.blocks\.0", "fac_warp.1"),
    (r"^filters\.blocks\.1", "fac_warp.2"),
    (r"^(fac_warp\.\d)\.conv1", r"\1.stem.0"),
    (r"^(fac_warp\.\d)\.conv2", r"\1.stem.2"),
    (r"^filters\.exit", "fac_warp.3.0"),
    (r"^unused", "kconv4.0"),
    (r"^groups\.(\d+)\.blocks", r"RG.\1.body"),
    (r"^groups\.(\d+)\.closing", r"RG.\1.body.{blocks}"),
    (r"\.conv1", ".body.0"),
    (r"\.conv2", ".body.2"),
    (r"\.attention\.squeeze", ".body.3.conv_du.0"),
    (r"\.attention\.excite", ".body.3.conv_du.2"),
    (r"^closing", "conv_last"),
    (r"^tail\.1\.0\.0", "tail.1.0"),
    (r"^tail\.1\.1\.0", "tail.1.2"),
)
_BASICSR_FLOW: Renamings = ((r"levels\.(\d)", r"basic_module.\1.basic_module"),)
_MMAGIC_FLOW: Renamings = tuple(
    (rf"levels\.(\d)\.{2 * layer}", rf"basic_module.\1.basic_module.{layer}.conv") for layer in range(5)
)


def _basicvsr(trunk: str, upsampler: str, scale: int) -> Renamings:
    doublings = [upsampler.format(number + 1) for number in range(scale // 2)]
    return (
        (r"^flow", "spynet"),
        (r"^back\.", f"backward_{trunk}."),
        (r"^ahead\.", f"forward_{trunk}."),
        (r"\.entry", ".main.0"),
        (r"\.blocks", ".main.2"),
        *((rf"^upsampler\.{2 * index}(\.0)?", name) for index, name in enumerate([*doublings, "conv_hr", "conv_last"])),
    )


@dataclass(frozen=True)
class Published:
    """What a checkpoint's tensors say that it is."""

    name: str
    origin: str
    config: dict[str, Any]
    scale: int
    renamings: Renamings


def renamed(key: str, renamings: Renamings) -> str:
    for pattern, replacement in renamings:
        key = re.sub(pattern, replacement, key)
    return key


def is_pickled(path: Path) -> bool:
    """Whether `torch.save` wrote the file. A safetensors file may start with any bytes, but its ninth is a brace."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(9)
    return start.startswith((b"PK\x03\x04", b"\x80")) and start[8:] != b"{"


def load_pickle(path: Path) -> Any:
    """Tensors and plain containers. Nothing in the file is run."""
    try:
        with warnings.catch_warnings(), path.open("rb") as file:  # given a path, PyTorch would go by its suffix
            warnings.simplefilter("ignore")
            return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ModelError(
            f"{path} is damaged, or holds more than tensors and would run code when loaded: if you trust it, save its "
            "state dict alone and give that"
        ) from None
    except Exception as error:  # a damaged pickle can fail in any way
        if "TorchScript" in str(error):
            raise ModelError(f"{path} is TorchScript, which is code: give its state dict, or an ONNX export") from None
        raise ModelError(f"{path} can't be read as a checkpoint: {one_line(error)}") from None


def read_pickled(path: Path) -> dict[str, Tensor]:
    """The network's tensors, out of whatever wraps them."""
    stored = load_pickle(path)
    for wrapper in "params_ema", "params", "state_dict", "model":
        if isinstance(stored, dict) and isinstance(stored.get(wrapper), dict):
            stored = stored[wrapper]
    items = stored.items() if isinstance(stored, dict) else ()
    tensors = {str(key).removeprefix("module."): value for key, value in items if isinstance(value, Tensor)}
    tensors = under(tensors, "generator.") or tensors
    # SPyNet's normalisation is fixed, though some checkpoints store it.
    return {key: tensor for key, tensor in tensors.items() if not re.fullmatch(r"(spynet\.)?(mean|std)", key)}


def under(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): tensor for key, tensor in tensors.items() if key.startswith(prefix)}


def flow_renamings(tensors: dict[str, Tensor]) -> Renamings:
    return _MMAGIC_FLOW if any(re.search(r"basic_module\.\d\.conv\.", key) for key in tensors) else _BASICSR_FLOW


def recognise(tensors: dict[str, Tensor], path: Path) -> Published:
    def count(pattern: str) -> int:
        return max((int(found[1]) + 1 for key in tensors if (found := re.match(pattern, key))), default=1)

    def sides(key: str) -> torch.Size:
        if key not in tensors or tensors[key].ndim != 4 or not tensors[key].numel():
            raise ModelError(f"{path} has no convolution {key}")
        return tensors[key].shape

    if under(tensors, "fac_warp."):
        channels, inputs = sides("head.0.weight")[:2]
        blocks = count(r"RG\.0\.body\.(\d{1,4})\.body")
        config = {
            "channels": channels,
            "radius": inputs // 6,
            "head_blocks": count(r"head\.(\d{1,4})\.") - 2,
            "filter_channels": sides("fac_warp.0.0.weight")[0],
            "filter_blocks": 2,
            "groups": count(r"RG\.(\d{1,4})\."),
            "blocks": blocks,
            "reduction": channels // sides("RG.0.body.0.body.3.conv_du.0.weight")[0],
        }
        renamings = tuple((pattern, new.format(blocks=blocks)) for pattern, new in _STAN)
        return Published("stan", "the STAN authors'", config, 4 if under(tensors, "tail.1.2.") else 2, renamings)
    formats = ("BasicSR's", "trunk", "upconv{}"), ("MMagic's", "resblocks", "upsample{}.upsample_conv")
    for origin, trunk, upsampler in formats:
        if under(tensors, f"backward_{trunk}."):
            config = {
                "channels": sides(f"backward_{trunk}.main.0.weight")[0],
                "blocks": count(rf"backward_{trunk}\.main\.2\.(\d{{1,4}})\."),
            }
            scale = 4 if under(tensors, upsampler.format(2)) else 2
            return Published(
                "basicvsr", origin, config, scale, _basicvsr(trunk, upsampler, scale) + flow_renamings(tensors)
            )
    raise ModelError(f"{path} is not a checkpoint of STAN or BasicVSR: to export an image model, leave out --model")
