"""The commands that the page offers, quoted so that a shell takes any file name as one word of plain text."""

import os
import re
import shlex
import sys
from collections.abc import Iterable
from pathlib import Path

from vsr_deploy.jobs.options import Options
from vsr_deploy.video.locations import Origin

PROGRAM = "vsr-deploy"
_MOST_STEM_CHARACTERS = 50  # at four bytes each, a name still has room for the model and the job's folder
_KEPT_ENDINGS = ".mp4", ".m4v", ".mov"  # any other input gets Matroska, which holds the most
_PLAIN_ON_WINDOWS = re.compile(r"[\w.:/\\=+-]+", re.ASCII)
_EXPANDED_IN_DOUBLE_QUOTES = re.compile('[$`%"“”„]')  # by PowerShell or by cmd
_POWERSHELL_QUOTES = re.compile("(['\u2018\u2019\u201a\u201b])")


def output_name(origin: Origin, model: str, options: Options) -> str:
    """In the current folder, since the input may be on a disc."""
    path = origin.path.absolute()
    ending = path.suffix if path.suffix.lower() in _KEPT_ENDINGS else ".mkv"
    return options.asked_format.output_name(f"{path.stem[:_MOST_STEM_CHARACTERS]}-{Path(model).stem}{ending}")


def as_argument(name: str) -> str:
    """A file's name that can't be taken for an option."""
    return f"./{name}" if name.startswith("-") else name


def command(words: Iterable[str]) -> str:
    quote = quoted_for_windows if sys.platform == "win32" else quoted_for_posix
    return " ".join(map(quote, (PROGRAM, *words)))


def quoted_for_posix(word: str) -> str:
    """What a page or a clipboard can't carry, such as a line break or bytes that are no text, is escaped."""
    if word.isprintable():
        return shlex.quote(word)
    escaped = (chr(byte) if chr(byte).isalnum() and byte < 128 else f"\\{byte:03o}" for byte in os.fsencode(word))
    return f"$'{''.join(escaped)}'"


def quoted_for_windows(word: str) -> str:
    """Double quotes serve both cmd and PowerShell. Where they wouldn't keep it plain text, it is for PowerShell."""
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    if not _EXPANDED_IN_DOUBLE_QUOTES.search(word) and not word.endswith("\\"):
        return f'"{word}"'
    return "'" + _POWERSHELL_QUOTES.sub(r"\1\1", word) + "'"
