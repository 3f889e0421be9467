"""Write the fixtures of the current format version. Once a version is released, never again.

python scripts/make_fixtures.py
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

from lmcma_daemon.config import from_keywords, resolve  # noqa: E402
from lmcma_daemon.durable.session import open_run  # noqa: E402
from lmcma_daemon.objectives import benchmark  # noqa: E402
from lmcma_daemon.storage.directory import RunDirectory  # noqa: E402
from lmcma_daemon.storage.lock import Lock  # noqa: E402
from lmcma_daemon.storage.sealed import FORMAT_VERSION  # noqa: E402
from tests.project import bits  # noqa: E402

COMMON = {"benchmark": "rosenbrock", "dimension": 6, "sigma0": 1, "seed": 1, "m": 4}
RUNS = {
    "plain": {"x0": {"uniform": [-2, 2]}},
    "options": {
        **{"x0": [0, 1, 0, 1, 0, 1], "lower": [-1, 0, -1, 1, -9, -9], "upper": 1},
        **{"scales": [1, 2, 1, 1, 0.5, 1], "noisy": True, "learn_scales": True, "max_restarts": 2},
    },
}
SNAPSHOT_AT, CRASH_AT, END_AT = 220, 404, 900


def make(path: Path, settings: dict, evaluations: int) -> None:
    config = from_keywords(**COMMON, **settings, journal_limit="32KiB", max_evaluations=END_AT)
    f = benchmark("rosenbrock", 6)
    with Lock(RunDirectory(path)) as lock:
        run = open_run(lock, config, resolve(config.problem))
        for done in range(1, evaluations + 1):
            index = run.pending[0]
            run.record(index, f(run.search.point(index)))
            if not run.pending:
                run.tell()
            if done == SNAPSHOT_AT:
                run.snapshot("middle")
        run.journal.sync()
        run.abandon()


for name, settings in RUNS.items():
    folder = ROOT / "tests" / "fixtures" / f"format-{FORMAT_VERSION}" / name
    shutil.rmtree(folder, ignore_errors=True)
    with (
        mock.patch("lmcma_daemon.durable.run.this_host", lambda: "fixture"),
        tempfile.TemporaryDirectory() as undisturbed,
    ):
        make(folder / "run", settings, CRASH_AT)
        make(Path(undisturbed), settings, END_AT)
        (folder / "run/snapshots/middle.h5").rename(folder / "snapshot.h5")
        known = {"run": folder / "run", "snapshot.h5": folder / "snapshot.h5", "end": undisturbed}
        text = json.dumps({key: bits(path) for key, path in known.items()}, indent=1)
    (folder / "bits.json").write_text(text + "\n")
