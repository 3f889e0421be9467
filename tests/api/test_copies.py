"""Copies of a search, and forks of its caller."""

import copy
import importlib.util
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from lmcma_daemon import LMCMA, InputError, ObjectiveError, minimize

WAYS = [copy.copy, copy.deepcopy, lambda search: pickle.loads(pickle.dumps(search))]
OPENMP = """
double f(double *x, int n) {
    double sum = 0;
    #pragma omp parallel for reduction(+:sum) num_threads(2)
    for (int i = 0; i < n; i++) sum += x[i] * x[i];
    return sum;
}
"""
USES_OPENMP = """
import ctypes, numpy as np, lmcma_daemon
(native := ctypes.CDLL("./f.so").f).restype = ctypes.c_double
def f(x): return native(ctypes.c_void_p(x.ctypes.data), len(x))
paper = {"method": "lmcma", "workers": 2}
print(f(np.ones(5)), lmcma_daemon.minimize(f, np.ones(5), **paper, maxiter=2).nfev, f(np.ones(5)))
"""


def advance(search, evaluations):
    while search.evaluations < evaluations and not search.stop_reason:
        index = search.pending[-1]
        x = search.ask()[index]
        search.tell_one(index, float(x @ (x * np.arange(1, 7))))
    return search.mean.tobytes(), search.best_x.tobytes(), search.sigma, search.stop_reason


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("at", [0, 13, 454])
@pytest.mark.parametrize(
    "options", [{}, {"noisy": True, "learn_scales": True, "lower": 0.5}, {"method": "auto"}]
)
def test_a_copy_goes_on_by_itself_to_the_same_bits(way, at, options):
    options = {"method": "lmcma", "seed": 1, "m": 3, "max_evaluations": 630} | options
    search = LMCMA(np.ones(6), 0.5, **options)
    before = advance(search, at)
    twin = way(search)
    after = advance(twin, 10_000)
    assert advance(search, at) == before != after
    assert advance(search, 10_000) == after and after[-1] == "max_evaluations"


@pytest.mark.parametrize("way", WAYS)
def test_a_copy_keeps_its_settings_and_so_names_the_same_remedy(way):
    normal = np.random.default_rng(1).normal
    search = LMCMA(np.ones(6), 0.5, seed=1, learn_scales=True, max_generations=400)
    while not search.stop_reason:
        search.tell(points := search.ask(), [x @ x + normal() for x in points])
    (finding,) = way(search).result.diagnosis
    assert [finding] == search.result.diagnosis and "learn_scales=None" in finding["command"]


def test_points_that_are_copied_with_their_search_can_be_told_to_the_copy():
    search = LMCMA(np.ones(6), 0.5)
    twin, points = pickle.loads(pickle.dumps((search, search.ask())))
    twin.tell(points, [x @ x for x in points])
    assert (twin.generation, search.generation) == (1, 0)


@pytest.mark.parametrize("way", WAYS)
def test_a_search_with_a_directory_says_why_it_has_no_copy(way, tmp_path):
    with LMCMA(np.ones(6), 0.5, directory=tmp_path) as search:
        with pytest.raises(InputError, match="directory="):
            way(search)
        assert advance(search, 20)


@pytest.mark.processes
def test_workers_can_use_openmp_after_their_caller_has(tmp_path):
    build = ["cc", "-fopenmp", "-shared", "-fPIC", "-xc", "-", "-o", "f.so"]
    if (
        not shutil.which("cc")
        or subprocess.run(build, input=OPENMP.encode(), cwd=tmp_path).returncode
    ):
        pytest.skip("there is no C compiler with OpenMP")
    out = subprocess.check_output([sys.executable, "-c", USES_OPENMP], cwd=tmp_path, timeout=60)
    assert out.split() == [b"5.0", b"17", b"5.0"]


@pytest.mark.processes
@pytest.mark.skipif(not os.path.exists("/proc/self/syscall"), reason="this kernel does not tell")
def test_workers_that_wait_for_their_callers_threads_are_refused_with_the_way_out():
    with ThreadPoolExecutor(1) as pool:

        def f(x):
            return pool.submit(np.dot, x, x).result()

        f(np.ones(3))
        with pytest.raises(ObjectiveError, match="workers=0"):
            minimize(f, np.ones(3), workers=1)


@pytest.mark.parametrize(
    ("library", "body", "outcome"),
    [
        ("torch", "(W := torch.ones(600, 600)) @ W; return x @ x", "3"),  # with x0
        ("jax", "return float((jax.numpy.asarray(x) ** 2).sum())", "workers=0"),
    ],
)
def test_workers_after_torch_or_jax_work_or_are_refused(library, body, outcome):
    if not importlib.util.find_spec(library):
        pytest.skip(f"{library} is not installed")
    script = (
        f"import numpy as np, lmcma_daemon as L, {library}\ndef f(x): {body}\nf(np.ones(3))\n"
        "few = {'method': 'lmcma', 'population': 2, 'maxiter': 1}\n"
        "try: print(L.minimize(f, np.ones(9), workers=2, **few).nfev)\n"
        "except L.ObjectiveError as error: print(error)"
    )
    assert outcome in subprocess.check_output(
        [sys.executable, "-c", script], timeout=120, text=True
    )


@pytest.mark.processes
def test_a_worker_that_waits_for_its_own_alarm_is_not_deadlocked():
    def f(x):
        rung = threading.Event()
        signal.signal(signal.SIGALRM, lambda *_: rung.set())
        signal.setitimer(signal.ITIMER_REAL, 0.7)
        return rung.wait() * x @ x

    assert minimize(f, np.ones(3), method="lmcma", workers=2, population=2, maxiter=1).nfev == 3


@pytest.mark.processes
def test_workers_can_use_joblib_after_their_caller_has():
    script = (
        "import joblib, lmcma_daemon as L\n"
        "def f(x): return sum(joblib.Parallel(2)(map(joblib.delayed(abs), x)))\n"
        "print(f([1]), L.minimize(f, [1.0], workers=1, maxiter=1).failures)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], timeout=120) == b"1 0\n"


def test_a_cancelled_coroutine_is_a_failure_and_ctrl_c_is_not():
    import asyncio

    def f(x, error):
        if x[0] > 1:
            raise error
        return x @ x

    assert minimize(f, np.ones(3), args=(asyncio.CancelledError,), seed=1, maxiter=2).failures
    with pytest.raises(KeyboardInterrupt):
        minimize(f, np.ones(3), args=(KeyboardInterrupt,), seed=1)
