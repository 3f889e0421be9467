"""Turns the operating system's errors into ours: the true cause, the remedy and the exit status."""

import contextlib
import errno
import resource
from collections.abc import Iterator

from lmcma_daemon.errors import InputError, LmcmaError, ResourceError
from lmcma_daemon.units import format_size

# Only these are the user's doing. Any other error is a fault of the disk, the server or the host.
_BAD_PATH = (
    *(errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENOTEMPTY, errno.ELOOP),
    *(errno.EACCES, errno.EPERM, errno.ENAMETOOLONG, errno.EILSEQ, errno.EINVAL, errno.ENXIO),
)
_HOST_FAULTS = (errno.EIO, errno.ESTALE, errno.ENOTCONN, errno.EHOSTDOWN, errno.ENOMEM)
_REMEDIES = {
    **dict.fromkeys(
        (errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "Make room and try again; nothing is lost."
    ),
    **dict.fromkeys((errno.EMFILE, errno.ENFILE), "Raise `ulimit -n`, or use fewer workers."),
    errno.EAGAIN: "Raise `ulimit -u` or the job's limit on tasks, or use fewer workers.",
    errno.EROFS: "Mount it for writing, or use another; a fault of the disk can cause this too.",
}


def is_bad_path(error: OSError) -> bool:
    return error.errno in _BAD_PATH


def explain(error: OSError, path: object) -> LmcmaError:
    cause = f"{path}: {error.strerror or error}."
    if is_bad_path(error):
        return InputError(f"{cause} Check the path and its permissions.")
    if error.errno == errno.ENOMEM:
        return out_of_memory(cause)
    remedy = "Check the disk or its file server, then try again; nothing is lost."
    return ResourceError(f"{cause} {_REMEDIES.get(error.errno or 0, remedy)}")


@contextlib.contextmanager
def explained(path: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise explain(error, path) from error


@contextlib.contextmanager
def needing(feature: str, path: object) -> Iterator[None]:
    """`explained`, for a call that some file systems do not have."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.EOPNOTSUPP, errno.ENOSYS, errno.ENODEV, errno.EINVAL, errno.EPERM):
            raise ResourceError(
                f"{path}: this file system has no {feature} ({error.strerror}). "
                "Put the run on another, such as a local disk."
            ) from error
        raise explain(error, path) from error


def address_limit() -> tuple[str, int] | None:
    """The `ulimit` that caps this process's virtual memory, if one does, and its bytes."""
    for flag, kind in (("-v", resource.RLIMIT_AS), ("-d", resource.RLIMIT_DATA)):
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            return flag, size
    return None


def address_limit_advice() -> str:
    """Empty without such a limit."""
    if not (limit := address_limit()):
        return ""
    return (
        f"`ulimit {limit[0]}` allows {format_size(limit[1])} of address space, and a run needs "
        "more of that than of memory. Raise it, lower resources.memory, or set "
        "OPENBLAS_NUM_THREADS=1."
    )


def out_of_memory(cause: str = "Out of memory.") -> ResourceError:
    remedy = address_limit_advice() or "Raise the job's limit, or lower resources.memory."
    return ResourceError(f"{cause} {remedy}")


def is_host_fault(error: BaseException) -> bool:
    """Whether an error of the user's code is the host's doing: a limit, a disk or its server."""
    if isinstance(error, OSError):
        return error.errno in _HOST_FAULTS
    return isinstance(as_ours(error), ResourceError)


def as_ours(error: BaseException) -> LmcmaError | None:
    """An error that nothing has caught, explained. None if it is no fault of the host's."""
    if isinstance(error, LmcmaError):
        return error
    if isinstance(error, OSError):
        return explain(error, error.filename or "A system call failed")
    if isinstance(error, MemoryError):
        return out_of_memory()
    if isinstance(error, RuntimeError) and "start new thread" in str(error):
        remedy = address_limit_advice() or _REMEDIES[errno.EAGAIN]
        return ResourceError(f"Cannot start a thread. {remedy}")
    if address_limit() and (isinstance(error, SystemError) or "failed to map" in str(error)):
        last_line = str(error).strip().rpartition("\n")[2]
        return out_of_memory(f"Cannot load a library ({last_line}).")
    return None
