"""SRVGGNetCompact as an ONNX graph, from its tensors alone.

It is the small network of Real-ESRGAN (Wang et al., 2021), and of the community's "Compact" models: 3×3 convolutions
with a PReLU between each two, then a pixel shuffle, added to the frame enlarged by nearest neighbour.
"""

import math

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from vsr_deploy.checkpoints.reader import Tensors
from vsr_deploy.graph.operator_bodies import OPSET
from vsr_deploy.runtime.image_models.onnx_file import UnfitError

ARCHITECTURE = "SRVGGNetCompact"
MOST_CONVOLUTIONS = 256  # the published ones have up to 34
_IR_VERSION = 9


class OtherFamilyError(UnfitError):
    """The tensors are those of some other network."""


def _layer_count(tensors: Tensors) -> int:
    """Even layers are convolutions, with a bias, and odd ones are the PReLUs."""
    count = sum(name.endswith(".weight") for name in tensors)
    weights = {f"body.{layer}.weight" for layer in range(count)}
    biases = {f"body.{layer}.bias" for layer in range(0, count, 2)}
    if count < 3 or count % 2 == 0 or tensors.keys() != weights | biases:
        raise OtherFamilyError(f"is not an {ARCHITECTURE}")
    convolutions = len(biases)
    if convolutions > MOST_CONVOLUTIONS:
        raise UnfitError(f"has {convolutions:,} convolutions, and the limit for {ARCHITECTURE} is {MOST_CONVOLUTIONS}")
    return count


def _planes_and_scale(tensors: Tensors, layers: int) -> tuple[int, int]:
    """Checks that each layer takes what the one before gives."""
    first = tensors["body.0.weight"]
    planes = channels = first.shape[1] if first.ndim == 4 else 0
    for layer in range(layers):
        shape = tensors[f"body.{layer}.weight"].shape
        if layer % 2:
            fits = shape in ((channels,), (1,))
        else:
            fits = shape[1:] == (channels, 3, 3) and tensors[f"body.{layer}.bias"].shape == shape[:1]
        if not fits:
            raise OtherFamilyError(f"is not an {ARCHITECTURE} (body.{layer}.weight has the shape {list(shape)})")
        if layer % 2 == 0:
            channels = shape[0]
    if planes not in (1, 3):
        raise UnfitError(f"takes {planes} planes, where video has 1 or 3")
    scale = math.isqrt(channels // planes)
    if scale == 0 or planes * scale**2 != channels:
        raise UnfitError(f"turns {planes} planes into {channels} channels, which make no picture with as many planes")
    return planes, scale


def compact_graph(stored: Tensors) -> onnx.ModelProto:
    """It takes and gives values from 0 to 1, at any size."""
    tensors = {name: tensor.astype(np.float32, copy=False) for name, tensor in stored.items()}
    layers = _layer_count(tensors)
    planes, scale = _planes_and_scale(tensors, layers)

    nodes = []
    features = "frame"
    for layer in range(layers):
        name = f"body.{layer}"
        weight = f"{name}.weight"
        if layer % 2:
            tensors[weight] = tensors[weight].reshape(-1, 1, 1)
            nodes.append(helper.make_node("PRelu", [features, weight], [name], name))
        else:
            inputs = features, weight, f"{name}.bias"
            nodes.append(helper.make_node("Conv", inputs, [name], name, kernel_shape=[3, 3], pads=[1, 1, 1, 1]))
        features = name
    tensors["scales"] = np.array([1, 1, scale, scale], np.float32)
    nodes += [
        helper.make_node("DepthToSpace", [features], ["detail"], blocksize=scale, mode="CRD"),
        helper.make_node(
            "Resize",
            ["frame", "", "scales"],
            ["enlarged"],
            mode="nearest",
            coordinate_transformation_mode="asymmetric",
            nearest_mode="floor",
        ),
        helper.make_node("Add", ["detail", "enlarged"], ["result"]),
    ]
    graph = helper.make_graph(
        nodes,
        ARCHITECTURE,
        [helper.make_tensor_value_info("frame", TensorProto.FLOAT, [1, planes, "height", "width"])],
        [helper.make_tensor_value_info("result", TensorProto.FLOAT, [1, planes, None, None])],
        [numpy_helper.from_array(tensor, name) for name, tensor in sorted(tensors.items())],
    )
    return helper.make_model(graph, ir_version=_IR_VERSION, opset_imports=[helper.make_opsetid("", OPSET)])
