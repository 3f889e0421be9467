"""Have the releases of formats 1 and 2 write tests/fixtures/phases. It replaces nothing.

python scripts/make_old_fixtures.py FOLDER

FOLDER has a checkout of each commit that tests/migrations/old_runs.py names, under that name.
Each case becomes one archive: a killed run, a closed one, and what its release read of them.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import tarfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests/migrations"))

from old_runs import CASES, bits, described, go_on, search_of, tell  # noqa: E402

# A run stores its paths and its host, so both get a name that says nothing of this machine.
SCRATCH = Path("/tmp/lmcma-fixture")
ANONYMOUS = ["unshare", "-ru", "sh", "-c", 'hostname fixture && exec "$@"', "sh"]
TAIL, LATER = 5, 15  # generations after the last commit, and after the stop


def aim(name):
    """A generation that suits the case, and how many values of it to tell.

    If it can be, one of them is a new best, whose point no file then holds.
    """
    _, f, _, wanted = CASES[name]
    search, found = search_of(name), []
    while search.generation < 400 and not search.stop_reason:
        generation, best = search.generation, search.best_value
        suits = generation > TAIL or wanted == {"phase": "opening"}
        for key, value in wanted.items():
            holders = search._search.state.auto, search._search.state
            suits &= value == next(getattr(one, key) for one in holders if hasattr(one, key))
        size = len(search.pending)
        tell(search, f, size - 1)
        if suits:
            found.append((not search.best_value < best, generation == 0, generation, size - 1))
        tell(search, f)
    return min(found)[2:]


def write_run(name, ending):
    f, (generation, count) = CASES[name][1], aim(name)
    with search_of(name, ending) as search:
        go_on(search, f, generation - TAIL)
        search.snapshot("early")
        go_on(search, f, generation)
        tell(search, f, count)
        if ending == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        search.snapshot("late")


def write_known(name):
    paths = [Path("killed"), Path("closed"), *sorted(Path().glob("closed/snapshots/*.h5"))]
    known = {"states": {str(path): described(path) for path in paths}}
    search, last = search_of(name), known["states"]["killed"]["generation"] + LATER
    go_on(search, CASES[name][1], last)
    Path("known.json").write_text(json.dumps(known | {"later": [last, bits(search)]}))


def _anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


def write_case(name, release, archive):
    SCRATCH.mkdir()
    try:
        for step, status in (("killed", -signal.SIGKILL), ("closed", 0), ("known", 0)):
            command = [*ANONYMOUS, sys.executable, "-B", __file__, name, step]
            environment = os.environ | {"PYTHONPATH": str(release)}
            assert subprocess.run(command, cwd=SCRATCH, env=environment).returncode == status
        with tarfile.open(archive, "x:xz") as tar:
            for path in sorted(SCRATCH.iterdir()):
                tar.add(path, path.name, filter=_anonymous)
    finally:
        shutil.rmtree(SCRATCH)


match sys.argv[1:]:
    case [folder]:
        for name, (commit, *_) in CASES.items():
            if not (archive := ROOT / f"tests/fixtures/phases/{name}.tar.xz").exists():
                write_case(name, Path(folder, commit).resolve(strict=True), archive)
    case [name, step]:
        origin = Path(sys.modules["lmcma_daemon"].__file__)
        assert origin.parents[1].name == CASES[name][0], origin
        write_known(name) if step == "known" else write_run(name, step)
    case _:
        sys.exit(__doc__)
