"""What this machine is and is called, and how much memory and disk it has for this process."""

import os
import re
import resource
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from lmcma_daemon.errors import InputError

INTERPRETER = 64 * 2**20  # bytes of Python, NumPy, h5py, watchdog, rich and the threads' stacks


def is_linux() -> bool:
    """Whether the calls are there that writers and workers rest on."""
    return sys.platform == "linux" and hasattr(signal, "SIGRTMIN") and hasattr(os, "posix_fadvise")


def require_linux(what: str) -> None:
    if not is_linux():
        raise InputError(
            f"{what} needs Linux. Here you can read runs and snapshots, and use the library "
            "without `directory` and `workers`."
        )


def this_host() -> str:
    return os.uname().nodename


def without_credentials(text: str) -> str:
    """An address, or a setting with one, with *** for its user, its password and its query."""
    if ":" not in text:
        return text
    scheme = found[0] if (found := re.match(r"[^:@?]*://?", text)) else ""
    user, at, host = text.removeprefix(scheme).rpartition("@")
    if "?" in user or "#" in user:  # the @ may be in the query, or these in the password
        return f"{scheme}***"
    return scheme + "***@" * bool(at) + re.sub(r"(?s)([?#]).*", r"\1***", host)


def absolute(path: str | os.PathLike[str]) -> Path:
    """The path from the root. It keeps its links, but `..` after one means what the kernel says."""
    parts = Path(path).absolute().parts
    last = max((i + 1 for i, part in enumerate(parts) if part == ".."), default=1)
    as_text, real = os.path.abspath(Path(*parts[:last])), os.path.realpath(Path(*parts[:last]))
    return Path(as_text if os.path.realpath(as_text) == real else real, *parts[last:])


def free_disk(path: Path) -> int:
    """Bytes free on the file system that holds this path, or would hold it."""
    return shutil.disk_usage(_nearest_existing(path)).free


def file_system(path: Path) -> str | None:
    """The type of the file system that holds this path, or would hold it, as `mount` names it."""
    with suppress(OSError, IndexError), open("/proc/self/mountinfo", errors="replace") as mounts:
        device = _nearest_existing(path).stat().st_dev
        for line in mounts:
            if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return line.partition(" - ")[2].split()[0]
    return None


def _nearest_existing(path: Path) -> Path:
    return next(p for p in (path, *path.parents) if p.exists())


def memory_of(pid: int | str, line: str) -> int:
    """The bytes in a line of a process's status. 0 if it has ended, or the kernel lacks that."""
    try:
        text = Path(f"/proc/{pid}/status").read_bytes()
        return 1024 * int(text.partition(f"{line}:".encode())[2].split()[0])
    except (OSError, IndexError):
        return 0


def _max_rss() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


_inherited = _max_rss()  # it starts from the peak of the process that started this one
_most_seen = 0


def resident() -> int:
    """This process's resident bytes."""
    global _most_seen
    now = memory_of("self", "VmRSS") or _max_rss()
    _most_seen = max(_most_seen, now)
    return now


def peak_resident() -> int:
    """The most that this process has had resident. gVisor's status has no line for it."""
    peak = memory_of("self", "VmHWM") or (_max_rss() if _max_rss() > _inherited else 0)
    return peak or max(resident(), _most_seen)


@contextmanager
def watching_peak() -> Iterator[None]:
    """Let `peak_resident` know of a peak within this block, where only samples can show one."""
    done = threading.Event()

    def sample() -> None:
        while not done.wait(0.002):
            resident()

    if not memory_of("self", "VmHWM"):
        threading.Thread(target=sample, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def host_memory() -> int:
    """The least of the physical memory and the limits of this process's cgroups, in bytes."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def cgroup_limits(membership: Path, mount: Path) -> Iterator[int]:
    """The memory limits of this process's cgroups and of all their ancestors.

    SLURM limits the job, and runs the process in a group below it.
    """
    try:
        lines = membership.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers:
            root, files = mount, ["memory.max", "memory.high"]
        elif "memory" in controllers.split(","):
            root, files = mount / controllers, ["memory.limit_in_bytes"]
        else:
            continue
        group = PurePosixPath(name.lstrip("/"))
        for folder in (group, *group.parents):
            for file in files:
                with suppress(OSError, ValueError):  # not mounted here, or "max"
                    yield int((root / folder / file).read_text())
