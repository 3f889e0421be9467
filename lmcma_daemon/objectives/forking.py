"""Workers that are forks of a library's caller, whose function no fresh process could import.

A fork has only the thread that made it. A library that has started a pool of threads does not know
that, and waits for them for ever.
"""

import contextlib
import ctypes
import os
import signal
import warnings
from pathlib import Path

from lmcma_daemon.objectives import reaper, worker
from lmcma_daemon.objectives.spec import ObjectiveSpec

DEADLOCK = (
    "A worker is waiting for a thread or a lock that nothing can release. Workers are forks of "
    "this process, and lack the threads that JAX, OpenMP or a thread pool has started in it. Use "
    "workers=0, or call minimize before any use of that library, or use `lmcma run` or a Dask "
    "scheduler, whose workers start afresh."
)

_OMP_PAUSE_SOFT = 1
_FUTEX_CALLS = {"x86_64": "202", "aarch64": "98", "riscv64": "98", "ppc64le": "221"}
_PRIVATE_WAITS = (128, 137)  # FUTEX_WAIT and FUTEX_WAIT_BITSET, within one process


def fork_worker(spec: ObjectiveSpec, channel: int, points: int, threads: int | None) -> int:
    """Return the id of the new worker's reaper."""
    daemon = os.getpid()
    _end_openmp_threads()
    worker.flush_output()  # or each worker would print what is buffered once more
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # about BLAS's idle threads
            pid = os.fork()
        if pid:
            return pid
        os.setsid()
        reaper.supervise(
            daemon, channel, "", lambda: worker.serve_forked(channel, points, spec, threads)
        )
    finally:
        if os.getpid() != daemon:
            os._exit(0)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    raise AssertionError("a child of the fork went on")


def _end_openmp_threads() -> None:
    """Have each copy of GNU's OpenMP end its pool. Either side then starts a new one if need be.

    Intel's and LLVM's prepare for a fork by themselves.
    """
    with open("/proc/self/maps", "rb") as maps:
        files = {line.split(maxsplit=5)[-1].strip() for line in maps if b"/libgomp" in line}
    for file in files:
        with contextlib.suppress(OSError, AttributeError):  # it came with GCC 9
            library = ctypes.CDLL(os.fsdecode(file), os.RTLD_NOLOAD)
            library.omp_pause_resource_all(_OMP_PAUSE_SOFT)


def blocked_state(reaper_pid: int) -> list[str]:
    """A mark of each of a worker's threads, if all wait for one another with no timeout, or [].

    If it is the same a moment later, none has run in between, and so none ever will.
    """
    futex, marks = _FUTEX_CALLS.get(os.uname().machine), []
    try:
        for pid in [pid for pid, parent, _, _ in reaper.processes() if parent == reaper_pid]:
            for thread in Path(f"/proc/{pid}/task").iterdir():
                call, *arguments = (thread / "syscall").read_text().split()
                if call != futex:
                    return []
                operation, timeout = int(arguments[1], 16) & 255, int(arguments[3], 16)
                if operation not in _PRIVATE_WAITS or timeout:
                    return []
                marks.append((thread / "status").read_text().partition("voluntary_ctxt")[2])
    except OSError:
        return []
    return marks
