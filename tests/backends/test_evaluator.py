"""What must be the same wherever the objective runs."""

import logging
import os
import signal
import sys
import threading
import weakref

import numpy as np
import pytest

from lmcma_daemon.config.settings import Objective
from lmcma_daemon.errors import InputError, ObjectiveError
from lmcma_daemon.objective.interrupt import ABORT, DRAIN, Abandoned, Interrupt
from lmcma_daemon.objective.sources import source_digest
from tests.backends.support import FakeWork, evaluate, evaluator, no_child_left, python_objective
from tests.project import wait_for

everywhere = pytest.mark.parametrize("workers", [0, 1])


@pytest.fixture(autouse=True)
def restore_the_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path[:])


@pytest.mark.processes
def test_every_way_to_evaluate_gives_the_same_bits(tmp_path):
    settings = python_objective(tmp_path, "return np.cumsum(x * x, axis=-1)[..., -1]")
    expected = evaluate(**settings, workers=0)
    assert expected == pytest.approx((FakeWork().points ** 2).sum(axis=1))
    for way in [{"workers": 2}, {"workers": 0, "batch": 4}, {"workers": 2, "batch": 2}]:
        assert evaluate(**settings, **way) == expected
    command = ("awk", '{ s += $1 * $1 } END { printf "%.17g", s }')
    assert evaluate(command=command, input_format="text") == expected


@pytest.mark.processes
@everywhere
def test_a_closure_may_keep_and_change_its_x(workers):
    kept = []

    def function(x):
        kept.append(x)
        x[0] += 10
        return sum(point[0] for point in kept)

    assert evaluate(FakeWork(3), function=function, workers=workers) == [10, 21, 33]


@pytest.mark.processes
@everywhere
def test_failures_are_recorded_and_each_kind_is_logged_in_full_once(tmp_path, workers, caplog):
    body = """
        if x[0] in (0, 1): raise KeyError("my own words")
        if x[0] == 2: sys.exit(4)
        return [float("nan"), None, x, -np.inf, np.inf, x[:1]][int(x[0]) - 3]
    """
    values = evaluate(FakeWork(9), **python_objective(tmp_path, body), workers=workers)
    assert values == [None] * 7 + [np.inf, 8.0]
    assert caplog.text.count("KeyError: 'my own words'") == 1
    assert 'model.py", line' in caplog.text
    assert "lmcma_daemon/" not in caplog.text


@pytest.mark.processes
@everywhere
@pytest.mark.parametrize(("retries", "first"), [(1, None), (2, 3.0)])
def test_a_point_is_tried_again_as_often_as_allowed(workers, retries, first):
    calls = []

    def function(x):
        calls.append(x)
        return len(calls) if len(calls) > 2 else None

    values = evaluate(FakeWork(2), function=function, workers=workers, retries=retries)
    assert values == [first, retries + 2]


@pytest.mark.processes
@everywhere
def test_a_failed_batch_costs_only_the_point_that_caused_it(workers):
    def function(x):
        if 2 in x[:, 0]:
            raise ValueError
        return np.where(x[:, 0] == 4, np.nan, x[:, 0])

    assert evaluate(function=function, workers=workers, batch=4) == [0, 1, None, 3, None, 5]


def test_a_batch_that_returns_one_number_is_told_what_is_expected():
    with pytest.raises(ObjectiveError, match="one value for each row"):
        evaluate(function=np.sum, batch=4)


@pytest.mark.processes
@everywhere
def test_an_objective_that_always_fails_stops_the_generation_until_it_is_fixed(tmp_path, workers):
    settings = python_objective(tmp_path, "return 1 / 0")
    with evaluator(**settings, workers=workers) as running:
        with pytest.raises(ObjectiveError, match="ZeroDivisionError"):
            running.evaluate(FakeWork())
        assert "ZeroDivisionError" in running.last_failure
        running.close()
        python_objective(tmp_path, "return 1 / 1")
        running.evaluate(work := FakeWork())
    assert work.ordered == [1] * 6


@pytest.mark.processes
@everywhere
def test_the_streak_spans_generations_and_a_value_ends_it(workers):
    def function(x):
        return 1.0 if x[0] == 2 else None

    with evaluator(function=function, workers=workers, max_consecutive_failures=3) as running:
        running.evaluate(FakeWork(5))
        with pytest.raises(ObjectiveError, match="reached 3"):
            running.evaluate(work := FakeWork(5))
    assert work.values == {}


@pytest.mark.processes
@everywhere
def test_on_failure_stop_starts_nothing_after_the_first_failure(workers):
    work = FakeWork()
    with pytest.raises(ObjectiveError, match="Evaluation 102"):
        evaluate(work, function=lambda x: (x[0] - 2) or None, workers=workers, on_failure="stop")
    assert work.values == {0: -2, 1: -1}


@pytest.mark.processes
@everywhere
def test_draining_starts_nothing_more_and_the_rest_follows_later(workers):
    interrupt = Interrupt()

    class Draining(FakeWork):
        def record(self, index, value):
            super().record(index, value)
            if index == 1:
                interrupt.request(DRAIN)

    with evaluator(function=lambda x: x[0], workers=workers, interrupt=interrupt) as running:
        running.evaluate(work := Draining())
        assert work.pending == [2, 3, 4, 5]
        interrupt.clear()
        running.evaluate(work)
    assert work.ordered == [0, 1, 2, 3, 4, 5]


def test_a_request_never_lowers_the_level():
    interrupt = Interrupt()
    for _ in range(70_000):  # more than its pipe holds
        interrupt.request(ABORT)
    interrupt.request(DRAIN)
    assert interrupt.level == ABORT


@pytest.mark.parametrize("caught", [ZeroDivisionError, BaseException])
@pytest.mark.parametrize("batch", [None, 2])
def test_an_abandoned_evaluation_is_not_recorded_even_if_the_objective_catches_it(caught, batch):
    interrupt = Interrupt()

    def handler(*_):
        interrupt.request(ABORT)
        if interrupt.in_objective:
            raise Abandoned

    def function(x):
        try:
            if 2 in x[..., 0]:
                signal.raise_signal(signal.SIGUSR2)
                pytest.fail("the objective was not interrupted")
        except caught:
            pass
        return x.T[0]

    previous = signal.signal(signal.SIGUSR2, handler)
    try:
        evaluator(function=function, interrupt=interrupt, batch=batch).evaluate(work := FakeWork())
    finally:
        signal.signal(signal.SIGUSR2, previous)
    assert work.values == {0: 0, 1: 1}
    assert not interrupt.in_objective


def test_ctrl_c_reaches_a_library_caller():
    def function(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        evaluate(function=function)


def test_no_point_is_held_while_the_next_is_formed():
    class Watching(FakeWork):
        def stream(self, indices):
            for index in indices:
                held = [self.points[index].copy()]
                point = weakref.ref(held[0])
                yield held.pop()
                assert point() is None

    def function(x):
        return [lambda: 1.0, lambda: x[:1], lambda: x[99], lambda: x][int(x[0]) % 4]()

    assert evaluate(Watching(), function=function) == [1, 1, None, None, 1, 5]


@pytest.mark.processes
@everywhere
def test_time_in_the_objective_is_visible_while_it_runs(tmp_path, workers):
    def function(x):
        wait_for((tmp_path / "seen").exists)
        return 0.0

    def watch():
        wait_for(lambda: running.objective_seconds > 0.05)
        (tmp_path / "seen").touch()

    with evaluator(function=function, workers=workers) as running:
        threading.Thread(target=watch, daemon=True).start()
        running.evaluate(work := FakeWork(1))
        assert work.ordered == [0]
        assert running.objective_seconds == running.objective_seconds > 0.05


@pytest.mark.processes
@everywhere
def test_megabytes_of_output_neither_block_nor_fill_the_log(tmp_path, workers, caplog, capfd):
    caplog.set_level(logging.INFO, "lmcma_daemon")
    body = "print('chatter\\n' * 200_000); sys.stderr.write('e' * 10**6); return 1"
    assert evaluate(**python_objective(tmp_path, body), workers=workers) == [1] * 6
    assert "chatter" in caplog.text
    assert len(caplog.text) + sum(map(len, capfd.readouterr())) < 10_000


@pytest.mark.processes
@pytest.mark.parametrize(
    ("top", "change", "message", "workers"),
    [
        ("import no_such_module", {}, "(?s)importing .*model.py.*no_such_module", 1),
        ("ctypes.string_at(0)", {}, "cannot be loaded.*SIGSEGV", 2),
        ("def broken(:", {}, "SyntaxError", 0),
        ("sys.exit(2)", {}, "SystemExit", 0),
        ("", {"python": "/nowhere/model.py:f"}, "no file /nowhere", 0),
        ("", {"python": "model:g"}, "has no 'g'. Its functions are: f", 1),
        ("", {"python": "math:pi"}, "not a function", 0),
        ("", {"args": {"x": 1}}, "come from objective.args", 0),
    ],
)
def test_an_unusable_objective_is_refused_at_start(tmp_path, top, change, message, workers):
    settings = python_objective(tmp_path, "return 0", top) | change
    with no_child_left(), pytest.raises(InputError, match=message):
        evaluator(**settings, workers=workers).start()


@pytest.mark.processes
def test_the_objective_gets_its_args_and_finds_its_neighbours(tmp_path):
    (tmp_path / "neighbour.py").write_text("TEN = 10")
    (tmp_path / "data.txt").write_text("100")
    body = "return args['one'] + neighbour.TEN + np.loadtxt('data.txt')"
    settings = python_objective(tmp_path, body, top="import neighbour")
    assert evaluate(FakeWork(1), **settings, args={"one": 1}) == [111]


def test_the_digest_follows_the_source_and_not_the_commands_logs(tmp_path):
    file = python_objective(tmp_path, "return 1")["python"]
    objectives = [
        Objective(python=file),
        Objective(python="model:f", folder=tmp_path),
        Objective(command=(sys.executable, "model.py", "log.txt"), folder=tmp_path),
    ]
    before = [source_digest(objective) for objective in objectives]
    (tmp_path / "log.txt").write_text("ran")
    assert [source_digest(objective) for objective in objectives] == before
    python_objective(tmp_path, "return 2")
    assert not {source_digest(objective) for objective in objectives} & {*before, None}
    os.remove(tmp_path / "model.py")
    assert source_digest(objectives[0]) is source_digest(Objective(benchmark="sphere")) is None
