import os
import sys
import tempfile
from functools import partial

import numpy as np
import pytest

from lmcma_daemon.errors import InputError, ResourceError
from lmcma_daemon.objective.command.call import Command
from lmcma_daemon.objective.context import Context
from lmcma_daemon.objective.results import as_result
from tests.backends.support import FakeWork, alive, evaluate, evaluator, pids_in, plain, spec_of
from tests.project import wait_for

pytestmark = pytest.mark.processes

X = np.array([0.1, -1 / 3, 5e-324, 1e300])


def call(folder, *words, input_format="npy"):
    spec = spec_of(command=words, input_format=input_format, folder=folder)
    command = Command(spec, folder / "scratch")
    return command.evaluate(X, Context(), 0, 0, partial(as_result, maximize=False))


def script(folder, text, name="simulate", mode=0o755):
    (folder / name).write_bytes(text.encode())
    (folder / name).chmod(mode)
    return f"./{name}"


@pytest.mark.parametrize(
    ("input_format", "load"), [("npy", np.load), ("text", np.loadtxt), ("raw", np.fromfile)]
)
@pytest.mark.parametrize("source", [["{input}"], []])
def test_the_point_arrives_exactly_by_file_or_standard_input(tmp_path, input_format, load, source):
    words = "sh", "-c", 'cat "$@" > "$0"; echo 1', str(tmp_path / "seen"), *source
    assert call(tmp_path, *words, input_format=input_format) == 1
    assert load(tmp_path / "seen").tobytes() == X.tobytes()


def test_odd_paths_and_arguments_arrive_unchanged_and_placeholders_are_filled(
    tmp_path, monkeypatch
):
    (folder := tmp_path / "my 'rün' $(x) {index}").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    odd = ["a b", "\"'", "$(touch no)", "{}", "{a,b}", '{"k": {1}}', "é日本", "", "*", "\\1", "{"]
    odd.append("{generation}")  # it has always arrived as written
    name = script(folder, '#!/bin/sh\nprintf "%s\\n" "$@" > seen\necho 2 > "$1"', "sim ü {seed}")
    command = name, "{output}", "{workdir}", "--at={index}/{seed}/{worker}", *odd
    assert evaluate(FakeWork(2), command=command, folder=folder) == [2, 2]
    output, workdir, numbers, *rest = (folder / "seen").read_text().splitlines()
    assert (numbers, rest) == ("--at=101/77/0", odd)
    assert os.path.dirname(output) == workdir
    assert os.path.dirname(workdir) == str(folder)
    assert not os.path.exists(workdir)


@pytest.mark.parametrize(
    "text",
    [
        r"printf 'step 1\r\n 1.5D+00 \r\n\r\n'",
        r"printf '\357\273\2771.5'",
        r"printf '\377\376 50%%\r1.5'",
        "yes chatter | head -c 4000000; echo; echo 1.5; yes '' | head -c 300000",
    ],
)
def test_the_value_is_the_last_non_empty_line(tmp_path, text):
    assert call(tmp_path, "sh", "-c", text) == 1.5
    assert call(tmp_path, "sh", "-c", f'({text}) > "$0"; echo 9', "{output}") == 1.5


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("echo 1; exit 3", "status 3"),
        ("echo 1; kill -SEGV $$", "SIGSEGV"),
        ("true", "no value"),
        ("echo 1; echo done", "'done', not one number"),
        ("echo 1,5", "decimal point"),
        ("echo NaN", "NaN"),
        (r"""printf '{\n "value": 1\n}\n'""", "on a line of its own"),
        ("""printf '{"value": 1, "a": ['; yes 1, | head -c 600000 | tr -d '\\n'""", "262144"),
        ("yes 1 | head -c 99999 | tr -d '\\n'", "over 1000 characters"),
    ],
)
def test_a_failure_names_its_cause(tmp_path, text, reason):
    assert reason in call(tmp_path, "sh", "-c", f"ulimit -c 0; {text}").text


def test_a_line_of_json_may_be_long_and_come_from_windows(tmp_path):
    numbers = np.random.default_rng(1).standard_normal(4096) * 1e-100
    line = f'{{"value": 1.5, "größe": {numbers.tolist()}}}'
    for before in ("\ufeff", "chatter\r\n" * 20_000):
        (tmp_path / "printed").write_bytes(f"{before}{line}\r\n\r\n".encode())
        for words in (["cat"], ["cp", "{output}"]):
            result = call(tmp_path, words[0], str(tmp_path / "printed"), *words[1:])
            assert plain(result) == (1.5, (), {"größe": numbers.tolist()})


def test_an_old_output_never_passes_for_a_new_one(tmp_path):
    assert call(tmp_path, "sh", "-c", 'echo 1 > "$0"', "{output}") == 1
    assert "left no {output}" in call(tmp_path, "true", "{output}").text


def test_a_process_that_has_left_the_group_cannot_write_the_next_output(tmp_path):
    text = 'if [ -e "$1" ]; then echo 1 > "$(cat "$1")"; else echo "$0" > "$1"; echo 2 > "$0"; fi'
    words = "sh", "-c", text, "{output}", str(tmp_path / "earlier")
    command = Command(spec_of(command=words, folder=tmp_path), tmp_path / "scratch")
    first, second = (command.evaluate(X, Context(), 0, 0, float) for _ in range(2))
    assert (first, second.kind) == (2, "no output")


def test_a_child_left_running_neither_delays_the_value_nor_survives(tmp_path):
    assert call(tmp_path, "sh", "-c", 'sleep 600 & echo $! > "$0"; echo 1', f"{tmp_path}/pid") == 1
    wait_for(lambda: not alive(*pids_in(tmp_path / "pid")))


def test_standard_error_is_logged_and_a_signal_behind_a_shell_is_excused(tmp_path, caplog):
    text = """
        case {index} in
            100) echo 'mesh is inverted' >&2; exit 1;;
            101) [ -e hit ] || { touch hit; exit 143; };;
        esac
        echo 1
    """
    assert evaluate(FakeWork(3), command=("sh", "-c", text), folder=tmp_path) == [None, 1, 1]
    assert "mesh is inverted" in caplog.text


def test_the_commands_memory_counts_towards_its_worker():
    with evaluator(command=(sys.executable, "-c", "b'x' * 150 * 2**20; print(1)")) as running:
        running.evaluate(FakeWork(1))
    assert running.worker_peak() > 165 * 2**20


@pytest.mark.parametrize(
    ("name", "text", "mode", "remedy"),
    [
        ("./absent", "", 0o755, "no file"),
        ("simulate", "#!/bin/sh\n", 0o755, 'Write "./simulate"'),
        ("sh simulate", "", 0o755, "no shell"),
        ("./simulate", "#!/bin/sh\n", 0o644, "chmod"),
        ("./simulate", "#!/bin/sh\r\n", 0o755, "Windows line ends"),
        ("./simulate", "\ufeff#!/bin/sh\n", 0o755, "byte-order mark"),
        ("./simulate", "#!/no/such/python\n", 0o755, "/no/such/python"),
        ("./simulate", "echo 1\n", 0o755, "#!/bin/sh"),
    ],
)
def test_a_command_that_cannot_run_is_refused_with_the_remedy(tmp_path, name, text, mode, remedy):
    script(tmp_path, text, mode=mode)
    with pytest.raises(InputError, match=remedy):
        call(tmp_path, name)


def test_an_unusable_temporary_folder_is_not_the_objectives_failure(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(ResourceError, match="TMPDIR"):
        evaluate(command=("true",))
