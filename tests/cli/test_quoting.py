"""No text steers the terminal, and each command that is offered can be pasted."""

import logging
import os
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console

from lmcma_daemon import ObjectiveError, minimize, open_state
from lmcma_daemon.cli.view import render
from lmcma_daemon.quoting import from_here, printable, shell_line
from tests.diagnosis import ailments

EVIL = "\x1b]0;title\x07\x9b2J\u202e\r\x7f"
STEERING = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
ODD = f"-it's $a `b`\u3000\\n\n\t{EVIL}"


def words_in_bash(line):
    out = subprocess.check_output(["bash", "-c", f"printf '%s\\0' {line}"])
    return out.split(b"\0")[:-1]


@pytest.mark.processes
@settings(max_examples=10, deadline=None)
@given(st.lists(st.binary().map(lambda name: name.replace(b"\0", b"")), min_size=20))
def test_bash_reads_any_words_back(names):
    names += [os.fsencode(word) for word in (ODD, "\xa01", "~", "a b", "", "\n7")]
    line = shell_line(*map(os.fsdecode, names))
    assert line.isprintable() and words_in_bash(line) == names


@pytest.mark.processes
def test_a_path_is_shortened_only_where_it_stays_the_same(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kept = [f"{tmp_path}/~", f"{tmp_path}/-a", f"/else {tmp_path}/b"]
    line = from_here(shell_line(f"{tmp_path}/a b", f"{tmp_path}/\n", *kept, Path("-c")))
    assert words_in_bash(line) == [word.encode() for word in ("a b", "\n", *kept, "./-c")]


def test_ordinary_text_of_any_script_stays_as_it_is():
    text = "σ\tみ\u3000ち\xa0می\u200cرود\n"
    assert printable(text) == text


def test_the_librarys_errors_and_log_are_escaped(caplog):
    def f(x):
        raise ValueError(EVIL)

    with pytest.raises(ObjectiveError) as error:
        minimize(f, [1, 2])
    logging.getLogger("lmcma_daemon").error("%s", "100%", exc_info=ValueError(EVIL))
    for text in (str(error.value), *map(logging.Formatter().format, caplog.records)):
        assert r"\x1b]0;title" in text and not STEERING.search(text)


NOISY_MODEL = f"""
import sys, threading
def fail():
    raise ValueError({EVIL!r})
def loss(x):
    print({EVIL!r})
    sys.stderr.buffer.write({EVIL!r}.encode())
    thread = threading.Thread(target=fail)
    thread.start(), thread.join()
    fail()
"""


@pytest.mark.parametrize("more", [["--detach"], ["--set=objective.workers=1"]])
def test_an_objective_steers_neither_the_terminal_nor_the_log(project, more):
    (project.folder / "model.py").write_text(NOISY_MODEL)
    daemon = project.start("run", "job.toml", *more)
    for text in ("".join(daemon.communicate(timeout=60)), project.log()):
        assert r"\x1b]0;title" in text and not STEERING.search(text)


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_clicks_own_errors_are_escaped(project, encoding):
    text = project.lmcma("verify", "a", EVIL, status=2, env={"PYTHONIOENCODING": encoding}).stderr
    assert r"\x1b]0;title" in text and not STEERING.search(text)


def paste(project, line):
    shell = project.paste(shlex.join(["bash", "-c", line]))
    assert not STEERING.search(errors := shell.communicate(timeout=120)[1])
    assert shell.returncode == 0, errors


def test_remedies_reach_a_run_of_any_name(project):
    run = project.folder / f"{ODD}\udcff"
    (project.folder / "model.py").write_text(Path(ailments.__file__).read_text())
    project.configure(problem={"x0": [3e18, *[3.0] * 11]}, objective={"python": "model.py:units"})
    project.configure(stop={"max_evaluations": 800}).lmcma("run", "job.toml", "--dir", run)
    assert not STEERING.search(project.lmcma("snapshot", run).stdout)

    (line,) = re.findall("^try +(.*scales.*)", project.lmcma("status", run).stdout, re.M)
    paste(project, line.rpartition(" && ")[0])
    assert open_state(f"{run}-2").parent["run"] == str(run)

    Path(f"{run}-fork").touch()
    other = '--set=objective.args.text="\\u007f\\u3000\'"'
    refusal = project.lmcma("run", "job.toml", "--dir", run, other, status=4).stderr
    paste(project, refusal.rpartition("as a new run: ")[2].strip())
    assert open_state(f"{run}-fork-2").config["objective"]["args"] == {"text": "\x7f\u3000'"}

    (run / "config.toml").write_text("damaged")
    paste(
        project, re.findall("^Run `(.*)`.$", project.lmcma("verify", run, status=4).stdout, re.M)[0]
    )
    assert (run / "damaged").exists()


def test_a_script_gets_the_bytes_of_a_snapshots_path(project):
    run = project.folder / "caf\udce9\u3000"
    minimize(np.sum, [1], directory=run, max_generations=1)
    out = project.start("snapshot", run, errors="surrogateescape").communicate(timeout=60)[0]
    assert Path(out.removesuffix("\n")).is_file()


def test_the_live_view_shows_no_command_that_it_would_have_to_break():
    console = Console(width=60, record=True)
    finding = {"code": "wall", "text": "", "command": f"lmcma stop /{'long/' * 20}"}
    console.print(render({"state": "running", "diagnosis": [finding]}, 60))
    assert "long/" not in (text := console.export_text()) and "lmcma status" in text
