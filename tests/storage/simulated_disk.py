"""Stands in for `os` in storage/disk.py, and knows what a power cut would leave.

The real files play the page cache. Beside them it keeps what is on the disk for sure, and the
changes that no sync has covered. A cut keeps any of those, by the sector and by the name.
"""

import errno
import functools
import inspect
import mmap
import os
import shutil
import sys
from collections import defaultdict
from pathlib import Path

from lmcma_daemon.storage import disk

SECTOR = 512


class Killed(BaseException):
    pass


class FileNode:
    def __init__(self):
        self.data, self.size, self.writes = bytearray(), 0, []
        self.cache_lies = False  # a sync has failed, and left clean pages that the disk lacks

    def sync(self):
        self.data.extend(bytes(self.size - len(self.data)))
        for offset, data in self.writes:
            self.data[offset : offset + len(data)] = data
        self.writes = []

    def cut(self, rng, shares, lost_sector=None):
        """Each sector stops at one of the contents that it has had since the last sync."""
        share, versions = rng.choice(shares), defaultdict(list)
        for offset, data in self.writes:
            for start in range(offset - offset % SECTOR, offset + len(data), SECTOR):
                first = max(start, offset)
                versions[start].append((first, data[first - offset : start + SECTOR - offset]))
        size, self.writes = self.size if rng.random() < share**0.5 else len(self.data), []
        for start, writes in versions.items():
            if lost_sector:
                self.writes += writes * (start != lost_sector)
            elif rng.random() < share:
                self.writes += writes[: rng.choice((len(writes), rng.randint(1, len(writes))))]
        self.sync()
        del self.data[size:]


def _no_mapping(*arguments, **keywords):
    """So each record is a write, which changes the page cache just as a store in a mapping does."""
    raise OSError(errno.ENODEV, os.strerror(errno.ENODEV))


class FolderNode:
    def __init__(self):
        self.live, self.entries, self.changes = {}, {}, []

    def change(self, names):
        """All of these names or none of them survive. None removes one."""
        self.changes.append(names)
        self.live = {name: node for name, node in (self.live | names).items() if node}

    def sync(self):
        self.entries, self.changes = dict(self.live), []

    def cut(self, rng, shares):
        share, changes, self.live = rng.choice(shares), self.changes, self.entries
        self.changes = []
        for names in changes:
            if rng.random() < share:
                self.change(names)
        self.sync()


@functools.cache
def _name(code, line):
    """A function's name, with a number if it has several syncs."""
    lines, first = inspect.getsourcelines(code)
    syncs = [first + k for k, text in enumerate(lines) if "file.sync()" in text]
    return code.co_qualname + (
        f"#{syncs.index(line) + 1}" if len(syncs) > 1 and line in syncs else ""
    )


def _site(path):
    """Names a sync by its target and by the nearest two callers outside disk.py."""
    frame, names = sys._getframe(2), []
    while frame and len(names) < 2:
        file = frame.f_code.co_filename
        if "lmcma_daemon" in file and file != disk.__file__:
            names.append(_name(frame.f_code, frame.f_lineno))
        frame = frame.f_back
    if names[:2] == ["Journal._sync", "Journal.sync"]:
        names = [_name(frame.f_code, 0) if "lmcma_daemon" in frame.f_code.co_filename else names[1]]
    elif names[0] not in ("Journal._sync", "create_segment"):
        del names[1:]  # the same sync, whoever asks for it
    name = os.path.basename(path).removesuffix(disk.PARTIAL)
    kinds = {"journal": "segment", "snapshots": "snapshot", "damaged": "damaged/N"}
    kind = kinds.get(os.path.basename(os.path.dirname(path)), name)
    return f"{kind}{'/' * os.path.isdir(path)} in {' < '.join(names)}"


class SimulatedDisk:
    """`before(call, site)` sees every change before it is made, and may raise."""

    def __init__(self, root, rng, without=None):
        self.root, self.rng, self.without = Path(root), rng, without
        self.top, self.files, self.dead = FolderNode(), {}, False
        self.before = lambda call, site: None
        self.shares = 0, 0, 0.5, 0.5, 0.9, 1  # of the changes to a file, how many a cut keeps
        self.lost_sector = None  # or else it keeps all but those of the sector at this byte
        self._paths = str(root)
        self.cut_power()

    def __getattr__(self, name):
        return getattr(os, name)

    def __enter__(self):
        disk.os, disk.mmap = self, _no_mapping
        return self

    def __exit__(self, *exception):
        disk.os, disk.mmap = os, mmap.mmap
        self.reap()

    def step(self, call, site=None):
        if self.dead:
            raise Killed
        try:
            self.before(call, site)
        except Killed:
            self.dead = True
            raise

    def _find(self, path):
        """The folder that holds the path, and its name there."""
        *folders, name = str(path)[len(self._paths) + 1 :].split("/")
        return functools.reduce(lambda node, part: node.live[part], folders, self.top), name

    def open(self, path, flags, mode):
        if flags & os.O_CREAT:
            self.step("create")
        fd = os.open(path, flags, mode)
        if not str(path).startswith(self._paths):  # a folder above the disk
            self.files[fd] = None, path
            return fd
        folder, name = self._find(path)
        if flags & os.O_TRUNC or (flags & os.O_CREAT and name not in folder.live):
            folder.change({name: FileNode()})
        self.files[fd] = folder.live[name] if name else self.top, str(path)
        return fd

    def close(self, fd):
        del self.files[fd]
        os.close(fd)

    def pwrite(self, fd, data, offset):
        self.step("write")
        node = self.files[fd][0]
        node.writes.append((offset, bytes(data)))
        node.size = max(node.size, offset + len(data))
        return os.pwrite(fd, data, offset)

    def posix_fallocate(self, fd, offset, size):
        self.step("allocate")
        self.files[fd][0].size = size
        os.ftruncate(fd, size)

    def fdatasync(self, fd):
        node, path = self.files[fd]
        if not node:
            return
        site = _site(path)
        try:
            self.step("sync", site)
        except OSError:
            if isinstance(node, FileNode):
                node.cut(self.rng, self.shares)
                node.cache_lies = True
            raise
        if site != self.without:
            node.sync()

    fsync = fdatasync

    def posix_fadvise(self, fd, *_):
        node, path = self.files[fd]
        if node.cache_lies and self.without != "dropping the cache":
            Path(path).write_bytes(node.data.ljust(node.size, b"\0"))
            node.cache_lies = False

    def mkdir(self, path):
        self.step("mkdir")
        os.mkdir(path)
        folder, name = self._find(path)
        folder.change({name: FolderNode()})

    def replace(self, source, target):
        self.step("rename")
        os.replace(source, target)
        (old, was), (new, name) = self._find(source), self._find(target)
        if old is new:
            new.change({was: None, name: old.live[was]})
        else:
            new.change({name: old.live[was]})
            old.change({was: None})

    def link(self, source, target):
        self.step("link")
        os.link(source, target)
        (old, was), (new, name) = self._find(source), self._find(target)
        new.change({name: old.live[was]})

    def unlink(self, path):
        self.step("unlink")
        os.unlink(path)
        folder, name = self._find(path)
        folder.change({name: None})

    def rmdir(self, path):
        self.step("rmdir")
        os.rmdir(path)
        folder, name = self._find(path)
        folder.change({name: None})

    def put(self, path, data):
        """A file that has long been on the disk. It appears with the next cut."""
        folder = self.top
        for name in path.parts:
            if name not in folder.live:
                folder.change({name: FileNode() if name == path.name else FolderNode()})
                folder.sync()
            folder = folder.live[name]
        folder.data, folder.size = bytearray(data), len(data)

    def reap(self):
        """The process is gone, and the next one may start."""
        for fd in list(self.files):
            self.close(fd)
        self.dead = False

    def cut_power(self):
        shutil.rmtree(self.root, ignore_errors=True)
        self._survive(self.top, self._paths)

    def _survive(self, node, path):
        if isinstance(node, FolderNode):
            node.cut(self.rng, self.shares)
            os.mkdir(path)
            for name, child in node.live.items():
                self._survive(child, f"{path}/{name}")
        else:
            node.cut(self.rng, self.shares, self.lost_sector)
            node.size, node.cache_lies = len(node.data), False
            with open(path, "wb") as file:
                file.write(node.data)

    def adopt(self, source, path):
        """Put a copy of a real folder on the disk, as if all of it had been synced."""
        for file in (source, *sorted(source.rglob("*"))):
            folder, name = self._find(path / file.relative_to(source))
            folder.change({name: (node := FolderNode() if file.is_dir() else FileNode())})
            if file.is_file():
                node.data, node.size = bytearray(file.read_bytes()), file.stat().st_size
            folder.sync()
        self.cut_power()

    def spoil(self, path, offset=None):
        """Damage on the disk itself, right after a cut: a flipped bit, or else a lost file."""
        folder, name = self._find(path)
        if offset is None:
            folder.change({name: None})
            folder.sync()
            path.unlink()
        else:
            folder.live[name].data[offset] ^= 1
            path.write_bytes(folder.live[name].data)


def io_error():
    return OSError(errno.EIO, os.strerror(errno.EIO))
