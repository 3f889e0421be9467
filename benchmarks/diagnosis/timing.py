"""How long `lmcma status` takes, beside a Python that only imports NumPy."""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from lmcma_daemon import LMCMA, minimize

ROUNDS, RUNS = 9, 100
LONG = 120_000  # evaluations since the last commit: nearly the most that a crash can leave


def _seconds(*words: object) -> float:
    times = []
    for _ in range(ROUNDS):
        began = time.perf_counter()
        subprocess.run([sys.executable, *map(str, words)], stdout=subprocess.DEVNULL, check=True)
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def _drive(search: LMCMA, evaluations: int) -> None:
    """On nothing but noise, which collapses σ and so gives the diagnosis the most to do."""
    rng = np.random.default_rng(1)
    while search.evaluations < evaluations and not search.stop_reason:
        search.tell(search.ask(), rng.normal(size=search.population))


def status() -> None:
    base = _seconds("-c", "import numpy")
    print(f"Python with NumPy: {base:.2f} s")

    def show(what: str, *runs: Path) -> None:
        seconds = _seconds("-m", "lmcma_daemon", "status", *runs)
        print(f"{what}: {seconds:.2f} s, {seconds / base:.1f} times that", flush=True)

    def copies(run: Path) -> list[Path]:
        """As a crash would leave it, if it is live."""
        return [shutil.copytree(run, f"{run}-{k}") for k in range(RUNS)]

    with tempfile.TemporaryDirectory() as name:
        folder, n = Path(name), 10**6
        box = {"lower": -np.linspace(1, 2, n), "upper": np.linspace(1, 2, n), "m": 4}
        box["method"], x0 = "lmcma", np.linspace(-1, 1, n)
        with LMCMA(x0, 0.1, directory=folder / "large", **box) as search:
            _drive(search, 70 * search.population)
            show("n = 10⁶, live", folder / "large")
            crashed = shutil.copytree(folder / "large", folder / "large, crashed")
        show("n = 10⁶, crashed", crashed)
        show("n = 10⁶, stopped", folder / "large")
        with LMCMA(x0, 0.1, directory=folder / "large", **box) as search:
            _drive(search, 10**6)
        show("n = 10⁶, ended by itself", folder / "large")

        slow = {"x0": np.ones(100), "sigma0": 1.0, "noisy": True, "journal_limit": "16MiB"}
        minimize(np.std, max_generations=1000, directory=folder / "finished", **slow)
        show(f"{RUNS} copies of a finished run", *copies(folder / "finished"))
        for evaluations in (1000, LONG):
            run = folder / f"crashed after {evaluations}"
            with LMCMA(directory=run, **slow | {"x0": np.ones(1000)}) as search:
                _drive(search, evaluations)
                time.sleep(1.5)  # for a heartbeat
                runs = copies(run)
            show(f"one run that crashed {evaluations:,} evaluations after a commit", runs[0])
            show(f"{RUNS} such runs", *runs)
