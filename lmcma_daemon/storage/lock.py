"""One writer per directory."""

import contextlib
import errno
import fcntl
import os
import struct
import threading
import time
from pathlib import Path
from typing import Self

from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import LmcmaError, LockError
from lmcma_daemon.host import file_system, is_linux, require_linux, this_host
from lmcma_daemon.os_errors import explained
from lmcma_daemon.states import ACTIVE

from . import disk
from .directory import RunDirectory
from .lease import LEASE_SECONDS, Lease
from .status_file import FRESH_SECONDS, is_fresh, is_of_this_process, read_status, shares_pids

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


def _holder(directory: RunDirectory) -> int | None:
    """The process that holds the lock, as it is numbered here, or 0 if it has no number here.

    None if the lock is free. It raises OSError if there is no lock to ask.
    """
    with _registry:
        if _key(directory) in _held:
            return os.getpid()
        with directory.lock.open("rb") as file:
            answer = fcntl.fcntl(file, fcntl.F_GETLK, _FLOCK.pack(fcntl.F_WRLCK, 0, 0, 0, 0))
    kind, *_, pid = _FLOCK.unpack(answer)
    return None if kind == fcntl.F_UNLCK else max(int(pid), 0)


def _is_blind(directory: RunDirectory) -> bool:
    """Whether the lock cannot show a writer: its file is gone, or there are no locks."""
    if is_linux():  # elsewhere no writer runs, and struct flock is another
        with contextlib.suppress(OSError):
            _holder(directory)
            return False
    return True


def _has_open(pid: int, path: Path) -> bool | None:
    """None if the process is there but hidden, as another user's is."""
    try:
        links = list(Path(f"/proc/{pid}/fd").iterdir())
    except OSError:
        with contextlib.suppress(ProcessLookupError):
            os.getpgid(pid)  # which hidepid does not deceive
            return None
        return False
    for link in links:
        with contextlib.suppress(OSError):
            if os.readlink(link).removesuffix(" (deleted)") == str(path.resolve()):
                return True
    return False


def _may_be_alive(directory: RunDirectory, status: Json, blind: bool) -> bool:
    """Whether another process wrote this status, did not close the run, and is not known dead.

    Of a process on this host that cannot be seen, the free lock tells, unless it is `blind`.
    """
    if status.get("state") not in ACTIVE:
        return False
    if status["host"] != this_host():
        return True
    if is_of_this_process(status):
        return False
    seen = _has_open(status["pid"], directory.lock) if shares_pids(status) else None
    return blind if seen is None else seen


def _has_heartbeat(directory: RunDirectory) -> bool:
    """Whether a fresh heartbeat shows a writer that the lock misses.

    Locks may be per host or absent, and the lock file may have been deleted.
    """
    status = read_status(directory)
    return is_fresh(status) and _may_be_alive(directory, status, _is_blind(directory))


def is_held(directory: RunDirectory) -> bool:
    """Whether a writer has the directory. It takes no lock and writes nothing."""
    with contextlib.suppress(OSError):
        if is_linux() and _holder(directory) is not None:
            return True
    return _has_heartbeat(directory)


def is_status_older(directory: RunDirectory) -> bool:
    """Whether status.json is from before the lock was last taken, and so an earlier writer's."""
    with contextlib.suppress(OSError):
        lock, status = directory.lock.stat(), directory.status.stat()
        # A copy of a run has any times, but nobody holds its lock.
        return (
            status.st_mtime_ns < lock.st_mtime_ns and is_linux() and _holder(directory) is not None
        )
    return False


def pid_of_writer(directory: RunDirectory, status: Json) -> int | None:
    """Its number on its host. On this host that is ours for it, or None if it has none here."""
    if status["host"] != this_host() or shares_pids(status):
        return int(status["pid"])
    with contextlib.suppress(OSError):
        return _holder(directory) or None
    return None


def name_of_writer(directory: RunDirectory, status: Json) -> str:
    pid = pid_of_writer(directory, status)
    return f"{f'process {pid}' if pid else 'a process in another container'} on {status['host']}"


def _refusal(directory: RunDirectory) -> LockError:
    status = read_status(directory)
    who, wait = "another writer", ""
    if is_fresh(status) and not is_status_older(directory):
        who = name_of_writer(directory, status)
        if status["host"] != this_host() or _is_blind(directory):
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
            if self._key in _held:
                raise LockError(
                    f"{directory.path} is in use by an earlier search of this program, as when "
                    "a notebook's cell is run again. Call close() on that search first, or make "
                    "it in a `with` block. The new one then goes on from it."
                )
            if _has_heartbeat(directory):
                raise _refusal(directory)
            blind = _is_blind(directory)
            self._file = disk.File(directory.lock, os.O_RDWR | os.O_CREAT)
            try:
                fcntl.lockf(self._file.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in _TAKEN:
                    self._file.close()
                    raise _refusal(directory) from None
            _held.add(self._key)
        try:
            self._take_lease(blind)
            if not directory.holds_run():
                # After a power cut, the lock file shows that the other files are ours.
                disk.sync_directory(directory.path)
        except BaseException as error:
            self.release(error)
            raise

    def _take_lease(self, blind: bool) -> None:
        directory = self.directory
        with explained(directory.lock):
            lease = Lease(directory.lock, self._file.fd, directory.journal, directory.move_to)
            if _may_be_alive(directory, read_status(directory), blind):
                lease.replace_token()
                time.sleep(1.5 * LEASE_SECONDS)  # until that writer must know
        with contextlib.suppress(OSError):
            os.utime(self._file.fd)  # for `is_status_older`
        directory.lease = lease

    def claim(self) -> None:
        """Before a start's first heartbeat: shut out a writer that has not yet had one."""
        assert self.directory.lease
        with contextlib.suppress(OSError):  # on a full disk, where no heartbeat is written either
            self.directory.lease.replace_token()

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
