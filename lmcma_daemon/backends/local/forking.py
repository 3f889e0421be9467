"""Workers that are forks of a library's caller, whose function no fresh process could import.

A fork has only the thread that made it. A library that has started a pool of threads does not know
that, and waits for them for ever.
"""

import contextlib
import ctypes
import os
import signal
import sys
import warnings
from pathlib import Path

from lmcma_daemon.forks import UNUSED_BY_WORKERS
from lmcma_daemon.objective.spec import ObjectiveSpec

from . import reaper, worker

DEADLOCK = (
    "A worker is waiting for a thread or a lock that nothing can release. Workers are forks of "
    "this process, and lack the threads that JAX, OpenMP or a thread pool has started in it. Use "
    "workers=0, or call minimize before any use of that library, or use `lmcma run` or a Dask "
    "scheduler, whose workers start afresh."
)

_OMP_PAUSE_SOFT = 1
_LOOKS = 3
_FUTEX_CALLS = {"x86_64": "202", "aarch64": "98", "riscv64": "98", "ppc64le": "221"}
_PRIVATE_WAITS = (128, 137)  # FUTEX_WAIT and FUTEX_WAIT_BITSET, within one process


def fork_worker(spec: ObjectiveSpec, channel: int, points: int, scratch: str) -> int:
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
        for memory in UNUSED_BY_WORKERS:
            memory.release()
        reaper.supervise(daemon, channel, scratch, lambda: _serve(channel, points, spec, scratch))
    finally:
        if os.getpid() != daemon:
            os._exit(0)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    raise AssertionError("a child of the fork went on")


def _end_openmp_threads() -> None:
    """Have each copy of GNU's OpenMP end its pool. Either side then starts a new one if need be.

    Intel's and LLVM's prepare for a fork by themselves.
    """
    files: set[bytes] = set()
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as maps:
        files = {line.split(maxsplit=5)[-1].strip() for line in maps if b"/libgomp" in line}
    for file in files:
        with contextlib.suppress(OSError, AttributeError):  # it came with GCC 9
            library = ctypes.CDLL(os.fsdecode(file), os.RTLD_NOLOAD)
            library.omp_pause_resource_all(_OMP_PAUSE_SOFT)


def _serve(channel: int, points: int, spec: ObjectiveSpec, scratch: str) -> None:
    if loky := sys.modules.get("joblib.externals.loky.reusable_executor"):
        vars(loky)["_executor"] = None  # joblib would poll its caller's for ever
    if random := sys.modules.get("numpy.random"):
        random.seed()  # or every worker would draw the same noise
    if limits := worker.thread_limits():
        os.environ.update(limits)  # for what loads later
        with contextlib.suppress(ImportError):  # BLAS is loaded, and past reading the environment
            __import__("threadpoolctl").threadpool_limits(1)
    worker.serve(channel, points, spec, scratch, is_forked=True)


class DeadlockWatch:
    """Notices a worker whose threads all wait for one another, or for threads that it lacks."""

    def __init__(self, reaper_pid: int) -> None:
        self._reaper = reaper_pid
        # JAX waits for its threads in a loop of waits with timeouts.
        self._timed_too = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))
        self._marks: list[str] = []
        self._same_for = 0

    def has_begun(self) -> bool:
        """Look again. True, once, when the threads have been found stuck several times in a row."""
        before = self._marks
        try:
            children = [pid for pid, parent, _, _ in reaper.processes() if parent == self._reaper]
            threads = [one for pid in children for one in Path(f"/proc/{pid}/task").iterdir()]
            self._marks = list(map(self._mark, threads))
        except (OSError, LookupError, ValueError):  # not every kernel shows all this
            self._marks = []
        stuck = before and all(before) and before == self._marks
        self._same_for = self._same_for + 1 if stuck else 0
        return self._same_for == _LOOKS

    def _mark(self, thread: Path) -> str:
        """What stays the same while a thread waits for another of its process. Else empty."""
        call, *arguments = (thread / "syscall").read_text().split()
        if call != _FUTEX_CALLS.get(os.uname().machine):
            return ""
        status = dict(line.split(":", 1) for line in (thread / "status").read_text().splitlines())
        has_alarm = int(status["SigCgt"], 16) >> signal.SIGALRM - 1 & 1
        if has_alarm or int(arguments[1], 16) & 255 not in _PRIVATE_WAITS:
            return ""
        if int(arguments[3], 16):  # a timeout
            return arguments[0] if self._timed_too else ""
        return status["voluntary_ctxt_switches"]
