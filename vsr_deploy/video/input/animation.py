"""Animations in files that are named as still pictures: APNG and animated WebP."""

from contextlib import suppress
from pathlib import Path

import av

from vsr_deploy.errors import InputError
from vsr_deploy.video.input.container import open_input

_WEBP_SIGNATURE = slice(8, 16)
_WEBP_FLAGS = 20  # the place of the byte that has them
_WEBP_ANIMATED = 0x02


def is_animation(path: Path) -> bool:
    if path.suffix.lower() not in (".png", ".webp"):
        return False
    with suppress(InputError, OSError):
        if _is_animated_webp(path):
            return True
        with open_input(path, "brief") as container:
            return container.format.name == "apng"
    return False


def refuse_animated_webp(path: Path) -> None:
    """For a file of which no frame decodes. FFmpeg has read animated WebP only since version 9."""
    if "webp_anim" not in av.codecs_available and _is_animated_webp(path):
        raise InputError(
            f"{path} is an animated WebP, which PyAV {av.__version__} can't decode: install PyAV 19, which needs "
            "Python 3.12, or convert the file to APNG or GIF"
        )


def _is_animated_webp(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_WEBP_FLAGS + 1)
    return start[_WEBP_SIGNATURE] == b"WEBPVP8X" and bool(start[-1] & _WEBP_ANIMATED)
