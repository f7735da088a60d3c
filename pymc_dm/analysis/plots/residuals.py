"""`plot_residuals`."""

import numpy as np

from pymc_dm.analysis.plots import style
from pymc_dm.analysis.plots.rows import Rows
from pymc_dm.analysis.plots.shown import Observed
from pymc_dm.analysis.plots.style import Axes
from pymc_dm.analysis.plots.window import Window
from pymc_dm.density.noise import IGNORED_BELOW
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import chosen_view, is_by_rows

# Larger residuals, which reach infinity at a far outlier, are drawn here.
_CEILING = 1e4


def plot_residuals(idata: Result, *, group: object = None, ax: "Axes | None" = None) -> Axes:
    """Plot each cell's Pearson residual, ``observed / fitted - 1``, against its value.

    A good fit has residuals near zero, with no pattern. For smoothed vectors, the horizontal axis
    is the number of observations that the fit expects in the cell. For a fit by rows it is the
    row, whose residual compares the data and the model at its level of surprise.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    group : str or int, optional
        In a model with groups, the one to show, such as ``"y[0]"``.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = dm.plot_residuals(dm.fit(model=model))
    """
    if is_by_rows(idata):
        cells, data = Rows.of(idata, group).cells, None
    else:
        idata = chosen_view(idata, group).result
        cells, data = read_group(idata, "cells"), Observed.of(idata)
    residual, is_outlier = cells["pearson_residual"].values, cells["weight"].values < IGNORED_BELOW

    ax, is_shown = style.axes(ax), np.ones(len(residual), dtype=bool)
    if data is None:
        x = cells["position"].values
        ax.set_xlabel("Row")
        style.whole_ticks(ax.xaxis)
    elif data.values.ndim > 1:
        x = cells["fitted"].values * data.counts.sum()
        ax.set_xlabel(f"Rows of {data.name} expected in the cell")
    else:
        window, x = Window.around(data.values, data.counts, data.is_outlier), cells["value"].values
        # A kernel's cells lie on either side of a value.
        first, last = np.searchsorted(x, window.low, "right") - 1, np.searchsorted(x, window.high)
        is_shown = (x >= x[max(int(first), 0)]) & (x <= x[min(int(last), len(x) - 1)])
        window.note_beyond(ax, data.values, data.counts, data.is_outlier)
        ax.set_xlabel(data.name)
        if x.dtype.kind == "i":
            style.whole_ticks(ax.xaxis)

    ax.axhline(0, color=style.GUIDE, linewidth=0.8)
    is_cut, height = residual > _CEILING, np.minimum(residual, _CEILING)
    size = 22 if is_shown.sum() < 150 else 8
    for mask, colour, label, marker in (
        (~is_outlier, style.COLOURS[0], "Fitted", "o"),
        (is_outlier, style.OUTLIER, "Down-weighted", "x"),
    ):
        for rows, shape, text in (
            (is_shown & mask & ~is_cut, marker, label),
            (is_shown & mask & is_cut, "^", f"{label}, above {_CEILING:,.0f}"),
        ):
            if rows.any():
                ax.scatter(x[rows], height[rows], s=size, color=colour, marker=shape, label=text)

    tallest = max(float(height[is_shown].max()), 1.0)
    ticks = [tick for tick in (-1, -0.5, 0, 0.5, 1, 10, 100, 1000, 10_000) if tick <= 2 * tallest]
    ax.set_yscale("symlog", linthresh=1)
    ax.set_yticks(ticks, [f"{tick:,}".replace("-", "\N{MINUS SIGN}") for tick in ticks])
    ax.set(ylim=(-1.1, 3 * tallest**1.2), ylabel="Pearson residual: observed / fitted $-$ 1")
    style.legend_below_notes(ax)
    return ax
