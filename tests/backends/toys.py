"""One-stage ×2 models that build in a moment."""

from pathlib import Path

import numpy as np
import onnx
import onnx.parser
from onnx import numpy_helper

from vsr_deploy.bundle import MANIFEST_FILE, Bundle, Input, Manifest, Provenance, Stage, TensorSpec, encode_record
from vsr_deploy.graph.operator_bodies import attach_bodies

SAME = "<pads = [1, 1, 1, 1]>"


def toy(body, **weights):
    """`body` makes 8 planes `last` from 8 planes `first`. A weight is an array, or a shape to fill at random."""
    model = onnx.parser.parse_model(f"""
        <ir_version: 10, opset_import: ["": 20, "vsr_deploy": 1]>
        toy (float[1, 1, height, width] frame) => (float[1, 1, tall, wide] out) {{
            first = Conv {SAME} (frame, head)
            {body}
            detail = Conv {SAME} (last, tail)
            cells = Add (detail, frame)
            out = DepthToSpace <blocksize = 2> (cells)
        }}""")
    rng = np.random.default_rng(0)
    tail = rng.normal(0, 0.01, (4, 8, 3, 3)).astype(np.float32)
    for name, weight in {"head": (8, 1, 3, 3), "tail": tail, **weights}.items():
        if isinstance(weight, tuple):
            weight = rng.normal(0, np.prod(weight[1:]) ** -0.5, weight).astype(np.float32)
        model.graph.initializer.append(numpy_helper.from_array(np.asarray(weight), name))
    attach_bodies(model)
    return model


def plain(gain=1.0):
    """The gain is undone again, so only FP16 feels it."""
    body = f"""
        second = Conv {SAME} (first, one)
        large = Mul (second, gain)
        larger = Mul (large, gain)
        active = Relu (larger)
        smaller = Mul (active, loss)
        small = Mul (smaller, loss)
        third = Conv {SAME} (small, two)
        last = Add (third, first)
    """
    return toy(body, one=(8, 8, 3, 3), two=(8, 8, 3, 3), gain=np.float32(gain), loss=np.float32(1 / gain))


def custom_operators():
    body = """
        offset = Conv (first, to_offset)
        logits = Conv (first, to_mask)
        mask = Sigmoid (logits)
        moved = vsr_deploy.DeformConv2d <kernel_size = 3, groups = 2, offset_groups = 4> (first, offset, mix, add, mask)
        filters = Conv (moved, to_filters)
        last = vsr_deploy.AdaptiveFilter <kernel_size = 3> (first, filters)
    """
    pointwise = {"to_offset": (72, 8, 1, 1), "to_mask": (36, 8, 1, 1), "to_filters": (72, 8, 1, 1)}
    return toy(body, mix=(8, 4, 3, 3), add=np.linspace(-0.2, 0.2, 8, dtype=np.float32), **pointwise)


def in_pytorch(model, frames):
    """What `plain()` or `custom_operators()` makes of the frames, worked out without its graph."""
    import torch
    from torch.nn import functional as F

    from vsr_deploy.models.operators import adaptive_filter, deform_conv2d

    weights = {weight.name: torch.tensor(numpy_helper.to_array(weight)) for weight in model.graph.initializer}

    def conv(features, name):
        return F.conv2d(features, weights[name], padding="same")

    first = conv(frames, "head")
    if "to_filters" in weights:
        mask = conv(first, "to_mask").sigmoid()
        moved = deform_conv2d(first, conv(first, "to_offset"), weights["mix"], weights["add"], mask)
        last = adaptive_filter(first, conv(moved, "to_filters"))
    else:
        last = first + conv(conv(first, "one").relu(), "two")
    return F.pixel_shuffle(frames + conv(last, "tail"), 2).numpy()


def bundle(model, folder="toy"):
    folder = Path(folder)
    folder.mkdir(parents=True)
    onnx.save_model(model, folder / "net.onnx")
    manifest = Manifest(
        format=1,
        name="toy",
        preset="toy",
        scale=2,
        planes="y",
        value_range=(0, 1),
        size_multiple=1,
        margin=8,
        tensors={"frame": TensorSpec(1, 1), "out": TensorSpec(1, 2)},
        stages=(Stage("net", (Input("frame"),), ("out",)),),
        weights=Provenance(True, "a test"),
    )
    (folder / MANIFEST_FILE).write_bytes(encode_record(manifest))
    return Bundle.open(folder)
