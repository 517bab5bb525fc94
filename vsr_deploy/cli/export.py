"""`vsr-deploy export`."""

from typing import TYPE_CHECKING, Any

import click

from vsr_deploy.cli.console import Console, with_console
from vsr_deploy.cli.options import (
    ARCHITECTURE_HELP,
    COMPLETE_ARCHITECTURE,
    PATH,
    completing,
    preset_option,
    steadying_options,
)
from vsr_deploy.errors import UsageError

if TYPE_CHECKING:
    from vsr_deploy.bundle import Manifest
    from vsr_deploy.exporting.export import Exported
    from vsr_deploy.exporting.single_graph.files import ExportedGraph


def _facts(manifest: "Manifest", difference: float | None, *own_facts: str) -> str:
    from vsr_deploy.runtime.steadying.request import describe_flags

    facts = [f"{manifest.name} ×{manifest.scale}", *own_facts]
    if flags := describe_flags(manifest):
        facts.append(f"with {flags}")
    if difference is not None:
        facts.append(f"within {difference:.1g} of PyTorch")
    return ", ".join(facts)


def _tell_of_bundle(console: Console, exported: "Exported") -> dict[str, Any]:
    from vsr_deploy.bundle import IMAGE_PRESET

    manifest = exported.bundle.manifest
    facts = []
    if manifest.preset == IMAGE_PRESET:
        facts.append(manifest.describe_input())
    elif exported.difference is None:
        facts.append("a copy of the shipped bundle, as PyTorch is not installed")
    console.say(f"Wrote {exported.bundle.folder}: {_facts(manifest, exported.difference, *facts)}")
    return {"bundle": exported.bundle.folder}


def _tell_of_graph(console: Console, exported: "ExportedGraph") -> dict[str, Any]:
    manifest = exported.manifest
    terms = exported.contract
    facts = [f"as one graph in {terms.precision}", f"with a delay of {terms.delay} frames"]
    if manifest.fixed_size:
        facts.append("for frames of {}x{} only".format(*manifest.fixed_size))
    elif terms.size_multiple > 1:
        facts.append(f"for sides that are multiples of {terms.size_multiple}")
    console.say(f"Wrote {exported.path}: {_facts(manifest, exported.difference, *facts)}")
    if exported.repository:
        console.say(f"Triton's model repository is {exported.repository}, and the model's name is {terms.model}")
    return {
        "graph": exported.path,
        "repository": exported.repository,
        "precision": terms.precision,
        "delay": terms.delay,
        "size_multiple": terms.size_multiple,
        "states": terms.state_list(),
    }


@click.command(short_help="Export a model to ONNX.")
@click.option(
    "--model",
    metavar="NAME|FILE",
    shell_complete=COMPLETE_ARCHITECTURE,
    help=f"{ARCHITECTURE_HELP}. A single-image model works too: one that `models get` has downloaded, or an .onnx, "
    ".pth or .safetensors file. With --single-graph, so does a bundle's folder. Default: the model that --weights "
    "belongs to.",
)
@preset_option
@click.option("--scale", type=int, help="4 (the default) or 2.")
@click.option(
    "--weights",
    type=PATH,
    help="A weight file from `train`, a published checkpoint of one of those models, or a single-image model that "
    "spandrel can load. Default: the shipped weights.",
)
@click.option("--untrained", is_flag=True, help="Use random weights, to try out a build.")
@click.option("--no-plugins", is_flag=True, help="Write standard ONNX operators only.")
@steadying_options
@click.option(
    "--single-graph",
    is_flag=True,
    help="Write one ONNX file that takes and returns RGB, with its recurrent state as extra inputs and outputs.",
)
@click.option(
    "--triton", is_flag=True, help="Write the single graph as a model repository for Triton Inference Server."
)
@click.option("--fp16", is_flag=True, help="The same as --precision fp16.")
@click.option(
    "--precision",
    metavar="fp32|fp16",
    shell_complete=completing(("fp32", "fp16")),
    help="The precision of a single graph. Default: fp32.",
)
@click.option(
    "--output",
    type=PATH,
    help="The bundle's folder, the graph's file or Triton's repository. "
    "Default: export/NAME, export/NAME.onnx or export/triton.",
)
@with_console
def export(console: Console, fp16: bool, **options: Any) -> None:
    """Export a model to ONNX, as a bundle (a folder of ONNX stages) or as one file for your own program.

    \b
    Examples:
      vsr-deploy export --model fast --weights runs/mine/weights.safetensors
      vsr-deploy export --weights RealESRGAN_x4plus.pth
      vsr-deploy export --model restore --single-graph --output restore.onnx
    """
    if fp16:
        if options["precision"] not in (None, "fp16"):
            raise UsageError("--fp16 and --precision contradict each other: give one")
        options["precision"] = "fp16"
    from vsr_deploy.exporting import export as exporting
    from vsr_deploy.runtime.loader import untrained_warnings

    exported = exporting.export(**options)
    if isinstance(exported, exporting.Exported):
        manifest = exported.bundle.manifest
        fields = _tell_of_bundle(console, exported)
    else:
        manifest = exported.manifest
        fields = _tell_of_graph(console, exported)
    for earlier in exported.replaced:
        if earlier.kept:
            console.warn(f"{earlier.path} {earlier.why_kept}, so the earlier one is kept as {earlier.kept}")
        else:
            console.say(f"Replaced the earlier {earlier.path}")
    for warning in untrained_warnings(manifest):
        console.warn(warning)
    console.result(
        fields
        | {
            "model": manifest.name,
            "preset": manifest.preset,
            "scale": manifest.scale,
            "trained": manifest.weights.trained,
            "difference": exported.difference,
            "replaced": [{"path": earlier.path, "kept": earlier.kept} for earlier in exported.replaced],
        }
    )
