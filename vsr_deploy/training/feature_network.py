"""The first stages of ResNet-18, as trained on ImageNet. Its features tell how alike two pictures look."""

import os
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils.fusion import fuse_conv_bn_weights

from vsr_deploy.errors import ModelError, one_line, require_extra
from vsr_deploy.models.checkpoint import read_safetensors
from vsr_deploy.models.layers.fast_convolution import convolve

REPOSITORY = "timm/resnet18.a1_in1k"
FILE_VARIABLE = "VSR_DEPLOY_FEATURE_NETWORK"  # names a copy of the repository's file, for a machine with no network
IMAGENET_MEAN = (0.485, 0.456, 0.406)  # of red, green and blue
IMAGENET_DEVIATION = (0.229, 0.224, 0.225)


def fetch_weights() -> Path:
    if given := os.environ.get(FILE_VARIABLE):
        return Path(given)
    require_extra("torch", "the perceptual loss", "huggingface_hub")
    os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    cached = try_to_load_from_cache(REPOSITORY, "model.safetensors")
    if isinstance(cached, str):
        return Path(cached)
    try:
        return Path(hf_hub_download(REPOSITORY, "model.safetensors", token=False))
    except Exception as error:  # the hub's errors and those of its HTTP client have no base in common
        raise ModelError(
            f"can't fetch {REPOSITORY} from Hugging Face ({one_line(error)}): "
            f"copy its model.safetensors to this machine, and set {FILE_VARIABLE} to the file"
        ) from None


def _layer(tensors: dict[str, Tensor], convolution: str, norm: str, stride: int = 1) -> nn.Conv2d:
    """A convolution with its batch normalisation folded in."""
    mean, variance, gain, offset = (
        tensors[f"{norm}.{name}"] for name in ("running_mean", "running_var", "weight", "bias")
    )
    weight, bias = fuse_conv_bn_weights(tensors[f"{convolution}.weight"], None, mean, variance, 1e-5, gain, offset)
    outputs, inputs, side, _ = weight.shape
    layer = nn.Conv2d(inputs, outputs, side, stride, side // 2)
    layer.weight = weight
    layer.bias = bias
    return layer


def _on_squares(stem: nn.Conv2d) -> nn.Conv2d:
    """The 7×7 stem with its stride of 2, as a 4×4 convolution of 2×2 squares, which a CPU runs far faster."""
    layer = nn.Conv2d(4 * stem.in_channels, stem.out_channels, 4)
    layer.weight = nn.Parameter(F.pixel_unshuffle(F.pad(stem.weight, (1, 0, 1, 0)), 2))
    layer.bias = stem.bias
    return layer


class _Block(nn.Module):
    def __init__(self, tensors: dict[str, Tensor], name: str, stride: int = 1) -> None:
        super().__init__()
        self.first = _layer(tensors, f"{name}.conv1", f"{name}.bn1", stride)
        self.second = _layer(tensors, f"{name}.conv2", f"{name}.bn2")
        self.skip: nn.Module = nn.Identity()
        if stride > 1:
            self.skip = _layer(tensors, f"{name}.downsample.0", f"{name}.downsample.1", stride)

    def forward(self, features: Tensor) -> Tensor:
        inner = convolve(self.first, features, slope=0)
        return convolve(self.second, inner, skip=self.skip(features)).relu()


class FeatureNetwork(nn.Module):
    mean: Tensor
    deviation: Tensor

    def __init__(self, path: Path) -> None:
        super().__init__()
        tensors, _ = read_safetensors(path)
        try:
            self.stem = _on_squares(_layer(tensors, "conv1", "bn1"))
            self.quarter = nn.Sequential(_Block(tensors, "layer1.0"), _Block(tensors, "layer1.1"))
            self.eighth = nn.Sequential(_Block(tensors, "layer2.0", stride=2), _Block(tensors, "layer2.1"))
        except KeyError as error:
            raise ModelError(f"{path} is not {REPOSITORY}: it has no tensor {error.args[0]}") from None
        self.register_buffer("mean", torch.tensor(IMAGENET_MEAN)[:, None, None])
        self.register_buffer("deviation", torch.tensor(IMAGENET_DEVIATION)[:, None, None])
        self.requires_grad_(False)

    def forward(self, rgb: Tensor) -> list[Tensor]:
        """The features after the stem, and after each of the two stages."""
        padded = F.pad((rgb - self.mean) / self.deviation, (4, 2, 4, 2))
        squares = F.pixel_unshuffle(padded, 2).contiguous(memory_format=torch.channels_last)
        edges = F.max_pool2d(self.stem(squares), 3, stride=2, padding=1).relu()
        quarter = self.quarter(edges)
        return [edges, quarter, self.eighth(quarter)]
