"""Plots of what other calls return: GDIC by order, influence and contamination."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_dm.analysis.plots import style
from pymc_dm.analysis.plots.style import Axes
from pymc_dm.arrays import Array
from pymc_dm.model.naming import element_labels
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.summary import selected_names

_MOST_CURVES = 20
# Where the largest magnitude is this many times a typical one, the axis is logarithmic beyond that.
_WIDE_RANGE = 100


def plot_gdic(idata: Result, *, ax: "Axes | None" = None) -> Axes:
    """Plot each split's GDIC against the number of components, with the votes that each won.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `select_components`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> def build(k, data):
    ...     with pm.Model() as model:
    ...         w = pm.Dirichlet("w", np.ones(k))
    ...         lam = pm.Gamma("lam", 1, 0.1, shape=k)
    ...         pm.Mixture("y", w, pm.Poisson.dist(lam), observed=data)
    ...     return model
    >>> ax = dm.plot_gdic(dm.select_components(build, counts, max_components=2, splits=2))
    """
    try:
        selection = read_group(idata, "selection")
    except ValueError as error:
        raise ValueError(
            "plot_gdic needs a result of dm.select_components, which has a 'selection' group."
        ) from error
    orders, chosen = selection["n_components"].values, int(selection["selected"])
    gdic = selection["gdic"].transpose("split", "n_components").values
    excess = np.where(np.isfinite(gdic), gdic - np.nanmin(gdic, axis=1, keepdims=True), np.nan)

    ax = style.axes(ax)
    lines = ax.plot(orders, excess.T, color=style.COLOURS[0], marker="o", markersize=4, alpha=0.7)
    lines[0].set_label(f"Each of {len(lines)} splits" if len(lines) > 1 else "GDIC")
    if selection.attrs.get("decided_by") == "whole sample" and len(lines) > 1:
        whole = selection["whole_gdic"].values
        whole = np.where(np.isfinite(whole), whole - whole.min(), np.nan)
        ax.plot(orders, whole, color="black", marker="s", linewidth=2, label="Whole sample")
        excess = np.vstack([excess, whole])
    ax.axvline(chosen, color="black", linestyle=":", label=f"Selected: {chosen}")
    # Too few components cost far more than too many, and both should be seen.
    if (positive := excess[excess > 0]).size:
        threshold = 10 ** np.floor(np.log10(np.median(np.sort(positive)[: len(gdic)])))
        ax.set_yscale("symlog", linthresh=threshold)
        ax.set_ylim(-0.15 * threshold, 2 * positive.max())
    labels = [str(order) for order in orders]
    if len(gdic) > 1:
        votes = selection["votes"].values
        labels = [f"{k}\n{n} vote{'s' * int(n != 1)}" for k, n in zip(orders, votes, strict=True)]
    ax.set_xticks(orders, labels)
    ax.set(xlabel="Number of components", ylabel="GDIC above its lowest value")
    style.legend(ax)
    return ax


def plot_influence(
    influence: xr.Dataset, var_names: str | Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> Axes:
    """Plot influence functions. A robust fit's return to zero far from the data.

    Parameters
    ----------
    influence : xarray.Dataset
        What `influence` returned.
    var_names : str or list of str, optional
        The variables to show; by default all. As in ArviZ, ``"~name"`` leaves one out.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> curve = dm.influence(dm.fit(model=model), np.arange(40), model=model)
    >>> ax = dm.plot_influence(curve, "lam")
    """
    x, curves = _curves(influence, "value", var_names, "dm.influence(idata, values)")
    ax = style.axes(ax)
    ax.axhline(0, color=style.DATA, linewidth=0.8)
    _draw(ax, x, curves)
    if "value" in influence.coords:
        ax.set_xlabel("Value of the observation")
    else:
        ax.set_xlabel("Row of the values")
        style.whole_ticks(ax.xaxis)
    # About the median, so that a shift of the data does not hide their spread.
    if threshold := _linear_range(x, float(np.median(x))):
        ax.set_xscale("symlog", linthresh=threshold, linscale=12)
        _linear_ticks_too(ax.xaxis, x, threshold)
    ax.set_ylabel("Influence on the estimate")
    return ax


def plot_contamination(
    curve: xr.Dataset, var_names: str | Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> Axes:
    """Plot the estimates against the contaminated share of the data. A robust fit's stay level.

    Parameters
    ----------
    curve : xarray.Dataset
        What `contamination_curve` returned.
    var_names : str or list of str, optional
        The variables to show; by default all. As in ArviZ, ``"~name"`` leaves one out.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> curve = dm.contamination_curve(dm.fit(model=model), 50, [0, 0.2], model=model)
    >>> ax = dm.plot_contamination(curve, "lam")
    """
    from matplotlib.ticker import PercentFormatter

    x, curves = _curves(curve, "fraction", var_names, "dm.contamination_curve(idata, value, ...)")
    ax = style.axes(ax)
    _draw(ax, x, curves)
    ax.locator_params("x", nbins=6, steps=[1, 2, 5, 10])
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel="Share of the data at the contaminating value", ylabel="Estimate")
    return ax


def _curves(
    dataset: xr.Dataset, dim: str, var_names: str | Sequence[str] | None, source: str
) -> tuple[Array, dict[str, Array]]:
    """The positions along `dim` in order, and each element's values there."""
    if not isinstance(dataset, xr.Dataset) or dim not in dataset.dims:
        raise TypeError(f"This plots the Dataset from {source}; got {type(dataset).__name__}.")
    x = dataset[dim].values.astype(float)
    order = np.argsort(x)
    curves: dict[str, Array] = {}
    for name in selected_names([str(name) for name in dataset.data_vars], var_names):
        variable = dataset[name].transpose(..., dim)
        labels = element_labels(name, [variable[each].values for each in variable.dims[:-1]])
        curves |= dict(zip(labels, variable.values.reshape(-1, len(x))[:, order], strict=True))
    curves = {label: values for label, values in curves.items() if np.isfinite(values).any()}
    if not 0 < len(curves) <= _MOST_CURVES:
        raise ValueError(
            f"There are {len(curves)} quantities with values to plot. Choose from 1 to "
            f"{_MOST_CURVES}, with var_names or the Dataset's .sel."
        )
    return x[order], curves


def _draw(ax: Axes, x: Array, curves: dict[str, Array]) -> None:
    marker = "o" if len(x) <= 60 else ""
    for (label, values), look in zip(curves.items(), style.line_styles(len(curves)), strict=True):
        ax.plot(x, values, marker=marker, markersize=3.5, label=label, **look)
    heights = np.array(list(curves.values()))
    # The curve with the largest ordinary values sets the linear range.
    typical = float(np.nanquantile(np.abs(heights), 0.75 if len(x) > 12 else 0, axis=1).max())
    if typical > 1e-9 and np.nanmax(np.abs(heights)) > _WIDE_RANGE * typical:
        threshold = 10 ** np.ceil(np.log10(typical))
        decades = np.log10(np.nanmax(np.abs(heights)) / threshold)
        if decades > 2:
            ax.set_yscale("symlog", linthresh=threshold, linscale=decades / 2)
            _linear_ticks_too(ax.yaxis, heights[np.isfinite(heights)], threshold)
    style.legend(ax, ncols=1 + len(curves) // 9)


def _linear_range(x: Array, centre: float) -> float:
    """How far from zero an axis should be linear; 0 if all the way."""
    distance = np.abs(x - centre)
    near = distance <= _WIDE_RANGE * np.quantile(distance, 0.5)
    reach = float(np.abs(x[near]).max())
    if not reach or near.all():
        return 0.0
    unit = 10 ** np.floor(np.log10(reach))
    return float(unit * np.ceil(reach / unit))


def _linear_ticks_too(axis: Any, values: Array, threshold: float) -> None:
    """Tick a symmetric-log axis in its linear part as well, and fit it to the values."""
    top = np.log10(max(float(np.abs(values).max()), threshold) / threshold)
    stride, first = max(np.ceil(top / 3), 1), np.ceil(np.log10(threshold))
    powers = np.append(threshold, 10.0 ** (first + np.arange(stride, top + 1, stride)))
    ticks = np.concatenate([-powers[::-1], threshold * np.array([-0.5, 0, 0.5]), powers])
    transform = axis.get_transform()
    low, high = transform.transform([values.min(), values.max()])
    limits = transform.inverted().transform(
        np.array([low, high]) + 0.04 * (high - low) * np.r_[-1, 1]
    )
    ticks = ticks[(limits[0] <= ticks) & (ticks <= limits[1])]
    axis.set_ticks(ticks, [style.short(tick) for tick in ticks])
    axis.set_ticks([], minor=True)
    axis.axes.set(**{f"{axis.axis_name}lim": limits})
