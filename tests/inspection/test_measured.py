"""How constraints, metrics and validation are shown and exported."""

import csv
import io
import json

import numpy as np
import pytest
from rich.console import Console

from lmcma_daemon import InputError, minimize, open_state
from lmcma_daemon.cli.view import render
from lmcma_daemon.inspection import plot_run, summary
from lmcma_daemon.inspection.export import export
from lmcma_daemon.inspection.forecast import forecast
from lmcma_daemon.inspection.text import as_lines, progress_line, result_line, rows
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.variables.vector_files import read_vector
from tests.search.auto.problems import sample_first

KEPT = ["tmax", 'a,"b"', "a;=1+1", "loss/train", "größe", "margin1"]
WRAPPED = ["=1+1", "@a", "-x", " =x", "1e5", "TRUE", "nan", "Mar1", "seconds", "x[0]", "metric(-x)"]
NAMES = KEPT + WRAPPED


def design(x, index):
    if index == 3:
        raise ValueError("no mesh")
    metrics = {name: k for k, name in enumerate(NAMES)} | ({} if index == 5 else {"x": x})
    return x @ x, {"constraints": [1e3 - x[0]], **metrics}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """It is never feasible, but for its validation."""
    path = tmp_path_factory.mktemp("run")
    scorer = {"python": lambda x, index: (abs(index - 20), {"constraints": 0}), "every": 1}
    settings = {"method": "auto", "seed": 1, "upper": 5, "max_generations": 4, "population": 10}
    more = {"constraints": 1, "provide": "index", "validation": scorer, "directory": path}
    with pytest.MonkeyPatch.context() as monkeypatch:
        sample_first(monkeypatch)  # so that the generations are of one size
        return path, minimize(design, np.ones(2) / 3, 1.0, **settings, **more)


def test_the_table_has_every_bit_and_names_stay_text(run, tmp_path):
    out = tmp_path / "all.csv"
    assert export(str(run[0]), "evaluations", out) is None
    text = out.read_text(encoding="utf-8")
    header, *_ = lines = list(csv.reader(io.StringIO(text)))
    assert len(set(header)) == len(header) and {len(line) for line in lines} == {len(header)}
    assert '"a;=1+1"' in text and all(name[0].isalpha() for name in header)
    table = list(csv.DictReader(io.StringIO(text)))
    assert [int(row["number"]) for row in table] == list(range(40))
    labels = KEPT + [f"metric({name})" for name in WRAPPED]
    assert [float(table[0][label]) for label in labels] == list(range(len(NAMES)))
    assert (table[3]["value"], table[3]["failure"], table[3]["tmax"]) == ("", "ValueError", "")
    assert (table[5]["x[1]"], table[5]["tmax"]) == ("", "0.0")
    x = np.array([float(table[-1][f"x[{k}]"]) for k in range(2)])
    assert (float(table[-1]["value"]), float(table[-1]["constraints[0]"])) == (x @ x, 1e3 - x[0])


def test_the_validated_mean_is_exported_with_its_own_totals(run, tmp_path):
    path, result = run
    export(str(path), "validated", tmp_path / "x.txt")
    assert np.array_equal(read_vector(tmp_path / "x.txt"), result.validated)
    for what, totals in (("totals", result.totals), ("validated-totals", result.validated_totals)):
        export(str(path), what, out := tmp_path / "totals.json")
        assert json.loads(out.read_text()) == {k: np.array(v).tolist() for k, v in totals.items()}
    assert result.validated_totals["=1+1"] < result.totals["=1+1"]
    export(str(path), "totals", out := tmp_path / "totals.csv")
    sums = dict(csv.reader(io.StringIO(out.read_text(encoding="utf-8"))))
    assert float(sums["metric(=1+1)"]) == 39 * 6 and float(sums["x[1]"]) == result.totals["x"][1]


def test_what_a_run_does_not_have_is_refused_with_the_reason(tmp_path):
    minimize(lambda x: x @ x, np.ones(2), max_generations=1, directory=tmp_path / "run")
    snapshot = next((tmp_path / "run" / "snapshots").glob("*.h5"))
    for source, what, message in (
        (tmp_path / "run", "validated", r"no \[validation\]"),
        (tmp_path / "run", "validated-totals", r"no \[validation\]"),
        (snapshot, "evaluations", "a snapshot does not"),
    ):
        with pytest.raises(InputError, match=message):
            export(str(source), what, tmp_path / "out.csv")
    assert not (tmp_path / "out.csv").exists()


def test_the_commands_say_that_the_best_point_is_infeasible(run, project):
    assert "infeasible by 99" in project.lmcma("export", run[0], "best", "best.npy").stderr
    report = project.json("inspect", run[0])
    assert (report["feasible"], report["violation"]) == (False, run[1].violation)
    figure = plot_run.draw(state := open_state(run[0]), state.spectrum())
    assert "infeasible by 99" in figure.get_suptitle()
    panels = {axes.get_title(): axes for axes in figure.axes}
    labels = panels["Objective value"].get_legend_handles_labels()[1]
    assert "best, infeasible" in labels and "best so far" not in labels
    assert panels["Violation of the best point"].lines[0].get_ydata()[-1] == run[1].violation
    assert list(panels["Validation value of the mean"].lines[0].get_ydata()) == [10, 0, 10, 20]


@pytest.mark.parametrize(
    ("feasible", "words"),
    [(True, "(feasible"), (False, "(infeasible by 0.0123"), (None, "(not surely feasible")],
)
def test_every_view_gives_the_standing_and_the_validation_in_80_columns(run, feasible, words):
    report = summary.status(RunDirectory(run[0])) | {"feasible": feasible, "violation": 0.01234}
    report |= {"best_value": -1.23456e-100, "leads": "mean", "mean_error": 1.2e-100}
    report |= {"trend": [[k, k, k] for k in range(48)], "error": "[red]a\x1b[2J\rb"}
    console = Console(file=io.StringIO(), width=80)
    console.print(render(report))
    table, live = as_lines(rows(report)), console.file.getvalue()
    for text in (table, live, progress_line(report), result_line(report)):
        assert words in text and "20 (best 0" in text
    assert all(r"[red]a\x1b[2J\rb" in text for text in (table, live))
    assert all(len(line) <= 80 for line in table.splitlines() if not line.startswith("note"))


def test_a_score_that_beats_the_best_is_marked_as_infeasible(run):
    report = summary.status(RunDirectory(run[0])) | {"validation_value": -1}
    assert "validation -1 (infeasible; best 0)" in progress_line(report)


def test_progress_to_the_target_counts_only_what_could_meet_it(run):
    report = summary.status(RunDirectory(run[0])) | {"stop": {"target": 0}, "stop_reason": None}
    report |= {"trend": [[10, 8, 1], [20, 4, 1], [40, -1, 1]], "best_validation_value": 6}
    assert forecast(report | {"feasible": True})["progress"] == 0.25
    assert forecast(report | {"feasible": False, "validation_every": None})["progress"] == 0
