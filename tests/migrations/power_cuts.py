"""One schedule of power cuts, kills, failed calls and damage during a migration."""

import errno
import random
from collections import Counter
from pathlib import Path
from unittest import mock

from lmcma_daemon.durable.reader import SavedRun, Source
from lmcma_daemon.durable.repair import repair
from lmcma_daemon.durable.startup import open_run, prepare
from lmcma_daemon.durable.verify import verify
from lmcma_daemon.errors import ResourceError
from lmcma_daemon.storage import container
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import Lock
from tests.durable.power_cuts import lay_out_once
from tests.migrations import archives
from tests.migrations.old_runs import CASES
from tests.storage.simulated_disk import Killed, SimulatedDisk, io_error

BLOWS = "cut", "cut", "cut", "kill", "kill", "failed sync", "full disk"


class Migration:
    """Starts of an old run, each ended by a blow, and then one that goes on."""

    def __init__(self, root, seed, counts=None, without=None):
        self.rng = rng = random.Random(seed)
        self.name, ending = rng.choice(list(CASES)), rng.choice(("killed", "closed"))
        self.stored = archives.known(self.name)["states"][ending]
        self.disk = SimulatedDisk(root, rng, without)
        for path, data in archives.files_of(self.name).items():
            if path.parts[0] == ending:
                self.disk.put(path, data)
        self.disk.cut_power()
        self.path, self.damaged = Path(root) / ending, False
        self.counts = Counter() if counts is None else counts

    def play(self):
        with self.disk, mock.patch.object(container, "lay_out", lay_out_once):
            for _ in range(self.rng.choice((1, 2, 3, 4))):
                self.suffer(self.rng.choice(BLOWS))
            self.disk.before = lambda call, site: None
            self.start()
            self.check()
        assert not (self.path / "journal.old").exists()
        archives.require_that_it_goes_on(self.name, self.path)

    def start(self):
        if self.damaged:
            report = repair(RunDirectory(self.path))
            assert (report.lost, report.exact) == (0, True), "the repair has lost values"
            self.damaged = False
        with Lock(directory := RunDirectory(self.path)) as lock:
            lock.keep_log, saved = True, SavedRun.find(directory)
            open_run(lock, prepare(directory, saved, saved.config, None, False)).abandon()

    def suffer(self, blow):
        """Most blows fall just before a sync, a rename or a removal. Some come after the end."""
        rng, failed = self.rng, []
        calls = {"failed sync": ["sync"], "full disk": ["allocate", "create", "mkdir"]}.get(blow)
        calls = calls or rng.choice((None, *[["sync", "rename", "unlink", "rmdir"]] * 3))
        left = rng.randrange({None: 400, 1: 30, 3: 7, 4: 40}[calls and len(calls)])

        def before(call, site):
            nonlocal left
            self.counts["sync", site] += bool(site)
            left -= not calls or call in calls
            if left >= 0 or failed:
                return
            failed.append(call)
            if blow == "full disk":
                raise OSError(errno.ENOSPC, "No space left on device")
            raise io_error() if blow == "failed sync" else Killed

        self.disk.before = before
        try:
            self.start()
        except Killed:
            pass
        except ResourceError:
            assert failed
        self.disk.reap()
        if blow == "cut":
            self.disk.cut_power()
        if self.damaged:
            self.counts[f"migration: {blow} in a repair"] += 1
            return
        self.counts[f"migration: {blow} {self.check()}"] += 1
        if blow == "cut" and rng.random() < 0.25:
            self.disk.spoil(self.path / "state.h5")
            self.damaged = True

    def check(self):
        """Return where the migration stands."""
        source = Source.at(self.path)
        assert verify(source).damage == {}
        is_old = source.read_with_retry(lambda commit: commit.is_old)
        new_rules = archives.is_auto(self.name) and not is_old
        archives.require_as_stored(self.path, self.stored, new_rules)
        if not (self.path / "journal.old").exists():
            return "before it" if is_old else "after it"
        return "with the old state" if is_old else "with the new state"
