"""The lock that gives a work folder to one run at a time."""

import errno
import logging
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import filelock

logger = logging.getLogger(__name__)

LOCK_FILE = "lock"
_LEASE_FILE = "lease"
LEASE_SECONDS = 30.0  # a lease that isn't renewed for so long is a dead run's; NFS may show a change some seconds late
_LEASE_PATIENCE = 1.5  # how long a lease is watched, in leases
# What flock gives on Lustre without its flock option, on NFS without a lock daemon, and on some FUSE mounts.
_NO_LOCKS_HERE = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


class FolderBusy(Exception):
    """Another run has the folder."""


class FolderLock:
    """The system's own lock where there is one. It ends with its process, so it is never stale.

    Elsewhere it is a lease, a file that its holder keeps touching. That of a killed run is taken over at once on the
    same machine, and after LEASE_SECONDS from another.
    """

    def __init__(self, folder: Path, say: Callable[[str], None]) -> None:
        self._path = folder / LOCK_FILE
        self._say = say
        self._held = ExitStack()

    def acquire(self) -> None:
        """Make the folder if need be, and lock it or raise FolderBusy."""
        try:
            while not self._try_system_lock():
                pass
        except OSError as error:
            if error.errno not in _NO_LOCKS_HERE:
                raise
            logger.info("lock: a lease, because this file system has no locks (%s)", error.strerror)
            self._held.callback(self._take_lease().release)
            self._path.touch()  # the last holder may have removed it

    def release(self) -> None:
        self._held.close()

    def release_and_remove(self) -> None:
        """The file goes while it is still locked, so that no other run takes it in between."""
        with self._held:
            if sys.platform == "win32":  # which can't remove a file that is open, here or in another run
                self.release()
            self._path.unlink()

    def _try_system_lock(self) -> bool:
        """False if a run that was just finishing has removed the file, so that a lock on it would keep no one out."""
        self._path.parent.mkdir(exist_ok=True)
        with ExitStack() as attempt:
            try:
                descriptor = attempt.enter_context(self._path.open("ab")).fileno()
                if not filelock.lock_descriptor(descriptor, blocking=False):
                    raise FolderBusy
                if not os.path.samestat(os.fstat(descriptor), self._path.stat()):
                    return False
            except FileNotFoundError:
                return False
            self._held = attempt.pop_all()
        return True

    def _take_lease(self) -> "filelock.SoftFileLease":
        lease = filelock.SoftFileLease(self._path.with_name(_LEASE_FILE), lease_duration=LEASE_SECONDS)
        patience = _LEASE_PATIENCE * LEASE_SECONDS
        try:
            lease.acquire(timeout=patience / 50)  # enough to clear away a dead process's
        except filelock.Timeout:
            self._say(f"Another run may be using {self._path.parent}: waiting for up to {patience:.0f} s")
            try:
                lease.acquire(timeout=patience)
            except filelock.Timeout:
                raise FolderBusy from None
        return lease
