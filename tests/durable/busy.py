"""Readers against a daemon that commits, trims and takes snapshots as fast as it can."""

import hashlib
import os
import signal
from collections import Counter

import numpy as np

from lmcma_daemon import open_state
from lmcma_daemon.durable.writer import DurableRun
from tests.durable.commands import Child, isolated, lmcma, succeed, write_config
from tests.project import wait_for

HECTIC = {"checkpoint_every": 0, "journal_limit": 4096, "snapshot_every": 0.2, "keep_snapshots": 1}


def digest(*arrays):
    return hashlib.sha1(b"".join(map(np.ndarray.tobytes, arrays))).hexdigest()


def _daemon(config, path, diary):
    """It notes the true state of each generation."""
    reserve = DurableRun._reserve

    def note(search):
        s = search.state
        rows = search.rows.P[s.slots[: s.directions]], search.rows.V[: s.directions]
        line = f"{s.generation} {s.sigma!r} {digest(search.mean)} {digest(*rows)}\n"
        os.write(diary, line.encode())

    def noting(run):
        note(run.search)
        return reserve(run)

    DurableRun._reserve = noting
    lmcma("run", config, "--dir", path)


def _read(folder, path, rounds):
    """What the readers saw: σ, means and rows, the first and last with their generation."""
    counts, sigmas, means, rows = Counter(), set(), set(), set()
    for _ in range(rounds):
        for command in ("status", "inspect"):
            report = succeed(command, path, "--json").json
            assert report["state"] in ("starting", "running"), report
            sigmas.add((report["generation"], report["sigma"]))
        assert succeed("verify", path).out == "clean\n"
        succeed("export", path, "mean", folder / "mean.npy")
        means.add(digest(np.load(folder / "mean.npy")))
        snapshot = succeed("snapshot", path).out.strip()
        assert succeed("verify", snapshot).out == "clean\n"
        for source in (snapshot, path):
            with open_state(source) as state:
                rows.add((state.generation, digest(state.P, state.V)))
        os.unlink(snapshot)
        counts["rounds of every reader"] += 1
    return counts, sigmas, means, rows


def read_while_busy(folder, dimension, rounds):
    # With so many restarts, the run outlasts its readers on any host.
    keywords = {"dimension": dimension, "population": 10, "m": 6, "max_restarts": 10_000}
    config, path = write_config(folder / "my.toml", **keywords | HECTIC), folder / "run"
    with (folder / "diary").open("a+") as diary:
        daemon = Child(_daemon, config, path, diary.fileno(), seconds=3600)
        try:
            wait_for(lambda: (path / "config.toml").exists())
            wait_for(lambda: '"running"' in (path / "status.json").read_text())
            counts, sigmas, means, rows = isolated(_read, folder, path, rounds)
        finally:
            os.kill(daemon.pid, signal.SIGTERM)
            daemon.result(ended_by=signal.SIGTERM)
        diary.seek(0)
        truth = [line.split() for line in diary]
    assert sigmas <= {(int(line[0]), float(line[1])) for line in truth}
    assert means <= {line[2] for line in truth}
    assert rows <= {(int(line[0]), line[3]) for line in truth}
    return counts + Counter({"generations committed meanwhile": len(truth)})
