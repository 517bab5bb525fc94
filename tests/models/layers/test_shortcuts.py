"""Each shortcut against the plain operators that it stands for."""

import pytest
import torch
from torch.nn import functional as F

from vsr_deploy.models.architectures.compact.motion_features import sample_bicubic
from vsr_deploy.models.layers.optical_flow import sampling_grid
from vsr_deploy.models.layers.upsampling import Bicubic, CornerBilinear
from vsr_deploy.models.layers.warp_to_depth import warp_to_depth

pytestmark = pytest.mark.parametrize("scale", [4, 2])


def test_bicubic(scale):
    frame = torch.rand(2, 1, 5, 7)
    torch.testing.assert_close(Bicubic(scale)(frame), F.interpolate(frame, scale_factor=scale, mode="bicubic"))


def test_corner_bilinear(scale):
    frame = torch.rand(2, 3, 5, 7)
    spanned = F.interpolate(frame, size=(4 * scale + 1, 6 * scale + 1), mode="bilinear", align_corners=True)
    expected = F.pad(spanned, (0, scale - 1, 0, scale - 1), mode="replicate")
    torch.testing.assert_close(CornerBilinear(scale)(frame), expected)


def test_warp_to_depth(scale):
    picture = torch.rand(2, 3, 5 * scale, 7 * scale)
    flow = torch.randn(2, 2, 5, 7)
    warped = sample_bicubic(picture, *sampling_grid(scale * F.interpolate(flow, scale_factor=scale)))
    torch.testing.assert_close(warp_to_depth(picture, flow, scale), F.pixel_unshuffle(warped, scale), atol=1e-4, rtol=0)
