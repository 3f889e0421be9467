"""Writes to a path that the user has named: never over a run's files or inputs, and as a whole."""

import contextlib
import os
import stat
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import IO

from lmcma_daemon.config.model_files import open_model
from lmcma_daemon.config.settings import VECTORS
from lmcma_daemon.durable.reader import SavedRun
from lmcma_daemon.errors import InputError, LmcmaError
from lmcma_daemon.os_errors import explained
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.directory import RunDirectory

_ACL = "system.posix_acl_access"
ANOTHER_NAME = "Choose another name"
# A point may take the place of the start, which the run keeps, if it holds no less.
X0, X0_SHARD = "problem.x0", "part of problem.x0"


def check_output(out: Path, *endings: str) -> str:
    if out.suffix.lower() not in endings:
        raise InputError(f"{out}: the name must end in one of {', '.join(endings)}.")
    require_parent(out)
    return out.suffix.lower()


def require_parent(out: Path) -> None:
    if not out.parent.is_dir():
        raise InputError(f"{out.parent} is not a folder. Make it first, or choose another.")


def same_file(a: Path, b: Path) -> bool:
    try:
        return a.samefile(b)
    except OSError:
        return False


class Outputs:
    """The files that a command makes from some runs."""

    def __init__(self, *runs: SavedRun) -> None:
        self._runs = runs
        self.limit = runs[0].config.resources.memory

    @cached_property
    def _inputs(self) -> list[tuple[str, Path]]:
        """Each file that the runs' settings name, after what it is to them."""
        found = []
        for run in self._runs:
            config = run.config
            for key in VECTORS:
                if isinstance(path := getattr(config.problem, key), Path):
                    files = self._files_of(path)
                    found += [(f"{'part of ' * bool(files[1:])}problem.{key}", f) for f in files]
            found += [("config", Path(run.status.source))] if run.status.source else []
            for key, code in (("objective", config.objective), ("validation", config.validation)):
                words = [*(code.command or ()), *code.args.values()]
                folder = config.objective.folder or Path()
                found += [
                    (key, folder / word)
                    for word in words
                    if isinstance(word, str) and "\0" not in word
                ]
        return found

    def _files_of(self, path: Path) -> list[Path]:
        with contextlib.suppress(LmcmaError), open_model(path, self.limit) as model:
            if model:
                return [model.path, *(shard.path for shard in model.shards.values())]
        return [path]

    def require_free(self, out: Path, may_be: Collection[str] = ()) -> None:
        """Refuse a run's own file, and any input of these runs but those that `out` `may_be`."""
        for path in (Path(os.path.realpath(out)), Path(os.path.realpath(out.parent), out.name)):
            for folder in path.parents[:3]:
                if (run := RunDirectory(folder)).owns(path) and run.holds_run():
                    raise InputError(f"{out} belongs to the run in {folder}. {ANOTHER_NAME}.")
        with explained(out):
            if not out.exists():
                return
            if not out.is_file():
                raise InputError(f"{out} is a folder, a pipe or a device. {ANOTHER_NAME}.")
        for role, path in self._inputs:
            if role not in may_be and same_file(out, path):
                more = ", or the whole model as OUT and with --merge" * (role == X0_SHARD)
                raise InputError(f"{out} is an input of the run ({role}). {ANOTHER_NAME}{more}.")

    @contextlib.contextmanager
    def writing(self, out: Path, sources: Iterable[Path] = ()) -> Iterator[IO[bytes]]:
        """A file that appears whole or not at all, and replaces a link without following it.

        It is as open as the file that it replaces. A new one is no more open than its `sources`.
        """
        with disk.creating(out) as file, explained(out):
            if out.exists():
                _give_access_of(out, file.fd)
            else:
                mode = stat.S_IMODE(os.fstat(file.fd).st_mode)
                for source in (*sources, *(run.source.file for run in self._runs)):
                    # Whoever may read the source may write the copy, if the umask lets them.
                    readers = source.stat().st_mode & 0o044
                    mode &= 0o700 | readers | readers >> 1
                _chmod(file.fd, mode)
            with open(file.fd, "r+b", closefd=False) as stream:
                yield stream


def _give_access_of(old: Path, fd: int) -> None:
    found = old.stat()
    mode = found.st_mode & 0o777
    with contextlib.suppress(OSError):  # only root may
        os.fchown(fd, found.st_uid, -1)
    try:
        os.fchown(fd, -1, found.st_gid)
    except OSError:
        mode &= 0o707  # another group gets nothing
    if hasattr(os, "getxattr"):  # with an ACL, the group's bits stand for everyone that it names
        with contextlib.suppress(OSError):
            os.removexattr(fd, _ACL)
        with contextlib.suppress(OSError):
            os.setxattr(fd, _ACL, os.getxattr(old, _ACL))
    _chmod(fd, mode)


def _chmod(fd: int, mode: int) -> None:
    with contextlib.suppress(PermissionError):  # FAT and the like give every file one mode
        os.fchmod(fd, mode)
