"""One writer per directory."""

import contextlib
import errno
import fcntl
import os
import struct
import threading
from pathlib import Path
from typing import Self

from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import LmcmaError, LockError
from lmcma_daemon.host import file_system, is_linux, require_linux, this_host
from lmcma_daemon.os_errors import explained
from lmcma_daemon.states import ACTIVE

from . import disk
from .directory import RunDirectory
from .lease import Lease
from .status_file import FRESH_SECONDS, is_fresh, read_status

_TAKEN = (errno.EACCES, errno.EAGAIN)  # any other error: this file system has no locks
_MANDATORY_FLOCK = ("cifs", "smb3")  # where a shared lock would bar our own writes; see flock(2)
_FLOCK = struct.Struct("hhqqi4x")  # Linux's struct flock

# lockf does not exclude the process that holds it, and closing any descriptor of the file drops
# it. So the process keeps a registry, and never opens a lock file that is in it.
_held: set[tuple[int, int, int]] = set()
_registry = threading.RLock()


def _key(directory: RunDirectory) -> tuple[int, int, int]:
    stat = directory.path.stat()
    return os.getpid(), stat.st_dev, stat.st_ino


def _has_open(pid: int, path: Path) -> bool:
    with contextlib.suppress(OSError):
        for link in Path(f"/proc/{pid}/fd").iterdir():
            with contextlib.suppress(OSError):
                if os.readlink(link).removesuffix(" (deleted)") == str(path.resolve()):
                    return True
    return False


def _may_be_alive(directory: RunDirectory, status: Json) -> bool:
    """Whether another process wrote this status, did not close the run, and is not known dead."""
    if status.get("state") not in ACTIVE:
        return False
    if status["host"] != this_host():
        return True
    return status["pid"] != os.getpid() and _has_open(status["pid"], directory.lock)


def _has_heartbeat(directory: RunDirectory) -> bool:
    """Whether a fresh heartbeat shows a writer that the lock misses.

    Locks may be per host or absent, and the lock file may have been deleted.
    """
    status = read_status(directory)
    return is_fresh(status) and _may_be_alive(directory, status)


def is_held(directory: RunDirectory) -> bool:
    """Whether a writer has the directory. It takes no lock and writes nothing."""
    if not is_linux():  # where no writer runs, and struct flock is another
        return _has_heartbeat(directory)
    with _registry, contextlib.suppress(OSError):
        if _key(directory) in _held:
            return True
        with directory.lock.open("rb") as file:
            answer = fcntl.fcntl(file, fcntl.F_GETLK, _FLOCK.pack(fcntl.F_WRLCK, 0, 0, 0, 0))
        if _FLOCK.unpack(answer)[0] != fcntl.F_UNLCK:
            return True
    return _has_heartbeat(directory)


def _refusal(directory: RunDirectory) -> LockError:
    status = read_status(directory)
    who, wait = "another writer", ""
    if is_fresh(status):
        who = f"process {status['pid']} on {status['host']}"
        if status["host"] != this_host():
            wait = f" If it has died, the directory is free {FRESH_SECONDS:.0f} s later."
    return LockError(
        f"{directory.path} is in use by {who}. Stop that first, or wait for it with "
        f"`lmcma run --wait-lock`.{wait}"
    )


class Lock:
    """The right to write to a run directory, which is made if need be.

    If no run comes of it, `release` leaves nothing behind.
    """

    def __init__(self, directory: RunDirectory) -> None:
        require_linux("Writing to a run directory")
        directory.require_usable()
        self.directory = directory
        self.keep_log = False  # nobody is left to see an error anywhere else
        self._made = [p for p in (directory.path, *directory.path.parents) if not p.exists()]
        if self._made:
            disk.make_directory(directory.path, durable=False)  # every start syncs its folders
        with _registry:
            self._key = _key(directory)
            if self._key in _held or _has_heartbeat(directory):
                raise _refusal(directory)
            self._file = disk.File(directory.lock, os.O_RDWR | os.O_CREAT)
            try:
                fcntl.lockf(self._file.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in _TAKEN:
                    self._file.close()
                    raise _refusal(directory) from None
            _held.add(self._key)
        try:
            self._take_lease()
            if not directory.holds_run():
                # After a power cut, the lock file shows that the other files are ours.
                disk.sync_directory(directory.path)
        except BaseException as error:
            self.release(error)
            raise

    def _take_lease(self) -> None:
        directory = self.directory
        with explained(directory.lock):
            lease = Lease(directory, self._file.fd)
            if _may_be_alive(directory, read_status(directory)):
                lease.take_over()
        directory.lease = lease

    def check(self) -> None:
        """Raise `LockError` if the directory is no longer this writer's."""
        if lease := self.directory.lease:
            lease.check()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.release(error)

    def release(self, error: BaseException | None = None) -> None:
        """Free the directory. If it was lost, raise that in place of the `error` that it caused."""
        self._free()
        if isinstance(error, LmcmaError | OSError) and not isinstance(error, LockError):
            self.check()

    def _free(self) -> None:
        with _registry:
            if self._file.fd < 0:
                return
            made = []
            with contextlib.suppress(LmcmaError, OSError):  # nothing of another writer's goes
                self.check()
                if not self.keep_log:
                    self.directory.remove_failed_start()
                made = self._made if self.directory.path in self._made else []
            if (lease := self.directory.lease) and not lease.lost:  # a lost one keeps refusing
                self.directory.lease = None
            self._file.close()
            _held.discard(self._key)
        with contextlib.suppress(OSError):
            for path in made:
                path.rmdir()


def share_with_readers(file: disk.File) -> None:
    """Take a shared flock, as HDF5 does: h5py may then read the file, but not open it `r+`."""
    if file_system(file.path) in _MANDATORY_FLOCK:
        return
    try:
        fcntl.flock(file.fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _TAKEN:
            raise LockError(
                f"Another program has {file.path} open for writing. Close it."
            ) from None
