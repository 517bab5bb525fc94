"""What an aligned neighbour adds to a frame, in the form that a tiny network learns from fastest."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from vsr_deploy.models.layers.optical_flow import sample, sampling_grid
from vsr_deploy.models.layers.temporal_window import split_flows

MOTION_PLANES = 5  # the difference, and its products with the sine and the cosine of the motion's x and y
DIFFERENCE_GAIN = 8  # aliasing is a few percent of white, and the tanh after this gain mutes wrong matches
SINE_TERMS = 6  # as exact as FP32 within a quarter turn


def sample_bicubic(image: Tensor, x: Tensor, y: Tensor) -> Tensor:
    # Runtimes disagree on bicubic samples whose centre is outside the picture.
    return sample(image, x.clamp(-1, 1), y.clamp(-1, 1), mode="bicubic")


def _sine_coefficient(term: int) -> float:
    return (-1) ** term / math.factorial(2 * term + 1)


def _polynomial_cosine(turns: Tensor) -> Tensor:
    """The sine's series, of the angle folded into a quarter turn."""
    angle = 2 * math.pi * (0.25 - (turns - turns.round()).abs())
    square = angle * angle
    series = torch.tensor(_sine_coefficient(SINE_TERMS - 1))
    for term in reversed(range(SINE_TERMS - 1)):
        series = series * square + _sine_coefficient(term)
    return angle * series


def phase(flow: Tensor) -> tuple[Tensor, Tensor]:
    """The sine and cosine of the motion's sub-pixel part."""
    if torch.onnx.is_in_onnx_export():  # OpenVINO fuses and vectorises a polynomial, but not Sin or Cos
        return _polynomial_cosine(flow - 0.25), _polynomial_cosine(flow)
    angle = 2 * math.pi * flow
    return angle.sin(), angle.cos()


def motion_features(frame: Tensor, other: Tensor, flow: Tensor) -> Tensor:
    """How an aligned neighbour differs from a one-plane frame, alone and times the phase of the motion.

    The difference is aliased detail, turned by the sub-pixel part of the motion. With these products a convolution can
    turn it back, and needn't first learn to multiply.
    """
    aligned = sample_bicubic(other, *sampling_grid(flow))
    difference = torch.tanh(DIFFERENCE_GAIN * (aligned - frame))
    sine, cosine = phase(flow)
    return torch.cat([difference, difference * sine, difference * cosine], 1)


def window_feature_planes(radius: int) -> int:
    return 1 + 2 * radius * MOTION_PLANES


def window_features(frames: Sequence[Tensor], flows: Tensor) -> list[Tensor]:
    """The centre frame, and the features of each other frame."""
    others = list(frames)
    centre = others.pop(len(others) // 2)
    each_flow = split_flows(flows, len(others))
    features = [2 * centre - 1]
    for other, flow in zip(others, each_flow, strict=True):
        features.append(motion_features(centre, other, flow))
    return features
