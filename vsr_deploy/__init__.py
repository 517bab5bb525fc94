"""Multi-frame video super-resolution, from PyTorch to a finished video file.

    import vsr_deploy

    vsr_deploy.upscale("in.mp4", "out.mp4", model="fast")

These names are the public API. Each is imported on first use, so that importing the package costs nothing.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vsr_deploy import vapoursynth
    from vsr_deploy.api import Stream, upscale, upscale_folder, upscale_frames
    from vsr_deploy.errors import Cancelled, VsrError
    from vsr_deploy.exporting.build_engine import build_engine
    from vsr_deploy.exporting.export import export
    from vsr_deploy.jobs.batch import Summary
    from vsr_deploy.jobs.listener import Message, Progress
    from vsr_deploy.jobs.result import Result

__all__ = [
    "Cancelled",
    "Message",
    "Progress",
    "Result",
    "Stream",
    "Summary",
    "VsrError",
    "build_engine",
    "export",
    "upscale",
    "upscale_folder",
    "upscale_frames",
    "vapoursynth",
]
_HOMES = {
    "api": ("Stream", "upscale", "upscale_folder", "upscale_frames"),
    "errors": ("Cancelled", "VsrError"),
    "exporting.build_engine": ("build_engine",),
    "exporting.export": ("export",),
    "jobs.batch": ("Summary",),
    "jobs.listener": ("Message", "Progress"),
    "jobs.result": ("Result",),
}

logging.getLogger(__name__).addHandler(logging.NullHandler())  # silent, until a program asks for the log

if not TYPE_CHECKING:  # a type checker would take any name for valid

    def __getattr__(name: str) -> object:
        if name == "vapoursynth":
            return import_module(f"{__name__}.{name}")
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
