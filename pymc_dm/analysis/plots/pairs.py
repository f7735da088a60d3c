"""`plot_pairs`."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pymc as pm

from pymc_dm.analysis.plots import style
from pymc_dm.analysis.plots.plane import some_of
from pymc_dm.analysis.plots.rows import Rows
from pymc_dm.analysis.plots.shown import Observed, joint_density, weights_of
from pymc_dm.analysis.plots.style import Axes
from pymc_dm.analysis.plots.units import complete_vectors
from pymc_dm.analysis.plots.window import Window, how_many_ignored
from pymc_dm.analysis.restore import restore
from pymc_dm.arrays import Array
from pymc_dm.errors import listing
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import chosen_view, entry_names, has_units, is_by_rows

_USUAL_COLUMNS = 6


def plot_pairs(
    idata: Result,
    *,
    columns: Sequence[object] | None = None,
    model: pm.Model | None = None,
    group: object = None,
    ax: Any = None,
) -> Array:
    """Plot each pair of a vector's entries, by likeliest component, with the ignored rows crossed.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`, whose observations are vectors.
    columns : list, optional
        The labels of the entries to show. By default, the first six.
    model : pymc.Model, optional
        The model that was fitted; by default, the model in context. A fit by rows needs none.
    group : str or int, optional
        In a model with groups, the one to show, such as ``"y[0]"``.
    ax : array of matplotlib.axes.Axes, optional
        A square grid, with a row for each entry. By default, those of a new figure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        Histograms are on the diagonal, and the axes above it are hidden.

    Examples
    --------
    >>> triples = np.random.default_rng(0).normal(size=(200, 3))
    >>> with pm.Model():
    ...     y = pm.MvNormal("y", pm.Normal("mu", shape=3), np.eye(3), observed=triples)
    ...     axes = dm.plot_pairs(dm.fit(backend="python"))
    >>> axes.shape
    (3, 3)
    """
    data, component, weights = _classified(idata, model, group)
    names = entry_names(idata, data.name)
    chosen = names[:_USUAL_COLUMNS] if columns is None else list(map(str, columns))
    if len(chosen) < 2 or not set(chosen) <= set(names):
        raise ValueError(f"columns must be two or more of {listing(names)}; got {listing(chosen)}.")
    values = data.values.T[[names.index(each) for each in chosen]].astype(float)
    windows = [Window.around(each, data.counts, data.is_outlier) for each in values]
    inside = np.all([w.holds(each) for w, each in zip(windows, values, strict=True)], axis=0)
    rows = np.append(some_of(~data.is_outlier), some_of(data.is_outlier))
    limits = [(a - (gap := 0.06 * (b - a) or 0.5), b + gap) for a, b in windows]

    axes, labels = style.grid(ax, (len(chosen),) * 2, (1.9, 1.75)), style.component_labels(weights)
    titles = [f"{data.name}[{each}]" if each.isdigit() else each for each in chosen]
    size = float(np.clip(4000 / len(rows), 2, 12))
    for i, j in product(range(len(chosen)), repeat=2):
        panel = axes[i, j]
        if j > i:
            panel.set_axis_off()
            continue
        if j == i:
            _draw_margin(panel, values[i], data, component, len(weights), limits[i])
        else:
            x, y, is_outlier = values[j, rows], values[i, rows], data.is_outlier[rows]
            style.points_by_component(panel, x, y, component[rows], is_outlier, labels, size)
            panel.set_ylim(limits[i])
        panel.set(xlim=limits[j], ylabel="" if j else titles[i])
        panel.set_xlabel(titles[j] if i == len(chosen) - 1 else "")
        panel.tick_params(labelleft=not j, labelbottom=i == len(chosen) - 1, labelsize="small")

    title = None
    if n := int(data.counts[~inside].sum()):
        ignored = data.counts[~inside & data.is_outlier].sum()
        title = f"{n:,} row(s) beyond some axis{how_many_ignored(n, ignored)}"
    handles = axes[1, 0].get_legend_handles_labels()[0]
    style.legend(axes[0, -1], handles=handles, loc="upper right", title=title, markerscale=1.5)
    axes[0, -1].get_legend().set_in_layout(False)
    return axes


def _classified(
    idata: Result, model: pm.Model | None, group: object
) -> tuple[Observed, Array, Array]:
    """The rows, the likeliest component of each, and the components' weights."""
    if has_units(idata):
        return complete_vectors(idata, group)
    if is_by_rows(idata):
        rows = Rows.of(idata, group)
        data, cells, restored = rows.one_by_one(), rows.cells, None
    else:
        view = chosen_view(idata, group)
        data, cells = Observed.of(view.result), read_group(view.result, "cells")
    if data.values.ndim < 2:
        raise ValueError(f"{data.name!r} holds numbers, and not vectors. Use dm.plot_fit.")
    if is_by_rows(idata):
        joint = np.nan_to_num(cells["responsibility"].values)
    else:
        restored = restore(idata, model).of_group(view.place)
        joint = joint_density(restored, data.values)
    return data, joint.argmax(axis=1), weights_of(cells, restored)


def _draw_margin(
    ax: Axes, values: Array, data: Observed, component: Array, k: int, limits: tuple[float, float]
) -> None:
    edges = np.linspace(*limits, int(np.clip(2 * data.counts.sum() ** 0.5, 10, 40)))
    # Rounded values need bars of a whole number of steps, or some bars stay empty.
    gaps = np.diff(distinct := np.unique(values[(limits[0] <= values) & (values <= limits[1])]))
    if gaps.size and (step := gaps.min()) > (edges[1] - edges[0]) / 5:
        width = step * np.ceil((edges[1] - edges[0]) / step)
        edges = np.arange(distinct[0] - step / 2, distinct[-1] + width, width)
    masks = [(component == index) & ~data.is_outlier for index in range(k)]
    colours = [*(each["color"] for each in style.line_styles(k)), style.OUTLIER]
    for mask, colour in zip([*masks, data.is_outlier], colours, strict=True):
        heights = np.histogram(values[mask], edges, weights=data.counts[mask])[0]
        ax.stairs(heights, edges, fill=True, color=colour, alpha=0.55)
    ax.set_yticks([])
