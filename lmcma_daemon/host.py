"""What this machine is called, and how much memory and disk it has for this process."""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def this_host() -> str:
    return os.uname().nodename


def absolute(path: str | os.PathLike[str]) -> Path:
    """The path from the root. It keeps its links, but `..` after one means what the kernel says."""
    as_text, real = os.path.abspath(path), os.path.realpath(path)
    return Path(as_text if os.path.realpath(as_text) == real else real)


def free_disk(path: Path) -> int:
    """Bytes free on the file system that holds this path, or would hold it."""
    return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free


def resident(key: str = "VmRSS") -> int:
    """This process's resident bytes; their peak is VmHWM. (ru_maxrss includes the parent's.)"""
    return 1024 * int(
        Path("/proc/self/status").read_bytes().split(f"{key}:".encode())[1].split()[0]
    )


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
        _, controllers, name = line.split(":", 2)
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
