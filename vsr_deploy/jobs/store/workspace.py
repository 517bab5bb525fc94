"""A job's work files: a folder beside the output, which one run at a time may use and success removes.

out.mp4.vsr-job/
  lock
  <key>/              one for each fingerprint, so that the pieces of different inputs or options never mix
    job.json
    model/            a copy, so that an upgrade or a new export can't change the rest of the video
    000000.piece ...
    run-<token>/      the inbox of a run's workers
    publishing        there once the output has begun to move into place
"""

import hashlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from vsr_deploy.bundle import Bundle, Versioned, encode_record
from vsr_deploy.errors import OutputError
from vsr_deploy.files import sync, without_length_limit, write_whole
from vsr_deploy.jobs.store.job import FORMAT, INPUT_KEY, Fingerprint, Job
from vsr_deploy.jobs.store.lock import LOCK_FILE, FolderBusy, FolderLock
from vsr_deploy.video.locations import WORK_SUFFIX, Destination

MODEL = "model"
PARTIAL = ".partial"  # the suffix of a piece that is being written
_JOB_FILE = "job.json"
_PUBLISHING_FILE = "publishing"
_INBOX_PREFIX = "run-"
_SPENT = ".spent"  # the suffix of a folder that is being removed
_LONGEST_NAME = 200  # bytes; file systems take 255
_LONGEST_PLAIN_PATH = 80  # characters; work files repeat the name and add up to 100, and Windows takes 260


def piece_name(index: int) -> str:
    return f"{index:06}.piece"


def read_job(folder: Path) -> Job | None:
    """None if there is none that this release can read."""
    try:
        job = msgspec.json.decode((folder / _JOB_FILE).read_bytes(), type=Job)
    except (OSError, msgspec.DecodeError):
        return None
    return job if 1 <= job.format <= FORMAT else None


def _refuse_newer_format(folder: Path) -> None:
    """Starting over would delete the finished segments of a later release's job."""
    with suppress(OSError, msgspec.DecodeError):
        version = msgspec.json.decode((folder / _JOB_FILE).read_bytes(), type=Versioned).format
        if version > FORMAT:
            raise OutputError(
                f"{folder.parent} holds an unfinished job in format {version}, and this release reads 1 to {FORMAT}: "
                "upgrade vsr-deploy to resume it, or delete that folder to start over"
            )


class Workspace:
    """`folder` is this job's own. `root` also holds those of unfinished runs with other options."""

    def __init__(self, root: Path, fingerprint: Fingerprint) -> None:
        self.root = root
        self.fingerprint = fingerprint
        self.folder = root / _short_hash(msgspec.json.encode(fingerprint, order="sorted"))
        self.model = self.folder / MODEL
        self.succeeded = False

    def piece(self, index: int) -> Path:
        return self.folder / piece_name(index)

    def stored_job(self) -> Job | None:
        _refuse_newer_format(self.folder)
        job = read_job(self.folder)
        return job if job and job.fingerprint == self.fingerprint else None

    def changes(self) -> list[str]:
        """How this run differs from the latest other one that has left work here, as keys of the fingerprint."""
        others = {piece.parent for piece in self.root.glob("*/*.piece")} - {self.folder}
        if not others:
            return []
        latest = read_job(max(others, key=lambda folder: folder.stat().st_mtime))
        if latest is None:
            return []
        differences = latest.fingerprint.items() ^ self.fingerprint.items()
        return sorted({name for name, _ in differences})

    def store(self, job: Job, bundle: Bundle) -> None:
        """Start the job afresh. Work with other options stays, and work on another input goes."""
        for folder in self.root.iterdir():
            other = read_job(folder)
            had_another_input = other and other.fingerprint[INPUT_KEY] != self.fingerprint[INPUT_KEY]
            if folder == self.folder or had_another_input:
                shutil.rmtree(folder)
        self._copy_model(bundle)
        self.write_job(job)

    def write_job(self, job: Job) -> None:
        write_whole(self.folder / _JOB_FILE, encode_record(job))
        for folder in self.folder, self.root, self.root.parent:
            sync(folder)

    def take_over(self, other: "Workspace") -> None:
        """Make another fingerprint's files this job's own."""
        shutil.rmtree(self.folder, ignore_errors=True)
        other.folder.rename(self.folder)

    def _copy_model(self, bundle: Bundle) -> None:
        self.model.mkdir(parents=True)
        for file in bundle.folder.iterdir():
            if file.is_file() and file.resolve().is_relative_to(bundle.folder.resolve()):
                sync(shutil.copyfile(file, self.model / file.name))
        sync(self.model)

    def sweep(self) -> None:
        """Remove what a killed run has left half done. Any worker of that run stops as its inbox goes."""
        for inbox in self.root.glob(f"*/{_INBOX_PREFIX}*"):
            _discard(inbox)
        for file in self.root.glob(f"*/*{PARTIAL}"):
            file.unlink()

    @contextmanager
    def inbox(self) -> Iterator[Path]:
        folder = self.folder / f"{_INBOX_PREFIX}{secrets.token_hex(8)}"
        folder.mkdir()
        try:
            yield folder
        finally:
            _discard(folder)

    @property
    def was_publishing(self) -> bool:
        """This job had begun to move its output into place, so what is there is its own."""
        return (self.folder / _PUBLISHING_FILE).exists()

    def begin_publishing(self) -> None:
        write_whole(self.folder / _PUBLISHING_FILE, b"")

    def job_folders(self) -> list[Path]:
        return [child for child in self.root.iterdir() if child.is_dir()]

    def tidy(self) -> None:
        """Remove every job's folder after a success. Otherwise keep those with whole pieces to go on from."""
        for folder in self.job_folders():
            is_worth_keeping = folder.suffix != _SPENT and any(folder.glob("*.piece"))
            if self.succeeded or not is_worth_keeping:
                _discard(folder)


def _short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _discard(folder: Path) -> None:
    """Renamed first, so that what a kill leaves of it is never taken for work to keep."""
    with suppress(OSError):
        folder = folder.rename(folder.with_suffix(_SPENT))
    shutil.rmtree(folder, ignore_errors=True)


def work_folder(destination: Destination) -> Path:
    output = destination.real_path
    name = os.fsencode(output.name)
    stem = output.name if len(name) <= _LONGEST_NAME else _short_hash(name)
    folder = output.with_name(stem + WORK_SUFFIX)
    return folder if len(str(output)) <= _LONGEST_PLAIN_PATH else without_length_limit(folder)


def _is_something_else(root: Path) -> bool:
    if root.is_symlink():
        return True
    return root.exists() and not (root / LOCK_FILE).exists() and any(root.iterdir())


def _acquire(lock: FolderLock, root: Path, destination: Destination, make_parent: bool) -> None:
    try:
        if make_parent:
            root.parent.mkdir(parents=True)
        if _is_something_else(root):
            raise OutputError(f"{root} is in the way of the work files: move it, or choose another output name")
        lock.acquire()
    except FolderBusy:
        raise OutputError(f"another run is writing {destination.path}: wait for it, or choose another name") from None
    except FileNotFoundError:
        raise OutputError(f"{destination.path} can't be written: its folder doesn't exist") from None
    except OSError as error:
        raise OutputError(f"{destination.path} can't be written in its folder: {error.strerror}") from None


@contextmanager
def open_workspace(
    destination: Destination, fingerprint: Fingerprint, say: Callable[[str], None]
) -> Iterator[Workspace]:
    """On leaving, the work files go, unless the job is unfinished and has whole pieces to go on from."""
    root = work_folder(destination)
    makes_parent = destination.numbering is not None and not root.parent.exists()  # a new folder of pictures
    lock = FolderLock(root, say)
    _acquire(lock, root, destination, makes_parent)
    workspace = Workspace(root, fingerprint)
    try:
        workspace.sweep()
        yield workspace
    finally:
        with suppress(OSError):  # what can't be removed is swept by the next run
            workspace.tidy()
            if not workspace.job_folders():
                lock.release_and_remove()
                root.rmdir()
                if makes_parent and not workspace.succeeded:
                    root.parent.rmdir()
        lock.release()
