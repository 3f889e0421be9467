"""A vertical axis that suits its values, and curves that show where they leave it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lmcma_daemon.aliases import Floats

_WIDE = 50  # the ratio of sizes from which an axis is logarithmic
_PENALTY = 1e6  # how many times larger than all the rest a size must be to stay off the axis
_TINY, _HUGE = 1e-260, 1e150  # matplotlib's own arithmetic overflows not far beyond
_MARGIN = 0.06


def fit_axis(
    axes: Axes,
    leading: Sequence[Floats],
    others: Sequence[Floats] = (),
    optional: Sequence[Floats] = (),
    noise: float = 0.0,
) -> None:
    """Set the scale and the limits for these curves, without their penalties.

    The end of a leading curve is never taken for a penalty. The `optional` curves have no say in
    the scale, and may at most double the range. Sizes below `noise` need not be told apart.
    """
    values = _drawable(np.concatenate([*leading, *others]))
    ends = _drawable(np.concatenate([curve[-1:] for curve in leading]))
    if not values.size:
        axes.text(0.5, 0.5, "no value to show", ha="center", transform=axes.transAxes)
        axes.set(ylim=(0, 1), yticks=[])
        return
    values = _without_penalties(values, np.abs(ends).max(initial=1.0))
    largest = np.abs(values).max()
    _set_scale(axes, values, _least_size(values, leading, noise))
    scale = axes.yaxis.get_transform()
    low, high = scale.transform(np.array([values.min(), values.max()]))
    more = _drawable(np.concatenate([np.empty(0), *optional]))
    more = scale.transform(more[(np.abs(more) > _TINY) & (np.abs(more) < _PENALTY * largest)])
    more = more[(2 * low - high <= more) & (more <= 2 * high - low)]
    low, high = more.min(initial=low), more.max(initial=high)
    flat = high - low <= max(1e-13 * abs(high), _TINY)
    margin = _MARGIN * (high - low if not flat else abs(high) if abs(high) > _TINY else 1.0)
    axes.set_ylim(*scale.inverted().transform(np.array([low - margin, high + margin])))


def draw_curve(axes: Axes, x: Floats, y: Floats, **style: Any) -> None:
    """Draw on a fitted axis. A value beyond it, infinite or not, is a triangle at the edge."""
    low, high = axes.get_ylim()
    inside = (low <= y) & (y <= high)
    beside = np.pad(inside, 1)
    dots = inside if len(x) < 30 else inside & ~beside[:-2] & ~beside[2:]  # or it would not show
    style = {"marker": "." if dots.any() else "", "markevery": dots.tolist()} | style
    (line,) = axes.plot(x, np.where(inside, y, np.nan), **style)
    for rows, edge, marker in ((y > high, 0.985, "^"), (y < low, 0.015, "v")):
        if rows.any():
            axes.plot(
                *(x[rows], np.full(rows.sum(), edge), marker),
                color=line.get_color(),
                alpha=line.get_alpha(),
                ms=4,
                transform=axes.get_xaxis_transform(),
                gid="off the scale",
            )


def _drawable(values: Floats) -> Floats:
    return values[np.abs(values) < _HUGE]


def _without_penalties(values: Floats, shown: float) -> Floats:
    """The values below the first wide gap in their sizes. Sizes up to `shown` always stay."""
    sizes = np.unique(np.maximum(np.abs(values), shown))
    gaps = np.flatnonzero(sizes[1:] > _PENALTY * sizes[:-1])
    return values[np.abs(values) <= sizes[gaps[0]]] if gaps.size else values


def _least_size(values: Floats, leading: Sequence[Floats], noise: float) -> float:
    """The smallest size that the axis should tell from zero."""
    low, high = values.min(), values.max()
    # A curve that crosses zero comes near it by chance: what counts is how far it gets beyond.
    sizes = np.abs([low, high] if low < 0 < high else values)
    if not any((curve < 0).any() and (curve > 0).any() for curve in leading):
        sizes = np.abs(np.concatenate([sizes, *(curve[-1:] for curve in leading)]))
    return max(float(sizes[sizes > 0].min(initial=math.inf)), noise if low <= 0 else 0.0)


def _set_scale(axes: Axes, values: Floats, least: float) -> None:
    """Linear, unless the sizes from `least` up span decades."""
    low, high, largest = values.min(), values.max(), np.abs(values).max()
    if largest < _WIDE * least or (low <= _TINY and largest < 1 / _HUGE):
        return
    if low > _TINY:
        axes.set_yscale("log")
        return
    power = math.log10(max(least, largest / _HUGE, 1 / _HUGE))
    power = round(power) if low < 0 < high else math.floor(power)
    decades = math.log10(largest) - power
    # The linear stretch around zero keeps a share of the axis, and so room for its labels.
    axes.set_yscale("symlog", linthresh=10.0**power, linscale=max(1.0, decades / 8))
    stride = max(1, math.ceil(decades / 7))
    ticks = 10.0 ** (power + stride * np.arange(10))
    axes.set_yticks([*-ticks[::-1], 0, *ticks])
