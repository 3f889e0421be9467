"""Single precision: what an objective gets, what is stored, forks, and the floor."""

import sys

import h5py
import numpy as np
import pytest

from lmcma_daemon import LMCMA, InputError, minimize, open_state
from lmcma_daemon.durable.reader import Source, load
from lmcma_daemon.search import search as core_search
from tests.durable.commands import isolated, succeed
from tests.project import bits

SINGLE = {"method": "lmcma", "precision": "single", "seed": 1}
each_method = pytest.mark.parametrize("method", ["lmcma", "auto"])


def shifted(x):
    return float(((x.astype(float) - 1.2345) ** 2 * np.arange(1, len(x) + 1)).sum())


def only_float32(x):
    assert x.dtype == np.float32
    return shifted(x) if x.ndim == 1 else [shifted(row) for row in x]


@pytest.mark.processes
@each_method
def test_every_way_to_evaluate_gets_the_same_float32_points(method):
    def run(**more):
        settings = SINGLE | {"method": method, "max_generations": 12, "on_failure": "stop"}
        return minimize(only_float32, np.zeros(7), 1.0, validation=True, **settings | more)

    first, *others = run(), run(batch=3), run(workers=2), run(workers=1, batch=3)
    assert first.x.dtype == first.validated.dtype == np.float32 and first.mean.dtype == np.float64
    assert shifted(first.x) == first.fun and shifted(first.validated) == first.best_validation_value
    assert all(other.mean.tobytes() == first.mean.tobytes() for other in others)


@pytest.mark.parametrize("form", ["npy", "raw", "text"])
def test_a_command_gets_float32(project, form):
    read = {
        "npy": "np.load(path)",
        "raw": "np.fromfile(path, '<f4')",
        "text": "np.loadtxt(path)",
    }[form]
    script = f"import sys, numpy as np; path = sys.argv[1]; x = {read}\n"
    script += "assert len(x) == 12 and (x == x.astype('f4')).all(); print(x[0].item())"
    (project.folder / "first.py").write_text(script)
    command = [sys.executable, "first.py", "{input}"]
    project.configure(
        objective={"python": None, "workers": 2, "command": command, "input_format": form},
        search={"precision": "single", "population": 2},
        stop={"max_generations": 1},
    ).lmcma("run", "job.toml")
    with open_state(project.run_dir) as state:
        assert state.failures == 0 and state.best_value == float(state.best_x[0])


@each_method
def test_points_stay_inside_bounds_that_float32_cannot_hold(method):
    lower, upper = np.array([0.7, -1.0, 0.1]), np.array([1.0, 0.1, 0.1])
    seen = []

    def plane(x):
        seen.append(x.astype(float))
        return float(x[0]) - float(x[1])

    bounds = {"lower": lower, "upper": upper, "max_generations": 150}
    result = minimize(plane, [0.7, 0.1, 0.1], 0.3, **SINGLE | {"method": method} | bounds)
    assert np.all((lower <= seen)[:, :2] & (seen <= upper)[:, :2])
    assert {x[2] for x in seen} == {float(np.float32(0.1))} and result.fun < 0.6 + 1e-6


def test_points_formed_one_at_a_time_are_the_same(monkeypatch):
    def end():
        return minimize(shifted, np.zeros(9), 1.0, max_generations=20, **SINGLE).mean.tobytes()

    in_pairs = end()
    monkeypatch.setattr(core_search, "LONGEST_BLOCKED", 0)
    assert end() == in_pairs


def test_steps_too_short_for_a_point_still_add_up_in_the_mean():
    search = LMCMA(np.ones(5), 1e-9, **SINGLE)
    points = search.ask()
    assert np.all(np.array(points) == 1)
    search.tell(points, range(len(points)))
    assert 0 < np.abs(search.mean - 1).max() < 1e-8


@pytest.mark.parametrize("start", [{"x0": [1e39, 0]}, {"sigma0": 1e30, "scales": [1, 1e9]}])
def test_a_start_beyond_float32_is_refused(start):
    with pytest.raises(InputError, match=r'1e\+39.*"double"'):
        LMCMA(**{"x0": [0, 0], "sigma0": 1.0} | start | SINGLE)


@each_method
def test_an_unbounded_objective_gets_only_finite_points(method):
    def plane(x):
        assert np.isfinite(x).all()
        return float(x[0])

    settings = SINGLE | {"method": method, "on_failure": "stop", "max_generations": 400}
    assert not minimize(plane, np.zeros(4), 1e30, **settings).success


@pytest.mark.processes
def test_a_snapshot_has_float32_rows_and_a_mean_of_doubles(tmp_path):
    minimize(shifted, np.zeros(9), 1.0, max_generations=9, directory=tmp_path, **SINGLE)
    isolated(succeed, "snapshot", tmp_path, "--name", "end")
    with h5py.File(tmp_path / "snapshots/end.h5") as file:
        types = {name: file[name].dtype.str for name in ("P", "V", "best_x", "mean")}
        assert file.attrs["precision"] == "single"
    assert types == {"P": "<f4", "V": "<f4", "best_x": "<f4", "mean": "<f8"}
    assert bits(tmp_path / "snapshots/end.h5") == bits(tmp_path)


@each_method
@pytest.mark.parametrize("before, after", [("double", "single"), ("single", "double")])
def test_a_fork_converts(project, method, before, after):
    project.configure(
        search={"precision": before, "method": method},
        validation={"every": 5},
        stop={"max_generations": 30},
    ).lmcma("run", "job.toml")
    refusal = project.lmcma("run", "job.toml", "--set", f"search.precision={after}", status=4)
    assert "search.precision" in refusal.stderr and "fork" in refusal.stderr
    project.lmcma("fork", "runs/job", "fork", "--set", f"search.precision={after}")
    assert project.json("status", "fork")["precision"] == after
    dtype = {"single": np.float32, "double": np.float64}[after]
    with open_state(project.run_dir) as old, open_state(project.folder / "fork") as new:
        assert new.P.dtype == new.V.dtype == new.best_x.dtype == dtype
        if method == "lmcma":
            assert np.array_equal(new.P, old.P.astype(dtype)) and len(new.P) > 5
            assert np.array_equal(new.mean, old.mean) and new.sigma == old.sigma
            assert np.allclose(new.V, old.V, rtol=1e-4, atol=1e-4)
        assert (new.best_value, new.validated) == (np.inf, None)  # they were of other arithmetic
        reached = old.best_value
    s = (search := load(Source.at(project.folder / "fork"), rows=True)[1].search).state
    P = search.rows.P[: s.directions].astype(float)
    assert np.allclose(s.gram[: len(P), : len(P)], P @ P.T, rtol=1e-13, atol=1e-13)
    project.lmcma("resume", "fork", "--foreground", "--set", "stop.max_generations=150")
    assert project.json("status", "fork")["best_value"] < reached / 2


@pytest.mark.parametrize("settings", [{}, {"noisy": True}, {"method": "auto"}])
def test_a_run_that_reaches_the_floor_says_so(settings):
    def steep(x):
        return 1 + 1e10 * shifted(x)

    single = minimize(steep, np.full(6, 1.234), 1e-3, **SINGLE | settings)
    assert not single.success and "floor of single precision" in single.message
    assert [finding["code"] for finding in single.diagnosis] == ["floor"]
    assert "precision='double'" in single.diagnosis[0]["command"]
    double = {"method": "lmcma"} | settings
    assert minimize(steep, np.full(6, 1.234), 1e-3, seed=1, **double).success


@each_method
def test_an_optimum_at_zero_or_a_target_is_no_floor(method):
    def sphere(x):
        return float(x.astype(float) @ x)

    for f, target in ((sphere, None), (shifted, 1e-8)):
        result = minimize(f, np.ones(6), 1.0, target=target, **SINGLE | {"method": method})
        assert result.success and not result.diagnosis


def test_noise_that_drives_sigma_to_the_floor_is_still_noise():
    noise = np.random.default_rng(1).normal
    result = minimize(lambda x: shifted(x) + noise(), np.zeros(6), 1.0, **SINGLE)
    assert [finding["code"] for finding in result.diagnosis] == ["noise"]
    assert "floor" not in result.message
