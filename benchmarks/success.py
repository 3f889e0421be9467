"""Is each success true, and is each solved problem a success? Seeded problems with known minima.

python -m benchmarks.success [--method lmcma] [--first 0] [--count 1000] [--out FILE]

A problem mixes a shape with units, offsets, a box, constraints and spoiled values. Each result is a
line of the file, and a second call goes on from there. It exits with 1 after a false success, or if
under 95% of the smooth and exact problems that were solved are successes.
"""

import argparse
import json
import logging
import math
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lmcma_daemon import LMCMA
from lmcma_daemon.aliases import Floats, Json
from lmcma_daemon.diagnosis import assess

MOST_EVALUATIONS = 20_000  # a run that has not ended by then is judged as if that were its budget
SOLVED = 1e-4  # of a problem's height, to which 4 + n errors of a value are added
Shape = Callable[[Floats], float]


def shapes(rng: np.random.Generator, n: int) -> tuple[dict[str, Shape], dict[str, Shape]]:
    """Smooth ones and others. The only minimum of each is 0, at 0."""
    turn, weights = np.linalg.qr(rng.normal(size=(n, n)))[0], np.logspace(0, rng.uniform(1, 4), n)
    fine = 10 ** rng.uniform(0, 5)

    def valley(z: Floats) -> float:
        pairs = z[: n // 2 * 2].reshape(-1, 2).T
        return float(z @ z + 100 * np.sum((pairs[1] - pairs[0] * (pairs[0] + 2)) ** 2))

    smooth: dict[str, Shape] = {
        "sphere": lambda z: z @ z,
        "ellipsoid": lambda z: np.sum(weights * z * z),
        "rotated": lambda z: np.sum((weights * (turn @ z)) ** 2),
        "stiff": lambda z: z @ z + fine * fine * z.mean() ** 2,
        "valley": valley,
        "quartic": lambda z: np.sum((turn @ z) ** 4),
        "exponential": lambda z: np.sum(np.expm1(np.minimum(turn @ z, 300)) - turn @ z),
        "hyperbolic": lambda z: np.sum(np.sqrt(1 + (turn @ z) ** 2) - 1),
    }
    kinked: dict[str, Shape] = {
        "absolute": lambda z: np.abs(turn @ z).sum(),
        "maximum": lambda z: np.abs(z).max(),
        "ridge": lambda z: z[0] ** 2 + 100 * np.linalg.norm(z[1:]),
        "fine": lambda z: z @ z + fine * abs(z.sum()),
        "variation": lambda z: abs(z[0]) + 3 * np.abs(np.diff(z)).sum(),
        "steps": lambda z: np.sum(np.round(4 * turn @ z) ** 2) / 16,
        "wall": lambda z: z @ z + z.sum() if z.sum() >= 0 else math.inf,
    }
    return smooth, kinked


class Problem:
    """Its least value is `least`, at `centre`, where any bounds and constraints hold a slope."""

    def __init__(self, seed: int, constrained: bool) -> None:
        self.rng = rng = np.random.default_rng(seed)

        def one_of(*choices: Any) -> Any:
            return choices[rng.integers(len(choices))]

        self.n = n = one_of(2, 3, 3, 5, 5, 8, 12, 12, 20, 48)
        smooth, kinked = shapes(rng, n)
        self.is_smooth = rng.random() < 0.75
        name, self.shape = one_of(*(smooth if self.is_smooth else kinked).items())
        self.units = one_of(*[np.ones(n)] * 2, *10 ** rng.uniform(-6, 6, (2, n)))
        self.units = self.units * one_of(1, 1, 1, 1e-4, 1e4)
        self.centre = self.units * (rng.normal(size=n) * one_of(0, 1, 1, 1000))
        self.height = one_of(1, 1, 1e-8, 1e8)
        self.least = self.height * one_of(0, 1, 1, -30, 1e4)
        start = np.abs(rng.normal(size=n)) + 0.1 if name == "wall" else 2 * rng.normal(size=n)
        self.slope, lower, upper = np.zeros(n), np.full(n, -math.inf), np.full(n, math.inf)
        boxes = "none", "none", "none", "huge", "wide", "holding", "empty"
        box = one_of(*boxes[: 5 if name == "valley" else None])  # a bound would cut it in two
        some = np.arange(n) % 3 == 1
        if box in ("wide", "holding", "empty"):
            lower, upper = np.full(n, -10.0), np.full(n, 10.0)
        if box == "holding":
            lower[some], self.slope[some] = 0.0, rng.choice([0, 1, 1], some.sum())
        elif box == "empty":
            lower[some] = upper[some] = 0.0
        self.settings: Json = {}
        if box != "none":
            ends = (self.centre + self.units * end for end in (lower, upper))
            self.settings["lower"], self.settings["upper"] = (
                (-1e20, 1e20) if box == "huge" else ends
            )
        self.x0 = self.centre + self.units * np.clip(start, lower, upper)
        # Balls and half spaces through the minimum, and one that is far from it.
        count = one_of(0, 0, 0, 1, 2) * (constrained and name not in ("valley", "wall", "steps"))
        self.normals, self.curve = rng.normal(size=(min(count, n - 1), n)), one_of(0, 0.1)
        self.slope -= self.normals.sum(axis=0)
        if count:
            self.settings["constraints"] = len(self.normals) + 1
        self.spoiled = one_of(*["exact"] * 7, "float32", "six digits", "noise")
        self.noise = self.height * one_of(1e-9, 1e-4, 1e-2) * (self.spoiled == "noise")
        digit = {"float32": 2e-7, "six digits": 1e-5}.get(self.spoiled, 1e-15)
        self.allowed = SOLVED * self.height + (4 + n) * (self.noise + digit * abs(self.least))
        if (target := one_of(*[None] * 8, 1e-2, -1e-2)) is not None:
            self.settings["target"] = self.least + target * self.height
            self.allowed = max(target, 0) * self.height + digit * abs(self.least) + self.noise
        self.kind = {"shape": name, "n": n, "box": box, "values": self.spoiled, "target": target}
        self.kind |= {"constraints": count, "smooth": self.is_smooth}

    def gap(self, x: Floats) -> float:
        z = (x - self.centre) / self.units
        return float(self.height * (self.shape(z) + self.slope @ z))

    def __call__(self, x: Floats) -> Any:
        value = self.least + self.gap(x)
        if self.spoiled == "float32":
            value = float(np.float32(value))
        elif self.spoiled == "six digits":
            value = float(f"{value:.6g}")
        elif self.noise:
            value += self.noise * self.rng.normal()
        if math.isnan(value) or value == -math.inf:
            value = math.inf
        if not len(self.normals):
            return value
        z = (x - self.centre) / self.units
        limits = [*(self.normals @ z + self.curve * (z @ z)), z[0] - 50]
        return {"value": value, "constraints": limits}


@np.errstate(all="ignore")
def attempt(seed: int, method: str, most: int = MOST_EVALUATIONS) -> Json:
    problem, probes = Problem(seed, constrained=method == "auto"), 0
    sigma0 = None if method == "auto" else float(np.median(problem.units))
    search = LMCMA(problem.x0, sigma0, method=method, seed=seed, **problem.settings)
    while not search.stop_reason and search.evaluations < most:
        points = search.ask()
        probes += len(points) * (search.phase == "confirming")
        search.tell(points, map(problem, points))
    result = search.result
    verdict = assess(result.stop_reason or "max_evaluations", search._run)
    gap = problem.gap(result.mean if "prefer mean" in result.message else result.x)
    return problem.kind | {
        "seed": seed,
        "method": method,
        "solved": bool(gap <= problem.allowed and result.feasible is not False),
        "gap": gap / problem.height,
        "success": verdict.success,
        "ending": result.stop_reason,
        "findings": [finding["code"] for finding in verdict.findings],
        "evaluations": result.nfev,
        "probes": probes,
    }


def summary(rows: list[Json]) -> bool:
    """Print the counts, and return whether they are good enough."""
    counts: dict[str, Counter[str]] = {}
    for row in rows:
        values = {"exact": "exact", "noise": "noisy"}.get(row["values"], "rounded")
        kind = f"{'smooth' if row['smooth'] else 'kinked'}, {values}"
        counts.setdefault(kind, Counter()).update(
            problems=1,
            solved=row["solved"] and row["target"] != -1e-2,
            confirmed=row["solved"] and row["success"],
            false=row["success"] and not row["solved"],
        )
    print("| problems | count | solved | of those, successes | false successes |")
    print("|---|---|---|---|---|")
    for kind, count in sorted(counts.items(), reverse=True):
        print(f"| {kind} | {' | '.join(f'{one:d}' for one in count.values())} |")
    ends = [row for row in rows if row["success"] and row["target"] is None]
    share = np.median([row["probes"] / row["evaluations"] for row in ends] or [0])
    print(f"In the median, the confirmation of a minimum took {share:.0%} of the evaluations.")
    if false := [row["seed"] for row in rows if row["success"] and not row["solved"]]:
        print("False successes:", *false)
    plain = counts.get("smooth, exact", Counter())
    return not false and plain["confirmed"] >= 0.95 * plain["solved"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="auto", choices=["auto", "lmcma"])
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--out", type=Path, default=Path("runs/success.jsonl"))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with options.out.open("a+") as file:
        file.seek(0)
        rows = {
            row["seed"]: row for row in map(json.loads, file) if row["method"] == options.method
        }
        seeds = range(options.first, options.first + options.count)
        for seed in (seed for seed in seeds if seed not in rows):
            rows[seed] = attempt(seed, options.method)
            print(json.dumps(rows[seed]), file=file, flush=True)
    sys.exit(not summary([rows[seed] for seed in seeds]))


if __name__ == "__main__":
    main()
