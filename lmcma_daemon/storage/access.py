"""Who may read a run: nobody who cannot read the file that its settings came from.

The run's folder is the gate, and the only record. `close_run` narrows it, and each file that is
made in it later is no more open than it. Nothing here ever gives access.
"""

import contextlib
import os
import stat
import struct
from collections.abc import Iterable
from pathlib import Path

from lmcma_daemon.errors import InputError

LOCK_NAME = "daemon.lock"  # which marks a run's folder
_DEEPEST = 3  # damaged/1/state.h5
_ACL_ENTRY = struct.Struct("<HHI")  # Linux's: a tag, the permissions and an id, after a header
_USER, _OWN_GROUP, _GROUP = 2, 4, 8  # those tags

# The users and groups beside the owner, each as a tag and an id. None is everybody.
Readers = frozenset[tuple[int, int]] | None


def _readers(path: Path | int) -> Readers:
    """Who may read this file or enter this folder, by its own mode and ACL."""
    found = os.stat(path)
    needed = stat.S_IXOTH if stat.S_ISDIR(found.st_mode) else stat.S_IROTH
    if not found.st_mode >> 3 & needed:
        return frozenset()
    if found.st_mode & needed:
        return None
    entries = [(_OWN_GROUP, needed, 0)]
    with contextlib.suppress(OSError, AttributeError):  # it has no ACL, or this is not Linux
        entries = list(_ACL_ENTRY.iter_unpack(os.getxattr(path, "system.posix_acl_access")[4:]))
    return frozenset(
        (_GROUP, found.st_gid) if tag == _OWN_GROUP else (tag, number)
        for tag, permissions, number in entries
        if tag in (_USER, _OWN_GROUP, _GROUP) and permissions & needed
    )


def readers_of(sources: Iterable[Path], run: Path) -> Readers:
    """Who may read all of these files. A folder that is also above the run closes both alike."""
    shared, limits = run.resolve().parents, []
    for source in map(Path.resolve, sources):
        try:
            limits += [_readers(path) for path in (source, *source.parents) if path not in shared]
        except (FileNotFoundError, NotADirectoryError):
            pass  # the run has been as closed as it since the last start
        except OSError:
            limits.append(frozenset())
    known = [limit for limit in limits if limit is not None]
    return frozenset.intersection(*known) if known else None


def readers_around(path: Path) -> Readers:
    """The readers of the run in which this file is about to be made.

    What another user makes there is left to the gate, since the run's owner must read it.
    """
    for folder in path.parents[:_DEEPEST]:
        with contextlib.suppress(OSError):
            if (folder / LOCK_NAME).exists():
                return _readers(folder) if folder.stat().st_uid == os.geteuid() else None
    return None


def _is_within(path: Path | int, readers: frozenset[tuple[int, int]]) -> bool:
    return not os.stat(path).st_mode & 0o007 and (_readers(path) or frozenset()) <= readers


def narrow(path: Path | int, readers: Readers) -> None:
    """Close a file or a folder to all others, as far as this user and the file system can."""
    if readers is None:
        return
    with contextlib.suppress(OSError):
        found = os.stat(path)
        mode = stat.S_IMODE(found.st_mode)
        groups = sorted(number for tag, number in readers if tag == _GROUP)
        if groups and found.st_gid not in groups:
            with contextlib.suppress(OSError):  # this user is no member
                os.chown(path, -1, groups[0])
                mode &= ~0o070 | mode << 3  # its members were among the others, and gain nothing
        os.chmod(path, mode & ~0o007)
        if not _is_within(path, readers):
            os.chmod(path, mode & ~0o077)


def close_run(run: Path, own: Iterable[Path], readers: Readers, secret: str) -> bool:
    """Close a run's folder and its `own` entries to all but the readers of a `secret`.

    Return whether the folder had been more open.
    """
    if readers is None:
        return False
    if was_open := not _is_within(run, readers):
        narrow(run, readers)
    if not _is_within(run, readers):
        raise InputError(
            f"{run} is open to users who may not read {secret}, which it would hold, and it cannot "
            "be closed: it is another user's, or its file system has no modes. Choose a folder of "
            "your own."
        )
    for entry in own:
        for path in (entry, *entry.rglob("*")):
            if not path.is_symlink():
                narrow(path, readers)
    return was_open
