"""The plot of a run, its axes, and the comparison of several."""

import io
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure

from lmcma_daemon import InputError, minimize, open_state
from lmcma_daemon.durable.reader import SavedRun
from lmcma_daemon.inspection import plots
from lmcma_daemon.inspection.plot_axis import draw_curve, fit_axis
from lmcma_daemon.inspection.plot_comparison import draw_comparison, short_labels
from lmcma_daemon.inspection.plot_run import draw

FALL = np.geomspace(1e8, 1e-9, 40)
BAD_MATH = r"$\nothing{$"


def rendered(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return figure


def fitted(lead, median=(), **more):
    axes, curves = Figure().add_subplot(), [np.array(y, float) for y in (lead, median)]
    fit_axis(axes, curves[:1], curves[1:], **more)
    for y in curves:
        draw_curve(axes, np.arange(len(y)), y)
    rendered(axes.figure)
    return axes


def height(axes, value):
    """From 0 at the bottom of the panel to 1 at its top."""
    return (axes.transData + axes.transAxes.inverted()).transform((0, value))[1]


def off_scale(axes):
    return sum(len(line.get_xdata()) for line in axes.lines if line.get_gid())


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([240, 30, 1e-7, -20, -100], "linear"),
        ([43, 15], "linear"),
        (1e6 + FALL / 1e11, "linear"),
        (FALL, "log"),
        (FALL + 1, "log"),
        ([1e2, 1e-20, 1e-250], "log"),
        ([*FALL, 0], "symlog"),
        ([1, 5e-324, 0], "symlog"),
        (FALL - 1, "symlog"),
        (-FALL, "symlog"),
    ],
)
def test_the_axis_suits_the_values_and_they_fill_it(values, scale):
    axes = fitted(values)
    assert axes.get_yscale() == scale and not off_scale(axes)
    assert 0 < height(axes, min(values)) < 0.1 and 0.9 < height(axes, max(values)) < 1


def test_a_limit_beyond_zero_takes_no_more_room_than_a_few_decades():
    assert 0.1 < height(fitted([1e8, 1e4, 1, 1e-12, -1]), 1) < 0.35


def test_runs_that_come_to_zero_from_either_side_keep_their_decades():
    fit_axis(axes := Figure().add_subplot(), [FALL, -FALL])
    assert height(axes, 1e-3) - height(axes, 1e-6) > 0.05


@pytest.mark.parametrize("penalty", [1e30, -1e30, 1.7e308, np.inf])
def test_penalties_are_marked_at_the_edge_and_flatten_nothing(penalty):
    axes = fitted([penalty, 40, 20, 10], [penalty, 43, penalty, 15])
    assert axes.get_yscale() == "linear" and height(axes, 43) - height(axes, 10) > 0.8
    assert off_scale(axes) == 3


def test_where_a_run_ends_is_no_penalty():
    assert not off_scale(fitted([1, 2, 1e30]))


def test_luck_has_no_say_in_the_scale():
    axes = fitted([4300, 1500], optional=[np.array([1e-9, -1e5])])
    assert axes.get_yscale() == "linear" and height(axes, 4300) - height(axes, 1500) > 0.4


@pytest.mark.parametrize("values", [[], [np.inf], [np.nan], [0], [7], [-3, -3], [1e300, 5e-324]])
def test_few_values_or_none_have_an_axis(values):
    axes = fitted(values)
    assert all(0 < height(axes, x) < 1 for x in values if abs(x) < 1e150)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("runs"), np.random.default_rng(1)

    def noisy(x):
        return x @ x + rng.standard_normal()

    limited = {"method": "auto", "constraints": 1, "validation": {"every": 1}}
    for name, (f, settings) in {
        "plain": (lambda x: x @ x, {}),
        "restarts": (lambda x: np.floor(x @ x), {"max_restarts": 1, "max_generations": 300}),
        "noisy": (noisy, {"noisy": True}),
        "undeclared": (noisy, {"max_generations": 150}),
        "auto": (noisy, {"method": "auto"}),
        "limited": (lambda x: (x @ x, {"constraints": [1 + x @ x]}), limited),
        "infinite": (lambda x: -np.inf, {"maximize": True, "max_generations": 1}),
    }.items():
        settings = {"seed": 1, "max_generations": 30, "directory": folder / name} | settings
        minimize(f, np.full(4, 3.0), **{"method": "lmcma"} | settings)
    return folder


def unborn(runs):
    return min((runs / "limited" / "snapshots").iterdir())


def curves(axes):
    return {line.get_label(): line for line in axes.lines}


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


def finding(code, text="stuck"):
    return {"code": code, "text": text, "command": None}


def test_without_noise_the_best_value_leads_and_restarts_are_marked(runs):
    figure = draw(open_state(runs / "restarts"), None)
    assert figure.get_suptitle().startswith("Best value 0, median")
    assert texts(figure.axes[0].get_legend()) == ["best so far", "median", "x0"]
    assert texts(figure.legends[0]) == ["restart"]


def test_under_noise_auto_leads_with_its_mean(runs):
    figure = draw(state := open_state(runs / "auto"), None)
    assert figure.get_suptitle().startswith(f"Value of the mean {state.mean_value:.6g} ± ")
    assert texts(figure.axes[0].get_legend()) == ["mean", "median", "x0"]


@pytest.mark.parametrize("name", ["noisy", "undeclared"])
def test_under_noise_the_papers_method_leads_with_its_median(runs, name):
    state = open_state(runs / name)
    figure = draw(state, None)
    assert figure.get_suptitle().startswith(f"Median {state.median_value:.6g}\n")
    lines = curves(figure.axes[0])
    assert np.array_equal(lines["median"].get_ydata(), state.history["median_value"])
    assert lines["best single value (luck)"].get_alpha() < 1 and "best so far" not in lines


def test_findings_are_plain_text_between_the_title_and_the_panels(runs):
    state = open_state(runs / "plain")
    state.report["diagnosis"] = [
        finding("a", f"{BAD_MATH} " + "σ has collapsed. " * 30),
        finding("b"),
    ]
    figure = draw(state, state.spectrum())
    figure.draw_without_rendering()
    title, findings = (text.get_window_extent() for text in figure.texts)
    assert figure.axes[0].get_tightbbox().y1 <= findings.y0 < findings.y1 <= title.y0
    assert findings.x1 < figure.bbox.x1 and figure.texts[1].get_text().endswith("stuck")


def test_a_fork_is_marked_alone_and_in_a_comparison(runs, project):
    project.lmcma("fork", runs / "plain", "fork", "--set", "search.seed=2")
    parent, fork = open_state(runs / "plain"), open_state(project.folder / "fork")
    figure = draw(fork, None)
    assert texts(figure.legends[0]) == ["fork"]
    assert figure.axes[0].lines[-1].get_xdata()[0] == parent.evaluations
    mark = curves(draw_comparison([parent, fork], ["a", "b"]).axes[0])["fork"]
    assert mark.get_xydata().tolist() == [[parent.evaluations, parent.best_value]]


def test_a_run_with_no_row_or_no_finite_value_is_drawn(runs):
    for path in (unborn(runs), runs / "infinite"):
        state = open_state(path)
        assert rendered(draw(state, state.spectrum())).get_suptitle().startswith("No finite value")


def test_runs_of_every_kind_are_compared(runs):
    states = [open_state(path) for path in (*sorted(runs.iterdir()), unborn(runs))]
    states[4].diagnosis = [finding("collapsed"), finding("wall")]
    figure = rendered(draw_comparison(states, [f"_{k}{BAD_MATH}" for k in range(len(states))]))
    *panels, below = figure.axes
    assert [axes.get_xscale() for axes in panels] == ["log"] * 5
    assert {"restart", "infeasible"} <= set(texts(figure.legends[0]))
    words = ["value of the mean", "maximized", "infeasible", "median", "[collapsed, wall]"]
    assert all(x in text for x, text in zip(words, texts(below.get_legend()), strict=False))


def test_thirty_runs_have_their_own_colours_and_a_legend_that_fits(runs):
    states = [open_state(runs / "plain")] * 30
    figure = draw_comparison(states, [f"a rather long name of run {k}" for k in range(30)])
    figure.draw_without_rendering()
    box = figure.axes[-1].get_legend().get_window_extent()
    assert len({tuple(line.get_color()) for line in figure.axes[0].lines}) == 30
    assert figure.bbox.contains(box.x0, box.y0) and box.x1 < figure.bbox.x1
    assert box.y1 < figure.axes[2].get_tightbbox().y0


@pytest.mark.parametrize(
    ("paths", "labels"),
    [
        (["runs/a", "runs/b/state.h5"], ["a", "b"]),
        (["x/1/run", "x/2/run/"], ["1", "2"]),
        (["runs/a", "runs/a/snapshots/monday.h5"], ["a", "a/monday.h5"]),
        (["/far/away/and/deep/a", "/b"], ["a", "b"]),
        (["a", "./a"], ["a #1", "a #2"]),
    ],
)
def test_labels_are_short_and_distinct(paths, labels):
    assert short_labels(paths) == labels


def test_a_comparison_loads_no_rows(runs, tmp_path, monkeypatch):
    def load(saved, rows, load=SavedRun.load):
        loaded.append(len((run := load(saved, rows)).search.rows.P))
        return run

    loaded = []
    monkeypatch.setattr(SavedRun, "load", load)
    plots.compare([str(runs / "plain"), str(runs / "auto")], tmp_path / "both.svg")
    assert loaded == [0, 0] and b"<svg" in (tmp_path / "both.svg").read_bytes()


def test_the_command_compares_and_never_takes_a_state_for_the_picture(runs, project):
    shutil.copy(unborn(runs), snapshot := project.folder / "snapshot.png")
    for last in ([], [runs / "auto"], [runs / "auto" / "state.h5"], [snapshot]):
        assert "the picture" in project.lmcma("plot", runs / "plain", *last, status=2).stderr
    assert snapshot.read_bytes() == unborn(runs).read_bytes()
    project.lmcma("plot", runs / "plain", snapshot, "both.png")
    assert (project.folder / "both.png").read_bytes().startswith(b"\x89PNG")


def test_a_missing_extra_is_named(runs, tmp_path, monkeypatch):
    monkeypatch.setattr(plots.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install.*\[plot\]"):
        plots.plot(str(runs / "plain"), tmp_path / "plot.png")
