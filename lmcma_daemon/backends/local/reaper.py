"""The parent of one worker, which sees to it that nothing of that worker is left behind.

A worker cannot do this itself: it may be stuck in C, or dead. The reaper runs none of the user's
code, lives in a session of its own so that a kill of the daemon's group spares it, and adopts
every orphan below it. It is run as a script, and imports only the standard library to stay small.
"""

import ctypes
import importlib
import os
import signal
import sys
from collections.abc import Callable, Iterator

# From the daemon; no scheduler sends this one. Only Linux has it, and only Linux starts workers.
TERMINATE: int = getattr(signal, "SIGRTMIN", 0)
ENDED = b"E"  # the reaper's one message, followed by the worker's exit status
_SET_PARENT_DEATH_SIGNAL, _SET_CHILD_SUBREAPER = 1, 36


def _prctl(option: int, value: int) -> None:
    ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def processes() -> Iterator[tuple[int, int, int, int]]:
    """The id, parent, session and resident bytes of each process."""
    page = os.sysconf("SC_PAGE_SIZE")
    for name in filter(str.isdigit, os.listdir("/proc")):
        try:
            with open(f"/proc/{name}/stat", "rb", buffering=0) as file:
                fields = file.read(2048).rpartition(b")")[2].split()
            row = int(name), int(fields[1]), int(fields[3]), int(fields[21]) * page
        except (OSError, IndexError):
            continue
        yield row


def kill(pid: int) -> None:
    try:  # noqa: SIM105
        os.kill(pid, signal.SIGKILL)
    except (ProcessLookupError, PermissionError):
        pass


def supervise(daemon: int, channel: int, scratch: str, serve: Callable[[], None]) -> None:
    """Fork a worker that calls `serve`. Returns only in the worker."""
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    _prctl(_SET_CHILD_SUBREAPER, 1)
    _prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGCHLD)  # only a hint: a thread's end sends it too
    reaper = os.getpid()
    worker = os.fork()
    if not worker:
        _prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
        if os.getppid() != reaper:
            os._exit(1)
        os.setpgid(0, 0)  # so that a script's `kill -9 0` spares the reaper
        serve()
        return
    try:
        # After a fork these would be the caller's files, and the lock of its run.
        os.closerange(3, channel)
        os.closerange(channel + 1, min(os.sysconf("SC_OPEN_MAX"), 2**16))
        status = _watch(daemon, worker)
        _end_descendants()
        if scratch:
            import shutil

            shutil.rmtree(scratch, ignore_errors=True)
        if status is not None:
            os.write(channel, ENDED + b"%d" % status)
    finally:
        os._exit(0)


def _watch(daemon: int, worker: int) -> int | None:
    """The worker's exit status, or None if it is to be ended."""
    while os.getppid() == daemon:
        pid, status = os.waitpid(-1, os.WNOHANG)
        if pid == worker:
            return os.waitstatus_to_exitcode(status)
        if not pid and signal.sigwait({signal.SIGCHLD, TERMINATE}) == TERMINATE:
            break
    return None


def _end_descendants() -> None:
    """Kill every descendant. Orphans become ours, so this reaches those that left the session."""
    reaper = os.getpid()
    try:
        while True:
            if not os.waitpid(-1, os.WNOHANG)[0]:
                for pid, parent, session, _ in processes():
                    if reaper in (parent, session) and pid != reaper:
                        kill(pid)
                signal.sigtimedwait({signal.SIGCHLD}, 0.1)
    except ChildProcessError:
        pass


def _main() -> None:
    """The worker's `module` is imported after the fork, so the reaper never holds it."""
    daemon, channel, points, spec = map(int, sys.argv[1:5])
    module, scratch, *path = sys.argv[5:]

    def serve() -> None:
        sys.path[:] = path
        del sys.argv[1:]
        importlib.import_module(module).serve_spawned(channel, points, spec, scratch)

    supervise(daemon, channel, scratch, serve)


if __name__ == "__main__":
    _main()
