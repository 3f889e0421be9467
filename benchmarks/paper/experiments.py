"""Each experiment runs what is not yet cached, prints its tables and returns any figure."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from benchmarks.paper.cache import AUTO, Result
from benchmarks.paper.plans import ENOUGH, FUNCTIONS, Plan
from benchmarks.paper.report import legend, median, outcome, panels, solved, table, trajectory
from benchmarks.paper.trials import TUNED, Trial
from lmcma_daemon.search.parameters import default_size

FORMS = {False: "plain", True: "rotated"}
HARD = ("cigar", "different_powers", "discus", "ellipsoid")


def scaling(plan: Plan) -> Figure:
    runs = {
        (n, rotated): [Trial(f, n, ENOUGH * n, rotated=rotated).results(seeds) for f in FUNCTIONS]
        for n, both in plan.scaling.items()
        for rotated, seeds in zip(FORMS, both, strict=True)
        if seeds
    }
    rows = [(n, FORMS[r], len(row[0]), *map(outcome, row)) for (n, r), row in runs.items()]
    table("Evaluations to 1e-10", ("n", "form", "seeds", *FUNCTIONS), rows)
    figure, grid = panels(2, 3, "n", "evaluations to 1e-10, divided by n")
    for i, axes in enumerate(grid):
        for rotated, form in FORMS.items():
            points = [
                (n, result["evaluations"] / n)
                for (n, r), row in runs.items()
                for result in solved(row[i])
                if r == rotated
            ]
            axes.plot(
                *np.reshape(points, (-1, 2)).T, "x" if rotated else "o", mfc="none", label=form
            )
        axes.set_xscale("log", base=2)
        axes.set(title=FUNCTIONS[i], ylim=(0, 1.15 * axes.get_ylim()[1]))
    legend(figure)
    return figure


def sampling(plan: Plan) -> None:
    """Whether sampling signs is what makes the plain discus slower than the rotated one."""
    n, seeds = plan.sampling
    rows = [
        (name, *(outcome(Trial("discus", n, ENOUGH * n, name, r).results(seeds)) for r in FORMS))
        for name in ("ours", "pypop7 LMCMA", "pypop7 LMCMA, Gaussian")
    ]
    table(f"The discus at n = {n}", ("method", *FORMS.values()), rows)


def baselines(plan: Plan) -> Figure:
    """Methods that are invariant under rotation by construction run on the plain forms only."""
    n, short = plan.baselines
    entries = [  # method, budget, whether it also runs rotated
        ("ours", ENOUGH * n, True),
        ("L-BFGS exact", ENOUGH * n, True),
        ("L-BFGS central", ENOUGH * n, True),
        ("active CMA-ES", ENOUGH * n, False),
        ("Cholesky-CMA-ES", ENOUGH * n, False),
        ("sep-CMA-ES", short, True),
        ("VD-CMA", short, True),
        ("LM-CMA-ES 2014", short, False),
    ]
    figure, grid = panels(2, 3, f"evaluations / n, n = {n}; dotted: rotated", "best value")
    rows = []
    for colour, (method, budget, both) in enumerate(entries):
        for rotated in (False, True)[: 1 + both]:
            row = [Trial(f, n, budget, method, rotated).results(1) for f in FUNCTIONS]
            seconds = sum(median(results, "seconds") for results in row)
            rows.append((method, FORMS[rotated], *map(outcome, row), f"{seconds:.0f}"))
            for axes, function, results in zip(grid, FUNCTIONS, row, strict=True):
                style = {"ls": ":", "label": "_"} if rotated else {"label": method}
                trajectory(axes, results, n, color=f"C{colour}", **style)
                axes.set(title=function, xscale="log", xlim=(1, ENOUGH))
    table(f"Baselines at n = {n}", ("method", "form", *FUNCTIONS, "CPU s"), rows)
    legend(figure)
    return figure


def _by_m(n: int, seeds: int, per_variable: int) -> dict[int, list[list[Result]]]:
    """Runs on the ill-conditioned functions. A short budget tries only the larger m."""
    small = (2, 5) if per_variable >= 1000 else ()
    return {
        m or default_size(n): [Trial(f, n, per_variable * n, m=m).results(seeds) for f in HARD]
        for m in (*small, None, math.floor(2 * math.sqrt(n)))
    }


def memory(plan: Plan) -> Figure:
    figure, grid = panels(len(plan.memory), len(HARD), "evaluations / n", "best value")
    names = ("2√n", "default", "5", "2")
    rows = []
    for i, (n, seeds, per_variable) in enumerate(plan.memory):
        runs = _by_m(n, seeds, per_variable)
        for m, row in runs.items():
            rows.append((n, m, *(f"{outcome(r)}; {median(r, 'seconds'):.1f} s" for r in row)))
        for name, row in zip(names, reversed(runs.values()), strict=False):
            for axes, function, results in zip(grid[i * len(HARD) :], HARD, row, strict=False):
                trajectory(axes, results, n, label=f"m = {name}")
                axes.set_title(f"{function}, n = {n}")
    table("Evaluations to 1e-10 and CPU time, by m", ("n", "m", *HARD), rows)
    legend(figure)
    return figure


def spectra(plan: Plan) -> Figure:
    n, per_variable = plan.spectra
    runs = _by_m(n, 1, per_variable)
    del runs[2]
    x = f"rank of the eigenvalue, n = {n}; darker is later"
    figure, grid = panels(len(runs), len(HARD), x, "eigenvalue of C, over that of the other axes")
    rows = []
    for i, (m, row) in enumerate(runs.items()):
        for axes, function, (result,) in zip(grid[i * len(HARD) :], HARD, row, strict=False):
            shades = colormaps["Blues"](np.linspace(0.3, 1, len(result["spectra"])))
            for values, shade in zip(result["spectra"], shades, strict=True):
                axes.semilogy(range(1, len(values) + 1), values, color=shade)
            axes.set_title(f"{function}, m = {m}")
        rows.append((m, *(f"{result['spectra'][-1][0]:.2g}" for (result,) in row)))
    table(f"Condition of C late in the run, n = {n}", ("m", *HARD), rows)
    return figure


def nesterov(plan: Plan) -> Figure:
    figure, grid = panels(1, len(plan.nesterov), "evaluations / n", "best value")
    methods = {
        "ours": 2000,
        "L-BFGS central": 2000,
        TUNED: 10_000,
        AUTO: 2000,
    }  # evaluations per variable
    rows, starts = [], []
    for axes, (n, (seeds, tuned_seeds)) in zip(grid, plan.nesterov.items(), strict=True):
        row = {
            name: Trial("nesterov", n, k * n, name).results(tuned_seeds if name == TUNED else seeds)
            for name, k in methods.items()
        }
        rows.append((n, *map(outcome, row.values())))
        for method, results in row.items():
            trajectory(axes, results, n, label=method)
        axes.set_title(f"nesterov, n = {n}")
        for seed, result in enumerate(row[TUNED], 1):
            ends = (f"{value:.2g} at {count / n:,.0f}n" for count, value in result["ends"])
            starts.append((n, seed, "; ".join(ends)))
    table("Nesterov's function", ("n", *methods), rows)
    table("The tuned settings", ("n", "seed", "where each start ends"), starts)
    legend(figure)
    return figure


def opening(plan: Plan) -> Figure:
    n, marks = plan.opening, (1, 2, 5, 10, 20)
    figure, grid = panels(1, 2, f"evaluations / n, n = {n:,}", "best value")
    rows = []
    for axes, function in zip(grid, ("rosenbrock", "ellipsoid"), strict=True):
        for method in ("ours", "L-BFGS exact", "L-BFGS forward", "L-BFGS central"):
            # A little over 20n, so that L-BFGS completes the step that it has paid for.
            (result,) = Trial(function, n, 20 * n + 100, method).results(1)
            best = [min(f for count, f in result["trace"] if count <= k * n + 100) for k in marks]
            rows.append((function, method, *(f"{value:.2g}" for value in best)))
            trajectory(
                axes,
                [result],
                n,
                label=method,
                drawstyle="steps-post",
                ls="--" if "forward" in method else "-",
            )
        axes.set(title=function, xlim=(0, 20.5))
    table(f"Best value at n = {n:,}", ("function", "method", *(f"{k}n" for k in marks)), rows)
    legend(figure)
    return figure


EXPERIMENTS = {
    run.__name__: run for run in (scaling, sampling, nesterov, memory, spectra, baselines, opening)
}
