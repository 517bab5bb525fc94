"""Options that several commands take."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click
from click.shell_completion import CompletionItem

from vsr_deploy.backends import BACKENDS
from vsr_deploy.models.registry import CHECKPOINT_ONLY, MODELS
from vsr_deploy.runtime.model_names import canonical_name_or_bundle

PATH = click.Path(path_type=Path, readable=False)  # the commands report a bad path themselves, with the way out
BACKEND_HELP = f"The runtime that runs the model: {', '.join(BACKENDS)}."
PRECISION_HELP = "Default: the engine's precision, or else the fastest one."
Completer = Callable[[click.Context, click.Parameter, str], list[CompletionItem]]


def completing(names: Iterable[str], or_paths: bool = False) -> Completer:
    """For `shell_complete`, where the command checks the name itself so that it can suggest one."""
    choices = tuple(names)

    def complete(context: click.Context, parameter: click.Parameter, start: str) -> list[CompletionItem]:
        matches = [CompletionItem(name) for name in choices if name.startswith(start)]
        # Bash can't offer names and paths at once.
        return matches or ([CompletionItem(start, type="file")] if or_paths else [])

    return complete


COMPLETE_MODEL = completing((name for name in MODELS if name not in CHECKPOINT_ONLY), or_paths=True)
COMPLETE_BACKEND = completing(BACKENDS)
COMPLETE_DEVICE = completing(("auto", "cpu", "cuda", "webgpu"))
COMPLETE_PRECISION = completing(("fp32", "bf16", "fp16", "int16", "int8"))
# What `export` and `train` take.
ARCHITECTURE_HELP = f"One of {', '.join(MODELS)}, or a .py file of your own"
COMPLETE_ARCHITECTURE = completing(MODELS, or_paths=True)
preset_option = click.option(
    "--preset",
    shell_complete=completing(("compact", "paper")),
    help="The size of a model from a paper: compact (the default), or paper for the size that was published.",
)
trust_engine_option = click.option(
    "--trust-engine", is_flag=True, help="Load an engine that you didn't build yourself. It contains native code."
)


def steadying_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets `steady` and `every`, which are None unless they are given."""
    steady = click.option(
        "--steady/--no-steady",
        default=None,
        help="Remove the flicker of a single-image model, for temporal consistency. "
        "Default: on for the models that `models get` downloads.",
    )
    every = click.option(
        "--every",
        type=int,
        metavar="N",
        help="Run a single-image model on every Nth frame only, and fill in the others by motion compensation.",
    )
    return steady(every(command))


def model_options(model_help: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """The options that say what to run. The command gets them as one `request`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @click.option("--model", metavar="NAME|PATH", shell_complete=COMPLETE_MODEL, help=model_help)
        @click.option("--backend", metavar="NAME", shell_complete=COMPLETE_BACKEND, help=BACKEND_HELP)
        @click.option("--device", shell_complete=COMPLETE_DEVICE, help="auto, cpu, cuda, cuda:N or webgpu.")
        @click.option(
            "--precision",
            metavar="fp32|bf16|fp16|int16|int8",
            shell_complete=COMPLETE_PRECISION,
            help=PRECISION_HELP,
        )
        @trust_engine_option
        @steadying_options
        @functools.wraps(command)
        def run(*arguments: Any, **options: Any) -> None:
            from vsr_deploy.runtime.loader import ModelRequest

            chosen = {field.name: options.pop(field.name) for field in dataclasses.fields(ModelRequest)}
            if chosen["model"]:
                chosen["model"] = canonical_name_or_bundle(chosen["model"])
            command(*arguments, request=ModelRequest(**chosen), **options)

        return run

    return decorate
