"""What the user's own cache remembers.

That is the compiled stages that they built, the engines that passed `verify`, and what was written into its folders.
"""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

from vsr_deploy.files import cache_folder

Fact = Literal["built", "verified", "written"]


def _content(part: bytes | str | Path) -> bytes:
    if isinstance(part, Path):
        return part.read_bytes()
    if isinstance(part, str):
        return part.encode()
    return part


def digest(parts: Iterable[bytes | str | Path]) -> str:
    """Of some bytes, texts and files' contents."""
    whole = hashlib.sha256()
    for part in parts:
        whole.update(hashlib.sha256(_content(part)).digest())
    return whole.hexdigest()


def remember(fact: Fact, key: str) -> None:
    folder = cache_folder() / fact
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    (folder / key).touch()


def is_known(fact: Fact, key: str) -> bool:
    return (cache_folder() / fact / key).is_file()
