"""The fixed arithmetic around the network of `general` and `fast`. Each function has a twin in `cpu/kernels/`.

A large picture is seen as cells of 4×4 pixels. A cell covers one frame pixel at ×4 and 2×2 at ×2, so both scales cost
the same for each output pixel. The network's inputs and outputs have a channel for each pixel of a cell, channels last.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vsr_deploy.graph.fused.operators import CELL, PLANES, SURROUNDINGS_REACH
from vsr_deploy.models.layers.optical_flow import sample, sampling_grid

# The gains bring each of the network's inputs near unit size. Trained weights depend on every figure here.
CARRIED_GAIN = 6  # of what an estimate adds to the bicubic frame
BACK_PROJECTION_GAIN = 8
UNCERTAINTY_GAIN = 128  # uncertainty is zero at a back-projection residual of 2 of 255 levels
PHASE_GAIN = 2.4
CONTRAST_GAIN = 25  # a cell that spans 10 of 255 levels gets its whole residual
RESIDUAL_GAIN = 0.25  # from the network's output to a change of luma
DARKEST = -0.1  # the bounds of an estimate. They leave room for overshoot, and keep a state from growing.
BRIGHTEST = 1.1
ENLARGING_SHARPNESS = -0.75  # the `a` of PyTorch's bicubic
REDUCING_SHARPNESS = -0.5  # that of MATLAB's, which makes the benchmarks' inputs
BICUBIC_REACH = 2  # pixels on each side, of the smaller picture


class _SpaceToDepthNode(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, picture: Tensor, side: int) -> Tensor:
        return F.pixel_unshuffle(picture, side)

    @staticmethod
    def symbolic(graph: Any, picture: Any, side: int) -> Any:
        return graph.op("SpaceToDepth", picture, blocksize_i=side)


def as_cells(picture: Tensor, side: int = CELL) -> Tensor:
    """Of one plane. PyTorch would export reshapes, which hide the number of channels from TensorRT's builder."""
    if side == 1:
        return picture
    if torch.onnx.is_in_onnx_export():
        return _SpaceToDepthNode.apply(picture, side)
    return F.pixel_unshuffle(picture, side)


def cell_means(planes: Tensor, stride: int) -> Tensor:
    """Of a frame that has `stride` pixels along a cell's side."""
    return planes if stride == 1 else F.avg_pool2d(planes, stride)


def surroundings(means: Tensor) -> Tensor:
    """The mean of the cells around each cell, with the picture's edges repeated."""
    padded = F.pad(means, (SURROUNDINGS_REACH,) * 4, mode="replicate")
    return F.avg_pool2d(padded, 2 * SURROUNDINGS_REACH + 1, stride=1)


def _cubic(distance: Tensor, a: float) -> Tensor:
    near = ((a + 2) * distance - a - 3) * distance**2 + 1
    far = a * (distance - 1) * (distance - 2) ** 2
    return torch.where(distance < 1, near, far * (distance < BICUBIC_REACH))


def _enlarging_kernels(scale: int) -> Tensor:
    """For each pixel of a cell, the weights of the frame pixels in and around the cell."""
    taps = torch.arange(CELL // scale + 2 * BICUBIC_REACH)
    centres = (torch.arange(CELL) + 0.5) / scale + (BICUBIC_REACH - 0.5)
    weights = _cubic((centres[:, None] - taps).abs(), ENLARGING_SHARPNESS)
    return torch.einsum("ay,bx->abyx", weights, weights).flatten(0, 1)[:, None]


def _reducing_kernel(scale: int) -> Tensor:
    """Along a row, widened by the scale so that it doesn't alias."""
    distances = (torch.arange(2 * BICUBIC_REACH * scale) + 0.5) / scale - BICUBIC_REACH
    return _cubic(distances.abs(), REDUCING_SHARPNESS).reshape(1, 1, 1, -1) / scale


class Scaling(nn.Module):
    """Between a frame and its large picture, bicubically."""

    enlarging: Tensor
    reducing: Tensor

    def __init__(self, scale: int) -> None:
        super().__init__()
        self.scale = scale
        self.stride = CELL // scale
        self.register_buffer("enlarging", _enlarging_kernels(scale), persistent=False)
        self.register_buffer("reducing", _reducing_kernel(scale), persistent=False)

    def to_cells(self, frame: Tensor) -> Tensor:
        """A fixed convolution, which CPU runtimes run far faster than a Resize."""
        padded = F.pad(frame, (BICUBIC_REACH,) * 4, mode="replicate")
        return F.conv2d(padded, self.enlarging, stride=self.stride)

    def enlarge(self, frame: Tensor) -> Tensor:
        return F.pixel_shuffle(self.to_cells(frame), CELL)

    def reduce(self, picture: Tensor) -> Tensor:
        padded = F.pad(picture, (3 * self.scale // 2,) * 4, mode="replicate")
        short = F.conv2d(padded, self.reducing.transpose(2, 3), stride=(self.scale, 1))
        return F.conv2d(short, self.reducing, stride=(1, self.scale))


def warp_cells(picture: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Warp a picture bicubically with one position a cell. A grid of 16·H rows returns it as cells."""
    height, width = x.shape[-2:]
    within = (torch.arange(CELL, device=picture.device).float() + 0.5) * 2 / CELL - 1
    x = x + within.repeat(CELL)[:, None, None] / width
    y = y + within[:, None].repeat(1, CELL).reshape(PLANES, 1, 1) / height
    rows = (-1, 1, PLANES * height, width)
    return sample(picture, x.reshape(rows), y.reshape(rows), mode="bicubic").reshape(-1, PLANES, height, width)


def _on_cells(position: Tensor, size: int) -> Tensor:
    """Keeps a whole cell in the picture. Runtimes disagree on bicubic samples whose centre is outside it."""
    return torch.minimum(torch.maximum(position, position.new_ones(()) / size - 1), 1 - position.new_ones(()) / size)


def _cell_positions(flow: Tensor) -> tuple[Tensor, Tensor]:
    """The x and y, from −1 to 1, that each cell comes from."""
    x, y = sampling_grid(flow)
    return _on_cells(x, flow.shape[-1]), _on_cells(y, flow.shape[-2])


def phase(flow: Tensor) -> Tensor:
    """Nearly a sine: how far the frame's samples lie from the last one's."""
    part = flow - (flow + 0.5).floor()
    return PHASE_GAIN * part * (1 - 2 * part.abs())


def uncertainty(residual: Tensor) -> Tensor:
    """From −1 for a cell with no back-projection residual towards 1 for a large one. `residual` is in cells."""
    size = UNCERTAINTY_GAIN * residual.detach().abs().mean(1, keepdim=True)
    return (size - 1) / (size + 1)


def align(
    frame: Tensor, up: Tensor, flow: Tensor, estimate: Tensor, hidden: Tensor, scaling: Scaling
) -> tuple[Tensor, Tensor]:
    """The network's input, and the last estimate warped to this frame and corrected by the residual.

    This back-projection residual is the frame minus the warped and downscaled estimate. A small residual is the
    frame's new detail, and a large one means a wrong flow, an occlusion or a cut.
    """
    x, y = _cell_positions(flow)
    moved = warp_cells(estimate, x, y)
    residual = frame - scaling.reduce(F.pixel_shuffle(moved, CELL))
    moved = moved + scaling.to_cells(residual)
    residual_cells = as_cells(residual, scaling.stride)
    features = [
        CARRIED_GAIN * (moved - as_cells(up)),
        sample(as_cells(hidden), x, y),
        as_cells(2 * frame - 1, scaling.stride),
        BACK_PROJECTION_GAIN * residual_cells,
        phase(flow),
        uncertainty(residual_cells),
    ]
    return torch.cat(features, 1).permute(0, 2, 3, 1), F.pixel_shuffle(moved, CELL)


def blend(base: Tensor, other: Tensor, decision: Tensor) -> Tensor:
    """Go from `base` towards `other` as far as each pixel's gate says, and add a residual.

    The residual fades with the cell's contrast, so that the network's own noise can't mark a flat area.
    """
    levels = as_cells(base.detach())
    contrast = levels.amax(1, keepdim=True) - levels.amin(1, keepdim=True)
    share = (CONTRAST_GAIN * contrast).clamp(max=1)
    residual, gate = decision.permute(0, 3, 1, 2).split(PLANES, 1)
    return _mix(base, other, share * residual, gate)


def _mix(base: Tensor, other: Tensor, residual: Tensor, gate: Tensor) -> Tensor:
    """`base` and `other` are pictures, and `residual` and `gate` are cells."""
    residual = F.pixel_shuffle(residual, CELL)
    gate = F.pixel_shuffle(gate, CELL)
    mixed = base + RESIDUAL_GAIN * residual + gate.sigmoid() * (other - base)
    return mixed.clamp(DARKEST, BRIGHTEST)


def carry(up: Tensor, flow: Tensor, context: Tensor, estimate: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
    """As `align`, for a frame that can't be trusted: the estimate is moved, and not corrected.

    `context` has any further planes for the network's input.
    """
    x, y = _cell_positions(flow)
    moved = warp_cells(estimate, x, y)
    features = CARRIED_GAIN * (moved - as_cells(up)), sample(as_cells(hidden), x, y), context
    return torch.cat(features, 1).permute(0, 2, 3, 1), F.pixel_shuffle(moved, CELL)


def repaint(base: Tensor, other: Tensor, decision: Tensor) -> Tensor:
    """As `blend`, with the whole residual in flat areas too, since noise and blocks lie there."""
    residual, gate = decision.permute(0, 3, 1, 2).split(PLANES, 1)
    return _mix(base, other, residual, gate)


def remember(memory: Tensor) -> Tensor:
    """A cell's 16 hidden channels as the pixels of a picture, so that they lie together in memory."""
    return F.pixel_shuffle(memory.permute(0, 3, 1, 2).tanh(), CELL)


def pair(up: Tensor, ahead: Tensor, ahead_hidden: Tensor, back: Tensor, back_hidden: Tensor) -> Tensor:
    """The input of the network that merges the two directions."""
    planes = CARRIED_GAIN * (ahead - up), ahead_hidden, CARRIED_GAIN * (back - up), back_hidden
    return torch.cat([as_cells(plane) for plane in planes], 1).permute(0, 2, 3, 1)
