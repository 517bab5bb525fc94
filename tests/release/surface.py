"""The public surface as plain data. The recipe stores the release's, and the tests compare today's with it."""

import dataclasses
import inspect
import json
import pkgutil
import shutil
from pathlib import Path

import click
import msgspec

from tests.release.fixtures import HERE, unpack
from tests.support import cli
from vsr_deploy.cli import main

PUBLIC_NAMES = {
    "vsr_deploy": "upscale upscale_folder upscale_frames export build_engine Result Summary Progress Message",
    "vsr_deploy.errors": "unknown_name install_command is_installed require_extra one_line",
    "vsr_deploy.bundle": "Input Stage TensorSpec window",
    "vsr_deploy.models.base": (
        "Recipe VideoModel VideoModel.forward VideoModel.stages VideoModel.state_shapes VideoModel.recipe "
        "VideoModel.loss VideoModel.start_from VideoModel.start_second_phase"
    ),
    "vsr_deploy.models.layers.temporal_window": "neighbours as_clips",
    "vsr_deploy.models.operators": "deform_conv2d adaptive_filter",
    "vsr_deploy.models.registry": "Entry Entry.model_class",
    "vsr_deploy.backends.base": (
        "Backend Backend.precisions Backend.default_precision Backend.open Backend.arithmetic Backend.graph "
        "Backend.why_rebuild Backend.build Session Session.upload Session.download Session.run Session.download_each "
        "Session.zeros Session.release Session.synchronize Session.close Session.check_output_shapes"
    ),
}
METRICS = "psnr,ssim,rgb_psnr,rgb_ssim,vmaf,flicker"
# In order: some read what an earlier one wrote.
JSON_COMMANDS = {
    "models": "models",
    "doctor": "doctor",
    "train": "train --model trail.py --scale 2 --data clip.mkv --batch 1 --patch 8 --steps 1 --output run",
    "export": "export --model trail.py --weights run/weights.safetensors",
    "build-engine": "build-engine export/trail --backend openvino --precision fp32 --max-size 256x256 --output built",
    "verify": "verify built --video clip.mkv",
    "upscale": "upscale videos/good.mkv out.mkv --model export/trail --precision fp32",
    "upscale a folder": "upscale videos results --model export/trail --precision fp32",
    "upscale that fails": "upscale missing.mkv never.mkv",
    "compare": "compare videos/good.mkv out.mkv --reference out.mkv --frames 1",
    "evaluate": "evaluate out.mkv --model export/trail --precision fp32",
    "evaluate by every metric": f"evaluate out.mkv --model export/trail --precision fp32 --metrics {METRICS}",
    "benchmark": "benchmark --model export/trail --precision fp32 --size 16x16 --frames 2 --rounds 1",
}


def _plain(default):
    """A default that JSON can hold and a caller can see. Any other is not compared."""
    if isinstance(default, bool | int | float | str):
        return default
    return None


def parameters(public_name):
    target = pkgutil.resolve_name(public_name)
    if inspect.isclass(target) and not (dataclasses.is_dataclass(target) or issubclass(target, msgspec.Struct)):
        target = target.__init__
    return [
        {
            "name": parameter.name,
            "kind": parameter.kind.name,
            "required": parameter.default is parameter.empty and not parameter.kind.name.startswith("VAR_"),
            "default": _plain(parameter.default),
        }
        for parameter in inspect.signature(target).parameters.values()
    ]


def signatures():
    names = [f"{module}:{name}" for module, names in PUBLIC_NAMES.items() for name in names.split()]
    return {name: parameters(name) for name in names}


def _value(parameter):
    kind = parameter.type
    return {
        "required": parameter.required,
        "count": parameter.nargs,
        "repeats": parameter.multiple,
        "choices": list(getattr(kind, "choices", ())),
        "least": getattr(kind, "min", None),
        "most": getattr(kind, "max", None),
        "default": _plain(parameter.default),
    }


def command_line(name):
    """The flags and arguments of a command, or with no name those of `vsr-deploy` itself."""
    command = main
    context = click.Context(main, **main.context_settings)
    for word in name.split():
        command = command.get_command(context, word)
        assert command, f"the command {name} is gone"
        context = click.Context(command, parent=context)
    flags = {}
    arguments = []
    for parameter in command.get_params(context):
        if isinstance(parameter, click.Argument):
            arguments.append(_value(parameter))
            continue
        for flag in parameter.opts + parameter.secondary_opts:
            flags[flag] = _value(parameter) | {"takes_value": not (parameter.is_flag or parameter.count)}
    return {"flags": flags, "arguments": arguments}


def json_fields(value, path=""):
    """The JSON type at each path, such as `.models[].name`. A null has none."""
    if isinstance(value, dict):
        fields = {path: "object"}
        children = [(f"{path}.{key}", child) for key, child in value.items()]
    elif isinstance(value, list):
        fields = {path: "array"}
        children = [(f"{path}[]", child) for child in value if isinstance(child, dict)]
    else:
        kinds = {bool: "boolean", int: "number", float: "number", str: "string"}
        return {path: kinds.get(type(value))}
    for child_path, child in children:
        for field, kind in json_fields(child, child_path).items():
            fields[field] = fields.get(field) or kind
    return fields


def run_json_commands():
    """Run every command in the current folder."""
    unpack("clips")
    shutil.copy(HERE / "trail.py", ".")
    Path("videos/bad.mkv").write_text("not a video")
    results = {}
    for name, words in JSON_COMMANDS.items():
        result = cli(*words.split(), "--json")
        assert result.stdout, result.stderr
        printed = json.loads(result.stdout)
        results[name] = {"exit_code": result.exit_code, "fields": json_fields(printed), "printed": printed}
    return results


def preset_layout(name, preset, scale):
    """The config record of a preset's weight files, and the name and shape of each tensor."""
    import torch

    from vsr_deploy.models.registry import MODELS

    model_class = MODELS[name].model_class()
    config = model_class.presets[preset]
    with torch.device("meta"):  # the largest would take hundreds of megabytes
        model = model_class(config, scale)
    shapes = {key: list(tensor.shape) for key, tensor in model.state_dict().items()}
    return {"config": msgspec.to_builtins(config), "shapes": shapes}
