"""What a training run is asked to do, and the checkpoint that lets it go on after a stop."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from msgspec import Struct, structs

from vsr_deploy.bundle import decode_versioned
from vsr_deploy.errors import UsageError
from vsr_deploy.models.checkpoint import load_tensors, read_record, read_tensors, write_tensors
from vsr_deploy.models.published import under

# Format 2 added `set` to the settings. Format 3 added `adversarial`, with the discriminator's tensors, and the first
# validation figure. See Note [Runs of earlier formats].
FORMAT = 3
CHECKPOINT_FILE = "checkpoint.safetensors"


class Settings(Struct, frozen=True):
    """The options that decide the result, but for the budget and the precision. Each field is named as its option.

    A run resumes only with the same settings.
    """

    model: str
    preset: str
    scale: int
    data: tuple[str, ...]
    degradation: str
    seed: int
    weights: str | None
    flow_weights: str | None = None
    batch: int | None = None
    patch: int | None = None
    multi_head_weight: float | None = None
    loss: str | None = None
    rate: float | None = None
    set: tuple[str, ...] = ()
    adversarial: float | None = None


class Position(Struct):
    step: int = 0
    round: int = 0
    seconds: float = 0.0
    phase: int = 1
    best_psnr: float = 0.0
    rate_factor: float = 1.0  # what plateaus have left of the rate
    first_psnr: float | None = None  # before the first step. Earlier formats didn't keep it.
    begun_in_format: int = FORMAT
    begun_in_format_1: bool = False  # how format 2 said so


@dataclass(frozen=True)
class Budget:
    steps: int
    minutes: float | None  # if given, the steps don't count

    def share_used(self, position: Position) -> float:
        if self.minutes is not None:
            return position.seconds / (60 * self.minutes)
        return position.step / self.steps


class _Record(Struct):
    format: int
    settings: Settings
    position: Position


class StoredParts(NamedTuple):
    """What a checkpoint holds the state of."""

    networks: Mapping[str, torch.nn.Module]
    optimizers: Sequence[torch.optim.Optimizer]


def _option(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def _values(setting: object) -> tuple[object, ...]:
    """One for each time that the option is given."""
    if setting is None:
        return ()
    return setting if isinstance(setting, tuple) else (setting,)


def command_line(settings: Settings, budget: Budget, output: Path, names_preset: bool) -> str:
    """The command that repeats a run."""
    words: list[object] = ["vsr-deploy", "train"]
    for field, setting in structs.asdict(settings).items():
        if field == "preset" and not names_preset:
            continue
        for value in _values(setting):
            words += [_option(field), value]
    if budget.minutes is None:
        words += ["--steps", budget.steps]
    else:
        words += ["--minutes", budget.minutes]
    words += ["--output", output]
    return shlex.join(map(str, words))


def save_checkpoint(path: Path, settings: Settings, position: Position, parts: StoredParts) -> None:
    tensors = {}
    for name, network in parts.networks.items():
        for key, tensor in network.state_dict().items():
            tensors[f"{name}/{key}"] = tensor
    for number, optimizer in enumerate(parts.optimizers):
        for parameter, state in optimizer.state_dict()["state"].items():
            for key, tensor in state.items():
                tensors[f"optimizer{number}/{parameter}/{key}"] = tensor
    write_tensors(path, tensors, _Record(FORMAT, settings, position))


def _decode(text: str, path: Path) -> _Record:
    record = decode_versioned(text, _Record, FORMAT, path)
    if record.format < 3:
        record.position.begun_in_format = 1 if record.position.begun_in_format_1 else record.format
    return record


def format_at_start(output: Path) -> int:
    """The format in which the run in `output` was begun, which is today's for a new one."""
    path = output / CHECKPOINT_FILE
    text = read_record(path) if path.exists() else None
    return FORMAT if text is None else _decode(text, path).position.begun_in_format


def _require_same(stored: Settings, asked: Settings, folder: Path) -> None:
    for field, setting in structs.asdict(stored).items():
        if setting != getattr(asked, field):
            shown = " ".join(map(str, _values(setting))) or "not given"
            raise UsageError(f"{folder} holds a run with another {_option(field)} ({shown}): choose another --output")


def _load_optimizer(optimizer: torch.optim.Optimizer, tensors: dict[str, torch.Tensor]) -> None:
    state: dict[int, dict[str, torch.Tensor]] = {}
    for name, tensor in tensors.items():
        parameter, key = name.split("/")
        state.setdefault(int(parameter), {})[key] = tensor
    optimizer.load_state_dict({**optimizer.state_dict(), "state": state})


def restore_checkpoint(path: Path, settings: Settings, parts: StoredParts) -> Position:
    tensors, text = read_tensors(path)
    record = _decode(text, path)
    _require_same(record.settings, settings, path.parent)
    for name, network in parts.networks.items():
        load_tensors(network, under(tensors, f"{name}/"), path)
    for number, optimizer in enumerate(parts.optimizers):
        _load_optimizer(optimizer, under(tensors, f"optimizer{number}/"))
    return record.position
