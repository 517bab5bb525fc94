"""Writing the HTML page of `compare` or `preview`."""

import os
from pathlib import Path

from vsr_deploy.errors import OutputError, UsageError


def check_page_name(path: Path, may_replace: bool) -> None:
    """Refuse before any work what couldn't be written after it."""
    if path.suffix.lower() not in (".html", ".htm"):  # which also keeps a slip from replacing a video
        raise UsageError(f"{path}: the page's name must end in .html")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise OutputError(f"{path} can't be written: {path.parent} is not a folder that you can write to")
    if path.exists() and not path.is_file():
        raise OutputError(f"{path} is not a regular file: choose another name")
    if path.exists() and not may_replace:
        raise OutputError(f"{path} exists: pass --overwrite to replace it")


def write_page(path: Path, page: bytes) -> None:
    from vsr_deploy.files import write_whole

    try:
        write_whole(path, page)
    except OSError as error:
        raise OutputError(f"{path} can't be written: {error.strerror}") from None
