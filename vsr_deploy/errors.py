"""The errors that users are meant to read: one line with the file, the cause and the way out."""

import json
import os
import re
import shlex
import shutil
import sys
from collections.abc import Iterable
from difflib import get_close_matches
from importlib.util import find_spec
from pathlib import Path

_LONGEST_QUOTE = 400  # characters of a library's message; some hold a whole graph


class VsrError(Exception):
    """The base of every error that vsr-deploy raises on purpose."""


class UsageError(VsrError):
    """The request itself is wrong: an unknown name, or options that contradict each other."""


class InputError(VsrError):
    """A video, picture or data folder can't be read."""


class OutputError(VsrError):
    """A result can't be written."""


class ModelError(VsrError):
    """A bundle, engine or checkpoint is damaged, unsafe or of the wrong kind."""


class BackendError(VsrError):
    """A runtime can't build or run a model."""


class MissingExtraError(VsrError):
    """An optional dependency is not installed."""


class ClusterError(VsrError):
    """A scheduler can't be reached, or a worker can't take part in the job."""


class Cancelled(VsrError):
    """The job was stopped on request. Its whole segments are kept."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> UsageError:
    choices = list(known)
    close = get_close_matches(name, choices, n=1)
    suggestion = f" Did you mean {close[0]!r}?" if close else ""
    return UsageError(f"unknown {kind} {name!r}.{suggestion} Choose from: {', '.join(choices)}")


def shell_quoted(word: str) -> str:
    """For the shell of this system."""
    if os.name != "nt":
        return shlex.quote(word)
    is_plain = re.fullmatch(r"[\w:\\./-]+", word)
    return word if is_plain else f'"{word}"'


def _extra_requirements(extra: str) -> list[str]:
    """The clone or wheel that this was installed from, while it is there. Else the extra's own packages.

    Never the project's bare name, which is not on PyPI.
    """
    from importlib.metadata import distribution
    from urllib.parse import urlparse
    from urllib.request import url2pathname

    installed = distribution("vsr-deploy")
    origin = json.loads(installed.read_text("direct_url.json") or "{}")
    url = urlparse(origin.get("url", ""))
    source = Path(url2pathname(url.path))
    is_local = url.scheme == "file" and "vcs_info" not in origin
    is_still_there = source.is_file() or (source / "pyproject.toml").exists()
    if is_local and is_still_there:
        if origin.get("dir_info", {}).get("editable"):
            return ["-e", f"{source}[{extra}]"]
        return [f"{source}[{extra}]"]

    packages = []
    for requirement in installed.requires or ():
        package, _, marker = requirement.partition(";")
        if re.search(rf"extra == ['\"]{extra}['\"]", marker):
            packages.append(package.strip())
    return packages


def install_command(extra: str) -> str:
    """The command that adds an extra to the Python that is running, from any folder."""
    python = sys.executable
    if is_installed("pip"):
        installer = [python, "-m", "pip", "install"]
    elif shutil.which("uv"):
        installer = ["uv", "pip", "install", "--python", python]
    else:
        installer = ["pip", "--python", python, "install"]
    return " ".join(map(shell_quoted, [*installer, *_extra_requirements(extra)]))


def is_installed(*modules: str) -> bool:
    return all(find_spec(module) is not None for module in modules)


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    if not is_installed(*modules):
        raise MissingExtraError(f"{purpose} needs the [{extra}] extra: run {install_command(extra)}")


def one_line(error: BaseException) -> str:
    """A library's message, which may span many lines, as one."""
    return " ".join(str(error).split())[:_LONGEST_QUOTE] or type(error).__name__
