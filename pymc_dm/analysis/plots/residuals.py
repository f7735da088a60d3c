"""`plot_residuals`."""

import numpy as np
import pymc as pm
from scipy.special import ndtri

from pymc_dm.analysis.plots import style
from pymc_dm.analysis.plots.regression import centres
from pymc_dm.analysis.plots.rows import Points, Rows, chosen_rows, is_regression
from pymc_dm.analysis.plots.shown import Observed
from pymc_dm.analysis.plots.style import Axes
from pymc_dm.analysis.plots.window import Window, note
from pymc_dm.analysis.predictive import Predictive, in_blocks
from pymc_dm.arguments import one_of
from pymc_dm.arrays import Array
from pymc_dm.density.noise import IGNORED_BELOW
from pymc_dm.model.given import given_model
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import chosen_view, has_units, is_by_rows
from pymc_dm.results.read_units import outcome_names

# Larger residuals, which reach infinity at a far outlier, are drawn here.
_CEILING = 1e4
# The same for quantile residuals.
_FURTHEST = 6


def plot_residuals(
    idata: Result,
    *,
    kind: str = "auto",
    model: pm.Model | None = None,
    group: object = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Plot residuals, with the down-weighted values marked. A good fit leaves no pattern.

    A quantile residual is the standard normal quantile of an observation's place in its fitted
    distribution. Those of counts are spread at random over the step that each count makes.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    kind : {"auto", "fitted", "qq", "pearson"}
        ``"fitted"`` shows quantile residuals against the fitted means, and ``"qq"`` against normal
        quantiles; both need numbers and the model. ``"pearson"`` shows ``observed / fitted - 1``
        for each cell. ``"auto"`` is ``"fitted"`` for a regression whose model is at hand, and
        otherwise ``"pearson"``.
    model : pymc.Model or bambi.Model, optional
        The model that was fitted; by default, the model in context.
    group : str or int, optional
        In a model with groups, one to show by itself, such as ``"y[0]"``. With several observed
        variables, the name of one.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = dm.plot_residuals(dm.fit(model=model), kind="qq", model=model)
    """
    one_of("kind", kind, ("auto", "fitted", "qq", "pearson"))
    if has_units(idata) and kind in ("fitted", "qq"):
        raise ValueError(
            "Quantile residuals are for independent, complete rows, and those of this fit share a "
            "latent value or have missing entries. Use kind='pearson', or dm.plot_fit."
        )
    if has_units(idata):
        return _draw_pearson(idata, group, ax)
    if kind == "auto":
        # Of a regression's tables, "pearson" could show only one.
        has_model = model is not None or given_model(None) is not None or not is_by_rows(idata)
        kind = "fitted" if has_model and is_regression(idata, group) else "pearson"
    if kind == "pearson":
        return _draw_pearson(idata, group, ax)
    fitted = Predictive(idata, model, chosen_rows(idata, group)[0])
    if fitted.mixture.kind.dimension is not None:
        raise ValueError("Vectors have no quantile residuals. Use dm.plot_pairs.")
    with fitted.in_use():
        return _draw_quantile(fitted, Points.of(idata, group, fitted), kind, ax)


def _draw_quantile(fitted: Predictive, points: Points, kind: str, ax: "Axes | None") -> Axes:
    values, is_outlier = points.values, points.is_outlier
    before = values - 1 if fitted.mixture.kind.discrete else np.nextafter(values, -np.inf)
    low, high = (in_blocks(fitted.cdf, points.covariates, each) for each in (before, values))
    place = low + style.jitter(len(low)) * (high - low)
    residual = ndtri(place.clip(0, 1)).clip(-_FURTHEST, _FURTHEST)

    ax = style.axes(ax)
    if kind == "qq":
        # The ignored rows take no rank, or they would bend the line of the others.
        kept = np.sort(residual[~is_outlier])
        rank = (np.searchsorted(kept, residual) + np.searchsorted(kept, residual, "right") + 1) / 2
        x = ndtri(rank / (len(kept) + 1))
        ax.axline((0, 0), slope=1, color=style.GUIDE, linewidth=0.8)
        ax.set_xlabel("Normal quantile")
    else:
        x, name = centres(fitted, points, by_component=False)
        ax.axhline(0, color=style.GUIDE, linewidth=0.8)
        ax.set_xlabel(name)
    _draw_points(ax, x, residual, is_outlier, np.abs(residual) == _FURTHEST, f"beyond ±{_FURTHEST}")
    ax.set_ylabel("Quantile residual")
    style.legend(ax)
    return ax


def _draw_points(
    ax: Axes, x: Array, y: Array, is_outlier: Array, is_cut: Array, where: str
) -> None:
    for mask, colour, label, marker, size in (
        (~is_outlier, style.COLOURS[0], "Kept", "o", 22 if len(x) < 150 else 8),
        (is_outlier, style.OUTLIER, "Down-weighted", "x", 22),
    ):
        for rows, shape, text in (
            (mask & ~is_cut, marker, label),
            (mask & is_cut, "^", f"{label}, {where}"),
        ):
            if rows.any():
                ax.scatter(x[rows], y[rows], size, color=colour, marker=shape, label=text)


def _draw_pearson(idata: Result, group: object, ax: "Axes | None") -> Axes:
    if has_units(idata):
        cells, data = read_group(idata, "cells"), None
        cells = cells.isel(cell=np.isin(cells["observed_variable"], outcome_names(idata, group)))
    elif is_by_rows(idata):
        cells, data = Rows.of(idata, group).cells, None
    else:
        idata = chosen_view(idata, group).result
        cells, data = read_group(idata, "cells"), Observed.of(idata)
    residual, is_outlier = cells["pearson_residual"].values, cells["weight"].values < IGNORED_BELOW

    ax, is_shown = style.axes(ax), np.ones(len(residual), dtype=bool)
    if data is None:
        x = cells["position"].values
        ax.set_xlabel("Row")
        if cells["value"].ndim == 1 and not has_units(idata):
            note(ax, "With model=, this plot can show quantile residuals", 0, is_outlier=False)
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
    x, height, is_outlier, is_cut = (e[is_shown] for e in (x, height, is_outlier, is_cut))
    _draw_points(ax, x, height, is_outlier, is_cut, f"above {_CEILING:,.0f}")

    tallest = max(float(height.max()), 1.0)
    ticks = [tick for tick in (-1, -0.5, 0, 0.5, 1, 10, 100, 1000, 10_000) if tick <= 2 * tallest]
    ax.set_yscale("symlog", linthresh=1)
    ax.set_yticks(ticks, [f"{tick:,}".replace("-", "\N{MINUS SIGN}") for tick in ticks])
    ax.set(ylim=(-1.1, 3 * tallest**1.2), ylabel="Pearson residual: observed / fitted $-$ 1")
    style.legend_below_notes(ax)
    return ax
