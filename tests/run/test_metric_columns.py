"""The history's columns for the metrics and the distance, and the files that show them."""

import csv
import math

import h5py
import numpy as np
import pytest

from lmcma_daemon import LMCMA, minimize, open_state
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import Source, load
from lmcma_daemon.inspection.export import export
from lmcma_daemon.inspection.plot_run import draw
from lmcma_daemon.inspection.state import history_of
from lmcma_daemon.inspection.tensorboard import export_tensorboard
from lmcma_daemon.objective.outcomes import Failure
from lmcma_daemon.objective.results import MOST_METRICS, Measured
from lmcma_daemon.run.history import ROWS
from lmcma_daemon.run.metric_columns import OF_OBJECTIVE, OF_VALIDATION, label_of, metric_of
from lmcma_daemon.run.totals import Totals
from lmcma_daemon.storage.directory import RunDirectory
from tests.durable.measured import in_memory
from tests.durable.runs import opened
from tests.inspection.test_plots import BAD_MATH, curves, rendered, texts
from tests.inspection.test_tensorboard import curve, expected, reader
from tests.run.test_validation import Scripted, config_of

NAN, INF = math.nan, math.inf
ODD = ["sigma", "v1.2", "=1+1", 'a,"b"; c', "a b", "a%20b", "loss/train", "größe", BAD_MATH]


def tell(run, *metrics):
    """One generation, whose first results have these metrics."""
    for index in reversed(run.pending):
        given = metrics[index] if index < len(metrics) else {}
        run.take(index, Measured(float(index + run.generation), (), given))
    run.tell()


def of_metrics(run):
    return {name: repr(y.tolist()) for name, y in history_of(run).items() if metric_of(name)}


def test_a_mean_is_over_the_results_that_have_a_number():
    run = in_memory(config_of(None))
    tell(
        run,
        {"a": 1.0, "list": np.ones(2)},
        {"a": 2.0},
        {"a": NAN},
        {"huge": 1e308},
        {"huge": 1e308},
    )
    tell(run, {"a": INF, "late": 5.0}, {"a": 1.0, "huge": INF}, {"huge": -INF})
    tell(run)
    assert of_metrics(run) == {
        "metric.a": "[1.5, inf, nan]",
        "metric.huge": "[1e+308, nan, nan]",
        "metric.late": "[nan, 5.0, nan]",
    }


def test_an_evaluation_of_x0_for_a_comparison_is_in_no_mean():
    totals = Totals(1)
    for index, number in enumerate([1.0, 3.0, 100.0]):
        totals.take(index, {"a": number}, 3)
    assert totals.means(3, x0_index=2) == {"a": 2}


def test_thinning_keeps_each_mean_in_the_row_of_its_generation():
    run = in_memory(config_of(None))
    for generation in range(1, ROWS + 12):
        tell(run, {"a": float(generation), "late": 1.0 if generation > ROWS + 4 else NAN})
    history = history_of(run)
    assert history["metric.a"].tolist() == [*range(2, ROWS + 12, 2), ROWS + 11]
    assert np.array_equal(np.isnan(history["metric.late"]), history["generation"] <= ROWS + 4)


def test_a_validations_metrics_stand_until_the_next_and_survive_a_kill(tmp_path):
    def scored(**metrics):
        return Measured(1.0, (), metrics)

    results = [scored(a=1.0), scored(a=2.0, b=3.0, c=np.ones(2)), Failure("x", ""), scored(b=4.0)]
    with opened(tmp_path, config_of(max_generations=6)) as run:
        Scripted(results).finish(run)
    assert of_metrics(load(Source.at(tmp_path))[1]) == {
        "metric.count": repr([1.0] * 6),
        "validation.a": "[1.0, 2.0, 2.0, nan, nan, nan]",
        "validation.b": "[nan, 3.0, 3.0, nan, nan, 4.0]",
    }


def test_a_run_without_metrics_commits_none(tmp_path):
    with opened(tmp_path, config_of(max_generations=2)) as run:
        tell(run)
        assert not [name for name in run.commit().record["checksums"] if "metric" in name]


def test_a_fork_keeps_the_columns_until_new_names_need_their_place(tmp_path):
    old = {f"old{k}": 1.0 for k in range(MOST_METRICS)}
    with opened(tmp_path / "run", config_of(None)) as run:
        tell(run, old)
        tell(run, {name: 2.0 for name in old if name != "old7"})
    fork(Source.at(tmp_path / "run"), RunDirectory(tmp_path / "fork"), ["objective.args.a=1"])
    tell(new := load(Source.at(tmp_path / "fork"), rows=True)[1], {"new": 3.0, "old0": 3.0})
    found = of_metrics(new)
    assert len(found) == MOST_METRICS and "metric.old7" not in found
    assert (found["metric.old0"], found["metric.new"]) == ("[1.0, 2.0, 3.0]", "[nan, nan, 3.0]")


def test_the_distance_is_that_of_the_best_point():
    search, distances = LMCMA(np.ones(4), 0.5, seed=1, method="lmcma"), []
    for _ in range(5):
        search.tell(points := search.ask(), [x @ x for x in points])
        distances.append(math.sqrt(np.mean((search.best_x - 1) ** 2)))
    assert search.result.history["distance"] == pytest.approx(distances)


@pytest.fixture(scope="module")
def fullest(tmp_path_factory):
    """It has as many metrics as a run can, with the longest labels."""
    names = ODD + [f"{k:;<64}" for k in range(MOST_METRICS - len(ODD))]

    def f(x, shift=0.0):
        changing = {name: x @ x + shift for name in ("a b", BAD_MATH)}
        return x @ x, dict.fromkeys(names, shift) | changing

    path, validation = tmp_path_factory.mktemp("run"), {"args": {"shift": 1.0}, "every": 2}
    settings = {"method": "lmcma", "sigma0": 0.3, "seed": 1, "validation": validation}
    minimize(f, np.ones(3), max_generations=5, directory=path, **settings)
    return path, names


def test_every_file_has_every_bit_under_names_that_split(fullest, tmp_path):
    path, names = fullest
    history = open_state(path).history
    metrics = {(source, name) for source in (OF_OBJECTIVE, OF_VALIDATION) for name in names}
    assert set(filter(None, map(metric_of, history))) == metrics
    assert label_of(OF_OBJECTIVE, "a b") == "metric.a%20b" and "metric.loss/train" in history
    table = np.column_stack(list(history.values()))
    export(str(path), "history", tmp_path / "history.txt")
    export(str(path), "history", tmp_path / "history.txt")  # it knows its own file
    assert np.array_equal(np.loadtxt(tmp_path / "history.txt", encoding="utf-8"), table)
    header, *rows = csv.reader((path / "history.csv").read_text("utf-8").splitlines())
    assert header == list(history) and np.array_equal(np.array(rows, float), table)
    fork(Source.at(path), RunDirectory(tmp_path / "fork"), [])
    (snapshot,) = (tmp_path / "fork/snapshots").iterdir()
    with h5py.File(snapshot) as file:
        assert file.attrs["history_columns"].split() == header
        assert np.array_equal(file["history"], table)
    assert np.array_equal(np.column_stack(list(open_state(snapshot).history.values())), table)


def test_tensorboard_has_each_metric_under_its_own_name(fullest, tmp_path):
    export_tensorboard(str(path := fullest[0]), tmp_path)
    events = reader(tmp_path)
    for tag, column in {
        "objective_metrics/a b": "metric.a%20b",
        "objective_metrics/a%20b": "metric.a%2520b",
        "validation_metrics/a b": "validation.a%20b",
        "search/distance": "distance",
    }.items():
        assert curve(events, tag) == expected(path, column)


def test_the_plot_sets_a_changing_metric_against_its_validation(fullest):
    figure = rendered(draw(state := open_state(fullest[0]), None))
    panels = {axes.get_title(): curves(axes) for axes in figure.axes}
    for label, column in (("objective", "metric.a%20b"), ("validation", "validation.a%20b")):
        assert np.array_equal(panels["a b"][label].get_ydata(), state.history[column])
    assert BAD_MATH in panels and "Distance from x0 (root mean square)" in panels
    assert panels["Validation value of the mean"]["x0"].get_ydata()[0] == 3
    assert "metrics not shown: 56" in texts(figure.legends[0])
