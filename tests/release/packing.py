"""How the recipes write into stored/. A name that begins with `0.2.0/` goes into that release's folder."""

import json
import tarfile
from pathlib import Path

import numpy as np
from msgspec import structs

from tests.release.fixtures import STORED, frames_file
from vsr_deploy.bundle import Provenance
from vsr_deploy.models.checkpoint import NamedModel, save_weights
from vsr_deploy.models.registry import MODELS

FIXED_DATE = 1_700_000_000  # whole seconds, which every archive and file system keeps


def pin(name, value):
    (STORED / f"{name}.json").write_text(json.dumps(value, indent=1) + "\n")


def pack(name, *paths):
    def anonymous(member):
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=FIXED_DATE, deep=False)

    with tarfile.open(STORED / f"{name}.tar.xz", "w:xz") as archive:
        for path in paths:
            archive.add(path, filter=anonymous)


def keep_frames(name, frames):
    path, name = frames_file(name)
    kept = {}
    if path.exists():
        kept = dict(np.load(path))
    if frames.dtype != np.uint8:
        frames = frames.astype(np.float16)
    np.savez_compressed(path, **(kept | {name: frames}))


def write_zeroed_weights(path, name, preset, scale, **sizes):
    """Zeros take no room in an archive. `fill_weights` makes a working model of them."""
    model_class = MODELS[name].model_class()
    model = model_class(structs.replace(model_class.presets[preset], **sizes), scale)
    for parameter in model.parameters():
        parameter.data.zero_()
    save_weights(NamedModel(name, preset, model, Provenance(True, "noise")), Path(path))
