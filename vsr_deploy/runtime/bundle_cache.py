"""Bundles that are made on first use, and kept in the user's cache."""

from collections.abc import Callable
from pathlib import Path

from vsr_deploy.bundle import Bundle
from vsr_deploy.engines.folders import cached_folder
from vsr_deploy.errors import ModelError
from vsr_deploy.files import cache_folder

_KEY_CHARACTERS = 20  # of the digest, in a folder's name


def cached_bundle(name: str, key: str, fill: Callable[[Path], None]) -> Bundle:
    """`key` is a digest of all that the bundle is made from. `fill` writes it, if it is missing or damaged."""
    folder = cache_folder() / "models" / f"{name}-{key[:_KEY_CHARACTERS]}"

    def open_bundle() -> Bundle | None:
        try:
            return Bundle.open(folder)
        except ModelError:
            return None

    return cached_folder(folder, open_bundle, fill)
