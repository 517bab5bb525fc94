"""The community's single-image checkpoints. spandrel recognises the architecture, and never sees the file itself."""

import io
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from vsr_deploy.backends import DEFAULT_BACKEND, create_backend
from vsr_deploy.bundle import Bundle
from vsr_deploy.engine_record import Program
from vsr_deploy.errors import BackendError, MissingExtraError, ModelError, one_line, require_extra
from vsr_deploy.exporting.parity import TOLERANCE, panning_clip
from vsr_deploy.graph.operator_bodies import OPSET
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.models import published
from vsr_deploy.runtime.image_models.bundles import write_image_bundle

TRACE_SIZE = 64, 96  # height and width
CHECK_SIZE = 101, 75  # unlike the traced size in both sides, and in the number of any windows
FIXED_SIDE = 128  # for a network whose trace holds at one size only


class _Traceable(nn.Module):
    """The descriptor, whose call knows each architecture's quirks, as the module that a trace needs."""

    def __init__(self, descriptor: Any) -> None:
        super().__init__()
        self.model = descriptor.model
        self.descriptor = descriptor

    def forward(self, image: Tensor) -> Tensor:
        # The exporter has just turned its log on, and would print the whole graph to stdout if it fails.
        torch._C._jit_set_onnx_log_enabled(False)
        return self.descriptor(image)


def _recognised(path: Path) -> Any:
    """spandrel's descriptor of the network."""
    require_extra("spandrel", f"{path} is not a checkpoint of a built-in model, so it", "spandrel", "torchvision")
    stored = published.read_state_dict(path)
    try:
        import spandrel
    except (ImportError, RuntimeError, OSError, AttributeError) as error:
        raise MissingExtraError(
            f"spandrel doesn't load ({one_line(error)}): install the torchvision that goes with your torch"
        ) from None
    try:
        descriptor = spandrel.ModelLoader().load_from_state_dict(stored)
    except spandrel.UnsupportedModelError:
        raise ModelError(
            f"{path} has an architecture that spandrel {spandrel.__version__} doesn't know: "
            "export it to ONNX with its own code, and give that as --model"
        ) from None
    except Exception as error:  # the tensors of a damaged file can fail in any way
        raise ModelError(f"{path} is damaged, or not a checkpoint: {one_line(error)}") from None
    what = descriptor.architecture.name
    planes = descriptor.input_channels, descriptor.output_channels
    if not isinstance(descriptor, spandrel.ImageModelDescriptor):
        raise ModelError(f"{path} is not an upscaler: it is a {what} for {descriptor.purpose.lower()}")
    if planes not in ((1, 1), (3, 3)):
        raise ModelError(f"{path} is a {what} from {planes[0]} planes to {planes[1]}, where video has 1 or 3 in both")
    return descriptor.eval()


def _picture(descriptor: Any, height: int, width: int) -> Tensor:
    """Of that size, or of the next larger one that the network takes."""
    wider, taller = descriptor.size_requirements.get_padding(width, height)
    return panning_clip(1, descriptor.input_channels, height + taller, width + wider)


def _trace(descriptor: Any, picture: Tensor, free: bool) -> bytes:
    file = io.BytesIO()
    torch.onnx.export(
        _Traceable(descriptor).eval(),
        (picture,),
        file,  # type: ignore[arg-type]
        dynamo=False,
        opset_version=OPSET,
        input_names=["image"],
        dynamic_axes={"image": {2: "height", 3: "width"}} if free else None,
    )
    return file.getvalue()


def _difference(bundle: Bundle, descriptor: Any) -> float:
    manifest = bundle.manifest
    if manifest.fixed_size:
        width, height = manifest.fixed_size
    else:
        height, width = manifest.padded_size(*CHECK_SIZE)
    picture = _picture(descriptor, height, width)
    with Upscaler(Program(bundle, "fp32"), create_backend(DEFAULT_BACKEND)) as upscaler:
        (result,) = upscaler.upscale_shot(picture.numpy())
    return float(np.abs(result - descriptor(picture)[0].numpy()).max())


def _write(descriptor: Any, path: Path, folder: Path, free: bool) -> float:
    """`free` leaves the height and the width open. Returns the largest difference from PyTorch."""
    what = descriptor.architecture.name
    size = TRACE_SIZE if free else (FIXED_SIDE, FIXED_SIDE)
    try:
        graph = _trace(descriptor, _picture(descriptor, *size), free)
    except Exception as error:  # it is an outside architecture's own code that fails, or the exporter on it
        raise ModelError(f"{path} is a {what}, which PyTorch can't export to ONNX: {one_line(error)}") from None
    multiple = descriptor.size_requirements.multiple_of
    bundle = write_image_bundle(graph, path, folder, f"{what}, through spandrel", (0, 1), multiple)
    if free and bundle.manifest.fixed_size:
        raise ModelError(f"the traced graph of {path} works at one input size only")
    difference = _difference(bundle, descriptor)
    if not difference <= TOLERANCE:
        raise ModelError(f"the export of {path} ({what}) differs from PyTorch by {difference:.2g}, and was not written")
    return difference


@torch.no_grad()
def write_community_bundle(path: Path, folder: Path) -> float:
    """Fill `folder`, and return the largest difference from PyTorch."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        descriptor = _recognised(path)
        if not descriptor.size_requirements.square:
            with suppress(ModelError, BackendError):
                return _write(descriptor, path, folder, free=True)
        return _write(descriptor, path, folder, free=False)
