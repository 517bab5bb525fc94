"""The checkpoints that others publish, as PyTorch tensors."""

import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from vsr_deploy.checkpoints import reader
from vsr_deploy.checkpoints.reader import is_pickled as is_pickled
from vsr_deploy.errors import ModelError

GENERATOR_PREFIXES = "generator_ema.", "generator."
# SPyNet's normalisation is fixed, though some checkpoints store it.
FLOW_NORMALISATION = re.compile(r"((basicvsr\.)?spynet\.)?(mean|std)")


def read_state_dict(path: Path) -> dict[str, Tensor | int | float]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ModelError(f"can't read {path} ({error.strerror})") from None
    state: dict[str, Tensor | int | float] = {}
    for key, value in reader.read_state_dict(data, path).items():
        state[key] = torch.from_numpy(value) if isinstance(value, np.ndarray) else value
    return state


def read_pickled(path: Path) -> dict[str, Tensor]:
    """The network's tensors, without those of a discriminator."""
    tensors = {key: value for key, value in read_state_dict(path).items() if isinstance(value, Tensor)}
    for prefix in GENERATOR_PREFIXES:
        tensors = under(tensors, prefix) or tensors
    return {key: tensor for key, tensor in tensors.items() if not FLOW_NORMALISATION.fullmatch(key)}


def under(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): tensor for key, tensor in tensors.items() if key.startswith(prefix)}
