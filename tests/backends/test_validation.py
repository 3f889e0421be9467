import math

import pytest

from lmcma_daemon.errors import InputError
from lmcma_daemon.objective.interrupt import ABORT, DRAIN, Interrupt
from tests.backends.support import FakeWork, evaluator, pids_in, plain, python_objective

MODEL = """
    with open(HERE / "imports", "a") as file: print(os.getpid(), file=file)
    def score(x, seed, scale): return {"value": x.ndim * seed * scale, "pid": os.getpid()}
"""


@pytest.mark.processes
@pytest.mark.parametrize("workers", [0, 1])
def test_a_validation_shares_the_objectives_module_and_borrows_its_constraints(tmp_path, workers):
    body = "return {'value': x[:, 0], 'constraints': x[:, 1], 'pid': [os.getpid()] * len(x)}"
    model = python_objective(tmp_path, body, MODEL)
    validation = {"python": model["python"].replace(":f", ":score"), "args": {"scale": 2}}
    settings = {"provide": ("seed",), "batch": 2, "constraints": 1, "workers": workers}
    work = FakeWork(2)
    with evaluator(validation=validation, **model, **settings) as running:
        result = running.validate(work)
        assert not work.values
        running.evaluate(work)
    (pid,) = pids_in(tmp_path / "imports")
    assert plain(result) == (154, (work.points[0, 1],), {"pid": pid})
    assert plain(work.values[1]) == (1, (work.points[1, 1],), {"pid": pid})


def test_the_objective_itself_validates_with_other_args(tmp_path):
    model = python_objective(tmp_path, "return [args['a'] + args['b']] * len(x)")
    settings = {"args": {"a": 1, "b": 10}, "batch": 4, "workers": 0, **model}
    work = FakeWork(1)
    with evaluator(validation={"args": {"b": 20}}, **settings) as running:
        assert running.validates_otherwise
        assert running.validate(work) == 21
        running.evaluate(work)
    assert work.ordered == [11]
    assert not evaluator(validation={}, **settings).validates_otherwise


@pytest.mark.processes
def test_a_command_validates_any_objective_and_has_the_timeout_and_the_memory_of_a_worker(tmp_path):
    text = "[ {index} = 100 ] || sleep 600; head -c 99000000 /dev/zero | tail -c 99000000 | wc -c"
    validation, work = {"command": ("sh", "-c", text)}, FakeWork(1)
    with evaluator(benchmark="sphere", workers=1, validation=validation) as running:
        assert running.validate(work) == 99e6
        assert running.worker_peak() > 110e6
    work.first_number = 5
    with evaluator(function=sum, timeout=0.05, validation=validation) as running:
        assert "the validation ran past objective.timeout" in running.validate(work).text


def test_a_failed_validation_is_tried_again_and_never_ends_the_run(caplog):
    calls, work = [], FakeWork(1)
    settings = {"on_failure": "stop", "max_consecutive_failures": 1, "retries": 1}
    scorers = {"function": lambda x: 1.0, "validation_function": calls.append}
    with evaluator(validation={}, **scorers, **settings) as running:
        assert running.validate(work).kind == "bad value: NoneType"
        running.evaluate(work)
    assert (len(calls), work.ordered, running.last_failure) == (2, [1], None)
    assert "The validation at generation 9 failed" in caplog.text


def test_a_point_where_the_objective_has_no_value_is_not_validated_as_feasible():
    scorers = {"function": lambda x: math.inf, "validation_function": lambda x: 1.0}
    with evaluator(validation={}, constraints=2, **scorers) as running:
        assert plain(running.validate(FakeWork(1))) == (1, (math.inf, math.inf), {})


@pytest.mark.parametrize(("level", "expected"), [(DRAIN, 1.0), (ABORT, None)])
def test_a_validation_in_flight_survives_a_drain_but_not_an_abort(level, expected):
    interrupt = Interrupt()
    with evaluator(
        function=lambda x: interrupt.request(level) or 1.0, validation={}, interrupt=interrupt
    ) as running:
        assert running.validate(FakeWork(1)) == expected
        assert running.validate(FakeWork(1)) is None


@pytest.mark.parametrize(
    ("validation", "reason"),
    [
        ({"python": "absent.py:f"}, "validation.python: there is no file"),
        ({"python": "math:nothing"}, "validation.python: math has no"),
        ({"python": "math:sqrt", "args": {"a": 1}}, "validation cannot be called.*validation.args"),
    ],
)
def test_a_broken_validation_is_reported_at_the_start(validation, reason):
    with pytest.raises(InputError, match=reason):
        evaluator(benchmark="sphere", validation=validation).start()
