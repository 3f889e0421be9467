"""The names in a run directory."""

import contextlib
import logging
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from lmcma_daemon.errors import InputError, LmcmaError
from lmcma_daemon.host import absolute, without_credentials
from lmcma_daemon.os_errors import explained
from lmcma_daemon.quoting import shell_line

from . import access, disk
from .lease import Lease

log = logging.getLogger("lmcma_daemon")
T = TypeVar("T")
AUTOMATIC = "auto-"


def is_ours(path: Path) -> bool:
    """Whether the file begins like a state or a snapshot, damaged or not."""
    try:
        with path.open("rb") as file:
            start = file.read(256)
    except OSError:
        return False
    return b'"format_version"' in start or b'"datasets"' in start


@dataclass
class _Entry:
    name: str

    def __get__(self, directory: "RunDirectory", owner: type) -> Path:
        if directory.lease:
            directory.lease.check()
        return directory.path / self.name


class RunDirectory:
    """The folder of one run, with an attribute for the path of each of its files.

    For its writer, each attribute first checks the lease, and so follows a move of the folder or
    raises. Keep no such path for later.
    """

    state = _Entry("state.h5")
    journal = _Entry("journal")
    old_journal = _Entry("journal.old")  # during a migration
    snapshots = _Entry("snapshots")
    control = _Entry("control")
    config = _Entry("config.toml")
    history = _Entry("history.csv")
    best = _Entry("best.npy")
    validated = _Entry("validated.npy")
    failures = _Entry("failures")
    status = _Entry("status.json")
    log = _Entry("daemon.log")
    old_log = _Entry("daemon.log.1")
    lock = _Entry(access.LOCK_NAME)
    damaged = _Entry("damaged")

    def __init__(self, path: str | os.PathLike[str]) -> None:
        try:
            self.path = absolute(os.path.expanduser(os.fsdecode(path)))
        except (TypeError, ValueError):
            raise InputError(f"{path!r:.200} cannot name a folder. Give a path.") from None
        self.lease: Lease | None = None

    def move_to(self, path: Path) -> None:
        self.path = path

    def open_for_writing(self, path: Path) -> disk.File:
        return disk.File(path, os.O_RDWR, self.lease)

    def following(self, step: Callable[[], T]) -> T:
        """Do a step that may be repeated, and again if the folder has moved under it.

        If the folder is lost, that is the error, and not what the step made of it.
        """
        while True:
            place = self.path
            try:
                return step()
            except (LmcmaError, OSError):
                if self.lease:
                    self.lease.check()
                if self.path == place:
                    raise

    def _own(self) -> list[Path]:
        names = [entry.name for entry in vars(RunDirectory).values() if isinstance(entry, _Entry)]
        return [self.path / (name + end) for name in names for end in ("", disk.PARTIAL)]

    def keep_as_private_as(self, *sources: str | Path | None) -> None:
        """Close the run to whoever cannot read these files. It comes before settings are stored."""
        files = [Path(source) for source in sources if source]
        with explained(self.path):
            readers = access.readers_of(files, self.path)
        self._close(readers, f"the settings of {', '.join(map(str, files))}")

    def keep_credentials_private(self, scheduler: str | None) -> None:
        """They may come from `--set` or a keyword, which have no file to go by."""
        if scheduler and without_credentials(scheduler) != scheduler:
            self._close(frozenset(), "the scheduler's credentials")

    def _close(self, readers: access.Readers, secret: str) -> None:
        with explained(self.path):
            if access.close_run(self.path, self._own(), readers, secret):
                log.info("%s is closed to users who may not read %s.", self.path, secret)

    @property
    def repair_advice(self) -> str:
        return f"Run `lmcma repair {shell_line(self.path)}`."

    def owns(self, path: Path) -> bool:
        """Whether the path is that of one of a run's files, or lies in one of its folders."""
        return not {path, *path.parents}.isdisjoint(self._own())

    def holds_run(self) -> bool:
        """Whether a run was created here, whatever has been lost since."""
        # A file server that is down must not pass for a folder that is not there.
        with explained(self.path), contextlib.suppress(FileNotFoundError, NotADirectoryError):
            os.stat(self.journal)
        if self.journal.is_dir() and (
            self.state.exists() or self.config.exists() or any(self.snapshots.glob("*.h5"))
        ):
            return True
        segments = (path.name for path in self.journal.glob("[0-9]" * 8 + ".log"))
        return (
            is_ours(self.state)
            or any(map(is_ours, self.snapshots.glob("*.h5")))
            or any(name != "00000000.log" for name in segments)  # the first precedes the state
        )

    def require_run(self) -> None:
        if not self.holds_run():
            what = "holds no run" if self.path.exists() else "does not exist"
            raise InputError(f"{self.path} {what}. Name a directory that `lmcma run` has made.")

    def require_usable(self) -> None:
        """Refuse a folder that holds more than a run, or what a failed first start has left."""
        if not self.path.exists() or self.holds_run():
            return
        with explained(self.path):
            others = set(self.path.iterdir()) - {self.path / "lost+found"}
        if self.lock in others:
            others -= set(self._own()) - {self.state}
        if others:
            raise InputError(
                f"{self.path} is not a run directory: it holds {min(others).name}. "
                "Choose an empty or a new one."
            )

    def automatic_snapshots(self) -> list[Path]:
        """Oldest first."""
        return sorted(self.snapshots.glob(f"{AUTOMATIC}*.h5"))

    def remove_partial_files(self) -> None:
        for folder in (self.journal, self.snapshots):
            for path in folder.glob(f"*{disk.PARTIAL}"):
                disk.remove(path, durable=False)
        if (state := self.state.with_name(self.state.name + disk.PARTIAL)).exists():
            disk.remove(state, durable=False)

    def remove_failed_start(self) -> None:
        """Take back a first start that got no further than its preparations."""
        if not self.holds_run():
            for path in self._own():
                with contextlib.suppress(OSError):
                    shutil.rmtree(path) if path.is_dir() else path.unlink()
