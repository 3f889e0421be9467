"""A commit record has a place of fixed size, and must fit it however the run goes on."""

from dataclasses import asdict

import numpy as np
import pytest

from lmcma_daemon import InputError
from lmcma_daemon.backends.usage import Usage
from lmcma_daemon.config import from_keywords
from lmcma_daemon.run.agreement import MOST_REPEATS
from lmcma_daemon.run.census import Census
from lmcma_daemon.run.ledger import Checks, Ledger, Origin, Vitals
from lmcma_daemon.run.losses import LONGEST_KIND, MOST_KINDS, Losses
from lmcma_daemon.run.validation import Scores
from lmcma_daemon.search import Parameters, State
from lmcma_daemon.storage.commit import record_bytes, room_for_notes
from lmcma_daemon.storage.sealed import checksum, seal
from tests.project import wait_for

JOB = "runs/job"
LONG = "x" * 200


def longest(value):
    if isinstance(value, dict):
        return {key: longest(item) for key, item in value.items()}
    return {float: -np.pi * 1e-300, bool: False, str: "sigma_collapsed"}.get(type(value), 10**15)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("m", [2, 5, 50, 499, 500, 2000])
def test_the_longest_record_has_the_room_for_notes_that_is_promised(m, version):
    more = {"method": "auto", "constraints": 1} if version > 1 else {"noisy": True}
    p = Parameters.of(2, 1, m=m, learn_scales=True, **more)
    state = State.blank(p, overshoot=1.0, best_violation=float(version > 1))
    record = {
        "scalars": longest(state.scalars()),
        "observed": longest(state.observations()),
        "notes": "x" * (room_for_notes(m) - 2),
        "upkeep": {"first_segment": 10**8},
        "position": [10**8, 10**8],
        "sequence": 10**15,
        "slots": list(range(m, 2 * m)),
        "checksums": dict.fromkeys([*state.arrays(), "history"], checksum(b"")),
    } | dict.fromkeys("PV", [checksum(b"")] * m)
    if version > 1:
        ledger, text = Ledger.new(from_keywords(validation=True), 1), "\x01" * 64
        scores = longest(vars(Scores())) | {"failure": text}
        record["ledger"] = {"validation": scores, "first_left_out": [text, 4096]}
        record["checksums"] |= dict.fromkeys(ledger.shapes(p), checksum(b""))
        kinds = {f"{k:x<{LONGEST_KIND}}": 10**7 for k in range(MOST_KINDS + 2)}
        losses = Losses([10**7] * 2, [kinds] * 2, kinds)
        usage = Usage(**longest(asdict(Usage())))
        repeats = [[longest(0.0)] * 2] * MOST_REPEATS
        origin = Origin(*map(longest, (0.0, 0.0, 0, 0, 0, False)))
        checks = Checks(origin, "validation", dict.fromkeys(["objective", "validation"], repeats))
        record["vitals"] = Vitals(losses, usage, Census(*[longest(0.0)] * 7), checks).stored()
        record["lengths"] = dict.fromkeys(ledger.shapes(p), 10**7)
    assert len(seal(record, record_bytes(m, version))) == record_bytes(m, version)


def test_long_sets_do_not_overflow_the_record_once_the_rows_fill(project):
    (project.folder / "model.py").write_text("def loss(x, **labels): return hash(x[0]) % 99991")
    search = {"m": 600, "period": 1, "population": 2, "d_sigma": 1e6}
    project.configure(problem={"dimension": 2}, search=search, stop={"max_generations": 600})
    sets = [f"--set=objective.args.label{k}={LONG}" for k in range(38)]
    assert "too long to be stored" in project.lmcma("run", "job.toml", *sets).stderr
    assert project.json("inspect", JOB)["directions"] == 600
    assert project.json("verify", JOB)["verdict"] == "clean"


def test_paths_that_no_record_could_hold_are_refused_before_anything_is_made(project):
    project.configure(search={"m": 2000}, objective={"folder": "/".join([LONG] * 18)})
    error = project.lmcma("run", "job.toml", status=InputError.exit_status).stderr
    assert "too long" in error and "shorter path" in error and not project.run_dir.exists()


def test_an_edit_to_such_paths_is_ignored_and_the_run_goes_on(project):
    daemon = project.configure(objective={"args": {"pause": 0.01}}, search={"m": 2000}).daemon()
    project.configure(objective={"folder": "/".join([LONG] * 18)})
    wait_for(lambda: "too long" in project.log())
    calls = len(project.calls())
    wait_for(lambda: len(project.calls()) > calls + 25 or daemon.poll() is not None)
    project.lmcma("stop", JOB)
    assert daemon.wait(60) == 0
