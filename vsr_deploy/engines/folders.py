"""Where bundles and engines are written, and the rule that only their own kind is ever replaced."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from vsr_deploy import trust
from vsr_deploy.bundle import MANIFEST_FILE, WEIGHTS_FILE, Bundle
from vsr_deploy.engine_record import CALIBRATION_FILE, RECORD_FILE
from vsr_deploy.errors import ModelError, OutputError
from vsr_deploy.files import whole_folder

EXPORT_FOLDER = Path("export")
Opened = TypeVar("Opened")


def _foreign_files(folder: Path) -> list[Path]:
    """What an earlier export or build didn't put there."""
    try:
        stages = {stage.name for stage in Bundle.open(folder).manifest.stages}
    except ModelError:
        return sorted(folder.iterdir())

    def is_own(path: Path) -> bool:
        is_of_a_stage = path.name.split(".")[0] in stages and path.suffix in (".onnx", ".engine")
        return is_of_a_stage or path.name in (MANIFEST_FILE, WEIGHTS_FILE, RECORD_FILE, CALIBRATION_FILE)

    return sorted(path for path in folder.iterdir() if not is_own(path))


@contextmanager
def replacing_folder(folder: Path) -> Iterator[Path]:
    """Yield a folder to fill, which then takes the place of an earlier bundle or engine at `folder`."""
    try:
        if folder.exists() and (foreign := _foreign_files(folder)):
            raise OutputError(f"{folder} holds other files ({foreign[0].name}): choose another --output")
        if folder.exists() and folder.samefile(Path.cwd()):
            raise OutputError(f"{folder} is the current folder, and can't be replaced: choose another --output")
        with whole_folder(folder) as partial:
            yield partial
    except OSError as error:
        raise OutputError(f"can't write {folder} ({error.strerror}): choose another --output") from None


def _contents_digest(folder: Path) -> str:
    """Hidden files are left out, since file managers add their own."""
    files = sorted(folder.glob("[!.]*"))
    return trust.digest([repr([file.name for file in files]), *files])


def cached_folder(folder: Path, open_folder: Callable[[], Opened | None], fill: Callable[[Path], object]) -> Opened:
    """What `open_folder` finds in a folder of the user's cache.

    `fill` first writes the folder anew if it is missing, if any byte of it has changed, or if it doesn't open.
    """

    def usable() -> Opened | None:
        with suppress(OSError):
            if trust.is_known("written", _contents_digest(folder)):
                return open_folder()
        return None

    if opened := usable():
        return opened
    parent = folder.parent
    try:
        parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=parent, prefix=".") as scratch:
            partial = Path(scratch, "partial")
            partial.mkdir()
            fill(partial)
            trust.remember("written", _contents_digest(partial))
            if not usable():  # another worker may have made it meanwhile, and be running it
                shutil.rmtree(folder, ignore_errors=True)
                with suppress(OSError):
                    partial.rename(folder)
    except OSError as error:
        raise OutputError(f"can't write {parent} ({error.strerror}): set VSR_DEPLOY_CACHE to another folder") from None
    if opened := usable():
        return opened
    raise OutputError(f"can't replace {folder}: remove it, or set VSR_DEPLOY_CACHE to another folder")


def copy_bundle(bundle: Bundle, folder: Path) -> None:
    names = [MANIFEST_FILE, *(bundle.stage_file(stage).name for stage in bundle.manifest.stages)]
    if (bundle.folder / WEIGHTS_FILE).exists():
        names.append(WEIGHTS_FILE)
    for name in names:
        shutil.copyfile(bundle.file(name), folder / name)
