"""A run of `auto` in a directory: its files, its forks, and what the commands show of it."""

import logging

import h5py
import numpy as np
import pytest

from lmcma_daemon import LMCMA, minimize, open_state
from lmcma_daemon.daemon import logs
from lmcma_daemon.inspection import plot_run
from lmcma_daemon.run import history
from lmcma_daemon.search.auto import schedule
from tests import phases, shapes
from tests.durable.commands import isolated, lmcma, succeed
from tests.durable.runs import saved_bits
from tests.project import ROOT

JOB = f"""
[problem]
x0 = "x0.csv"
lower = -10
upper = 10

[objective]
python = "{shapes.__file__}:smooth"
workers = 0

[search]
method = "auto"
seed = 1

[stop]
max_generations = 20
"""


def command(*words):
    return isolated(succeed, *words)


def advance(path, shape, generations, **settings):
    with LMCMA(**phases.AUTO | settings, max_generations=generations, directory=path) as search:
        while not search.stop_reason:
            phases.step(search, shapes.SHAPES[shape])
        search.snapshot()
    return search


@pytest.fixture
def job(tmp_path):
    (tmp_path / "x0.csv").write_text("3\n3\n3\n3\n")
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    path = tmp_path_factory.mktemp("noisy")
    return path, advance(path, "noisy", 60)


@pytest.mark.processes
def test_a_run_goes_on_with_sigma0_still_left_out_and_its_vector_file_gone(job):
    log = command("run", job, "--dir", run := job.parent / "run").err
    assert "evaluation 0: phase opening" in log and "phase quasi_newton" in log and "x0 had" in log
    refusal = isolated(lmcma, "run", job, "--dir", run, "--set", "problem.sigma0=1")
    assert refusal.status == 4 and "problem.sigma0 is 1.0, was 6.0" in refusal.err
    (job.parent / "x0.csv").unlink()
    command("run", job, "--dir", run, "--set", "stop.max_generations=25")
    log = command("resume", run, "--foreground", "--set", "stop.max_generations=30").err
    report = command("status", run, "--json").json
    assert (report["method"], report["sigma0"], report["generation"]) == ("auto", 6, 30)
    assert report["start_value"] == shapes.smooth(np.full(4, 3.0)) and "Warning" not in log


@pytest.mark.processes
def test_the_papers_method_shows_no_figure_of_auto(tmp_path):
    minimize(shapes.smooth, [1, 2], method="lmcma", max_generations=3, directory=tmp_path)
    assert tuple(open_state(tmp_path).history) == (*history.COLUMNS, "distance")
    assert 'method = "lmcma"' in (tmp_path / "config.toml").read_text()
    report = command("status", tmp_path, "--json").json
    assert report["method"] == "lmcma" and report["median_value"] >= report["best_value"]
    assert {report[key] for key in ("phase", "mean_value", "mean_error")} == {None}


@pytest.mark.processes
def test_under_noise_every_file_and_view_leads_with_the_mean(noisy, tmp_path):
    path, search = noisy
    command("export", path, "best", tmp_path / "best.npy")
    with h5py.File(next(path.glob("snapshots/eval*"))) as file:
        points = file["best_x"][:], np.load(path / "best.npy"), np.load(tmp_path / "best.npy")
        rows = dict(zip(file.attrs["history_columns"].split(), file["history"][:].T, strict=True))
        assert file.attrs["phases"].split()[int(rows["phase"][-1])] == file.attrs["phase"]
        assert file.attrs["best_value"] == rows["best_value"][-1] == search.mean_value
    assert all(np.array_equal(x, search.mean) for x in points)
    report = command("status", path, "--json").json
    assert report["noisy"] and report["best_value"] == report["mean_value"] == search.mean_value
    shown = command("status", path).out
    assert f"{search.mean_value:.6g} ± {search.mean_error:.2g}" in shown and "averaging" in shown
    assert command("verify", path, "--json").json["verdict"] == "clean"


@pytest.mark.processes
def test_a_fork_of_a_noisy_run_does_not_meet_a_target_on_its_parents_luck(noisy, tmp_path):
    sets = "search.seed=2", "stop.target=1e9", "stop.max_generations=none"
    said = command("fork", noisy[0], tmp_path, *(f"--set={text}" for text in sets)).err
    assert "met already" not in said


def test_the_plot_marks_the_phases_x0_and_the_mean(noisy):
    state = open_state(noisy[0])
    figure = plot_run.draw(state, state.spectrum())
    assert {"x0", "mean"} <= set(figure.axes[0].get_legend_handles_labels()[1])
    assert figure.legends[0].get_texts()[-1].get_text() == "averaging"


@pytest.mark.processes
def test_quasi_newton_rows_have_no_spectrum_and_survive_a_plain_fork(tmp_path):
    stretch = phases.stretches(phases.course("smooth"))["quasi_newton"][0]
    advance(run := tmp_path / "run", "smooth", stretch[len(stretch) // 2])
    assert command("inspect", run, "--spectrum", "--json").json["spectrum"] is None
    state = open_state(run)
    panels = {axes.get_label(): axes for axes in plot_run.draw(state, state.spectrum()).axes}
    assert panels["eigenvalues"].texts and len(state.P)
    command("fork", run, tmp_path / "fork", "--set", "stop.max_generations=999")
    assert saved_bits(tmp_path / "fork") == saved_bits(run)


@pytest.mark.processes
def test_a_stalled_run_of_the_papers_method_forks_to_auto_and_back(job):
    paper = ["search.method=lmcma", "problem.sigma0=1e-300", "search.max_restarts=1"]
    run, sets = job.parent / "my run", [f"--set={s}" for s in (*paper, "stop.max_generations=99")]
    assert "lmcma fork" in command("run", job, "--dir", run, *sets).err
    command("fork", run, f"{run}-auto", "--set=search.method=auto", "--set=problem.sigma0=none")
    command("resume", new := f"{run}-auto", "--foreground", "--set", "stop.max_generations=150")
    before, after = open_state(run), open_state(new)
    assert after.best_value < 1e-6 * before.best_value and after.config["problem"]["sigma0"] == 6
    assert (after.history["phase"][: before.generation] == -1).all()
    plot_run.draw(after, after.spectrum())

    command("fork", new, back := job.parent / "back", "--set", "search.method=lmcma")
    command("resume", back, "--foreground", "--set", "stop.max_generations=160")
    assert tuple(open_state(back).history) == (*history.COLUMNS, "distance")


def test_changes_of_phase_do_not_flood_the_log(caplog, monkeypatch):
    caplog.set_level(logging.INFO, "lmcma_daemon")
    lines, search = logs.PhaseLines(), LMCMA(**phases.AUTO)._search
    state = search.state
    for k in range(1000):
        monkeypatch.setattr(logs.time, "monotonic", lambda k=k: k / 10)
        state.answer = state.answer._replace(phase=list(schedule.phases())[k % 2])
        lines.offer(search)
    assert len(caplog.messages) == lines.AT_ONCE + 1 and "other changes" in caplog.messages[-1]


@pytest.mark.parametrize("method", ["auto", "lmcma"])
def test_the_log_names_no_rule_that_only_waits_for_a_confirmation(method, caplog):
    caplog.set_level(logging.INFO, "lmcma_daemon")
    lines, search = logs.PhaseLines(), LMCMA(np.ones(2), 1.0, method=method, seed=1)
    while search.phase != "confirming":
        points = search.ask()
        search.tell(points, [1 + x @ x for x in points])
    caplog.clear()
    lines.offer(search._search)
    assert ["phase confirming" in line for line in caplog.messages] == [True] * (method == "auto")


def test_the_manual_has_each_phase_with_its_stored_number():
    text = (ROOT / "docs/operating.md").read_text()
    assert all(f"| `{phase}` | {k} |" in text for k, phase in enumerate(schedule.phases()))
