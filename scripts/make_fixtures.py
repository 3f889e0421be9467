"""Write what tests/test_releases.py holds every later release to.

python scripts/make_fixtures.py format-N      runs and a snapshot of the newest format
python scripts/make_fixtures.py auto          the digests of `auto`'s points, under a new tag

It takes several names at once. The runs come from the programs in tests/fixtures/next/.
For 30 s afterwards, the heartbeat of a killed run still shows it as live on another host.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from lmcma_daemon.search.auto.search import AutoSearch
from lmcma_daemon.storage.versions import FORMAT_VERSIONS
from tests.durable.measured import results
from tests.project import ROOT, bits
from tests.trajectories import AUTO_CASES, trajectory

FIXTURES = ROOT / "tests/fixtures"
# A run stores its paths and its host, so both get a name that says nothing of this machine.
SCRATCH = Path("/tmp/lmcma-fixture")
ANONYMOUS = ["unshare", "-ru", "sh", "-c", 'hostname fixture && exec "$@"', "sh"]


def python(*words, status=0, **variables):
    command, environment = [*ANONYMOUS, sys.executable, "-B", *words], os.environ | variables
    assert subprocess.run(command, cwd=SCRATCH, env=environment).returncode == status


def lmcma(*words, **options):
    python("-m", "lmcma_daemon", *words, **options)


def killed():
    """Stopped once, and killed in the second start, within a generation."""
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


def write_run(programs, folder, make):
    shutil.copytree(programs, SCRATCH)
    try:
        make()
        names = [name for name in ("run", "snapshot.h5", "end") if (SCRATCH / name).exists()]
        write_json(SCRATCH / "bits.json", {name: bits(SCRATCH / name) for name in names})
        if (end := SCRATCH / "end").joinpath("validated.npy").exists():
            write_json(SCRATCH / "results.json", results(end))
        shutil.rmtree(end)
        shutil.copytree(SCRATCH, folder)
    finally:
        shutil.rmtree(SCRATCH)


def write_json(path, content):
    with path.open("x", encoding="utf-8") as file:
        print(json.dumps(content, indent=1, ensure_ascii=False), file=file)


def write_format(name):
    for programs in sorted((FIXTURES / "next").iterdir()):
        if (folder := FIXTURES / name / programs.name).exists():
            print(f"{folder} stays. A released format's fixtures are never made again.")
        else:
            write_run(programs, folder, library if programs.name == "library" else killed)


def write_auto(path):
    if path.exists() and json.loads(path.read_bytes())["tag"] == AutoSearch.tag():
        sys.exit(f"{path} has this tag. Raise the version of what has changed.")
    path.unlink(missing_ok=True)
    write_json(
        path, {"tag": AutoSearch.tag(), "cases": {case: trajectory(case) for case in AUTO_CASES}}
    )


if not sys.argv[1:]:
    sys.exit(__doc__)
for name in sys.argv[1:]:
    if name == "auto":
        write_auto(FIXTURES / "auto.json")
    elif name == f"format-{FORMAT_VERSIONS['state']}":
        write_format(name)
    else:
        sys.exit(__doc__)
