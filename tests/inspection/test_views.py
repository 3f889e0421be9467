import numpy as np
import pytest

from lmcma_daemon import InputError, minimize, open_state
from lmcma_daemon.inspection.export import export
from lmcma_daemon.inspection.forecast import forecast
from lmcma_daemon.inspection.text import sparkline
from lmcma_daemon.objective.benchmarks import benchmark
from lmcma_daemon.run import history
from lmcma_daemon.variables.vector_files import read_vector


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("run")
    settings = {"seed": 1, "lower": -1, "population": 6, "max_generations": 2100, "directory": path}
    return path, minimize(benchmark("ellipsoid", 50), np.ones(50), 1.0, method="lmcma", **settings)


@pytest.mark.parametrize("ending", ["npy", "csv", "txt"])
def test_exports_keep_every_bit(run, tmp_path, ending):
    path, result = run
    for what, expected in (("best", result.x), ("mean", result.mean)):
        export(str(path), what, tmp_path / f"{what}.{ending}")
        assert np.array_equal(read_vector(tmp_path / f"{what}.{ending}"), expected)
    export(str(path), "history", out := tmp_path / f"history.{ending}")
    options = {"delimiter": ",", "skiprows": 1} if ending == "csv" else {}
    table = np.load(out) if ending == "npy" else np.loadtxt(out, **options)
    assert table[-1, history.COLUMNS.index("best_value")] == result.fun


@pytest.mark.parametrize("out", ["best.xlsx", "nowhere/best.npy"])
def test_a_bad_output_name_is_refused(run, tmp_path, out):
    with pytest.raises(InputError):
        export(str(run[0]), "best", tmp_path / out)


def test_the_history_is_thinned_evenly(run):
    assert open_state(run[0]).history["generation"].tolist() == list(range(4, 2101, 4))


def test_the_saved_matrices_give_the_reported_spectrum(run):
    with open_state(run[0]) as state:
        A, c_1 = np.eye(50), 1 / (10 * np.log(51))
        for p, v in zip(state.P, state.V, strict=True):
            np.testing.assert_allclose(A @ v, p, atol=1e-9)
            b = (np.sqrt(1 + c_1 / (1 - c_1) * (v @ v)) - 1) / (v @ v)
            A = np.sqrt(1 - c_1) * (A + b * np.outer(p, v))
        found = state.spectrum()
    eigenvalues = sorted(found.eigenvalues + [found.bulk] * found.bulk_count)
    np.testing.assert_allclose(eigenvalues, np.linalg.eigvalsh(A @ A.T), rtol=1e-8)
    with pytest.raises(InputError, match="closed"):
        state.spectrum()


def status(trend, **stop):
    return {
        **{"state": "running", "evaluations": 3000, "generation": 300, "population": 10},
        **{"running_seconds": 30.0, "evaluations_per_second": 100.0, "failures": 0},
        **{"maximize": False, "noisy": False, "stop": stop, "trend": trend},
    }


def test_the_nearest_stop_rule_gives_the_time_left():
    trend = [[1000 * k, 10.0**-k, 1.0] for k in range(4)]
    nearest = forecast(status(trend, target=1e-6, max_evaluations=10**4, max_time=100.0))
    assert nearest == {
        "next_stop": "target",
        "progress": pytest.approx(0.5),
        "seconds_left": pytest.approx(30),
        "advice": None,
    }
    assert forecast(status(trend, target=1e-6, max_generations=400))["seconds_left"] == 10


@pytest.mark.parametrize(
    ("more", "fall", "words"),
    [
        ({}, 1e-3, "converging"),
        ({}, 1, "valley"),
        ({"max_restarts": 7, "restarts": 0}, 1, "0 of 7 are used"),
        ({"method": "auto", "restarts": 2}, 1, "wider search"),
        ({"method": "auto", "restarts": 0}, 1e-3, None),
    ],
)
def test_a_best_value_that_rests_in_a_healthy_run_is_explained(more, fall, words):
    trend = [[1000 * k, 5.0, fall**k] for k in range(4)]
    advice = forecast(status(trend) | more)["advice"]
    assert words in advice if words else advice is None


def test_a_sparkline_takes_any_values():
    assert sparkline([100, 10, 1]) == "█▅▁"
    assert sparkline([None, 1e308, 0, -1e308]) == "█▅▁"
