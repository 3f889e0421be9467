"""The thin layer under every write, sync and rename that durability rests on.

Tests replace this module's `os` to record the calls, cut the power, or make one fail.
"""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from lmcma_daemon.errors import DamageError, InputError, LmcmaError, ResourceError

PARTIAL = ".partial"  # ends the name of a file that is not yet in place
_DISK_FAULTS = (errno.EIO, errno.ESTALE, errno.ENOMEM, errno.EMFILE, errno.ENFILE)
_NO_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS, errno.EXDEV)


def explain(error: OSError, path: object) -> LmcmaError:
    cause = f"{path}: {error.strerror or error}."
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return ResourceError(f"{cause} Make room and try again; nothing is lost.")
    if error.errno in _DISK_FAULTS:
        return ResourceError(f"{cause} Check the disk and the host, then try again.")
    return InputError(f"{cause} Check the path and its permissions.")


@contextlib.contextmanager
def explained(path: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise explain(error, path) from error


class File:
    """An open file, read and written by offset, whose errors say what to do.

    Once a write or a sync has failed, every later one fails too: a failed sync may drop the dirty
    pages, so a second one would report a false success.
    """

    def __init__(self, path: Path, flags: int = os.O_RDONLY) -> None:
        self.path = path
        self._failure: LmcmaError | None = None
        try:
            self.fd = os.open(path, flags, 0o666)
        except OSError as error:
            if error.errno == errno.ENOENT and not flags & os.O_CREAT:
                raise DamageError(f"{path} is missing.") from None
            raise explain(error, path) from error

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
        try:
            while (done := os.pwrite(self.fd, data, offset)) < len(data):
                data, offset = memoryview(data)[done:], offset + done
        except OSError as error:
            self._failure = explain(error, self.path)
            raise self._failure from error

    def sync(self) -> None:
        if self._failure:
            raise self._failure
        try:
            os.fdatasync(self.fd)
        except OSError as error:
            self._failure = explain(error, self.path)
            raise self._failure from error

    def allocate(self, size: int) -> None:
        with explained(self.path):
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
    with explained(path), contextlib.suppress(FileExistsError):
        os.mkdir(path)
    if durable:
        sync_directory(path.parent)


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


def remove(path: Path, *, durable: bool = True) -> None:
    with explained(path), contextlib.suppress(FileNotFoundError):
        os.unlink(path)
    if durable:
        sync_directory(path.parent)


@contextlib.contextmanager
def creating(path: Path, *, durable: bool = True) -> Iterator[File]:
    """A file that appears whole or not at all. If it is not durable, a power cut may spoil it."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        with File(partial, os.O_RDWR | os.O_CREAT | os.O_TRUNC) as file:
            file.path = path
            yield file
            if durable:
                file.sync()
        with explained(path):
            os.replace(partial, path)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(partial)
        raise
    if durable:
        sync_directory(path.parent)


def save(path: Path, data: bytes, *, durable: bool = True) -> None:
    with creating(path, durable=durable) as file:
        file.write(0, data)
