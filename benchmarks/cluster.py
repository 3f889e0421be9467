"""What a Dask cluster moves for an evaluation, its bits when workers change, and its rate.

Run from the project's folder: python benchmarks/cluster.py [bytes] [bits] [rate]

It runs in a network namespace of its own, whose loopback device carries every hop between the
run, the scheduler and the workers, and nothing else. That needs `unshare` and `ip`.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil
from distributed import Client

from lmcma_daemon import minimize

N = 10**6
GENERATIONS = 14  # after the first: one period, so that a new row and new scales count
ROOT = Path(__file__).resolve().parents[1]


class Cluster(contextlib.ExitStack):
    """A scheduler and two workers, each a process."""

    def __init__(self, threads):
        super().__init__()
        self.threads, self.folder = threads, self.enter_context(tempfile.TemporaryDirectory())
        self.file = f"{self.folder}/scheduler.json"
        self.scheduler = psutil.Process(self._launch("scheduler", "--port", "0").pid)
        self.workers = [self.add_worker(), self.add_worker()]
        self.wait_for_two()

    def add_worker(self):
        return self._launch("worker", "--no-nanny", "--nthreads", str(self.threads))

    def wait_for_two(self):
        with Client(scheduler_file=self.file, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)

    def _launch(self, role, *options):
        options += ("--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", self.file)
        process = subprocess.Popen(
            [sys.executable, "-m", f"distributed.cli.dask_{role}", *options],
            env=os.environ | {"PYTHONPATH": str(ROOT), "TMPDIR": self.folder},
            stderr=subprocess.DEVNULL,
        )
        self.callback(process.wait)
        self.callback(process.kill)
        return process


def wire_bytes():
    """All that the loopback device has carried, with the headers of TCP and IP."""
    devices = dict(line.split(":") for line in Path("/proc/net/dev").read_text().splitlines()[2:])
    return next(int(text.split()[0]) for name, text in devices.items() if name.strip() == "lo")


def sphere(x):
    return float(np.einsum("i,i", x, x, dtype=float))


def noisy(x, index):
    return sphere(x) + 1e4 * np.random.default_rng(index).standard_normal()


def sleeper(x):
    time.sleep(1.0)
    return float(x[0])


def run(f, n, generations, after_each=lambda: None, **settings):
    """Return the result, and the evaluations, bytes and time at the end of each generation."""
    marks = []

    def note(intermediate_result):
        marks.append((intermediate_result.nfev, wire_bytes(), time.perf_counter()))
        after_each()

    x0 = np.linspace(1, 2, n)
    result = minimize(
        f, x0, sigma0=0.01, seed=1, max_generations=generations, callback=note, **settings
    )
    return result, np.array(marks)


def measure_bytes():
    print(f"MB on the wire for an evaluation, n = {N:,}, two workers: after the first generation")
    cases = {
        "the paper's method": (sphere, {"method": "lmcma"}),
        "single precision": (sphere, {"method": "lmcma", "precision": "single"}),
        "with learn_scales": (sphere, {"learn_scales": True}),
        "auto, with bounds": (sphere, {"method": "auto", "bounds": [(-1, 3)]}),
        "auto, under noise": (noisy, {"method": "auto", "provide": ["index"]}),
    }
    with Cluster(threads=1) as cluster:
        for title, (f, settings) in cases.items():
            before = wire_bytes()
            result, marks = run(f, N, GENERATIONS, scheduler=cluster.file, **settings)
            evaluations, moved, _ = marks[-1] - marks[0]
            whole = (marks[-1, 1] - before) / result.nfev
            print(f"  {title}: {moved / evaluations / 1e6:.2f} ({whole / 1e6:.2f} with it)")


def measure_bits():
    """A worker is killed in the third generation. Another joins, and the last old one is killed."""
    settings = {"period": 1, "m": 3}  # so that the newcomer needs rows, and rows are replaced
    with Cluster(threads=1) as cluster:

        def replace_the_other():
            cluster.add_worker()
            cluster.wait_for_two()

        first, second = (threading.Timer(0.1, worker.kill).start for worker in cluster.workers)
        changes = iter([None, first, replace_the_other, second])

        def change():
            if action := next(changes, None):
                action()

        there, _ = run(sphere, N, 6, change, scheduler=cluster.file, **settings)
        killed = sum(worker.poll() is not None for worker in cluster.workers)
    here, _ = run(sphere, N, 6, **settings)
    same = all(
        np.array_equal(getattr(there, key), getattr(here, key))
        for key in ("x", "mean", "fun", "sigma")
    )
    print(f"n = {N:,}, {killed} workers killed and one joined: the bits of a local run: {same}")
    if not same:
        sys.exit(1)


def measure_rate():
    print("Evaluations a second, of 32: a 1 s objective, 2 workers of 16 threads, population 128")
    with Cluster(threads=16) as cluster:

        def note():
            cpu.append([time.process_time(), sum(cluster.scheduler.cpu_times()[:2])])

        for n in (1000, N):
            cpu = []
            settings = {"method": "lmcma", "population": 128}
            _, marks = run(sleeper, n, 6, note, scheduler=cluster.file, **settings)
            evaluations, _, seconds = marks[-1] - marks[0]
            rate = evaluations / seconds
            print(f"  n = {n:,}: {rate:.1f} ({rate / 32:.0%}), after the first generation")
            own, scheduler = 1000 * np.subtract(cpu[-1], cpu[0]) / evaluations
            print(f"    CPU ms for each: {own:.1f} in the run, {scheduler:.1f} in the scheduler")


def main():
    parts = {"bytes": measure_bytes, "bits": measure_bits, "rate": measure_rate}
    if unknown := set(sys.argv[1:]) - {*parts, "--inside"}:
        sys.exit(f"There is no part {min(unknown)}. Choose from: {', '.join(parts)}.")
    if "--inside" not in sys.argv:
        command = sys.executable, *sys.argv, "--inside"
        os.execvp("unshare", ["unshare", "--map-root-user", "--net", *command])
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    for name in [name for name in parts if name in sys.argv] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
