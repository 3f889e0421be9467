"""The daemon's handle on one worker: starting it, its channels, and ending it."""

import contextlib
import ctypes
import mmap
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import IO

from lmcma_daemon.errors import ResourceError
from lmcma_daemon.host import absolute
from lmcma_daemon.objective.spec import ObjectiveSpec

from . import reaper, worker
from .forking import fork_worker

_CLOSE_ON_EXEC = 1


def _memory_file(name: bytes) -> IO[bytes]:
    """A file with no name, in memory. Not by os.memfd_create, which conda-forge's Python lacks."""
    create = getattr(ctypes.CDLL(None), "memfd_create", None)  # as does glibc before 2.27
    if create and (fd := create(name, _CLOSE_ON_EXEC)) >= 0:
        return open(fd, "w+b")
    folder = "/dev/shm" if os.access("/dev/shm", os.W_OK) else _temporary_folder()
    return tempfile.TemporaryFile(dir=folder)


def _temporary_folder() -> str:
    try:
        return tempfile.gettempdir()
    except FileNotFoundError:
        raise ResourceError(
            "There is no temporary folder that can be written to: /tmp may be full or read-only. "
            "Set TMPDIR to a folder with room."
        ) from None


class WorkerProcess:
    """One worker with its reaper, its message channel and its shared buffer of points.

    `pid` is the reaper's. `output` is the worker's standard output and error, unless it is forked.
    """

    def __init__(self, spec: ObjectiveSpec) -> None:
        self.forked = any(callable(one.function) for one in spec.parts)
        self.output: int | None = None
        self._popen: subprocess.Popen[bytes] | None = None
        self._status: int | None = None
        self._scratch = ""
        if any(one.command or one.source is not None for one in spec.parts):
            # Only named here. The worker creates it, when there is a reaper to remove it.
            self._scratch = os.path.join(_temporary_folder(), f"lmcma-{os.urandom(8).hex()}")
        with contextlib.ExitStack() as theirs, contextlib.ExitStack() as ours:
            self.channel, far_end = socket.socketpair(type=socket.SOCK_SEQPACKET)
            self.channel.setblocking(True)  # whatever socket.setdefaulttimeout says
            far_end.setblocking(True)
            ours.enter_context(self.channel)
            theirs.enter_context(far_end)
            shared = theirs.enter_context(_memory_file(b"lmcma-points"))
            shared.truncate((8 + spec.point_bytes) * (spec.batch or 1) + 4)
            self._mapping, self.points, self.numbers = worker.map_points(shared.fileno(), spec)
            ends = far_end.fileno(), shared.fileno()
            if self.forked:
                self.pid = fork_worker(spec, *ends, self._scratch)
            else:
                self.pid = self._spawn(spec, *ends)
            ours.pop_all()

    def _spawn(self, spec: ObjectiveSpec, channel: int, points: int) -> int:
        path = [*(str(absolute(folder)) for folder in sys.path), str(Path(__file__).parents[3])]
        with _memory_file(b"lmcma-spec") as file:
            pickle.dump(spec, file)
            file.seek(0)
            files = channel, points, file.fileno()
            arguments = *map(str, (os.getpid(), *files)), worker.__name__, self._scratch, *path
            self._popen = subprocess.Popen(
                [sys.executable, "-P", reaper.__file__, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                pass_fds=files,
                start_new_session=True,
                env=os.environ | worker.thread_limits(),
            )
        assert self._popen.stdout
        self.output = self._popen.stdout.fileno()
        os.set_blocking(self.output, False)
        return self._popen.pid

    def read_output(self) -> bytes:
        try:
            return b"" if self.output is None else os.read(self.output, 2**16)
        except BlockingIOError:
            return b""

    def release_points(self) -> None:
        """Free the pages of the shared buffer, between two calls."""
        with contextlib.suppress(OSError):
            self._mapping.madvise(mmap.MADV_REMOVE)

    def close_requests(self) -> None:
        """Say that no more requests come. The worker exits, and flushes the objective's files."""
        self.channel.shutdown(socket.SHUT_WR)

    def reaper_is_dead(self) -> bool:
        return self._poll() is not None

    def terminate(self) -> None:
        if self.reaper_is_dead():  # and reaped, so its id may be another's by now
            return
        with contextlib.suppress(ProcessLookupError):
            os.kill(self.pid, reaper.TERMINATE)
            os.kill(self.pid, signal.SIGCONT)

    def end(self, grace: float = 0.0) -> int:
        """End the whole tree, and return the reaper's exit status."""
        status = self._wait(grace)
        if status is None:
            self.terminate()
            status = self._wait(10.0)
        if status != 0:  # the reaper was killed, or is stuck: do its work as far as we can
            for pid, _, session, _ in reaper.processes():
                if session == self.pid:
                    reaper.kill(pid)
            if self._scratch:
                shutil.rmtree(self._scratch, ignore_errors=True)
            if status is None:
                status = self._wait(1.0)
        self.channel.close()
        if self._popen and self._popen.stdout:
            self._popen.stdout.close()
        self.release_points()  # later forks would keep these pages alive
        del self.points, self.numbers, self._mapping
        return -signal.SIGKILL if status is None else status

    def _wait(self, seconds: float) -> int | None:
        deadline = time.monotonic() + seconds
        while (status := self._poll()) is None and time.monotonic() < deadline:
            time.sleep(0.002)
        return status

    def _poll(self) -> int | None:
        if self._popen:
            return self._popen.poll()
        if self._status is None:
            try:
                pid, status = os.waitpid(self.pid, os.WNOHANG)
                self._status = os.waitstatus_to_exitcode(status) if pid else None
            except ChildProcessError:  # the caller ignores SIGCHLD, or reaps for itself
                self._status = 0
        return self._status
