"""The files that hold the objective's code, so that an edit of one is noticed."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Collection, Iterable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from lmcma_daemon.errors import InputError

from .command.call import find_executable
from .spec import ObjectiveSpec, python_file

if TYPE_CHECKING:
    from lmcma_daemon.config.settings import Objective

_SCRIPTS = (".py", ".sh", ".jl", ".R", ".r", ".m", ".pl", ".rb", ".js", ".lua", ".awk", ".jar")
_LIST_BYTES = 30_000  # of a worker's list of its modules, which is one message


def source_files(settings: Objective) -> list[Path]:
    """The Python file, or the executable and the scripts among its arguments."""
    try:
        if settings.python:
            file = python_file(settings.python.rpartition(":")[0], settings.folder)
            return [file] if file else []
        if not settings.command:
            return []
        # Other files may be the command's own logs, which change with every evaluation.
        named = (Path(settings.folder or "", word) for word in settings.command[1:])
        scripts = [file for file in named if file.suffix in _SCRIPTS and os.path.isfile(file)]
        return [find_executable(settings.command[0], settings.folder), *scripts]
    except (OSError, InputError):
        return []


def _hash(files: list[Path]) -> str:
    import xxhash  # not in workers; hashlib would bring in megabytes of OpenSSL

    digest = xxhash.xxh3_128()
    for file in files:
        with file.open("rb") as stream:
            while chunk := stream.read(2**16):
                digest.update(chunk)
    return digest.hexdigest()


def source_digest(settings: Objective) -> str | None:
    """A hash of the files that the settings name. A run stores it."""
    try:
        files = source_files(settings)
        return _hash(files) if files else None
    except OSError:
        return None


def imported_files(spec: ObjectiveSpec) -> str:
    """In a worker: the modules that the objective has imported from the user's own folders."""
    place = (spec.python or "").rpartition(":")[0]
    folders = spec.folder, Path(place).parent if place.endswith(".py") else None
    own = tuple(os.path.join(folder, "") for folder in folders if folder and place)
    # Not by getattr, which would load a lazy module.
    modules = [
        module for module in list(sys.modules.values()) if issubclass(type(module), ModuleType)
    ]
    files = (object.__getattribute__(module, "__dict__").get("__file__") for module in modules)
    installed = (os.path.join(sys.base_prefix, "lib"), str(Path(__file__).parents[1]), "-packages/")
    listed = "".join(
        f"{file}\0"
        for file in files
        if isinstance(file, str) and file.startswith(own) and not any(p in file for p in installed)
    )
    return listed.encode(errors="backslashreplace")[:_LIST_BYTES].decode(errors="ignore")


class SourceWatch:
    """Notices that an edit of one of the objective's files has reached what evaluates.

    A worker reads its Python files when it starts. A command may read its own in any call.
    """

    def __init__(self, parts: Iterable[Objective] = (), ignored: Collection[Path] = ()) -> None:
        self.edited: list[Path] = []
        self._seen: dict[Path, tuple[tuple[int, int, int], str]] = {}  # its stamp, and its hash
        self._of_commands: list[Path] = []
        for settings in parts:
            self._look_at(files := [one for one in source_files(settings) if one not in ignored])
            self._of_commands += files * bool(settings.command)

    def on_load(self, listed: str) -> None:
        """A worker has started, and has read what `imported_files` has listed."""
        self._look_at({*self._seen, *map(Path, listed.split("\0")[:-1])})

    def finds_an_edit(self) -> bool:
        """Whether the next call might run edited code."""
        self._look_at(self._of_commands)
        return bool(self.edited)

    def _look_at(self, files: Iterable[Path]) -> None:
        for file in files:
            before = self._seen.get(file)
            with contextlib.suppress(OSError):
                stat = file.stat()
                stamp = stat.st_ino, stat.st_size, stat.st_ctime_ns
                if stat.st_size and not (before and before[0] == stamp):  # an editor empties it
                    self._seen[file] = now = stamp, _hash([file])
                    self.edited += [file] * (before is not None and before[1] != now[1])
