"""Makes one call of the disk layer fail, under the real commands."""

import errno
import os
import shutil
import signal

from lmcma_daemon.storage import disk
from tests.durable.commands import interrupt, isolated, lmcma, succeed, write_config
from tests.durable.runs import every_answer, saved_bits
from tests.storage.simulated_disk import SECTOR

FAULTS = {"ENOSPC": errno.ENOSPC, "EIO": errno.EIO, "short write": None}
CALLS = ("pwrite", "fdatasync", "fsync", "posix_fallocate", "replace", "link", "unlink", "mkdir")
SCENES = ("first start", "recovery", "snapshot", "repair")


class FailingOs:
    """The call with this number fails. A long write gets half of its bytes through first."""

    def __init__(self, number=None, fault=None):
        self.number, self.fault = number, fault
        self.calls, self.hit, self.unsynced, self.retried = [], None, None, False
        self._full = None

    def __getattr__(self, name):
        real = getattr(os, name)
        return (lambda *arguments: self._call(name, real, *arguments)) if name in CALLS else real

    def _call(self, name, real, target, *rest):
        path = os.readlink(f"/proc/self/fd/{target}") if isinstance(target, int) else str(target)
        self.calls.append(name)
        self.retried |= "sync" in name and path == self.unsynced
        if name == "pwrite" and path == self._full:
            self._full = None
            raise OSError(self.fault, os.strerror(self.fault))
        if len(self.calls) - 1 != self.number or not (self.fault or name == "pwrite"):
            return real(target, *rest)
        self.hit = path
        # A write that fails within one sector changes nothing, as docs/durability.md assumes.
        if name == "pwrite" and len(rest[0]) > (SECTOR if self.fault else 1):
            self._full = path if self.fault else None
            return real(target, rest[0][: len(rest[0]) // 2], rest[1])
        if not self.fault:
            return real(target, *rest)
        self.unsynced = path if "sync" in name else None
        raise OSError(self.fault, os.strerror(self.fault))


class Faults:
    def __init__(self, root):
        self.config = write_config(
            root / "my.toml", population=10, max_generations=6, journal_limit=4096, keep_snapshots=1
        )
        self.crashed, self.path = root / "crashed", root / "run"
        interrupt(self.config, self.crashed, 35, signal.SIGKILL)
        isolated(succeed, "run", self.config, "--dir", root / "whole")
        self.expected = saved_bits(root / "whole")

    def _play(self, scene, failing):
        path = self.path
        shutil.rmtree(path, ignore_errors=True)
        if scene != "first start":
            shutil.copytree(self.crashed, path)
        if scene == "repair":
            for file in (path / "state.h5", max(path.glob("journal/*"))):
                with file.open("r+b") as opened:
                    opened.seek(8200 if file.suffix == ".h5" else 520)
                    opened.write(b"damage")
        disk.os = failing
        try:
            if scene in ("snapshot", "repair"):
                return lmcma(scene, path)
            with every_answer():
                return lmcma("run", self.config, "--dir", path)
        finally:
            disk.os = os

    def cases(self):
        """Every fault at every call."""

        def calls(scene):
            counter = FailingOs()
            assert self._play(scene, counter).status == 0
            return counter.calls

        return [
            (scene, number, fault)
            for scene in SCENES
            for number, call in enumerate(isolated(calls, scene))
            for fault in FAULTS
            if FAULTS[fault] or call == "pwrite"
        ]

    def outcome(self, case):
        return isolated(self._outcome, *case)

    def _outcome(self, scene, number, fault):
        result = self._play(scene, failing := FailingOs(number, FAULTS[fault]))
        assert not failing.retried, f"a failed sync of {failing.hit} was tried again"
        if not failing.hit:
            outcome = "not reached"  # the heartbeat's calls come when they will
        elif not failing.fault:
            assert result.status == 0, result
            outcome = "completed"
        elif result.status == 0:
            alone = "No automatic snapshot" in result.err and "/snapshots" in failing.hit
            assert alone or "status.json" in failing.hit or "history.csv" in failing.hit, (
                failing.hit
            )
            outcome = "a snapshot failed alone" if alone else "a status or history copy was skipped"
        else:
            message = result.err.splitlines()[-1]
            assert result.status == 6, result
            assert message.startswith((f"Error: {self.path}", f"Error: {failing.hit}:")), result
            assert os.strerror(failing.fault) in message and "try again" in message, result
            outcome = "exit 6"
        if scene == "repair":
            succeed("repair", self.path)
        succeed("run", self.config, "--dir", self.path)
        assert saved_bits(self.path) == self.expected
        assert succeed("verify", self.path).out == "clean\n"
        return outcome
