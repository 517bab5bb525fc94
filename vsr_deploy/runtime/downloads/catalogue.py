"""The models that can be fetched, and where they are kept. Nothing here touches the network."""

import os
from dataclasses import dataclass
from pathlib import Path

import platformdirs

_REAL_ESRGAN = "https://github.com/xinntao/Real-ESRGAN/releases/download/v0.2.5.0"
_REAL_ESRGAN_LICENCE = "BSD-3-Clause, by Xintao Wang"


@dataclass(frozen=True)
class Download:
    """A checkpoint of SRVGGNetCompact, as its makers publish it."""

    url: str
    size: int  # in bytes
    sha256: str
    licence: str
    scale: int
    summary: str

    @property
    def file_name(self) -> str:
        return self.url.rpartition("/")[2]


DOWNLOADS = {
    "realesrgan": Download(
        url=f"{_REAL_ESRGAN}/realesr-general-x4v3.pth",
        size=4_885_111,
        sha256="8dc7edb9ac80ccdc30c3a5dca6616509367f05fbc184ad95b731f05bece96292",
        licence=_REAL_ESRGAN_LICENCE,
        scale=4,
        summary="Real-ESRGAN for any footage: smooth and sharp, but slow",
    ),
    "realesrgan-anime": Download(
        url=f"{_REAL_ESRGAN}/realesr-animevideov3.pth",
        size=2_504_012,
        sha256="b8a8376811077954d82ca3fcf476f1ac3da3e8a68a4f4d71363008000a18b75d",
        licence=_REAL_ESRGAN_LICENCE,
        scale=4,
        summary="Real-ESRGAN for animation, with half the layers",
    ),
}


def model_folder(name: str) -> Path:
    """In the user's data folder, which `VSR_DEPLOY_MODELS` can move. A cache may be emptied, so it is not in that."""
    parent = os.environ.get("VSR_DEPLOY_MODELS") or platformdirs.user_data_path("vsr-deploy") / "models"
    return Path(parent, name)
