import math

import torch

from vsr_deploy.models.architectures.compact.motion_features import phase


def test_the_exported_phase_is_the_sine_and_cosine(monkeypatch):
    monkeypatch.setattr(torch.onnx, "is_in_onnx_export", lambda: True)
    flow = torch.arange(-40 * 256, 40 * 256) / 256
    angle = 2 * math.pi * flow.double()
    torch.testing.assert_close(phase(flow), (angle.sin().float(), angle.cos().float()), atol=5e-7, rtol=0)
