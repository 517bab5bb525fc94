"""The writer's graphs against NumPy and PyTorch, with fixed sides and with free ones."""

import numpy as np
import onnx
import onnxruntime as ort
import pytest
import torch
from torch.nn import functional as F

from vsr_deploy.graph.writer import FREE, Writer, concatenate

PICTURE = np.random.default_rng(0).random((1, 4, 7, 10), np.float32)
KERNEL = np.random.default_rng(1).random((4, 2, 3, 3), np.float32)
# Each as the writer spells it, and as PyTorch does.
CASES = {
    "arithmetic": (lambda x: 1 - 2 / (x[:, :1] + x + 1).squared(), lambda x: 1 - 2 / (x[:, :1] + x + 1) ** 2),
    "comparison": (lambda x: x.is_above(0.5), lambda x: (x > 0.5).float()),
    "slices": (lambda x: x[:, 1:3, 1:-2, ::3], lambda x: x[:, 1:3, 1:-2, ::3]),
    "squeeze": (lambda x: x.squeeze(0).unsqueeze(1), lambda x: x[0, :, None]),
    "reshape": (lambda x: x.reshape(2, -1), lambda x: x.reshape(2, -1)),
    "pad": (lambda x: x.pad((1, 2), (0, 3), mode="edge"), lambda x: F.pad(x, (0, 3, 1, 2), "replicate")),
    "concatenate": (lambda x: concatenate([x, x], axis=2), lambda x: torch.cat([x, x], 2)),
    "convolve": (
        lambda x: x.convolve(KERNEL, stride=2, zeros=(1, 0)),
        lambda x: F.conv2d(x, torch.from_numpy(KERNEL), stride=2, padding=(1, 0), groups=2),
    ),
    "pool": (
        lambda x: x.pool("AveragePool", (3, 1), reach=(1, 0)),
        lambda x: F.avg_pool2d(x, (3, 1), 1, (1, 0), count_include_pad=False),
    ),
    "enlarge": (lambda x: x.enlarge(3, mode="linear"), lambda x: F.interpolate(x, scale_factor=3, mode="bilinear")),
    "pixel_shuffle": (
        lambda x: concatenate([x, x * 2], 1).pixel_shuffle(2),
        lambda x: F.pixel_shuffle(torch.cat([x, x * 2], 1), 2),
    ),
}


@pytest.mark.parametrize("shape", [PICTURE.shape, (1, 4, FREE, FREE)], ids=["fixed", "free"])
@pytest.mark.parametrize("case", CASES)
def test_a_graph_computes_what_pytorch_does_and_knows_its_shape(case, shape):
    write, compute = CASES[case]
    writer = Writer("test")
    result = write(writer.input(shape, name="picture"))
    model = writer.model([result])
    onnx.checker.check_model(model, full_check=True)
    (made,) = ort.InferenceSession(model.SerializeToString()).run(None, {"picture": PICTURE})
    np.testing.assert_allclose(made, compute(torch.from_numpy(PICTURE)), atol=1e-5)
    assert all(known in (FREE, real) for known, real in zip(result.shape, made.shape, strict=True))
    assert (FREE in result.shape) == (FREE in shape)
