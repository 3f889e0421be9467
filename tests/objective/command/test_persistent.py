"""Real programs behind a persistent command. Each answers a request with its index."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from lmcma_daemon.errors import InputError, ObjectiveError
from lmcma_daemon.objective.command import persistent
from lmcma_daemon.objective.command.persistent import PersistentCommand
from lmcma_daemon.objective.context import Context
from lmcma_daemon.objective.outcomes import Failure
from lmcma_daemon.objective.results import as_result
from tests.backends.support import FakeWork, alive, evaluate, evaluator, pids_in, plain, spec_of
from tests.project import wait_for

pytestmark = pytest.mark.processes

X = np.array([0.1, -1 / 3, 5e-324, 1e300])
INDEXED = r'echo "{\"index\": $i, \"value\": $i}"'
UNINDEXED = r'echo "{\"value\": $i}"'
PAIR = "echo $i $i"
RELAYS = ["{}", "cat | {}", "{} | tee log"]
float_of = partial(as_result, maximize=False)


def shell(body, before="", around="{}"):
    """A command that runs `body` for each line, with the line's index in $i."""
    loop = f"while read -r line; do i=${{line#*: }}; i=${{i%%,*}}; {body}\ndone"
    return "sh", "-c", f"{before}\n{around.replace('{}', loop)}"


def python(text):
    return sys.executable, "-IuSc", text


class Driver:
    """Stands in for the worker."""

    def __init__(self, folder):
        self.folder, self.starts, self.warnings = folder, 0, []

    def report(self, news, text):
        self.starts += news == "starting"
        if news == "warning":
            self.warnings.append(text)

    def command(self, words, input_format="text"):
        spec = spec_of(command=words, input_format=input_format)
        return PersistentCommand(spec, self.folder, self.report)

    def __call__(self, words, count=3, x=X, context=None, input_format="text"):
        command = self.command(words, input_format)
        try:
            return [command.evaluate(x, context or Context(), i, 2, float_of) for i in range(count)]
        finally:
            command.close()


@pytest.fixture
def drive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(persistent, "_RELAY_SECONDS", 0.0)
    monkeypatch.setattr(persistent, "_LINE_SECONDS", 0.0)
    monkeypatch.setattr(persistent, "_MISTAKE_SECONDS", 0.0)
    return Driver(tmp_path)


def test_the_line_has_the_exact_point_and_the_context(drive, tmp_path):
    totals = {'"x": é': np.array([0.1, 2.0]), "n": 3.0}
    context = Context(seed=5, generation=7, totals=totals)
    expected = {"index": 0, "seed": 5, "generation": 7, "worker": 2}
    expected["totals"] = {'"x": é': [0.1, 2.0], "n": 3.0}
    words = shell('printf "%s" "$line" > seen; echo $i 1')
    assert drive(words, 1, context=context) == [1]
    assert json.loads(Path("seen").read_text()) == expected | {"x": X.tolist()}
    assert drive(words, 1, context=context._replace(validating=True), input_format="npy") == [1]
    seen = json.loads(Path("seen").read_text())
    assert np.load(seen.pop("input")).tobytes() == X.tobytes()
    assert seen == expected | {"validation": True}


def test_a_long_line_does_not_block_a_command_that_prints_as_it_reads(drive):
    x = np.random.default_rng(1).random(30_000)
    text = """if True:
        import json, os
        line = b""
        while piece := os.read(0, 4096):
            os.write(1, b"read " * 1000 + b"\\n")
            line += piece
            if line.endswith(b"\\n"):
                print(json.loads(line)["index"], sum(json.loads(line)["x"]), flush=True)
                line = b""
    """
    assert drive(python(text), 2, x) == [sum(x.tolist())] * 2


@pytest.mark.parametrize(
    "words",
    [
        shell(PAIR, before=f"echo 'Solver 2.1'; echo 0 42; i=7; {UNINDEXED}; printf 7"),
        shell(f"echo 99; {PAIR}; echo 0.002; echo 5000 0.5; echo done"),
        shell(r"printf '1 10\r2 20\r\033[K%s  %s.0D0\r\n30\r' $i $i"),
        shell(f"echo 99; {UNINDEXED}; echo 98"),
        shell(f"echo 0 0.5; echo 1 0.25; echo 2 0.1; {UNINDEXED}"),
        shell(f"echo $i 0.5; echo '{{\"value\": 9}}'; {INDEXED}; echo $i 0.5"),
        shell(f"{INDEXED}; {INDEXED}"),
        shell(f"printf '50%% |####  |'; {INDEXED}"),
        shell(rf"""echo "$line"; {PAIR}; echo '{{"log": {{"value": 9}}}}'; echo '{{"n": 1}}'"""),
        shell(rf"""echo '{{"index": 77, "value": 9}}'; printf '\377\376\n'; {INDEXED}"""),
        shell(f"echo 'best: {{\"value\": 9}}'; {UNINDEXED}; echo 'best: {{\"value\": 9}}'"),
        shell(f"yes 'a line of the log' | head -c 300000; echo; {PAIR}; head -c 999999 /dev/zero"),
    ],
    ids=range(12),
)
def test_stray_output_is_never_taken_for_the_result(drive, words):
    assert drive(words) == [0, 1, 2]
    assert (drive.starts, drive.warnings) == (1, [])


@pytest.mark.parametrize("around", RELAYS)
@pytest.mark.parametrize("result", [PAIR, UNINDEXED, INDEXED])
def test_bare_numbers_beside_a_result_are_its_log(drive, around, result):
    assert drive(shell(f"echo 9; sleep 0.02; {result}; echo 8", "echo 42", around)) == [0, 1, 2]


@pytest.mark.parametrize("around", RELAYS)
def test_a_command_that_answers_with_a_bare_number_is_told_so(drive, around):
    with pytest.raises(InputError, match=r"bare number 1.5.*print\(index, value\)"):
        drive(shell("echo 1.5; echo done", around=around), 1)


def test_a_bare_number_ends_the_run_though_the_command_outlives_its_input(drive, monkeypatch):
    monkeypatch.setattr(persistent, "_PATIENCE_SECONDS", 0.0)
    monkeypatch.setattr(persistent, "_EXIT_SECONDS", 0.0)
    with pytest.raises(InputError, match="bare number"):
        drive(shell("echo 1.5", around="{}; exec sleep 600"), 1)


def test_a_command_that_answers_in_json_with_the_index_gets_only_whole_lines(drive, monkeypatch):
    """Though its newline comes in a write of its own, as that of an unbuffered print does."""
    monkeypatch.setattr(persistent, "_LINE_SECONDS", 600.0)
    monkeypatch.setattr(persistent, "_EXIT_SECONDS", 600.0)
    loop = """
import json, sys, time
for line in sys.stdin:
    print(json.dumps({"index": json.loads(line)["index"], "value": 1}), end="")
    time.sleep(0.1)
    print()
open("cleaned up", "w")
"""
    assert drive(python(loop), 1) == [1] and Path("cleaned up").exists()


def test_a_fault_of_the_protocol_records_nothing_and_lets_the_run_be_resumed():
    work = FakeWork()
    with pytest.raises(ObjectiveError, match=r"objective\.command gave no result.*bare number"):
        evaluate(work, command=shell("echo 1.5; exit"), persistent=True)
    assert not work.values


@pytest.mark.parametrize(
    ("body", "number"),
    [
        (f"echo $i 0.002; sleep 0.05; {PAIR}", 0),
        (f"{PAIR}; sleep 0.05; echo $i 0.002", 0),
        ("echo 0 0.5; sleep 0.05; echo 1 0.25; echo 7.5", 0),
        (f"{UNINDEXED}; sleep 0.05; {UNINDEXED}", 0),
        (f"echo '{{\"value\": 9}}'; sleep 0.05; {PAIR}", 0),
        (r"""printf '{"index": 0, "value": %s}\n' 9 8""", 0),
        (f"[ $i = 2 ] && echo 1000 0.7 && echo 3 0.5; {PAIR}", 2),
        (f'[ $i = 2 ] && echo \'{{"step": 1, "value": 9}}\'; sleep 0.02; {UNINDEXED}', 2),
        ("[ $i = 2 ] && echo 2 0.002; sleep 0.02; echo $i 5", 2),
        ("""[ $i = 2 ] && echo '{"value": 3}'; sleep 0.02; echo '{"value": 5}'""", 2),
    ],
    ids=range(10),
)
def test_output_that_can_be_read_in_two_ways_is_not_recorded(drive, body, number):
    with pytest.raises(InputError, match=f"for evaluation {number}, and either may be a result"):
        drive(shell(body), number + 1)


@pytest.mark.parametrize(
    ("result", "late"),
    [("echo $i 5", "echo 1 9"), ("""echo '{"value": 5}'""", """echo '{"value": 9}'""")],
)
def test_a_late_line_ends_the_run_and_is_no_other_points_value(drive, tmp_path, result, late):
    command = drive.command(shell(f"{result}; if [ $i = 1 ]; then cat go; {late}; fi"))
    os.mkfifo("go")
    ask = partial(command.evaluate, X, Context(), worker=0, check=float_of)
    with contextlib.closing(command):
        assert [ask(0), ask(1)] == [5, 5]
        Path("go").write_text("")
        with pytest.raises(InputError, match="had been taken for the result of evaluation 1"):
            ask(2)


def test_a_late_copy_is_not_taken_for_a_second_request_with_the_same_index(drive, tmp_path):
    words = shell('[ -n "$n" ] && echo 5 1 && sleep 0.05; n=$((n + 1)); echo 5 $n')
    with contextlib.closing(drive.command(words)) as command:
        assert command.evaluate(X, Context(), 5, 0, float_of) == 1
        with pytest.raises(InputError, match="either may be a result"):
            command.evaluate(X, Context(validating=True), 5, 0, float_of)


def test_a_command_that_answers_from_a_child_is_waited_for(drive):
    assert drive(shell(f"(sleep 0.05; {INDEXED}) &"), 2) == [0, 1]


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("printf '0 1.5'", "newline"),
        ("""echo '{"index": 1, "value": 1}'""", "the request's index is 0"),
        ("""echo "{'value': 1}" """, "json.dumps"),
        (r"""printf '{\n "value": 1\n}\n'""", "on a line of its own"),
    ],
    ids=range(4),
)
def test_a_first_result_in_a_wrong_form_ends_the_run_with_the_remedy(drive, body, reason):
    with pytest.raises(InputError, match=reason):
        drive(shell(body), 1)


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (shell("""echo 3; echo '{"value": 1,}'"""), "not JSON"),
        (shell(f"{UNINDEXED}; kill -SEGV $$", "ulimit -c 0"), "SIGSEGV"),
        (shell("exit 0"), "ended with no result"),
        (("echo", "0", "1"), "before it read its standard input"),
    ],
    ids=range(4),
)
def test_a_missing_result_is_a_failure_with_its_remedy(drive, words, reason):
    assert reason in drive(words, 1)[0].text


def test_a_silence_gets_a_hint(drive, monkeypatch):
    monkeypatch.setattr(persistent, "_PATIENCE_SECONDS", 0.0)
    assert drive(shell(f"sleep 0.1; {INDEXED}"), 1) == [0]
    assert any("fflush" in warning for warning in drive.warnings)


def test_an_exit_costs_only_the_evaluation_that_it_interrupts(drive):
    results = drive(shell(f"[ $i = 1 ] && exit 3; {INDEXED}; [ $i = 2 ] && exit 4"), 4)
    assert results == [0, Failure("exit status 3", "the command exited with status 3"), 2, 3]
    assert drive.starts == 3


def test_a_command_that_exits_after_each_answer_is_started_for_each(drive):
    assert drive(shell('printf "$i $i"; exit')) == [0, 1, 2]


@pytest.mark.parametrize("name", ["{index}", "{seed}", "{output}"])
def test_a_placeholder_of_one_evaluation_is_refused(drive, name):
    with pytest.raises(InputError, match=f"has no {name}"):
        drive(("true", name))


def test_each_worker_starts_it_once_and_closing_lets_it_finish(tmp_path):
    body = r"""yes log | head -c 300000 >&2; case $line in *'"validation"'*) i=-1;; esac
        echo "{\"value\": $i, \"constraints\": [{worker}], \"pid\": $$}" """
    words = shell(body, "echo $$ >> pids", "{}; echo $$ >> finished")
    settings = {"command": words, "persistent": True, "folder": tmp_path, "workers": 2}
    with evaluator(constraints=1, validation={}, **settings) as running:
        running.evaluate(work := FakeWork())
        validated = running.validate(work)
    pids = pids_in(tmp_path / "pids")
    assert [result.value for result in work.ordered] == list(range(100, 106))
    assert {result.constraints for result in work.ordered} == {(0,), (1,)}
    assert sorted({result.metrics["pid"] for result in work.ordered}) == sorted(pids)
    assert plain(validated) in [(-1, (0,), {"pid": pid}) for pid in pids]
    assert sorted(pids_in(tmp_path / "finished")) == sorted(pids)


def test_a_timeout_ends_it_and_its_start_up_has_longer(tmp_path):
    words = shell(
        f"[ $i = 101 ] && sleep 600; {INDEXED}", "[ -e pids ] || sleep 1.2; echo $$ >> pids"
    )
    work = FakeWork(3)
    results = evaluate(work, command=words, persistent=True, folder=tmp_path, timeout=1.0)
    assert results == [100, None, 102]
    assert (work.failures[1].kind, "fflush" in work.failures[1].text) == ("timeout", True)
    assert [alive(pid) for pid in pids_in(tmp_path / "pids")] == [False, False]


def test_numbers_from_a_command_that_never_reads_are_no_results():
    work = FakeWork(1)
    settings = {"persistent": True, "timeout": 0.2, "max_consecutive_failures": 2}
    assert evaluate(work, command=("sh", "-c", "echo 1; sleep 600"), **settings) == [None]
    assert work.failures[0].kind == "timeout"
    assert "did not read its standard input" in work.failures[0].text


def test_a_validation_command_is_persistent_too_and_its_memory_counts():
    text = "import os, sys\nfor line in sys.stdin: b'x' * 10**8; print(100, os.getpid())"
    settings = {"command": shell(INDEXED), "persistent": True}
    with evaluator(validation={"command": python(text)}, **settings) as running:
        pid = running.validate(FakeWork(1))
        assert running.worker_peak() > 120e6
        assert running.validate(FakeWork(1)) == pid
    once = {"command": ("echo", "{index}")}
    with evaluator(validation=once, **settings) as running:
        assert running.validate(FakeWork(1)) == 100


def test_it_dies_with_a_daemon_that_is_killed(tmp_path):
    words = shell("echo $$ > pid; exec sleep 600", "trap '' TERM HUP")
    call = f"evaluate(command={words!r}, persistent=True, folder=Path({str(tmp_path)!r}))"
    text = f"from pathlib import Path; from tests.backends.support import *; {call}"
    with subprocess.Popen([sys.executable, "-c", text], cwd=Path(__file__).parents[3]) as daemon:
        try:
            wait_for(lambda: pids_in(tmp_path / "pid"))
        finally:
            daemon.send_signal(signal.SIGKILL)
    wait_for(lambda: not alive(*pids_in(tmp_path / "pid")))
