"""The picture filters that the stages are written with. A picture is float32 [1, channels, height, width]."""

import numpy as np

from vsr_deploy.graph.writer import Value, concatenate


def channel_mean(picture: Value) -> Value:
    return picture.reduce("ReduceMean", axis=1)


def frame_mean(picture: Value) -> Value:
    return picture.writer.node("GlobalAveragePool", [picture], (*picture.shape[:2], 1, 1), picture.dtype)


def local_mean(picture: Value, side: int) -> Value:
    """Over the part of a square around each pixel that lies in the frame."""
    return _pool("AveragePool", picture, side)


def local_max(picture: Value, side: int) -> Value:
    return _pool("MaxPool", picture, side)


def _pool(kind: str, picture: Value, side: int) -> Value:
    reach = side // 2
    if side <= 3:
        return picture.pool(kind, (side, side), reach=(reach, reach))
    across = picture.pool(kind, (1, side), reach=(0, reach))
    return across.pool(kind, (side, 1), reach=(reach, 0))


def reduced(picture: Value, scale: int) -> Value:
    """By area."""
    return picture.pool("AveragePool", (scale, scale), stride=scale)


def enlarged(picture: Value, scale: int) -> Value:
    """Bilinearly."""
    return picture.enlarge(scale, mode="linear")


def repeated(picture: Value, scale: int) -> Value:
    """Enlarged by repeating each pixel."""
    return picture.enlarge(scale, coordinate_transformation_mode="asymmetric", nearest_mode="floor")


def warp(picture: Value, flow: Value) -> tuple[Value, Value]:
    """Bicubic `picture(p + flow(p))`, and by how many pixels each position had to be moved to lie in the frame."""
    writer = picture.writer
    coordinates = []
    overshoots = []
    for channel, axis in enumerate((3, 2)):  # x, then y
        length = flow.side(axis)
        bounds = [writer.integers(0), length.squeeze(0), writer.integers(1)]
        indices = writer.node("Range", bounds, (flow.shape[axis],), np.int64)
        along_axis = [-1 if index == axis else 1 for index in range(4)]
        wanted = flow[:, channel : channel + 1] + indices.cast(np.float32).reshape(*along_axis)
        side = length.cast(np.float32)
        inside = wanted.apply("Max", 0).apply("Min", side - 1)
        coordinates.append((inside * 2 + 1) / side - 1)
        overshoots.append(wanted - inside)
    grid = concatenate(coordinates, axis=1).transpose(0, 2, 3, 1)
    warped = writer.node("GridSample", [picture, grid], picture.shape, np.float32, mode="cubic", padding_mode="border")
    return warped, concatenate(overshoots, axis=1)
