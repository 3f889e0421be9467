"""The optimizer's own cost per evaluation, beside its peers, with all rows full.

python benchmarks/speed [--sizes 1e3,1e4] [--only core,daemon] [--m 200] [--threads 1,2]
                        [--rounds 3]

A unit is one np.multiply(x, c, out=y) on n doubles. Run it on an otherwise idle machine. A shared
host's speed drifts, so the contenders take turns for some rounds, and each figure is a median.
`core` is the search alone with the paper's method, and `auto` the same with method = "auto".
`core32` and `daemon32` are in single precision.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import timeit
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import tomli_w
from threadpoolctl import threadpool_limits

from lmcma_daemon.search import Parameters

HERE = Path(__file__).parent.resolve()
DAEMONS = {"daemon": "double", "daemon32": "single"}
OURS = ["core", "core32", "auto", *DAEMONS]
CONTENDERS = [*OURS, "pypop7_lmcma", "pypop7_lmmaes", "pycma_diagonal", "cmaes_sep"]


def unit(n: int) -> float:
    x, y, calls = np.ones(n), np.ones(n), max(3, min(20_000, 10**7 // n))
    times = timeit.repeat(lambda: np.multiply(x, 1.1, out=y), number=calls, repeat=9)
    return float(np.median(times)) / calls


def bandwidth(threads: int) -> float:
    """Bytes per second, reading a matrix far larger than any cache, a few rows side by side."""
    parts, x = np.split(np.ones((2**13, 2**14)), threads), np.ones(2**14)
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        times = timeit.repeat(lambda: list(pool.map(np.dot, parts, [x, x])), number=1, repeat=7)
    return 2**30 / min(times)


def window(name: str, p: Parameters, seconds: float) -> dict:
    """LM-CMA is timed over a whole cycle of replacements, from the deepest to the shallowest."""
    if name in (*OURS, "pypop7_lmcma"):
        stride = p.period * p.population
        warm, least = p.m * stride, p.m // 2 * stride
    else:
        stride = p.population
        warm, least = (p.m if name == "pypop7_lmmaes" else 2) * stride, 3 * stride
    if name in DAEMONS:  # long enough for a commit: each minute, or each 131,072 evaluations
        seconds = max(seconds, 61 if p.dimension > 10**4 else 10)
    return {"warm": warm, "stride": stride, "least": least, "seconds": seconds}


def measure(name: str, threads: int, p: Parameters, options: argparse.Namespace) -> dict:
    environment = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS_")}
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        out = Path(folder, "result.json")
        meter = {"n": p.dimension, "out": str(out)} | window(name, p, options.seconds)
        environment |= {"METER": json.dumps(meter), "OPENBLAS_NUM_THREADS": "1"}
        command = [HERE / "contenders.py", name, p.dimension, p.m, p.population, threads]
        if name in DAEMONS:
            config = {
                "problem": {"dimension": p.dimension, "x0": {"uniform": [-5, 5]}, "sigma0": 3},
                "objective": {"python": f"{HERE / 'meter.py'}:measure", "workers": 0},
                "search": {"method": "lmcma", "seed": 1, "m": p.m, "precision": DAEMONS[name]},
                "resources": {"threads": threads},
            }
            Path(folder, "run.toml").write_text(tomli_w.dumps(config))
            command = ["-m", "lmcma_daemon", "run", "run.toml"]
        command = [sys.executable, *map(str, command)]
        done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
        if not out.exists():
            sys.exit(f"{name} ended before it was measured:\n{done.stderr}")
        return json.loads(out.read_text())


def median(rounds: list[dict], key: str = "seconds") -> float:
    return np.median([result[key] for result in rounds])


def report(p: Parameters, results: dict[tuple[str, int], list[dict]], own: float) -> None:
    print(f"\nn = {p.dimension:,}, m = {p.m}, population {p.population}, unit {own * 1e6:.2f} µs")
    print(
        f"{'':20}{'µs':>10}{'units':>8}{'÷ core':>8}{'× LMCMA':>9}{'peak MiB':>10}{'GB/h':>8}"
        "  µs by round"
    )
    peer = results.get(("pypop7_lmcma", 1))
    for (name, threads), rounds in results.items():
        label, seconds = name + f", {threads} threads" * (threads > 1), median(rounds)
        core = results.get(("core", threads))
        cost = f"{seconds / median(core):.2f}" if core else ""
        speed = f"{median(peer) / seconds:.2f}" if peer else ""
        written = f"{median(rounds, 'bytes_per_hour') / 1e9:.1f}" if name in DAEMONS else ""
        print(
            f"{label:20}{seconds * 1e6:10.1f}{seconds / own:8.1f}{cost:>8}{speed:>9}"
            f"{median(rounds, 'peak_bytes') / 2**20:10.0f}{written:>8} ",
            *(f"{result['seconds'] * 1e6:.1f}" for result in rounds),
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--sizes", default="1e2,1e3,1e4,1e5,1e6")
    parser.add_argument("--only", default=",".join(CONTENDERS))
    parser.add_argument("--m", type=int)
    parser.add_argument("--threads", default="1", help="each count to try for our contenders")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=3, help="the least time to measure for")
    parser.add_argument("--scratch", default=".", help="a folder on the disk to measure")
    options = parser.parse_args()
    options.scratch = Path(options.scratch).resolve()
    one, two = bandwidth(1) / 1e9, bandwidth(2) / 1e9
    print(f"memory bandwidth: {one:.1f} GB/s with one thread, {two:.1f} with two")
    for n in (int(float(size)) for size in options.sizes.split(",")):
        p, units = Parameters.of(n, 1, m=options.m), [unit(n)]
        results = {
            (name, int(threads)): []
            for name in options.only.split(",")
            for threads in (options.threads.split(",") if name in OURS else [1])
        }
        for _ in range(options.rounds):
            for (name, threads), rounds in results.items():
                rounds.append(measure(name, threads, p, options))
                units.append(unit(n))
        report(p, results, np.median(units))


main()
