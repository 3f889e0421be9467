import numpy as np
import pytest

from lmcma_daemon import LMCMA, InputError, minimize, open_state
from lmcma_daemon.daemon.start_options import StartOptions
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import Source
from lmcma_daemon.storage.directory import RunDirectory
from tests.project import bits

SETTINGS = {"dimension": 20, "method": "lmcma", "seed": 1, "m": 8}


def f(x):
    return float(np.arange(1, 21) ** 2 @ (x * x))


@pytest.fixture
def parent(tmp_path):
    """Stopped in the middle of a generation, with a snapshot from earlier on."""
    path = tmp_path / "parent"
    with LMCMA(2.0, 1.0, directory=path, **SETTINGS) as search:
        for generation in range(60):
            if generation == 30:
                search.snapshot("early")
            points = search.ask()
            search.tell(points, map(f, points))
        search.tell_one(3, f(search.ask()[3]))
    return path


def forked(source, *sets):
    target = RunDirectory(source.parent / "child")
    fork(Source.at(source), target, sets)
    return open_state(target.path)


@pytest.mark.parametrize("origin", [".", "snapshots/early.h5"])
def test_a_plain_fork_goes_on_as_its_parent_would(parent, origin, tmp_path):
    fork(Source.at(parent / origin), RunDirectory(tmp_path / "child"), [])
    for path in (parent, tmp_path / "child"):
        minimize(f, 2.0, 1.0, directory=path, max_generations=90, **SETTINGS)
    assert bits(tmp_path / "child") == bits(parent)


@pytest.mark.parametrize("m", [3, 12])
def test_another_m_keeps_the_newest_and_the_oldest_direction(parent, m):
    old, new = open_state(parent), forked(parent, f"search.m={m}")
    assert (new.m, len(new.P)) == (m, min(m, 8))
    assert np.array_equal(new.P[-1], old.P[-1]) and np.array_equal(new.mean, old.mean)
    assert set(new.ages) <= set(old.ages) and new.best_value == old.best_value
    settings = SETTINGS | {"m": m, "target": 1e-10}
    assert minimize(f, 2.0, 1.0, directory=parent.parent / "child", **settings).success


def test_another_seed_gives_other_points_from_the_same_place(parent):
    old, new = open_state(parent), forked(parent, "search.seed=2")
    assert np.array_equal(new.V, old.V) and (new.seed, new.sigma) == (2, old.sigma)


def test_another_objective_clears_the_best_point_and_the_last_values(parent):
    old, new = open_state(parent), forked(parent, "objective.benchmark=sphere")
    assert new.best_value == np.inf and new.evaluations == old.evaluations - 1
    assert np.array_equal(new.best_x, old.mean)


def test_new_bounds_and_options_take_the_search_with_them(parent):
    options = {"lower": 0.5, "noisy": True, "learn_scales": True, "population": 9}
    sets = ["problem.lower=0.5", "search.noisy=true", "search.learn_scales=true"]
    old, new = open_state(parent), forked(parent, *sets, "search.population=9")
    np.testing.assert_allclose(new.mean, np.maximum(old.mean, 0.5), atol=1e-12)
    assert new.best_value == np.inf
    child = parent.parent / "child"
    result = minimize(f, 2.0, 1.0, directory=child, max_generations=99, **SETTINGS, **options)
    assert result.x.min() >= 0.5 and np.isfinite(result.fun)


@pytest.mark.parametrize("bad", ["problem.dimension=5", "search.sead=1", "problem.scales=0"])
def test_a_refused_fork_leaves_nothing(parent, bad):
    with pytest.raises(InputError):
        forked(parent, bad)
    assert not (parent.parent / "child").exists()


def test_a_fork_never_replaces_a_run(parent):
    with pytest.raises(InputError, match="already holds"):
        fork(Source.at(parent), RunDirectory(parent), [])


def test_vectors_that_are_not_given_stay_as_they_were(tmp_path):
    np.save(tmp_path / "x0.npy", np.linspace(1, 2, 20))
    upper = np.linspace(2, 3, 20)
    settings = {"method": "lmcma", "lower": 0.5, "upper": upper, "max_generations": 40}
    old = minimize(f, tmp_path / "x0.npy", directory=tmp_path / "parent", **settings)
    np.save(tmp_path / "x0.npy", np.full(20, 100.0))
    new = forked(tmp_path / "parent", "problem.sigma0=1")
    np.testing.assert_allclose(new.mean, old.mean, atol=1e-12)
    assert (new.sigma, new.best_value) == (1.0, old.fun)


def test_a_search_that_has_ended_starts_again_from_sigma0(tmp_path):
    assert minimize(
        lambda x: 0.0, [1, 2], 0.5, method="lmcma", directory=tmp_path / "parent"
    ).stop_reason
    assert forked(tmp_path / "parent").sigma == 0.5


@pytest.mark.parametrize("x0", [0.5, {"uniform": [0, 0.5]}])
def test_new_bounds_may_leave_out_the_old_start(tmp_path, x0):
    minimize(f, x0, directory=tmp_path / "parent", max_generations=1, **SETTINGS)
    assert forked(tmp_path / "parent", "problem.lower=0.7").mean.min() >= 0.7


@pytest.mark.parametrize("between", ["nothing", "a start", "a fork"])
def test_naming_an_edited_objective_clears_the_best_point(project, between):
    project.configure(stop={"max_generations": 2}).lmcma("run", "job.toml")
    with open(project.folder / "model.py", "a") as file:
        file.write("\n# edited\n")
    source, more = "runs/job", "--set=stop.max_generations=3"
    if between == "a fork":
        project.lmcma("fork", source, source := "runs/same")
    if between != "nothing":
        project.lmcma("resume", source, "--foreground", more)
    assert project.json("inspect", source)["best_value"] is not None
    project.lmcma("fork", source, "runs/new", "--set=objective.python=model.py:loss")
    assert project.json("inspect", "runs/new")["best_value"] is None


def test_a_fork_of_a_library_run_plans_for_its_vector_bounds(tmp_path):
    """The stored config of a library run has no arrays, so it does not show the bounds."""
    n, planned = 1000, {}
    for name, upper in {"scalar": 5.0, "vector": np.linspace(5, 6, n)}.items():
        LMCMA(np.zeros(n), 1.0, upper=upper, directory=tmp_path / name).close()
        child = RunDirectory(tmp_path / f"{name}-fork")
        run = fork(Source.at(tmp_path / name), child, ["objective.benchmark=sphere"])
        resumed = StartOptions(child).prepare().plan
        assert resumed.memory_bytes == run.status.memory_planned_bytes
        planned[name] = resumed.memory_bytes - resumed.space_bytes
    assert planned["vector"] == planned["scalar"]
