"""Metrics: their sums, their way through the files, and their limits."""

import itertools
import math
import random
import shutil

import h5py
import numpy as np
import pytest

from lmcma_daemon import InputError
from lmcma_daemon.config import Uniform
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import Source, load
from lmcma_daemon.durable.repair import repair
from lmcma_daemon.objective.outcomes import Failure
from lmcma_daemon.objective.results import MOST_METRIC_NUMBERS, MOST_METRICS, Measured
from lmcma_daemon.run.totals import Totals
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.segment import RECORD_BYTES, byte_of, path_of
from tests.durable.measured import plain
from tests.durable.runs import config_of, opened, run_bits, saved_bits, scratch

DRAWN = Uniform(0, 2)  # such a start is not evaluated, so each generation has six points
CONFIG = config_of(journal_limit=2**19, x0=DRAWN)


@pytest.fixture
def root():
    with scratch() as folder:
        yield RunDirectory(folder).path


def metrics_of(number):
    rng = np.random.default_rng(number)
    return {"a/b": float(rng.normal() * 10.0 ** rng.integers(12)), "list": rng.normal(size=5)}


def feed(run, indices):
    for index in indices:
        number = run.first_number + index
        result = Measured(float(number % 7), (), metrics_of(number))
        run.take(index, Failure("ValueError", "no mesh") if number == 9 else result)
    run.end_generation()


def sums_of(evaluations):
    results = [metrics_of(number) for number in range(evaluations) if number != 9]
    return {name: list(itertools.accumulate(r[name] for r in results))[-1] for name in results[0]}


def summed(results, most_numbers=100):
    """The sums of one generation, which must be the same in every order of arrival."""
    found = []
    for order in itertools.permutations(range(len(results))):
        totals = Totals(most_numbers)
        for index in order:
            totals.take(index, results[index], len(results))
        totals.add_generation(len(results))
        found.append({name: np.asarray(total).tolist() for name, total in totals.sums.items()})
    assert all(list(one.items()) == list(found[0].items()) for one in found)
    return found[0]


def test_sums_follow_the_order_of_the_evaluations():
    assert summed([{"a": x} for x in (1.0, 1e16, -1e16, 3.0)]) == {"a": 3.0}


def test_what_is_missing_or_not_finite_is_left_out():
    pairs = np.array([[1, 2], [4, math.nan], [8, 16]])
    results = [{"a": math.inf, "v": pairs[0]}, {"v": pairs[1], "b": 1.0}, {"v": pairs[2]}]
    assert summed(results) == {"b": 1.0, "v": [9.0, 18.0]}


def test_the_first_evaluation_sets_a_length():
    results = [{}, {"v": np.ones(3)}, {"v": 5.0}, {"v": np.ones(3)}]
    assert summed(results) == {"v": [2.0] * 3}


def test_new_names_that_overfill_the_room_get_it_in_their_own_order():
    results = [{"c": np.full(2, 3.0), "d": 4.0}, {"b": np.full(3, 2.0)}, {"a": 1.0, "d": 1.0}]
    assert summed(results, most_numbers=5) == {"a": 1.0, "b": [2.0] * 3}
    many = [{f"{k}{j:02}": 1.0 for j in range(MOST_METRICS)} for k in "ba"]
    assert summed(many, most_numbers=1000) == many[1]


def test_totals_survive_a_commit_within_a_generation_and_the_loss_of_either_file(root):
    path, rng = root / "run", random.Random(0)
    with opened(path, CONFIG) as run:
        for _ in range(2):
            feed(run, rng.sample(range(6), 6))
        feed(run, [4, 1])
        snapshot = run.snapshot("half")
        feed(run, [5])
        truth = run_bits(run)
    assert saved_bits(path) == truth
    with h5py.File(snapshot) as file:
        names, lengths = (
            file[f"search/totals_{part}"][:].tolist() for part in ("names", "lengths")
        )
        assert (names, lengths) == ([b"a/b", b"list"], [-1, 5])
        assert file["search/totals"][:].tolist() == np.hstack([*sums_of(12).values()]).tolist()

    for name, lost in (("state.h5", 0), ("journal", 1)):
        copy = shutil.copytree(path, root / f"without {name}")
        shutil.rmtree(copy / name) if lost else (copy / name).unlink()
        assert repair(RunDirectory(copy)).evaluations == 15 - lost
    fork(Source.at(snapshot), RunDirectory(root / "fork"), [])
    for folder in (path, root / "fork", *root.glob("without*")):
        with opened(folder, CONFIG) as run:
            assert len(run.pending) <= 4
            feed(run, run.pending)
            assert plain(run.totals) == plain(sums_of(18))


def test_a_fork_keeps_the_totals_unless_it_starts_anew_or_has_no_room(root):
    with opened(root / "run", CONFIG) as run:
        feed(run, range(6))
        feed(run, [2])

    def forked(text):
        return fork(Source.at(root / "run"), RunDirectory(root / text), [text])

    larger = forked("search.population=8")
    assert plain(larger.totals) == plain(sums_of(6)) and not larger.ledger.totals.keys
    assert forked("problem.x0=2").totals == {}
    with pytest.raises(InputError, match=r"have 6 numbers.*room for 5"):
        forked("search.population=50000")


def test_the_largest_results_fit_the_journal_and_a_commit(root):
    length = MOST_METRIC_NUMBERS // MOST_METRICS
    metrics = {"é" * 31 + f"{k:02}": np.arange(length) + float(k) for k in range(MOST_METRICS)}
    with opened(root, config_of(x0=DRAWN)) as run:
        first = run.journal.position
        for index in [*range(6), *range(5)]:
            run.record_measured(index, Measured(1.0, (), metrics))
            if run.generation == 0 and index == 0:
                assert run.journal.position[1] * RECORD_BYTES < 8 * MOST_METRIC_NUMBERS * 1.14
            assert run.generation or run.journal.position[0] == first[0]  # the room was there
            run.end_generation()
        snapshot, truth = run.snapshot(), run_bits(run)
    assert saved_bits(snapshot) == truth
    assert plain(load(Source.at(root))[1].totals) == plain({k: 6 * v for k, v in metrics.items()})


def test_a_result_counts_whole_or_not_at_all_and_no_loss_is_overstated(root):
    with opened(root / "run", CONFIG) as run:
        feed(run, range(6))
        starts = []
        for index in range(5):  # one of them is a failure, and takes fewer places
            starts.append(run.journal.position[1])
            feed(run, [index])
        run.journal.sync()
    for place, kept in ((starts[0] + 1, 10), (starts[2], 10), (starts[4] - 1, 10), (2, 5)):
        shutil.rmtree(path := root / "copy", ignore_errors=True)
        with path_of(shutil.copytree(root / "run", path) / "journal", 0).open("r+b") as file:
            file.seek(byte_of(place) + 9)
            file.write(b"x")
        report = repair(RunDirectory(path))
        assert (report.evaluations, report.exact) == (kept, kept == 5)  # a later tell has the count
        assert report.lost == 11 - kept if report.exact else report.lost <= 11 - kept
        with opened(path, CONFIG) as run:
            while run.generation < 2:
                feed(run, run.pending)
            assert plain(run.totals) == plain(sums_of(12))
