"""The bar of `minimize`, in a pipe and on a real terminal."""

import builtins
import contextlib
import io
import os
import re
import sys

import numpy as np
import pytest
import scipy.optimize

from lmcma_daemon import InputError, minimize
from lmcma_daemon.api import progress
from lmcma_daemon.inspection.text import number

X0 = np.full(6, 3.0)
SHOWN = {"progress": True, "method": "lmcma", "seed": 1}


def sphere(x):
    return x @ x


def noisy(x, seed, index):
    return x @ x + np.random.default_rng([seed, index]).normal()


@contextlib.contextmanager
def terminal(monkeypatch):
    """Standard error is a terminal of 80 columns. The list gets what it was sent."""
    screen, device = os.openpty()
    sent = []
    with monkeypatch.context() as patch, open(device, "w", encoding="utf-8") as stream:
        patch.setattr(sys, "stderr", stream)
        patch.setenv("TERM", "xterm")
        patch.setenv("COLUMNS", "80")
        yield sent
    with open(screen, "rb", buffering=0) as file, contextlib.suppress(OSError):
        while chunk := file.read(4096):
            sent.append(chunk)


def frames(sent):
    text = re.sub(r"\x1b\[[\d;]*m", "", b"".join(sent).decode())
    bar, *below, end = text.split("\r\n")
    assert not end and "\x1b" not in text
    assert all(line.startswith("Diagnosis (idle_workers)") for line in below)  # on a busy host
    return bar.split("\r")[1:]


@pytest.mark.parametrize("stored", [False, True])
def test_a_pipe_gets_a_few_plain_lines_and_the_search_is_the_same(tmp_path, capfd, stored):
    plain = minimize(sphere, X0, method="lmcma", seed=1, max_generations=60)
    assert capfd.readouterr() == ("", "")
    directory = tmp_path if stored else None
    result = minimize(sphere, X0, max_generations=60, directory=directory, **SHOWN)
    out, err = capfd.readouterr()
    assert repr(result) == repr(plain) and not out and not set(err) & set("\r\x1b")
    first, *between, last = err.splitlines()
    assert first.startswith("0% of max_generations") and " left, 1 eval, " in first
    assert len(between) < 30
    assert last.startswith(
        f"100% of max_generations, finished, 541 evals, best {number(result.fun)}, median "
    )


@pytest.mark.processes
@pytest.mark.parametrize("workers", [0, 2])
def test_a_terminal_gets_one_line_of_its_width(monkeypatch, workers):
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0)
    with terminal(monkeypatch) as sent:
        minimize(sphere, X0, max_generations=2, workers=workers, **SHOWN)
    lines = frames(sent)
    assert {len(line) for line in lines} == {80}
    assert [int(re.search(r"(\d+) eval", line)[1]) for line in lines] == [*range(20), 19]
    assert re.match(r"━+ 100%, finished, ", lines[-1])


def test_an_exception_leaves_the_terminal_on_a_fresh_line(monkeypatch):
    with terminal(monkeypatch) as sent, pytest.raises(ZeroDivisionError):
        minimize(sphere, X0, callback=lambda x: 1 / 0, **SHOWN)
    assert frames(sent)


def test_a_notebook_gets_the_redrawn_line_on_its_stderr(monkeypatch, capsys):
    shell = type("ZMQInteractiveShell", (), {})
    monkeypatch.setattr(builtins, "get_ipython", shell, raising=False)
    minimize(sphere, X0, max_generations=2, **SHOWN)
    err = capsys.readouterr().err
    assert err.startswith("\r") and err.count("\n") == 1 and "100%, finished" in err


def test_under_noise_no_lucky_value_is_shown(capsys):
    settings = {"provide": ["seed", "index"], "max_evaluations": 2000, **SHOWN}
    result = minimize(noisy, X0, **settings | {"method": "auto"})
    assert f"evals, mean {number(result.mean_value)} ± " in capsys.readouterr().err.splitlines()[-1]
    minimize(noisy, X0, noisy=True, target=-1, **settings)
    err = capsys.readouterr().err
    assert "evals, median " in err and "best" not in err


def test_it_follows_the_sign_the_constraints_and_the_validation(capsys):
    def f(x):
        return {"value": -1 - x @ x, "constraints": [1.0]}

    settings = {"maximize": True, "constraints": 1, "validation": True, "target": -1.5}
    minimize(f, X0, max_generations=25, **settings, **SHOWN | {"method": "auto"})
    *_, bar, diagnosis = capsys.readouterr().err.splitlines()
    assert re.search(r"best -\S+ \(infeasible by 1\), median -\S+$", bar)
    assert diagnosis.startswith("Diagnosis (infeasible)")


def test_scipy_passes_it_on_and_a_run_needs_no_stop_rule(capsys):
    scipy.optimize.minimize(sphere, X0[:2], method=minimize, options=SHOWN | {"method": "auto"})
    assert capsys.readouterr().err.splitlines()[-1].startswith("converged, ")


def test_a_closed_stream_does_not_end_the_run(monkeypatch):
    (closed := io.StringIO()).close()
    for stream in (closed, None):
        monkeypatch.setattr(sys, "stderr", stream)
        assert minimize(sphere, X0, max_generations=1, **SHOWN).nit == 1


def test_anything_but_a_truth_value_is_refused(tmp_path):
    with pytest.raises(InputError, match="progress is 'no'"):
        minimize(sphere, X0, progress="no", directory=tmp_path / "run")
    assert not (tmp_path / "run").exists()
