"""The models by name. Importing this module doesn't import torch."""

from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from vsr_deploy.errors import UsageError, unknown_name

if TYPE_CHECKING:
    from vsr_deploy.models.base import VideoModel

SCALES = (4, 2)


@dataclass(frozen=True)
class Entry:
    module: str  # a file in models/architectures/, or else in models/
    class_name: str
    presets: tuple[str, ...]  # the first is the default
    summary: str

    def model_class(self) -> type["VideoModel"]:
        package = "vsr_deploy.models.architectures"
        top_level = self.module.partition(".")[0]
        if find_spec(f"{package}.{top_level}") is None:
            package = "vsr_deploy.models"
        return getattr(import_module(f"{package}.{self.module}"), self.class_name)


@dataclass(frozen=True)
class UserModelEntry:
    """A model from a .py file of the user's."""

    loaded: type["VideoModel"]
    presets: tuple[str, ...]

    def model_class(self) -> type["VideoModel"]:
        return self.loaded


MODELS = {
    "general": Entry("recurrent_luma", "RecurrentLuma", ("general",), "the best picture from clean video"),
    "fast": Entry("recurrent_luma", "RecurrentLuma", ("fast",), "the highest speed"),
    "restore": Entry("restore", "Restore", ("restore", "large"), "cleans and sharpens old live action"),
    "cartoon": Entry("restore", "Cartoon", ("cartoon",), "cleans old animation, and redraws its lines"),
    "pgmh": Entry("families", "PgmhFamily", ("compact", "paper"), "PGMH-AF: multi-head deformable alignment"),
    "multiboot": Entry("families", "MultiBootFamily", ("compact", "paper"), "MultiBoot: two bootstrapped stages"),
    "stan": Entry("families", "StanFamily", ("compact", "paper"), "STAN: adaptive filters on a recurrent state"),
    "ervsnet": Entry(
        "families", "ErvsnetFamily", ("compact", "paper"), "3D-ERVSNet: bidirectional, with a 3D convolution"
    ),
    "basicvsr": Entry("basicvsr", "BasicVsr", ("paper",), "BasicVSR, for its published checkpoints"),
    "basicvsrpp": Entry("basicvsrpp", "BasicVsrPlusPlus", ("paper",), "BasicVSR++, for its published checkpoints"),
    "realbasicvsr": Entry("realbasicvsr", "RealBasicVsr", ("paper",), "RealBasicVSR, for its published checkpoints"),
    "animesr": Entry("animesr", "AnimeSr", ("paper",), "AnimeSR, for its published checkpoints"),
}
# The others have weights that ship.
CHECKPOINT_ONLY = "basicvsr", "basicvsrpp", "realbasicvsr", "animesr"
_USER_MODELS: dict[str, UserModelEntry] = {}


def is_code(model: str) -> bool:
    return Path(model).suffix == ".py"


def register(model: str) -> str:
    """The name of a model that the user gave by name, or as a Python file, which this runs."""
    if not is_code(model):
        return model
    from vsr_deploy.models.user_model import load_class

    path = Path(model)
    if path.stem in MODELS:
        raise UsageError(f"{path} has the name of a built-in model: rename it")
    loaded = load_class(path)
    _USER_MODELS[path.stem] = UserModelEntry(loaded, tuple(loaded.presets))
    return path.stem


def is_known(name: str) -> bool:
    return name in MODELS or name in _USER_MODELS


def entry(name: str) -> Entry | UserModelEntry:
    """It never loads a file, so a name from anywhere is safe here."""
    if not is_known(name):
        raise unknown_name("model", name, MODELS)
    return MODELS.get(name) or _USER_MODELS[name]


def choose_preset(name: str, preset: str | None) -> str:
    presets = entry(name).presets
    if preset is not None and preset not in presets:
        raise unknown_name(f"preset of {name}", preset, presets)
    return preset or presets[0]


def choose_scale(name: str, scale: int | None) -> int:
    if scale not in (None, *SCALES):
        raise UsageError(f"{name} has the scales {' and '.join(map(str, SCALES))}, not {scale}")
    return scale or SCALES[0]


def create(name: str, preset: str | None = None, scale: int | None = None) -> "VideoModel":
    """A model with fresh random weights."""
    model_class = entry(name).model_class()
    return model_class(model_class.presets[choose_preset(name, preset)], choose_scale(name, scale))
