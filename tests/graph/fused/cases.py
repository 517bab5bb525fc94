"""Each fused operator's PyTorch form, and inputs to try it on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import torch
from torch.nn import functional as F

from vsr_deploy.bundle import WEIGHTS_FILE
from vsr_deploy.exporting.parity import panning_clip
from vsr_deploy.graph.fused.operators import ADAPTIVE_FILTER, CELL, DEFORM_CONV, OPERATORS
from vsr_deploy.models.architectures.restore import Motion
from vsr_deploy.models.checkpoint import load_weights
from vsr_deploy.models.layers import cells, colour_lines, guards, luma_chroma
from vsr_deploy.models.layers.optical_flow import LucasKanade
from vsr_deploy.models.operators import adaptive_filter, deform_conv2d
from vsr_deploy.runtime.steadying import stages
from vsr_deploy.weights import shipped_bundle

SPREADS = {"flow": 2, "flows": 1, "offset": 2, "decision": 3, "memory": 3, "context": 1, "filters": 1, "lines": 1}
DEFORM_WEIGHT = torch.linspace(-1, 1, 6 * 4 * 9).sin().reshape(6, 4, 3, 3)
DEFORM_BIAS = torch.linspace(-1, 1, 6)


@dataclass(frozen=True)
class Case:
    operator: str
    form: Callable
    parameters: dict = field(default_factory=dict)
    tolerance: float = 5e-4

    def __str__(self):
        return "-".join([self.operator, *map(str, self.parameters.values())])

    def use(self, grid):
        return OPERATORS[self.operator].use(grid, **self.parameters)

    def inputs(self, grid):
        """Pictures are from 0 to 1, and what is in SPREADS has both signs."""
        torch.manual_seed(0)
        use = self.use(grid)
        if self.operator in ("lucas_kanade", "halved_flow"):
            return panning_clip(4, 1, *use.input_shapes[0][2:])[::3].split(1)
        return [
            SPREADS[port.name] * torch.randn(shape) if port.name in SPREADS else torch.rand(shape)
            for port, shape in zip(use.ports.inputs, use.input_shapes, strict=True)
        ]


def mean(planes, side):
    return F.avg_pool2d(planes, side, 1, side // 2, count_include_pad=False)


def warped(picture, flow):
    """Bicubically, and how far each position lay outside the picture."""
    height, width = picture.shape[2:]
    sides = torch.tensor([width, height]).reshape(1, 2, 1, 1)
    wanted = flow + torch.stack(torch.meshgrid(torch.arange(width), torch.arange(height), indexing="xy"))
    inside = wanted.clamp(min=0).minimum(sides - 1)
    grid = ((2 * inside + 1) / sides - 1).permute(0, 2, 3, 1)
    return F.grid_sample(picture, grid, "bicubic", "border", align_corners=False), wanted - inside


def compare(frame, other, flow, strictness):
    moved, overshoot = warped(other, flow)
    if_moving = frame - moved
    if_still = frame - other
    moves = mean((stages.STILL_ADVANTAGE * if_still**2 - if_moving**2).mean(1, True), 3) > 0
    difference = torch.where(moves, if_moving, if_still)
    light = mean(difference.clamp(-stages.MOST_LIGHT_CHANGE, stages.MOST_LIGHT_CHANGE), stages.LIGHT_SIDE)
    rest = difference - light
    unlike = (mean(rest, 3) ** 2 + F.softshrink(rest, stages.MOST_GRAIN) ** 2).mean(1, True)
    astray = ((flow - mean(flow, 5)) ** 2 + overshoot**2).sum(1, True)
    mismatch = mean(mean(unlike + moves * astray * stages.MISMATCH_OF_A_PIXEL_ASTRAY**2, 3), 3)
    visible = mismatch * strictness
    offset = light + rest * visible / (visible + stages.CORRECTED_MISMATCH**2)
    motion = (if_still**2 - difference**2).mean(1, True)
    return torch.cat([flow * moves, mismatch, visible / stages.TRUSTED_MISMATCH**2, motion, offset], 1)


def damp(picture, frame, damping):
    scale = picture.shape[3] // frame.shape[3]
    return picture + F.interpolate(damping * (frame - F.avg_pool2d(picture, scale)), None, scale, "bilinear")


def follow(base, picture, guide):
    scale = base.shape[3] // guide.shape[3]
    flow, share, offset = F.interpolate(guide, None, scale, "bilinear").split([2, 1, base.shape[1]], 1)
    own = F.interpolate(guide[:, :2], None, scale, "nearest")
    flow = flow.clamp(own - stages.MOST_FLOW_BEND, own + stages.MOST_FLOW_BEND)
    return torch.lerp(base, warped(picture, scale * flow)[0] + offset, share)


@cache
def _pgmh():
    return load_weights(shipped_bundle("pgmh", 4).file(WEIGHTS_FILE)).model


def guided_heads(*inputs):
    return _pgmh()._streamed_heads(*inputs)


def deform_conv(x, offset, mask):
    return deform_conv2d(x, offset, DEFORM_WEIGHT, DEFORM_BIAS, mask)


def _at_stride(stride):
    scaling = cells.Scaling(CELL // stride)
    forms = {
        "enlarge": scaling.enlarge,
        "align": partial(cells.align, scaling=scaling),
        "guard_flow": partial(guards.guard_flow, stride=stride),
        "weigh_motion": Motion(stride)._weigh,
        "survey_colour": partial(colour_lines.input_features, stride=stride),
    }
    return [Case(name, form, {"stride": stride}, 2e-3) for name, form in forms.items()]


CASES = [
    Case("lucas_kanade", LucasKanade()._plain, tolerance=0.01),
    Case("halved_flow", LucasKanade()._plain_halved, tolerance=0.01),
    *_at_stride(1),
    *_at_stride(2),
    Case("carry", cells.carry, {"context": 7}),
    Case("blend", cells.blend),
    Case("repaint", cells.repaint),
    Case("remember", cells.remember),
    Case("pair", cells.pair),
    Case("core_detail", guards.core_detail),
    Case("split_colour", luma_chroma.split),
    Case("fit_colour", colour_lines.fit),
    Case("paint", colour_lines.paint),
    Case("compare", compare, {"colours": 3}),
    Case("damp", damp, {"scale": 3, "colours": 3}),
    Case("follow", follow, {"scale": 2, "colours": 1}),
    Case("guided_heads", guided_heads),
    Case(DEFORM_CONV, deform_conv, {"channels": 4, "outputs": 6, "kernel_size": 3, "offset_groups": 2}),
    Case(ADAPTIVE_FILTER, adaptive_filter, {"channels": 3, "kernel_size": 3}),
]
