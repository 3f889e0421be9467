"""A writer's proof that the run directory is still its own.

A lock does not show that. The folder may be moved or deleted, and where locks are per host, another
writer takes over from one that is suspended for long enough.
"""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from time import time

from lmcma_daemon.errors import LockError
from lmcma_daemon.os_errors import explained

log = logging.getLogger("lmcma_daemon")

LEASE_SECONDS = 1.0  # for which a check holds
_TOKEN_BYTES = 16
_EMPTIED, _DELETED = "has been emptied", "has been deleted, or moved to another file system"


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        stat = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return stat.st_dev, stat.st_ino


class Lease:
    """A writer writes only while the token in the lock file stays the same. A successor changes it.

    The `lock` file and the `journal` are in the run's folder, whose new place goes to `on_move`.
    It takes no mutex, since a signal handler or the log may call it at any moment.
    """

    def __init__(
        self, lock: Path, lock_fd: int, journal: Path, on_move: Callable[[Path], None]
    ) -> None:
        self._path, self._names = lock.parent, (lock.name, journal.name)
        self._fd, self._on_move = lock_fd, on_move
        self._folder, self._lock_file = _identity(self._path), _identity(lock)
        self._checked_at = time()  # unlike the monotonic clock, this goes on while a host sleeps
        self.lost: str | None = None
        self._token = self._read_token()

    def replace_token(self) -> None:
        """End the lease of any earlier writer, which notices within `LEASE_SECONDS`."""
        self.check()
        os.pwrite(self._fd, os.urandom(_TOKEN_BYTES // 2).hex().encode(), 0)
        self._token = self._read_token()

    def renew(self) -> None:
        """`check`, unless that has just been done. It comes before each write to an open file."""
        if self.lost or not 0 <= time() - self._checked_at < LEASE_SECONDS:
            self.check()

    def check(self) -> None:
        """Follow the folder if it has moved. Raise if it is gone, or another writer's."""
        now = time()
        with explained(self._path):
            why = self.lost or self._why_lost()
        if why == _EMPTIED and not os.path.exists(self._path):
            why = _DELETED  # `rm -r` empties it first, and a check may have come in between
        if why:  # never set to None, which would undo what another thread has just found
            self.lost = why
            raise LockError(f"{self._path} {why}, so this process writes no more to it.")
        self._checked_at = now

    def _why_lost(self) -> str | None:
        if _identity(self._path) != self._folder and not self._follow():
            return _DELETED
        place = self._path
        lock_file, journal = (_identity(place / name) for name in self._names)
        is_empty = not (lock_file or journal)
        if (is_empty or lock_file != self._lock_file) and _identity(place) != self._folder:
            return self._why_lost()  # it has moved just now, and those are another's
        if is_empty:
            return _EMPTIED
        taken = lock_file not in (None, self._lock_file) or self._read_token() != self._token
        return "has been taken over by another writer (see `lmcma status`)" if taken else None

    def _follow(self) -> bool:
        folder = Path(os.readlink(f"/proc/self/fd/{self._fd}")).parent
        if _identity(folder) != self._folder:
            return False
        self._on_move(folder)  # first, or another thread's check would pass with the old place
        before, self._path = self._path, folder
        log.warning("%s has been moved to %s. The run goes on there.", before, folder)
        return True

    def _read_token(self) -> bytes:
        # Through the lock's own descriptor, since closing another would drop the lock.
        os.posix_fadvise(self._fd, 0, 0, os.POSIX_FADV_DONTNEED)  # so that a file server is asked
        return os.pread(self._fd, _TOKEN_BYTES, 0)
