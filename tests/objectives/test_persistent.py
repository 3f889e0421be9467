"""Real programs behind a persistent command. Each answers a request with its index."""

import json
import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from lmcma_daemon.errors import InputError
from lmcma_daemon.objectives import Failure, as_result, persistent
from lmcma_daemon.objectives.context import Context
from lmcma_daemon.objectives.persistent import PersistentCommand
from tests.objectives.support import FakeWork, alive, evaluate, evaluator, pids_in, plain
from tests.project import wait_for

X = np.array([0.1, -1 / 3, 5e-324, 1e300])
INDEXED = r'echo "{\"index\": $i, \"value\": $i}"'
UNINDEXED = r'echo "{\"value\": $i}"'
can_watch = pytest.mark.skipif(not os.path.exists("/proc/self/syscall"), reason="no /proc/syscall")


def shell(body, before="", around="{}"):
    """A command that runs `body` for each line, with the line's index in $i."""
    loop = f"while read -r line; do i=${{line#*: }}; i=${{i%%,*}}; {body}\ndone"
    return "sh", "-c", f"{before}\n{around.replace('{}', loop)}"


def python(text):
    return sys.executable, "-ISc", text


class Driver:
    """Stands in for the worker."""

    def __init__(self, folder):
        self.folder, self.starts, self.warnings = folder, 0, []
        self.on_warning = self.warnings.append

    def on_starting(self):
        self.starts += 1

    def on_started(self):
        pass

    def __call__(self, words, count=3, x=X, context=None, input_format="text"):
        command = PersistentCommand(words, input_format, None, self.folder, "key", self)
        check = partial(as_result, maximize=False)
        try:
            return [command.evaluate(x, context or Context(), i, 2, check) for i in range(count)]
        finally:
            command.close()


@pytest.fixture
def drive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Driver(tmp_path)


def test_the_line_has_the_exact_point_and_the_context(drive, tmp_path):
    totals = {'"x": é': np.array([0.1, 2.0]), "n": 3.0}
    context = Context(seed=5, generation=7, totals=totals)
    expected = {"index": 0, "seed": 5, "generation": 7, "worker": 2}
    expected["totals"] = {'"x": é': [0.1, 2.0], "n": 3.0}
    words = shell('printf "%s" "$line" > seen; echo 1')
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
                print(sum(json.loads(line)["x"]), flush=True)
                line = b""
    """
    assert drive(python(text), 2, x) == [sum(x.tolist())] * 2


@can_watch
@pytest.mark.parametrize(
    "words",
    [
        shell("echo $i", before="echo 'Solver 2.1'; echo 42; sleep 0.02; printf 7"),
        shell("echo 99; sleep 0.02; echo $i; echo done"),
        shell(r"printf '10\r20\r\033[K%s\r\n30\r' $i"),
        shell(f"echo 99; sleep 0.02; {UNINDEXED}; sleep 0.02; echo 98"),
        shell(f"{UNINDEXED}; sleep 0.02; {UNINDEXED}"),
        shell(f"printf '50%% |####  |'; {UNINDEXED}"),
        shell(r"""echo "$line"; echo $i; echo '{"log": {"value": 9}}'; echo '{"level": 1}'"""),
        shell(rf"""echo '{{"index": 77, "value": 9}}'; printf '\377\376\n'; {INDEXED}"""),
        shell(f"echo 'best: {{\"value\": 9}}'; {UNINDEXED}; echo 'best: {{\"value\": 9}}'"),
        shell(
            "yes 'a long line of the log' | head -c 300000; echo; echo $i; head -c 999999 /dev/zero"
        ),
    ],
    ids=range(10),
)
def test_stray_output_is_never_taken_for_the_result(drive, words):
    assert drive(words) == [0, 1, 2]
    assert drive.starts == 1


@can_watch
def test_a_doubt_about_the_result_is_logged(drive):
    drive(shell("echo $i", before="echo 42"))
    assert not drive.warnings
    drive(shell("echo 99; echo $i"))
    assert "the last was taken" in drive.warnings[0]


@pytest.mark.parametrize("around", ["cat | {}", "{} | cat"])
def test_behind_a_relay_the_index_tells_the_result(drive, around, monkeypatch):
    monkeypatch.setattr(persistent, "_SETTLE_SECONDS", 60.0)
    words = shell(f"echo 9; {INDEXED}; sleep 0.01; {INDEXED}; echo 8", "echo 42", around)
    assert drive(words) == [0, 1, 2]


def test_behind_a_relay_one_number_will_do_and_two_are_refused(drive):
    assert drive(shell("sleep 0.06; echo $i", around="cat | {}")) == [0, 1, 2]
    (failure,) = drive(shell("echo 9; echo $i", around="cat | {}"), 1)
    assert 'repeats the "index"' in failure.text


def test_behind_a_relay_a_number_that_was_mistaken_is_reported_and_shifts_nothing(drive):
    words = shell(
        f"[ $i = 0 ] && echo 42 && read -r line; {INDEXED}; i=1; {INDEXED}", around="{} | cat"
    )
    assert drive(words, 2) == [42, 1]
    assert "evaluation 0 came after" in drive.warnings[-1]


def test_a_command_that_answers_from_a_child_is_waited_for(drive):
    assert drive(shell(f"(sleep 0.15; {INDEXED}) &"), 2) == [0, 1]


@can_watch
def test_a_number_printed_before_a_child_answers_is_not_the_result(drive, monkeypatch):
    monkeypatch.setattr(persistent, "_SETTLE_SECONDS", 60.0)
    assert drive(shell(f"echo 7; (sleep 0.1; {INDEXED}) &"), 2) == [0, 1]


@can_watch
def test_an_idle_child_leaves_the_last_number_the_result(drive):
    assert drive(shell("echo 7; echo $i", before="sleep 600 &")) == [0, 1, 2]


@can_watch
@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (python("import sys\nfor line in sys.stdin: print(1)"), "flush=True"),
        (python("import sys; sys.stdin.read(); print(1)"), "before you read the next"),
        (shell(":"), "printed nothing"),
        (shell("printf 1.5"), "newline"),
        (shell("echo 'f = 1.5'"), "'f = 1.5', is neither"),
        (shell("""echo '{"Value": 1}'"""), 'JSON with a "value"'),
        (shell("""echo 3; echo '{"index": 1, "value": 1}'"""), '"index" 1, and the request had 0'),
        (shell("""echo 3; echo '{"value": 1,}'"""), "not JSON"),
        (shell("""echo "{'value': 1}" """), "json.dumps"),
        (shell("echo 3; kill -SEGV $$", "ulimit -c 0"), "SIGSEGV"),
        (shell(r"""printf '{\n "value": 1,\n "peaks": [\n  2\n ]\n}\n'"""), "several lines"),
        (shell("exit 0"), "ended with no result"),
        (("echo", "1"), "before it read its standard input"),
    ],
    ids=range(13),
)
def test_a_missing_result_is_a_failure_with_its_remedy(drive, words, reason):
    assert reason in drive(words, 1)[0].text


@can_watch
def test_once_it_has_repeated_an_index_no_number_stands_in_for_a_missing_result(drive):
    first, second = drive(shell(f"echo 9; [ $i = 0 ] && {INDEXED}"), 2)
    assert (first, second.kind) == (0, "no output")


def test_a_silence_that_cannot_be_explained_gets_a_hint(drive, monkeypatch):
    monkeypatch.setattr(persistent, "_PATIENCE_SECONDS", 0.0)
    assert drive(shell(f"sleep 0.1; {INDEXED}", around="{} | cat"), 1) == [0]
    assert any("fflush" in warning for warning in drive.warnings)


def test_an_exit_costs_only_the_evaluation_that_it_interrupts(drive):
    results = drive(shell(f"[ $i = 1 ] && exit 3; {INDEXED}; [ $i = 2 ] && exit 4"), 4)
    assert results == [0, Failure("exit status 3", "the command exited with status 3"), 2, 3]
    assert drive.starts == 3


def test_a_command_that_exits_after_each_answer_is_started_for_each(drive):
    assert drive(shell("printf $i; exit")) == [0, 1, 2]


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
    text = "import os, sys\nfor line in sys.stdin: b'x' * 10**8; print(os.getpid(), flush=True)"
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
    text = f"from pathlib import Path; from tests.objectives.support import *; {call}"
    with subprocess.Popen([sys.executable, "-c", text], cwd=Path(__file__).parents[2]) as daemon:
        try:
            wait_for(lambda: pids_in(tmp_path / "pid"))
        finally:
            daemon.send_signal(signal.SIGKILL)
    wait_for(lambda: not alive(*pids_in(tmp_path / "pid")))
