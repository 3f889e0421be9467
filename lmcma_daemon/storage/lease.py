"""A writer's proof that the run directory is still its own.

A lock does not show that. The folder may be moved or deleted, and where locks are per host, another
writer takes over from one that is suspended for long enough.
"""

import contextlib
import logging
import os
from pathlib import Path
from time import sleep, time

from lmcma_daemon.errors import LockError
from lmcma_daemon.host import this_host
from lmcma_daemon.os_errors import explained

from .directory import RunDirectory
from .status_file import is_of_this_process, read_status

log = logging.getLogger("lmcma_daemon")

LEASE_SECONDS = 1.0  # for which a check holds
_GAP_SECONDS = 2.5  # between checks, which the heartbeat makes every second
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

    It takes no mutex, since a signal handler or the log may call it at any moment.
    """

    def __init__(self, directory: RunDirectory, lock_fd: int) -> None:
        self._directory, self._fd = directory, lock_fd
        self._folder, self._lock_file = _identity(directory.path), _identity(directory.lock)
        self._earlier_status = read_status(directory)
        self._checked_at = time()  # unlike the monotonic clock, this goes on while a host sleeps
        self._hosts = {this_host()}  # a laptop's name may change with its network
        self.lost: str | None = None
        self._token = self._read_token()

    def take_over(self) -> None:
        """End the lease of an earlier writer that may be alive, and wait until it must know."""
        with contextlib.suppress(OSError):  # on a full disk, where little else is written either
            os.pwrite(self._fd, os.urandom(_TOKEN_BYTES // 2).hex().encode(), 0)
        self._token = self._read_token()
        sleep(1.5 * LEASE_SECONDS)

    def renew(self) -> None:
        """`check`, unless that has just been done. It comes before each write to an open file."""
        if self.lost or not 0 <= time() - self._checked_at < LEASE_SECONDS:
            self.check()

    def check(self) -> None:
        """Follow the folder if it has moved. Raise if it is gone, or another writer's."""
        now = time()
        with explained(self._directory.path):
            why = self.lost or self._why_lost(abs(now - self._checked_at) > _GAP_SECONDS)
        if why == _EMPTIED and not os.path.exists(self._directory.path):
            why = _DELETED  # `rm -r` empties it first, and a check may have come in between
        if why:  # never set to None, which would undo what another thread has just found
            self.lost = why
            raise LockError(f"{self._directory.path} {why}, so this process writes no more to it.")
        self._checked_at = now

    def _why_lost(self, after_gap: bool) -> str | None:
        if _identity(self._directory.path) != self._folder and not self._follow():
            return _DELETED
        place = RunDirectory(self._directory.path)  # without the lease, which its names consult
        lock_file = _identity(place.lock)
        is_empty = not (lock_file or _identity(place.journal))
        if (is_empty or lock_file != self._lock_file) and _identity(place.path) != self._folder:
            return self._why_lost(after_gap)  # it has moved just now, and those are another's
        if is_empty:
            return _EMPTIED
        taken = lock_file not in (None, self._lock_file) or self._read_token() != self._token
        self._hosts.add(this_host())
        # A successor of an earlier release leaves no token, but it does leave its heartbeat.
        if after_gap and (status := read_status(place)) and status != self._earlier_status:
            taken |= status["host"] not in self._hosts or not is_of_this_process(status)
        return "has been taken over by another writer (see `lmcma status`)" if taken else None

    def _follow(self) -> bool:
        folder = Path(os.readlink(f"/proc/self/fd/{self._fd}")).parent
        if _identity(folder) == self._folder:
            before, self._directory.path = self._directory.path, folder
            log.warning("%s has been moved to %s. The run goes on there.", before, folder)
            return True
        return False

    def _read_token(self) -> bytes:
        # Through the lock's own descriptor, since closing another would drop the lock.
        os.posix_fadvise(self._fd, 0, 0, os.POSIX_FADV_DONTNEED)  # so that a file server is asked
        return os.pread(self._fd, _TOKEN_BYTES, 0)
