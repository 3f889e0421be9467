"""Sees, through /proc, when a persistent command has come back for its next line."""

import contextlib
import os
from pathlib import Path
from typing import Self

from lmcma_daemon.objectives.reaper import processes

# The numbers of read and readv
_READS = {"x86_64": (0, 19), "aarch64": (63, 65), "riscv64": (63, 65), "ppc64le": (3, 145)}


def family(root: int) -> dict[int, int]:
    """A process and its descendants, each with its parent."""
    parents = {pid: parent for pid, parent, _, _ in processes()}
    found = {root: 0}
    while new := {pid: up for pid, up in parents.items() if up in found and pid not in found}:
        found |= new
    return found


def _read(path: str) -> bytes:
    file = os.open(path, os.O_RDONLY)
    try:
        return os.read(file, 4096)
    finally:
        os.close(file)


def _state(task: str) -> bytes:
    return _read(f"{task}/stat").rpartition(b")")[2].split()[0]


def is_running(root: int) -> bool:
    """Whether a process or one of its descendants is doing anything but sleep."""
    with contextlib.suppress(OSError):  # one has just ended
        return any(_state(f"/proc/{pid}") in b"RD" for pid in family(root))
    return True


def peak_bytes(pid: int) -> int:
    """The most that a running process has had resident."""
    try:
        return 1024 * int(_read(f"/proc/{pid}/status").partition(b"VmHWM:")[2].split()[0])
    except (OSError, IndexError):  # it has ended
        return 0


class StdinWatch:
    """Watches the process that reads the requests and prints the results itself.

    Asleep in a read of an empty pipe, such a process has printed all that it will for the last one.
    """

    def __init__(self, root: int, pid: int, requests: str) -> None:
        self._root, self._pid, self._requests = root, pid, requests
        self._reads = [b"%d" % number for number in _READS.get(os.uname().machine, ())]

    @classmethod
    def find(cls, root: int, stdin: int, stdout: int) -> Self | None:
        """The watch of a command that now waits for input on the pipe `stdin`.

        None if its waiting would prove nothing, since it reads in a thread or behind a relay; and
        None if that cannot be seen, as in an event loop.
        """
        requests, results = (f"pipe:[{os.fstat(end).st_ino}]" for end in (stdin, stdout))
        for pid in family(root):
            watch = cls(root, pid, requests)
            try:
                if watch._is_reading(f"/proc/{pid}"):
                    files = map(os.readlink, Path(f"/proc/{pid}/fd").iterdir())
                    return watch if results in files else None
            except OSError:
                continue
        return None

    def is_waiting(self) -> bool:
        """Whether it is asleep in a read of the requests. Raises OSError if it has gone."""
        with contextlib.suppress(OSError):
            if self._is_reading(f"/proc/{self._pid}"):
                return True
        # Go may move the code that reads to another thread.
        for thread in set(os.listdir(f"/proc/{self._pid}/task")) - {str(self._pid)}:
            with contextlib.suppress(OSError):  # this one has ended
                if self._is_reading(f"/proc/{self._pid}/task/{thread}"):
                    return True
        return False

    def is_alone(self) -> bool:
        """Whether no other thread or process is there to print a result while it waits."""
        others, pid = family(self._root), self._pid
        while pid in others:  # its ancestors are only wrappers
            pid = others.pop(pid)
        return not others and len(os.listdir(f"/proc/{self._pid}/task")) == 1

    def _is_reading(self, task: str) -> bool:
        call, *arguments = _read(f"{task}/syscall").split()
        return (
            call in self._reads
            and os.readlink(f"{task}/fd/{int(arguments[0], 16)}") == self._requests
            # One that is stopped on its way out of the read has its line, and is not waiting.
            and _state(task) == b"S"
        )
