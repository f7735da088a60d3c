"""`plot_fit`, and its histogram of numbers."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_dm.analysis.new_covariates import named_covariates
from pymc_dm.analysis.plots import style
from pymc_dm.analysis.plots.plane import draw_plane
from pymc_dm.analysis.plots.regression import draw_regression
from pymc_dm.analysis.plots.rows import Points, Rows, as_table, chosen_rows, is_regression
from pymc_dm.analysis.plots.shown import Observed, joint_density, weights_of
from pymc_dm.analysis.plots.style import Axes
from pymc_dm.analysis.plots.units import draw_units
from pymc_dm.analysis.plots.window import Window
from pymc_dm.analysis.predictive import Predictive
from pymc_dm.analysis.restore import Restored, restore
from pymc_dm.arrays import Array
from pymc_dm.model.given import given_model
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import chosen_view, has_units, is_by_rows

# Enough for a bar at each grey level.
_MOST_BARS = 260
_CURVE_POINTS = 600
# As a share of a component's peak.
_IN_SIGHT = 0.02


def plot_fit(
    idata: Result, *, model: pm.Model | None = None, group: object = None, ax: "Axes | None" = None
) -> Axes:
    """Plot the data, the fitted mixture, its components and the values that it down-weighted.

    Numbers are shown as a histogram, and pairs as points with contours. With one covariate each
    component's mean is a curve with its 95% confidence band; with more, the points stand against
    their fitted means. One covariate and one factor give a curve for each level. Vectors of
    counts are shown as each component's mean of each entry. Binomial counts with covariates are
    shown as proportions. Values too far away to show are counted in a corner.

    A fit of subjects shows their paths by class, a chain its series with the likeliest states, and
    latent classes their means of each item. These need no model.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    model : pymc.Model, optional
        The model that was fitted; by default, the model in context. Without one, the curves are
        those that the result holds: at the counts that were seen, or smoothed by the kernel.
        Vectors, a regression's means, and continuous data fitted by ``"kl"`` need it.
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
    >>> ax = dm.plot_fit(dm.fit(model=model, data=[*counts, 10**9]))
    """
    if has_units(idata):
        return draw_units(idata, model, group, ax)
    if is_regression(idata, group):
        return _plot_regression(idata, model, group, ax)
    if is_by_rows(idata):
        return _plot_rows(idata, Rows.of(idata, group), model, ax)
    whole, (place, _, idata, _) = idata, chosen_view(idata, group)
    data, cells, restored = Observed.of(idata), read_group(idata, "cells"), None
    if data.values.ndim > 1 or given_model(model) is not None or not _cells_give_density(idata):
        restored = restore(whole, model).of_group(place)
        if data.values.ndim > 1:
            return draw_plane(idata, data, restored, weights_of(cells, restored), ax)
    return _draw_histogram(idata, data, restored, weights_of(cells, restored), ax)


def _plot_regression(idata: Result, model: Any, group: object, ax: "Axes | None") -> Axes:
    if is_by_rows(idata) and model is None and given_model(None) is None:
        saved = read_group(idata, "constant_data") if "constant_data" in idata else {}
        named = {str(name): each.values for name, each in saved.items()}
        return draw_regression(Points.of(idata, group, None), None, named, ax)
    fitted = Predictive(idata, model, chosen_rows(idata, group)[0])
    with fitted.in_use():
        return draw_regression(
            Points.of(idata, group, fitted), fitted, named_covariates(fitted), ax
        )


def _plot_rows(idata: Result, rows: Rows, model: pm.Model | None, ax: "Axes | None") -> Axes:
    restored = restore(idata, model).of_group(rows.variable)
    weights = weights_of(rows.cells, restored)
    if rows.covariates is not None and (rows.covariates != rows.covariates[0]).any():
        shares = np.nan_to_num(rows.cells["responsibility"].values)
        return draw_plane(idata, rows.one_by_one(), restored, weights, ax, shares)
    restored = replace(restored, row=None if rows.covariates is None else rows.covariates[0])
    draw = draw_plane if rows.values.ndim > 1 else _draw_histogram
    return draw(idata, as_table(idata, rows), restored, weights, ax)


def _draw_histogram(
    idata: Result, data: Observed, restored: Restored | None, weights: Array, ax: "Axes | None"
) -> Axes:
    window = Window.around(data.values, data.counts, data.is_outlier)
    is_discrete = _is_discrete(idata, data, restored)
    is_smoothed = read_group(idata, "fit").attrs["density"] != "empirical"
    edges = _bin_edges(data, window, is_discrete=is_discrete, is_sparse=is_smoothed)
    if restored is None:
        values, joint, atoms = _from_cells(idata, edges)
    else:
        values, joint = _from_model(restored, edges, is_discrete=is_discrete)
        atoms = _point_masses(restored)

    ax = style.axes(ax)
    kept, ignored = _draw_bars(ax, data, window, edges)
    is_dotted = is_discrete and edges[-1] - edges[0] <= 60
    _draw_curves(
        ax, values, joint, weights, is_dotted=is_dotted, is_smoothed=is_smoothed and not restored
    )
    if atoms := {
        value: mass for value, mass in atoms.items() if window.low <= value <= window.high
    }:
        # At the height that each gives its bar.
        heights = np.array(list(atoms.values())) / (edges[1] - edges[0])
        ax.plot(list(atoms), heights, "D", color="black", label="Point mass")
    _limit_height(ax, edges, kept, ignored, joint.sum(axis=1))
    values, margin = values.astype(float), 0.02 * (edges[-1] - edges[0])
    ax.set(
        xlim=(values.min(initial=edges[0]) - margin, values.max(initial=edges[-1]) + margin),
        xlabel=data.name,
        ylabel="Probability" if is_discrete else "Density",
    )
    if is_discrete:
        style.whole_ticks(ax.xaxis)
    window.note_beyond(ax, data.values, data.counts, data.is_outlier)
    style.legend_below_notes(ax)
    return ax


def _cells_give_density(idata: Result) -> bool:
    """Whether the cells have known widths, which those of an exact likelihood have not."""
    is_whole = read_group(idata, "cells")["value"].dtype.kind == "i"
    return is_whole or read_group(idata, "fit").attrs["density"] != "empirical" or _is_robust(idata)


def _is_robust(idata: Result) -> bool:
    return bool((read_group(idata, "cells")["weight"] < 1 - 1e-6).any())


def _is_discrete(idata: Result, data: Observed, restored: Restored | None) -> bool:
    if restored is not None:
        return restored.mixture.kind.discrete
    # Counts beyond int64 are kept as floats.
    return data.values.dtype.kind == "i" or read_group(idata, "fit").attrs["density"] == "empirical"


def _bin_edges(data: Observed, window: Window, *, is_discrete: bool, is_sparse: bool) -> Array:
    """Equal bins, which hold whole numbers of counts."""
    span, shown = window.high - window.low, window.holds(data.values)
    # Freedman and Diaconis's rule, on the shortest quarter of the data, to suit a narrow component.
    levels = np.linspace(0, 1, 41)
    fitted = shown & (~data.is_outlier | data.is_outlier[shown].all())
    quantiles = np.quantile(
        data.values[fitted], levels, weights=data.counts[fitted], method="inverted_cdf"
    )
    quarters = quantiles[10:] - quantiles[:-10]
    n = float(data.counts[fitted].sum())
    width = 3 * float(min(quarters[quarters > 0], default=span or 1)) / n ** (1 / 3)
    width = max(width, span / min(120, 8 * n**0.5))
    if is_discrete:
        is_dense = not is_sparse and (span < 60 or shown.sum() > span / 4)
        width = np.ceil((span + 1) / _MOST_BARS if is_dense else width)
        return np.asarray(window.low - 0.5 + width * np.arange(span // width + 2))
    if span == 0:
        return window.low + max(1, abs(window.low) * 1e-6) * np.linspace(-1, 1, 22)
    return np.linspace(window.low, window.high, int(np.ceil(span / width)) + 1)


def _from_model(restored: Restored, edges: Array, *, is_discrete: bool) -> tuple[Array, Array]:
    """The density over the bars, and beyond them for as long as some component is in sight."""
    if is_discrete:
        spaced = np.linspace(edges[0] + 0.5, edges[-1] - 0.5, _CURVE_POINTS)
        values = np.unique(spaced.round().clip(-(2.0**62), 2.0**62)).astype(np.int64)
        return values, joint_density(restored, values)
    # Off the ends, where a density can be infinite or have a point mass.
    beyond = _CURVE_POINTS // 5
    steps = np.arange(-beyond, _CURVE_POINTS + beyond) + 0.5
    values = edges[0] + steps * (edges[-1] - edges[0]) / _CURVE_POINTS
    joint = np.nan_to_num(joint_density(restored, values))
    is_shown = (joint > _IN_SIGHT * joint[beyond:-beyond].max(axis=0)).any(axis=1)
    is_shown &= joint.sum(axis=1) > _IN_SIGHT**2 * joint.max()
    is_shown[beyond:-beyond] = True
    first, last = np.flatnonzero(is_shown)[[0, -1]]
    return values[first : last + 1], joint[first : last + 1]


def _from_cells(idata: Result, edges: Array) -> tuple[Array, Array, dict[float, float]]:
    """The cells' values, their fitted masses per unit of width, and any point masses."""
    cells = read_group(idata, "cells")
    values = cells["value"].values
    joint = cells["fitted"].values[:, None] * np.nan_to_num(cells["responsibility"].values)
    atoms = {}
    if read_group(idata, "fit").attrs["density"].startswith("KDE"):
        # A kernel spreads any other component over several cells.
        is_atom = (joint > (1 - 1e-9) * joint.sum(axis=0)).any(axis=1)
        atoms = dict(zip(values[is_atom], joint[is_atom].sum(axis=1), strict=True))
        values, joint = values[~is_atom], joint[~is_atom]
        before, after = np.diff(values, prepend=-np.inf), np.diff(values, append=np.inf)
        # There are no cells where there are no data, so a long gap is not part of a cell.
        shorter, width = np.minimum(before, after), (before + after) / 2
        width = np.where(width < 3 * shorter, width, shorter)
        joint = joint / np.where(width > 0, width, np.nan)[:, None]
    inside = (edges[0] <= values) & (values <= edges[-1])
    return values[inside], joint[inside], atoms


def _draw_bars(ax: Axes, data: Observed, window: Window, edges: Array) -> tuple[Array, Array]:
    """Stack the down-weighted values on the others, and return the heights of both."""
    share = window.holds(data.values) * data.counts / data.counts.sum() / (edges[1] - edges[0])
    kept, ignored = (
        np.histogram(data.values, edges, weights=share * mask)[0]
        for mask in (~data.is_outlier, data.is_outlier)
    )
    ax.stairs(kept, edges, fill=True, color=style.DATA, label="Data")
    if ignored.any():
        ax.stairs(
            kept + ignored,
            edges,
            baseline=kept,
            fill=True,
            color=style.OUTLIER,
            label="Down-weighted",
        )
    return kept, ignored


def _draw_curves(
    ax: Axes, values: Array, joint: Array, weights: Array, *, is_dotted: bool, is_smoothed: bool
) -> None:
    name = "Mixture" if len(weights) > 1 else "Fit"
    ax.plot(
        values,
        joint.sum(axis=1),
        color="black",
        linewidth=1.3,
        zorder=3,
        marker="o" if is_dotted else "",
        markersize=3,
        label=f"{name}, smoothed" if is_smoothed else name,
    )
    if len(weights) == 1:
        return
    looks = style.line_styles(len(weights))
    for index, (label, look) in enumerate(zip(style.component_labels(weights), looks, strict=True)):
        # The solid style is the mixture's. The shade shows a component that coincides with it.
        look["linestyle"] = ("--", "-.", ":")[index % 3]
        ax.fill_between(values, joint[:, index], color=look["color"], alpha=0.22, linewidth=0)
        ax.plot(values, joint[:, index], linewidth=2, zorder=4, label=label, **look)


def _point_masses(restored: Restored) -> dict[float, float]:
    """The fitted probability of each value at which a continuous model has one."""
    cells = restored.problem.parts[0].density.subsample
    # There, the other components have no volume.
    atoms = np.unique(cells.values[cells.is_point_mass & (cells.log_volume.min(axis=1) < 0)])
    if not len(atoms):
        return {}
    return dict(zip(atoms, joint_density(restored, atoms).sum(axis=1), strict=True))


def _limit_height(ax: Axes, edges: Array, kept: Array, ignored: Array, curve: Array) -> None:
    """Leave room for the notes, and cut a spike of outliers short, with its height beside it."""
    total = kept + ignored
    fitted = kept.max() or total.max()
    fitted = max(fitted, min(float(np.nanmax(curve, initial=0)), 3 * fitted))
    top = max(fitted, min(total.max(), 1.5 * fitted))
    ax.set_ylim(0, 1.2 * top)
    if total.max() > 1.2 * top:
        middle = edges[total.argmax() :][:2].mean()
        side = -1 if middle > edges.mean() else 1
        ax.annotate(
            f"↑ {total.max():.2g}",
            (edges[total.argmax() + (side > 0)], 0.98 * top),
            xytext=(4 * side, 0),
            textcoords="offset points",
            horizontalalignment="left" if side > 0 else "right",
            fontsize="small",
            color=style.OUTLIER,
        )
