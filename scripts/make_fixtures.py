"""Write what tests/test_releases.py holds every later release to. It replaces nothing.

python scripts/make_fixtures.py format-N      runs and a snapshot, from the programs in that folder
python scripts/make_fixtures.py algorithm-N   the digests of whole trajectories

For a new format, first copy killed/ and library/ of the last one, without what this script wrote.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.project import ROOT, bits
from tests.trajectories import BY_VERSION, trajectory

# A run stores its paths and its host, so both get a name that says nothing of this machine.
SCRATCH = Path("/tmp/lmcma-fixture")
ANONYMOUS = ["unshare", "-ru", "sh", "-c", 'hostname fixture && exec "$@"', "sh"]


def python(*words, status=0, **variables):
    command, environment = [*ANONYMOUS, sys.executable, "-B", *words], os.environ | variables
    assert subprocess.run(command, cwd=SCRATCH, env=environment).returncode == status


def lmcma(*words, **options):
    python("-m", "lmcma_daemon", *words, **options)


def killed():
    """Stopped once, and killed in the second start: after a restart, within a generation."""
    lmcma("run", "job.toml", "--dir=run", "--set=stop.max_evaluations=100")
    lmcma("snapshot", "run", "--name=early")
    (SCRATCH / "run/snapshots/early.h5").rename(SCRATCH / "snapshot.h5")
    lmcma("run", "job.toml", "--dir=run", "--set=objective.retries=1", **_kill_at(700))
    lmcma("run", "job.toml", "--dir=end")


def _kill_at(call):
    return {"KILL_AT": str(call), "status": -signal.SIGKILL}


def library():
    python("program.py", "60")
    (SCRATCH / "run").rename(SCRATCH / "end")
    python("program.py", "25")


def write_run(folder, make):
    shutil.copytree(folder, SCRATCH)
    try:
        make()
        names = [name for name in ("run", "snapshot.h5", "end") if (SCRATCH / name).exists()]
        write_json(SCRATCH / "bits.json", {name: bits(SCRATCH / name) for name in names})
        shutil.rmtree(SCRATCH / "end")
        shutil.copytree(SCRATCH, folder, dirs_exist_ok=True)
    finally:
        shutil.rmtree(SCRATCH)


def write_json(path, content):
    with path.open("x", encoding="utf-8") as file:
        print(json.dumps(content, indent=1, ensure_ascii=False), file=file)


match sys.argv[1:]:
    case [name] if name.startswith("algorithm-"):
        digests = {case: trajectory(case) for case in BY_VERSION[name]}
        write_json(ROOT / "tests/fixtures" / f"{name}.json", digests)
    case [name] if name.startswith("format-"):
        for make in (killed, library):
            if ((folder := ROOT / "tests/fixtures" / name / make.__name__) / "run").exists():
                sys.exit(
                    f"{folder} has its run. A released format's fixtures are never made again."
                )
            write_run(folder, make)
    case _:
        sys.exit(__doc__)
