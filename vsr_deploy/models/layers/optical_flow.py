"""Warping, and optical flow with no parameters. A flow is [N, 2, H, W]: x then y, in pixels."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vsr_deploy.graph.fused.flow import (
    DERIVATIVE,
    HALVED_LEVELS,
    HALVING,
    ITERATIONS,
    LEVELS,
    RIDGE,
    SMOOTHING,
    WINDOW,
    WINDOW_REACH,
)
from vsr_deploy.models.layers.fused import fused


def sampling_grid(flow: Tensor) -> tuple[Tensor, Tensor]:
    """The x and y, from −1 to 1, that each pixel's flow points at. Each is [N, 1, H, W]."""
    height, width = flow.shape[-2:]
    columns = torch.arange(width, device=flow.device).float() + 0.5
    rows = torch.arange(height, device=flow.device).float()[:, None] + 0.5
    x = (flow[:, :1].float() + columns) * 2 / width - 1
    y = (flow[:, 1:].float() + rows) * 2 / height - 1
    return x, y


def sample(image: Tensor, x: Tensor, y: Tensor, mode: str = "bilinear", padding: str = "border") -> Tensor:
    grid = torch.cat([x, y], 1).permute(0, 2, 3, 1)
    return F.grid_sample(image.float(), grid, mode=mode, padding_mode=padding, align_corners=False)


def warp(image: Tensor, flow: Tensor, padding: str = "border") -> Tensor:
    """Bilinear `image(p + flow(p))`."""
    return sample(image, *sampling_grid(flow), padding=padding)


class LucasKanade(nn.Module):
    """Pyramidal Lucas–Kanade on one plane. `warp(other, flow)` lines up with `frame`."""

    gaussian: Tensor
    smoothing: Tensor
    halving: Tensor
    derivatives: Tensor

    def __init__(self) -> None:
        super().__init__()
        binomial = torch.tensor(HALVING)
        along_x = torch.outer(torch.tensor([0.0, 1.0, 0.0]), torch.tensor(DERIVATIVE))
        gentle = torch.tensor(SMOOTHING)
        self.register_buffer("gaussian", torch.tensor(WINDOW), persistent=False)
        self.register_buffer("smoothing", torch.outer(gentle, gentle)[None, None], persistent=False)
        self.register_buffer("halving", torch.outer(binomial, binomial)[None, None], persistent=False)
        self.register_buffer("derivatives", torch.stack([along_x, along_x.T])[:, None], persistent=False)

    def forward(self, frame: Tensor, other: Tensor) -> Tensor:
        with torch.no_grad():
            return fused("lucas_kanade", self._plain, frame, other, training=self.training)[0]

    def halved(self, frame: Tensor, other: Tensor) -> Tensor:
        """The flow of frames at half the size. It is found at the full size, which makes it far more exact."""
        with torch.no_grad():
            return fused("halved_flow", self._plain_halved, frame, other, training=self.training)[0]

    def _plain_halved(self, frame: Tensor, other: Tensor) -> Tensor:
        flow = self._plain(frame, other, HALVED_LEVELS)
        return 0.5 * torch.cat([self._halve(flow[:, :1]), self._halve(flow[:, 1:])], 1)

    def _plain(self, frame: Tensor, other: Tensor, levels: int = LEVELS) -> Tensor:
        pyramid = [(self._smooth(frame), self._smooth(other))]
        for _ in range(levels - 1):
            frame, other = pyramid[-1]
            pyramid.append((self._halve(frame), self._halve(other)))
        coarsest = pyramid.pop()
        no_motion = torch.zeros_like(torch.cat(coarsest, 1))
        flow = self._refine(no_motion, *coarsest)
        for frame, other in reversed(pyramid):
            flow = F.interpolate(2 * flow, size=frame.shape[-2:], mode="bilinear")
            flow = self._refine(flow, frame, other)
        return flow

    def _smooth(self, plane: Tensor) -> Tensor:
        """Aliased detail doesn't move with the scene, so it is damped first."""
        return F.conv2d(F.pad(plane, (1, 1, 1, 1), mode="replicate"), self.smoothing)

    def _halve(self, plane: Tensor) -> Tensor:
        return F.conv2d(F.pad(plane, (1, 2, 1, 2), mode="replicate"), self.halving, stride=2)

    def _window(self, planes: Tensor, count: int) -> Tensor:
        """Each of `count` planes' Gaussian mean around each pixel."""
        along_rows = self.gaussian.repeat(count, 1, 1, 1)
        across = F.conv2d(planes, along_rows, padding=(0, WINDOW_REACH), groups=count)
        along_columns = self.gaussian[:, None].repeat(count, 1, 1, 1)
        return F.conv2d(across, along_columns, padding=(WINDOW_REACH, 0), groups=count)

    def _refine(self, flow: Tensor, frame: Tensor, other: Tensor) -> Tensor:
        """Solve for the one motion that best explains each window. The ridge pulls towards the window's mean flow."""
        gradient = F.conv2d(F.pad(frame, (1, 1, 1, 1), mode="replicate"), self.derivatives)
        dx = gradient[:, :1]
        dy = gradient[:, 1:]
        moments = self._window(torch.cat([dx * dx + RIDGE, dx * dy, dy * dy + RIDGE], 1), 3)
        xx = moments[:, :1]
        xy = moments[:, 1:2]
        yy = moments[:, 2:]
        determinant = xx * yy - xy * xy
        # The columns of the inverse of each window's matrix of moments.
        from_x = torch.cat([yy, -xy], 1) / determinant
        from_y = torch.cat([-xy, xx], 1) / determinant
        for _ in range(ITERATIONS):
            x, y = sampling_grid(flow)
            inside = (torch.maximum(x.abs(), y.abs()) < 1).float()  # what has left the frame says nothing
            change = dx * flow[:, :1] + dy * flow[:, 1:] + inside * (frame - sample(other, x, y))
            pull = self._window(gradient * change + RIDGE * flow, 2)
            flow = from_x * pull[:, :1] + from_y * pull[:, 1:]
        return flow
