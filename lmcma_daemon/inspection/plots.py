"""One picture of a run: its values, σ, violation and validation, and its directions."""

import importlib.util
import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.durable.history import PHASE_NAMES
from lmcma_daemon.errors import missing_extra
from lmcma_daemon.storage import disk

from .export import check_output
from .spectrum import Spectrum
from .state import SavedState
from .text import NO_SPECTRUM, best_text, feasibility_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HUGE = 1e150  # matplotlib's own arithmetic overflows not far beyond
_SHADES = ("C7", "C9", "C8", "C6", "C4", "C5", "C3")  # of the phases


def plot(path: str, out: Path) -> None:
    ending = check_output(out, ".png", ".svg", ".pdf")
    if not importlib.util.find_spec("matplotlib"):
        raise missing_extra("plot", "`lmcma plot`")
    with SavedState(path) as state:
        spectrum = state.spectrum()
    # Only now, with the rows freed, is there room for matplotlib within the run's limit.
    picture = io.BytesIO()
    draw(state, spectrum).savefig(picture, format=ending[1:], dpi=110)
    disk.save(out, picture.getvalue())


def draw(state: SavedState, spectrum: Spectrum | None) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter, MaxNLocator

    history, auto = state.history, state.method == "auto"
    extras = [key for key in ("violation", "validation_value") if key in history]
    middle = [["values", *extras][-2:]] if extras else []
    figure = Figure(figsize=(10, 6.4 + 2.4 * len(middle)), layout="constrained")
    best = best_text(state.best_value, state.mean_error, auto and state.noisy)
    if state.constraints:
        best += f" ({feasibility_text(state.feasible, state.violation)})"
    figure.suptitle(
        f"{'auto, ' * auto}n = {state.dimension:,}, m = {state.m}: best value {best} "
        f"after {state.evaluations:,} evaluations",
        color="C3" if state.constraints and not state.feasible else "k",
    )
    layout: Any = [["values", "sigma"], *middle, ["eigenvalues", "ages"]]
    panels = figure.subplot_mosaic(layout)
    values, sigma, eigenvalues, ages = (panels[name] for name in (*layout[0], *layout[-1]))
    over_time = [values, sigma, *(panels[key] for key in extras)]
    evaluations, dot = history["evaluations"], "." if len(history["sigma"]) < 30 else ""
    shown = {key: np.where(np.abs(y) < _HUGE, y, np.nan) for key, y in history.items()}
    start = [x for x in [state.start_value] if x is not None and abs(x) < _HUGE]
    curves = [y for key, y in shown.items() if key.endswith("_value") and key not in extras]
    _scale(values, np.concatenate([*curves, start]), 3 * (state.mean_error or 0))
    values.plot(evaluations, shown["median_value"], f"C1{dot}-", lw=1, label="median")
    if not (auto and state.noisy):  # where it is the mean
        # A fork may have added the constraints, and then the earlier violations are NaN.
        met = history.get("violation", np.zeros_like(evaluations)) <= _tolerance(state)
        for rows, style, label in ((met, "C0-", "best so far"), (~met, "C3--", "best, infeasible")):
            if rows.any():
                curve = np.where(rows, shown["best_value"], np.nan)
                values.plot(evaluations, curve, style + dot, label=label)
    if auto:
        values.plot(evaluations, shown["mean_value"], f"k{dot}-", lw=0.8, label="mean")
        for value in start:
            values.axhline(value, color="0.4", ls="--", lw=1, label="x0")
        _shade_phases(figure, over_time, evaluations, history["phase"])
    values.set(title="Objective value")
    _scale(sigma, shown["sigma"])
    sigma.plot(evaluations, shown["sigma"], f"C2{dot}-")
    sigma.set(title="Step size σ")
    restarts = evaluations[np.diff(history["restarts"], prepend=0) > 0]
    restart = "wider search" if auto else "restart"
    if "violation" in extras:
        _draw_violation(panels["violation"], state, shown["violation"], dot)
    if "validation_value" in extras:
        _draw_validation(panels["validation_value"], state, shown["validation_value"])
    for axes in over_time:
        if axes is not values:
            axes.sharex(values)
        axes.set(xlabel="evaluations")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        for k, at in enumerate(restarts):
            axes.axvline(at, color="0.4", ls=":", lw=1, label=None if k else restart)
    values.legend()

    if spectrum:
        eigenvalues.semilogy(range(1, len(spectrum.eigenvalues) + 1), spectrum.eigenvalues, "C3.-")
    else:
        eigenvalues.text(0.5, 0.5, NO_SPECTRUM, ha="center", transform=eigenvalues.transAxes)
        eigenvalues.tick_params(labelleft=False, labelbottom=False)
    if spectrum and spectrum.bulk_count:
        label = f"the other {spectrum.bulk_count:,}"
        eigenvalues.axhline(spectrum.bulk, color="0.4", ls="--", lw=1, label=label)
        eigenvalues.legend()
    eigenvalues.set(title="Eigenvalues of the learned covariance", xlabel="rank")
    ages.bar(range(1, len(state.ages) + 1), state.ages, color="C4")
    ages.set(title="Ages of the directions", xlabel="oldest to newest", ylabel="generations")
    for axes in (eigenvalues, ages):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in figure.axes:
        axes.grid(alpha=0.25)
    return figure


def _tolerance(state: SavedState) -> float:
    return float(state.config["problem"].get("constraint_tolerance", 0.0))


def _draw_violation(axes: "Axes", state: SavedState, violation: Floats, dot: str) -> None:
    tolerance = _tolerance(state)
    _scale(axes, np.append(violation, tolerance))
    axes.plot(state.history["evaluations"], violation, f"C3{dot}-")
    axes.axhline(tolerance, color="0.4", ls="--", lw=1, label="feasible up to here")
    axes.set(title=f"Violation of the {'mean' if state.noisy else 'best point'}")
    axes.legend()


def _draw_validation(axes: "Axes", state: SavedState, scores: Floats) -> None:
    """The history repeats a value until the next one, so only the changes are marked."""
    history, best = state.history, state.best_validation_value
    _scale(axes, scores)
    fresh = np.flatnonzero(np.diff(scores, prepend=np.nan) != 0).tolist()
    axes.plot(history["evaluations"], scores, "C4.-", drawstyle="steps-post", markevery=fresh)
    axes.set(title="Validation value of the mean")
    if best is not None and abs(best) < _HUGE:
        generation = state.best_validation_generation or 0
        at = np.interp(generation, history["generation"], history["evaluations"])
        label = f"best{' feasible' * bool(state.constraints)}, {best:.6g}"
        axes.plot(at, best, "k*", ms=10, label=label)
        axes.legend()


def _shade_phases(
    figure: "Figure", panels: Sequence["Axes"], evaluations: Floats, phases: Floats
) -> None:
    """A colour behind each phase. A row holds the phase that lasts from it to the next row."""
    changes = np.flatnonzero(np.diff(phases, prepend=-1))
    ends = [*evaluations[changes[1:]], *evaluations[-1:]]
    patches = {}
    for row, end in zip(changes, ends, strict=False):
        if (phase := int(phases[row])) >= 0:
            for axes in panels:
                patches[PHASE_NAMES[phase]] = axes.axvspan(
                    evaluations[row], end, color=_SHADES[phase % len(_SHADES)], alpha=0.18, lw=0
                )
    if patches:
        figure.legend(patches.values(), patches, loc="outside lower center", ncols=len(patches))


def _scale(axes: "Axes", values: Floats, noise: float = 0.0) -> None:
    """Logarithmic where the values span decades, with a linear stretch for zero and the noise."""
    values = values[np.isfinite(values)]
    sizes = np.abs(values[values != 0])
    if not sizes.size or sizes.max() < 50 * sizes.min():
        return
    if values.min() > 0:
        axes.set_yscale("log")
    else:
        linear = max(sizes.min(), sizes.max() * 1e-30, noise)
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(linear)))
