"""`plot_residuals`."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy.special import ndtri

from pymc_dm.analysis.new_units import as_fitted, place_of
from pymc_dm.analysis.plots import style
from pymc_dm.analysis.plots.plane import some_of
from pymc_dm.analysis.plots.regression import centres
from pymc_dm.analysis.plots.rows import Points, Rows, chosen_rows, is_regression
from pymc_dm.analysis.plots.shown import Observed
from pymc_dm.analysis.plots.style import Axes
from pymc_dm.analysis.plots.window import Window, note
from pymc_dm.analysis.predictive import Predictive, in_blocks
from pymc_dm.analysis.restore_units import restore_units
from pymc_dm.analysis.unit_predictive import UnitPredictive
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


class _Places(NamedTuple):
    """The ends of the step that each observation makes in its fitted distribution function."""

    low: Array
    high: Array
    is_outlier: Array
    # Its fitted value, and what that is called.
    x: Array
    name: str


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
    distribution. Those of counts are spread at random over the step that each count makes. Where
    rows share a class or effects, the distribution is that given one draw of these.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    kind : {"auto", "fitted", "qq", "pearson"}
        ``"fitted"`` shows quantile residuals against the fitted means, and ``"qq"`` against normal
        quantiles; both need numbers and the model. ``"pearson"`` shows ``observed / fitted - 1``
        for each cell. ``"auto"`` is ``"fitted"`` for a regression, subjects or a chain if the
        model is at hand, and otherwise ``"pearson"``.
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
    has_model = given_model(model) is not None
    if has_units(idata):
        found = _of_units(idata, model, group) if has_model and kind != "pearson" else None
        if found is None and kind in ("fitted", "qq"):
            raise ValueError(
                "Where rows share a latent value, quantile residuals need model=, and one outcome "
                "of numbers whose mean and distribution function PyMC has. Name it as group=, or "
                "use kind='pearson'."
            )
        return _draw_pearson(idata, group, ax) if found is None else _draw_quantile(found, kind, ax)
    if kind == "auto":
        # Of a regression's tables, "pearson" could show only one.
        can_draw = has_model or not is_by_rows(idata)
        kind = "fitted" if can_draw and is_regression(idata, group) else "pearson"
    if kind == "pearson":
        return _draw_pearson(idata, group, ax)
    fitted = Predictive(idata, model, chosen_rows(idata, group)[0])
    if fitted.mixture.kind.dimension is not None:
        raise ValueError("Vectors have no quantile residuals. Use dm.plot_pairs.")
    with fitted.in_use():
        points = Points.of(idata, group, fitted)
        ends = _step(points.values, is_discrete=fitted.mixture.kind.discrete)
        low, high = (in_blocks(fitted.cdf, points.covariates, each) for each in ends)
        x, name = centres(fitted, points, by_component=False) if kind == "fitted" else (low, "")
    return _draw_quantile(_Places(low, high, points.is_outlier, x, name), kind, ax)


def _step(values: Array, *, is_discrete: bool) -> tuple[Array, Array]:
    """Just below each value, and at it."""
    return values - 1 if is_discrete else np.nextafter(values, -np.inf), values


def _of_units(idata: Result, model: Any, group: object) -> _Places | None:
    """None if there is no one outcome with quantile residuals."""
    name, *others = outcome_names(idata, group)
    fit = restore_units(idata, model)
    rows = as_fitted(idata, fit, place_of(fit, name))
    outcome, values = fit.compiled.ties.outcomes[rows.place], fit.data.values[rows.place]
    if others or outcome.is_vector:
        return None
    cells, placed = read_group(idata, "cells"), np.full(values.shape, np.nan)
    placed[~np.isnan(values)] = cells["weight"].values[cells["observed_variable"].values == name]
    weights = rows.rows(placed).ravel()
    with rows.compiled.in_use():
        ends = _step(np.nan_to_num(values), is_discrete=outcome.is_discrete)
        found = np.array(UnitPredictive(idata, rows).at_one_draw(*ends))
    x, low, high = found[:, shown := some_of(~np.isnan(weights))]
    if np.isnan(x + high).all():
        return None
    return _Places(low, high, weights[shown] < IGNORED_BELOW, x, "Fitted mean")


def _draw_quantile(places: _Places, kind: str, ax: "Axes | None") -> Axes:
    low, high, is_outlier, x, name = places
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
        ax.axhline(0, color=style.GUIDE, linewidth=0.8)
        ax.set_xlabel(name)
    _draw_points(ax, x, residual, is_outlier, _FURTHEST)
    ax.set_ylabel("Quantile residual")
    style.legend(ax)
    return ax


def _draw_points(ax: Axes, x: Array, y: Array, is_outlier: Array, edge: float) -> None:
    is_cut, y = np.abs(y) >= edge, y.clip(-edge, edge)
    for mask, colour, label, marker, size in (
        (~is_outlier, style.COLOURS[0], "Kept", "o", 22 if len(x) < 150 else 8),
        (is_outlier, style.OUTLIER, "Down-weighted", "x", 22),
    ):
        for rows, shape, text in (
            (mask & ~is_cut, marker, label),
            (mask & is_cut & (y > 0), "^", f"{label}, above {edge:,.0f}"),
            (mask & is_cut & (y < 0), "v", f"{label}, below \N{MINUS SIGN}{edge:,.0f}"),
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
        ax.set_xscale("symlog", linthresh=1)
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
    height = np.minimum(residual, _CEILING)[is_shown]
    _draw_points(ax, x[is_shown], height, is_outlier[is_shown], _CEILING)

    tallest = max(float(height.max()), 1.0)
    ticks = [tick for tick in (-1, -0.5, 0, 0.5, 1, 10, 100, 1000, 10_000) if tick <= 2 * tallest]
    ax.set_yscale("symlog", linthresh=1)
    ax.set_yticks(ticks, [f"{tick:,}".replace("-", "\N{MINUS SIGN}") for tick in ticks])
    ax.set(ylim=(-1.1, 3 * tallest**1.2), ylabel="Pearson residual: observed / fitted $-$ 1")
    style.legend_below_notes(ax)
    return ax
