"""A real, small file system in a mount namespace of one child process, as with `unshare -rm`."""

import contextlib
import ctypes
import os
from pathlib import Path

import pytest

from tests.durable.commands import isolated

_NEW_USER, _NEW_MOUNTS, _READ_ONLY, _REMOUNT = 0x10000000, 0x20000, 1, 32
_libc = ctypes.CDLL(None, use_errno=True)


def _check(result):
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class SmallDisk:
    def __init__(self, path, size):
        self.path, uid, gid = path, os.getuid(), os.getgid()
        _check(_libc.unshare(_NEW_USER | _NEW_MOUNTS))
        maps = {"setgroups": "deny", "uid_map": f"0 {uid} 1", "gid_map": f"0 {gid} 1"}
        for name, text in maps.items():
            Path("/proc/self", name).write_text(text)
        self._mount(0, f"size={size}".encode())

    def _mount(self, flags, options):
        _check(_libc.mount(b"none", bytes(self.path), b"tmpfs", ctypes.c_ulong(flags), options))

    def make_read_only(self):
        self._mount(_REMOUNT | _READ_ONLY, None)

    def fill(self, leave=0):
        with (self.path / "ballast").open("ab", buffering=0) as file:
            with contextlib.suppress(OSError):
                while True:
                    file.write(bytes(1 << 20))
            file.truncate(file.tell() - leave)

    def make_room(self):
        (self.path / "ballast").unlink()


def on_small_disk(tmp_path, size, test):
    def child():
        try:
            disk = SmallDisk(tmp_path / "disk", size)
        except OSError as error:
            return str(error)
        test(disk)
        return None

    (tmp_path / "disk").mkdir()
    if reason := isolated(child):
        pytest.skip(f"this host gives no private mount namespace: {reason}")
