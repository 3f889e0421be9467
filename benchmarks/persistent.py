"""What a persistent command gains, and what an objective with one number costs, in the daemon.

python benchmarks/persistent.py rate [--rounds 5] [--dimension 100]
python benchmarks/persistent.py cost OTHER_CHECKOUT [--rounds 21] [--dimension 100]

Run it on an otherwise idle machine. `rate` needs a C compiler. `cost` compares this checkout with
another, which needs C kernels too: copy lmcma_daemon/search/kernels/_c*.so if the sources agree.
"""

import argparse
import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import tomli_w

ROOT = Path(__file__).resolve().parents[1]

# 300 ms to start, and 5 ms of computing for each evaluation. It notes how long it has lived.
SIMULATOR = r"""
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

static void compute(double seconds) {
    for (double end = now() + seconds; now() < end;) {}
}

int main(int argc, char **argv) {
    double began = now();
    compute(0.3);
    char *line = NULL;
    size_t size = 0;
    while (getline(&line, &size, stdin) > 1) {
        long index = atol(strstr(line, "\"index\":") + 8);
        double value = 0;
        for (char *at = strchr(line, '['); *at != ']';) {
            double x = strtod(at + 1, &at);
            value += x * x;
        }
        compute(0.005);
        if (!strcmp(argv[1], "pair")) printf("%ld %.17g\n", index, value);
        else printf("{\"index\": %ld, \"value\": %.17g, \"mass\": 1.5}\n", index, value);
        fflush(stdout);
    }
    fprintf(fopen("lives", "a"), "%f\n", now() - began);
}
"""

# As cheap as an objective can be, but it reads the clock at two of its calls.
MODEL = """
import time
from pathlib import Path

calls, began = 0, 0.0


def f(x, first, last):
    global calls, began
    calls += 1
    if calls == first:
        began = time.perf_counter()
    elif calls == last:
        Path("seconds").write_text(str((time.perf_counter() - began) / (last - first)))
    return float(x @ x)
"""


def python(checkout, folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{checkout}: {done.stderr}")
    return done.stdout


def run_daemon(checkout, folder, objective, dimension, evaluations, method="lmcma"):
    """Run to the end. Return the number of evaluations."""
    config = {
        "problem": {"dimension": dimension, "x0": 1.0, "sigma0": 1.0},
        "objective": objective,
        "search": {"method": method, "seed": 1},
        "stop": {"max_evaluations": evaluations},
    }
    (folder / "run.toml").write_text(tomli_w.dumps(config))
    python(checkout, folder, "-m", "lmcma_daemon", "run", "run.toml", "--dir", "run")
    status = json.loads(python(checkout, folder, "-m", "lmcma_daemon", "status", "run", "--json"))
    if status["failures"] or status["evaluations"] < evaluations:
        sys.exit(f"The run did not do its work: {status}")
    return status["evaluations"]


def bare_loop(folder, command, dimension, evaluations):
    """The least that drives the simulator from Python: no worker, no journal and no search."""
    x, pipe = [random.random() for _ in range(dimension)], subprocess.PIPE
    with subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe) as simulator:
        for index in range(evaluations):
            simulator.stdin.write(json.dumps({"index": index, "x": x}).encode() + b"\n")
            simulator.stdin.flush()
            json.loads(simulator.stdout.readline())


def rate_of_one(driver, answer, dimension, evaluations):
    """Evaluations a second, over the simulator's whole life."""
    with tempfile.TemporaryDirectory() as name:
        folder, command = Path(name), ["./simulator", answer]
        (folder / "simulator.c").write_text(SIMULATOR)
        subprocess.run(["cc", "-O2", "-o", "simulator", "simulator.c"], cwd=folder, check=True)
        if driver == "daemon":
            objective = {"command": command, "input_format": "text", "persistent": True}
            objective["workers"] = 1
            evaluations = run_daemon(ROOT, folder, objective, dimension, evaluations)
        else:
            bare_loop(folder, command, dimension, evaluations)
        (life,) = map(float, (folder / "lives").read_text().split())  # it started once
    return evaluations / life


def rate(options):
    rates = {("daemon", "pair"): [], ("daemon", "json"): [], ("bare loop", "json"): []}
    for _ in range(options.rounds):
        for case, found in rates.items():
            found.append(rate_of_one(*case, options.dimension, options.evaluations))
    for (driver, answer), found in rates.items():
        median = statistics.median(found)
        print(
            f"{driver}, {answer}: {median:.1f} evaluations a second, {median / 200:.1%} of 200  "
            f"(rounds from {min(found):.1f} to {max(found):.1f})"
        )


def cost_of_one(checkout, method, workers, dimension, evaluations):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.py").write_text(MODEL)
        args = {"first": evaluations // 10, "last": evaluations}
        objective = {"python": "model.py:f", "args": args, "workers": workers}
        run_daemon(checkout, folder, objective, dimension, evaluations, method)
        return float((folder / "seconds").read_text())


def cost(options):
    checkouts = ROOT, options.other.resolve()
    asking = "from lmcma_daemon.search import kernels as k; print(k.KERNELS, k.__file__)"
    for checkout in checkouts:
        kernels, file = python(checkout, checkout, "-c", asking).strip().split(" ", 1)
        if kernels != "c" or not Path(file).is_relative_to(checkout):
            sys.exit(f"{checkout} uses the {kernels} kernels of {file}. Build its own.")
    for method, workers in (("lmcma", 0), ("auto", 0), ("lmcma", 1)):
        times = [[], []]
        for turn in range(options.rounds):
            for side in (turn % 2, 1 - turn % 2):  # a shared host's speed drifts
                seconds = cost_of_one(
                    checkouts[side], method, workers, options.dimension, options.evaluations
                )
                times[side].append(1e6 * seconds)
        ratios = sorted(here / there for here, there in zip(*times, strict=True))
        here, there = map(statistics.median, times)
        print(
            f"{method}, workers = {workers}: {statistics.median(ratios):.3f} times the other's cost"
            f"  (rounds from {ratios[0]:.3f} to {ratios[-1]:.3f}; {here:.2f} and {there:.2f} µs)",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    for action, evaluations, rounds in ((rate, 4000, 5), (cost, 28_000, 21)):
        command = commands.add_parser(action.__name__)
        command.set_defaults(action=action)
        command.add_argument("--evaluations", type=int, default=evaluations)
        command.add_argument("--dimension", type=int, default=100)
        command.add_argument("--rounds", type=int, default=rounds)
        if action is cost:
            command.add_argument("other", type=Path)
    options = parser.parse_args()
    options.action(options)


if __name__ == "__main__":
    main()
