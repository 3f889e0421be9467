"""The thin layer under every write, sync and rename that durability rests on.

Tests replace this module's `os` and `mmap` to record the calls, cut the power, or make one fail.
"""

import contextlib
import errno
import os
from collections.abc import Iterator
from mmap import mmap
from pathlib import Path
from typing import Any, Self

from lmcma_daemon.errors import DamageError, LmcmaError, ResourceError
from lmcma_daemon.os_errors import explain, explained, is_bad_path, needing

from . import access
from .lease import Lease

PARTIAL = ".partial"  # ends the name of a file that is not yet in place
_NO_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS, errno.EXDEV)


class File:
    """An open file, read and written by offset, whose errors say what to do.

    Once a write or a sync has failed, every later one fails too: a failed sync may drop the dirty
    pages, so a second one would report a false success. With a `lease`, a write raises if the
    run is no longer this process's. One that is made in a run is no more open than the run.
    """

    def __init__(self, path: Path, flags: int = os.O_RDONLY, lease: Lease | None = None) -> None:
        self.path, self._lease = path, lease
        self._failure: LmcmaError | None = None
        readers = access.readers_around(path) if flags & os.O_CREAT else None
        try:
            self.fd = os.open(path, flags, 0o600 if readers == frozenset() else 0o666)
        except OSError as error:
            if error.errno == errno.ENOENT and not flags & os.O_CREAT:
                raise DamageError(f"{path} is missing.") from None
            raise explain(error, path) from error
        access.narrow(self.fd, readers)
        self._had_name = bool(lease) and self._has_name()  # some file systems count no names

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        fd, self.fd = self.fd, -1
        if fd >= 0:
            with contextlib.suppress(OSError):  # whatever mattered has been synced
                os.close(fd)

    @property
    def size(self) -> int:
        return os.fstat(self.fd).st_size

    def _has_name(self) -> bool:
        with explained(self.path):
            return os.fstat(self.fd).st_nlink > 0

    def read_into(self, offset: int, out: Any) -> None:
        rest = memoryview(out).cast("B")
        while rest:
            with explained(self.path):
                done = os.preadv(self.fd, [rest], offset)
            if not done:
                raise DamageError(f"{self.path} is cut short.")
            rest, offset = rest[done:], offset + done

    def read(self, offset: int, size: int) -> bytes:
        """Fewer bytes at the end of the file."""
        try:
            return os.pread(self.fd, size, offset)
        except OSError as error:
            raise explain(error, self.path) from error

    def write(self, offset: int, data: bytes | memoryview) -> None:
        if self._failure:
            raise self._failure
        if self._lease:
            self._lease.renew()
        try:
            while (done := os.pwrite(self.fd, data, offset)) < len(data):
                data, offset = memoryview(data)[done:], offset + done
        except OSError as error:
            raise self._fail(error) from error

    def map(self, offset: int, size: int) -> mmap | None:
        """A shared mapping. What is stored in it is as safe as after `write`.

        A store can report no error but SIGBUS. None if the file system has no such mappings.
        """
        try:
            return mmap(self.fd, min(size, self.size - offset), offset=offset)
        except OSError:
            return None

    def sync(self) -> None:
        if self._failure:
            raise self._failure
        try:
            (getattr(os, "fdatasync", None) or os.fsync)(self.fd)  # macOS has only the latter
        except OSError as error:
            raise self._fail(error) from error
        if self._lease and self._had_name and not self._has_name():
            self._lease.check()  # which knows if the whole folder is gone
            self._failure = DamageError(
                f"{self.path} has been deleted or replaced under the live run. Run `lmcma repair`."
            )
            raise self._failure

    def _fail(self, error: OSError) -> LmcmaError:
        self._failure = explain(error, self.path)
        if is_bad_path(error):  # it cannot be the path, since the file is open
            self._failure = ResourceError(
                f"{self.path}: {error.strerror}, though it is open for writing. A lock may be in "
                "the way (mount SMB with nobrl), or a ticket for the file server has expired."
            )
        return self._failure

    def allocate(self, size: int) -> None:
        with needing("fallocate", self.path):
            os.posix_fallocate(self.fd, 0, size)

    def drop_cache(self) -> None:
        os.posix_fadvise(self.fd, 0, 0, os.POSIX_FADV_DONTNEED)


def as_bytes(data: Any) -> memoryview:
    view = memoryview(data)
    return view.cast("B") if view.nbytes else memoryview(b"")


def sync_directory(path: Path) -> None:
    with File(path) as directory:
        try:
            os.fsync(directory.fd)
        except OSError as error:
            if error.errno != errno.EINVAL:  # some network and shared folders have no such call
                raise explain(error, path) from error


def sync_and_drop_cache(path: Path) -> None:
    """Sync a file, and have it read afresh: pages that a killed writer left only look safe."""
    with File(path) as file:
        file.sync()
        file.drop_cache()


def make_directory(path: Path, *, durable: bool = True) -> None:
    if not path.parent.is_dir():
        make_directory(path.parent, durable=durable)
    make_subfolder(path)
    if durable:
        sync_directory(path.parent)


def make_subfolder(path: Path) -> None:
    """Make a folder in one that exists, unless it is there."""
    with explained(path), contextlib.suppress(FileExistsError):
        os.mkdir(path)
        access.narrow(path, access.readers_around(path))


def keep_as(source: Path, target: Path) -> None:
    """Give a file a second name, or where there are no hard links, a new one."""
    with explained(target):
        try:
            os.link(source, target)
        except OSError as error:
            if error.errno not in _NO_LINKS:
                raise
            os.replace(source, target)
    sync_directory(target.parent)


def rename(source: Path, target: Path) -> None:
    """Within one folder."""
    with explained(target):
        os.replace(source, target)
    sync_directory(target.parent)


def remove(path: Path, *, durable: bool = True) -> None:
    with explained(path), contextlib.suppress(FileNotFoundError):
        os.unlink(path)
    if durable:
        sync_directory(path.parent)


def remove_folder(path: Path) -> None:
    """With its files. A power cut may bring any of it back."""
    with explained(path), contextlib.suppress(FileNotFoundError):
        for file in list(path.iterdir()):
            remove(file, durable=False)
        os.rmdir(path)


@contextlib.contextmanager
def creating(path: Path, *, durable: bool = True) -> Iterator[File]:
    """A file that appears whole or not at all. If it is not durable, a power cut may spoil it."""
    partial = path.with_name(path.name + PARTIAL)
    if os.path.lexists(partial):  # a suspended writer may still have it open
        remove(partial, durable=False)
    with File(partial, os.O_RDWR | os.O_CREAT | os.O_TRUNC) as file:
        file.path = path
        try:
            yield file
            if durable:
                file.sync()
            with explained(path):
                if not (found := _find(file, partial)):
                    raise ResourceError(f"{partial} was deleted while it was written. Try again.")
                os.replace(found, found.with_name(path.name))
        except BaseException:
            with contextlib.suppress(OSError):
                if found := _find(file, partial):
                    os.unlink(found)
            raise
    if durable:
        sync_directory(found.parent)


def _find(file: File, opened_as: Path) -> Path | None:
    """Where an open file is now. Its folder may have moved, and that name be another run's."""
    for path in (opened_as, Path(f"/proc/self/fd/{file.fd}")):
        with contextlib.suppress(FileNotFoundError):
            place = path if path is opened_as else path.readlink()
            if os.path.samestat(os.fstat(file.fd), os.stat(place)):
                return place
    return None


def save(path: Path, data: bytes, *, durable: bool = True) -> None:
    with creating(path, durable=durable) as file:
        file.write(0, data)
