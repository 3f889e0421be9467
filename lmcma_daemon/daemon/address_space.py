"""Starting under `ulimit -v`, which counts what is reserved and not what is used."""

import contextlib
import importlib
import os
import threading

from lmcma_daemon.os_errors import out_of_memory

_M_ARENA_MAX = -8  # of mallopt
_THREADS, _HEAP_BYTES = 8, 4 * 2**20  # that the smallest run takes, once all is imported


def fit_address_space() -> None:
    """Waste none of it, and refuse at once if the daemon itself does not fit.

    A child tries that, since OpenBLAS and HDF5 end a process in which they cannot allocate.
    """
    import ctypes

    with contextlib.suppress(AttributeError):  # glibc reserves 64 MiB for each thread's arena
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
    if not (pid := os.fork()):
        try:
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            for module in ("lmcma_daemon.daemon.serve", "numpy.random", "h5py"):
                importlib.import_module(module)
            for _ in range(_THREADS):
                threading.Thread(target=threading.Event().wait, daemon=True).start()
            bytearray(_HEAP_BYTES)
            os._exit(0)
        finally:
            os._exit(1)
    with contextlib.suppress(ChildProcessError):  # whoever started us ignores SIGCHLD
        if os.waitpid(pid, 0)[1]:
            raise out_of_memory("The daemon's libraries and threads do not fit.")
