"""From what `--model` says to a bundle: a shipped or a fetched model's name, a folder, or a file."""

import logging
import math
from collections.abc import Callable
from pathlib import Path

from vsr_deploy.bundle import MANIFEST_FILE, Bundle
from vsr_deploy.errors import ModelError, unknown_name
from vsr_deploy.runtime.downloads.catalogue import DOWNLOADS, model_folder
from vsr_deploy.runtime.model_files import is_checkpoint, is_onnx_file
from vsr_deploy.weights import shipped

logger = logging.getLogger(__name__)

MOST_LINES_FOR_X4 = 540  # ×4 of more would be larger than 4K

Say = Callable[[str], None]


def names_download(model: str | None) -> bool:
    """Whether it is a name of `models get`. A bundle's folder of the same name comes first."""
    return model is not None and model in DOWNLOADS and not Path(model, MANIFEST_FILE).is_file()


def fetched_bundle(name: str) -> Bundle | None:
    """None if `models get` has yet to fetch it, or its folder is damaged."""
    try:
        return Bundle.open(model_folder(name))
    except ModelError:
        return None


def open_bundle(
    model: str, scale: float | None = None, frame_height: int | None = None, say: Say = lambda message: None
) -> Bundle:
    """Of a shipped model's scales, the one nearest to `scale` is taken. This never downloads anything."""
    names = shipped()
    if model in names:
        return _nearest_scale(names[model], scale or _usual_scale(frame_height))
    if names_download(model):
        if bundle := fetched_bundle(model):
            return bundle
        raise ModelError(f"{model} is not on this machine yet: run `vsr-deploy models get {model}`")
    path = Path(model)
    if path.is_dir():
        return Bundle.open(path)
    if is_onnx_file(path) or is_checkpoint(path):
        from vsr_deploy.runtime.image_models.bundles import cached_image_bundle

        return cached_image_bundle(path, say)
    if path.exists():
        ways_out = {".json": "name its folder", ".py": "export it, and name the bundle"}
        way_out = ways_out.get(path.suffix, "for a weight file, run `vsr-deploy export --weights`")
        raise ModelError(f"{path} is not a bundle, an engine, or an .onnx, .pth or .safetensors file: {way_out}")
    if model == "restore-large":
        raise ModelError(
            "no weights ship for restore-large: use --model restore, or train them on a GPU with "
            "`vsr-deploy train --model restore --preset large --weights restore`, export them, and name that folder"
        )
    error = unknown_name("model", model, [*names, *DOWNLOADS])
    raise type(error)(f"{error}, the folder of a bundle or an engine, or an .onnx, .pth or .safetensors file")


def try_model_file(model: str | None, max_memory: int | None, say: Say) -> None:
    """An ONNX file is tried out on its first use. Doing that here, before it is opened, keeps to a job's limit."""
    if model and is_onnx_file(Path(model)):
        from vsr_deploy.runtime.image_models.bundles import cached_image_bundle

        cached_image_bundle(Path(model), say, max_memory)


def _usual_scale(frame_height: int | None) -> int:
    if frame_height and frame_height > MOST_LINES_FOR_X4:
        return 2
    return 4


def _nearest_scale(folders: dict[int, Path], wanted: float) -> Bundle:
    nearest = min(folders, key=lambda scale: abs(math.log(scale / wanted)))
    logger.info("model: %s, whose scale is the nearest to %g", folders[nearest].name, wanted)
    return Bundle.open(folders[nearest])
