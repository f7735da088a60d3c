"""The picture of a regression: its points, and each component's mean with a confidence band."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pymc_dm.analysis.new_covariates import named_covariates, new_covariates
from pymc_dm.analysis.plots import style
from pymc_dm.analysis.plots.rows import Points
from pymc_dm.analysis.plots.style import Axes
from pymc_dm.analysis.plots.window import Window, how_many_ignored, note
from pymc_dm.analysis.predict import with_limits
from pymc_dm.analysis.predictive import Predictive, in_blocks
from pymc_dm.arrays import Array
from pymc_dm.errors import InvalidDataError, UnsupportedModelError

_CURVE_POINTS = 120
# A covariate with no more whole values than this is drawn as a factor.
_MOST_LEVELS = 12
# A covariate is on a log axis if its median is below this share of its range.
_SKEWED = 0.15


def draw_regression(
    points: Points, fitted: Predictive | None, named: dict[str, Any], ax: "Axes | None"
) -> Axes:
    """Against the one covariate that decides the mean, or else against the fitted mean.

    `named` has the candidates for that covariate. Without `fitted` there are only the points.
    """
    trials = None if fitted is None else fitted.trials(points.covariates)
    y = points.values / (1 if trials is None else np.maximum(trials, 1))
    name, x = _only_covariate(points, named, trials)
    if x is None and fitted is None:
        raise TypeError("With several covariates, the plot needs the model. Pass model=...")
    ax, colour = style.axes(ax), points.shares.argmax(axis=1)
    labels = style.component_labels(points.shares[~points.is_outlier].mean(axis=0))
    parts = [points]
    if x is None and len(labels) == 1 and (found := _within_levels(points, named, trials)):
        name, x, colour, labels = found
        parts = [points.only(colour == k) for k in range(len(labels))]
    if x is None:
        assert fitted is not None
        x, name = centres(fitted, points, by_component=True)
        ax.axline((float(np.median(x)),) * 2, slope=1, color=style.GUIDE, linewidth=0.8)
    else:
        levels = _levels(x)
        if levels is None:
            _set_scale(ax, x)
        for k, part in enumerate(parts if fitted else ()):
            assert fitted is not None
            own = x[colour == k] if parts[1:] else x
            _draw_means(ax, fitted, part, name, own, levels, style.line_styles(len(labels))[k:])
        if levels is not None:
            ax.set_xticks(range(len(levels)), list(map(str, levels)))
            x = levels.get_indexer(x) + 0.4 * (style.jitter(len(x)) - 0.5)
    style.points_by_component(ax, x, y, colour, points.is_outlier, labels, 14)

    window = Window.around(y, np.ones(len(y), dtype=int), points.is_outlier)
    margin = 0.05 * (window.high - window.low) or 0.5
    ax.set(ylim=(window.low - margin, window.high + 2 * margin), xlabel=name)
    ax.set_ylabel(points.name if trials is None else f"{points.name}, as a proportion")
    if beyond := int((~window.holds(y)).sum()):
        ignored = int((~window.holds(y) & points.is_outlier).sum())
        text = f"{beyond:,} more beyond the axis{how_many_ignored(beyond, ignored)}"
        note(ax, text, 1, is_outlier=2 * ignored > beyond)
    style.legend_below_notes(ax)
    return ax


def centres(fitted: Predictive, points: Points, *, by_component: bool) -> tuple[Array, str]:
    """Each point's fitted mean, or that of its likeliest component, and an axis label."""
    rows = points.covariates
    means = in_blocks(lambda block: _means(fitted, block)(fitted.x), rows)
    name = f"Fitted {'mean' if fitted.trials(rows[:1]) is None else 'proportion'}"
    if by_component and means.shape[1] > 1:
        likeliest = points.shares.argmax(axis=1)
        return means[np.arange(len(rows)), likeliest], f"{name} of the likeliest component"
    return (means * fitted.weights(fitted.x, rows)).sum(axis=1), name


def _means(fitted: Predictive, rows: Array) -> Callable[[Array], Array]:
    """The components' means, as proportions for counts of successes."""
    means, trials = fitted.component_means(rows), fitted.trials(rows)
    if np.isnan(means(fitted.x)).any():
        # A Cauchy distribution has none.
        return lambda _: fitted.component_medians(rows)
    return means if trials is None else lambda x: means(x) / np.maximum(trials, 1)[:, None]


def _draw_means(
    ax: Axes,
    fitted: Predictive,
    points: Points,
    name: str,
    x: Array,
    levels: pd.Index | None,
    looks: list[dict[str, Any]],
) -> None:
    grid, rows = _along(fitted, points, name, x, ax.xaxis if levels is None else None)
    means = np.array(with_limits(fitted, _means(fitted, rows), 0.95))
    for (own, low, high), look in zip(means.transpose(2, 0, 1), looks, strict=False):
        label = "" if ax.lines else f"{'Means' if looks[1:] else 'Mean'}, with 95% limits"
        if levels is None:
            ax.plot(grid, own, linewidth=2, label=label, **look)
            ax.fill_between(grid, low, high, color=look["color"], alpha=0.2, linewidth=0)
        else:
            places, reach = levels.get_indexer(grid) + 0.3, np.abs([own - low, high - own])
            places = places + 0.06 * len(ax.containers)
            ax.errorbar(places, own, reach, fmt="_", color=look["color"], capsize=4, label=label)


def _along(
    fitted: Predictive, points: Points, name: str, x: Array, axis: Any
) -> tuple[Array, Array]:
    """Values of the covariate in order, and their rows: even along any `axis`, if that can be."""
    named = named_covariates(fitted)
    if name in named and axis is not None:
        scale = axis.get_transform()
        low, high = scale.transform(np.array([x.min(), x.max()], float))
        even = np.linspace(low, high, _CURVE_POINTS)
        grid = scale.inverted().transform(even).clip(x.min(), x.max())
        is_whole = fitted.formula is None and x.dtype.kind != "f"
        grid = np.unique(grid.round()) if is_whole else grid
        # The others are constant, or numbers of trials. If they follow this one, they cannot stay.
        others = {key: np.asarray(e)[points.places] for key, e in named.items() if key != name}
        trials: Any = fitted.trials(points.covariates)
        if all((e == e[0]).all() or np.array_equal(e, trials) for e in others.values()):
            held = {key: each[:1].repeat(len(grid), axis=0) for key, each in others.items()}
            with suppress(InvalidDataError, UnsupportedModelError):
                return grid, new_covariates(fitted, {name: grid, **held})[0]
    values, first = np.unique(x, return_index=True)
    kept = np.unique(np.linspace(0, len(first) - 1, _CURVE_POINTS).astype(int))
    return values[kept], points.covariates[first[kept]]


def _only_covariate(
    points: Points, named: dict[str, Any], trials: Array | None
) -> tuple[str, Array | None]:
    """A covariate of which all the others are smooth functions, as its square is."""
    matrix = points.covariates
    if trials is not None:
        matrix = matrix[:, (matrix != trials[:, None]).any(axis=0)]
    if not np.isfinite(matrix).all():
        return "", None
    for name, x in [*_columns(points, named).items(), *(("Covariate", e) for e in matrix.T)]:
        order = np.argsort(x, kind="stable")
        steps, is_tie = np.abs(np.diff(matrix[order], axis=0)), x[order][1:] == x[order][:-1]
        is_smooth = (steps.sum(axis=0) <= 4 * np.ptp(matrix, axis=0)).all()
        if not (is_tie.all() or steps[is_tie].any()) and (is_smooth or _levels(x) is not None):
            return name, x
    return "", None


def _columns(points: Points, named: dict[str, Any]) -> dict[str, Array]:
    shaped = {name: e for name, e in named.items() if np.shape(e) == (points.n_rows,)}
    return {name: np.asarray(each)[points.places] for name, each in shaped.items()}


def _within_levels(
    points: Points, named: dict[str, Any], trials: Array | None
) -> tuple[str, Array, Array, list[str]] | None:
    """A covariate that decides the mean at each level of a factor, and the levels with labels."""
    columns = _columns(points, named)
    for factor, each in columns.items():
        codes, levels = pd.factorize(each, sort=True)
        if 1 < len(levels) <= len(style.COLOURS):
            name, *others = {
                _only_covariate(points.only(own), named, None if trials is None else trials[own])[0]
                for own in codes == np.arange(len(levels))[:, None]
            }
            if name in columns and not others:
                return name, columns[name], codes, [f"{factor} = {level}" for level in levels]
    return None


def _levels(x: Array) -> pd.Index | None:
    """The levels of a factor: text, or the first few whole numbers."""
    values = pd.Index(np.unique(x))
    is_code = len(values) <= _MOST_LEVELS and np.array_equal(values, np.arange(len(values)))
    return values if x.dtype.kind not in "fiu" or (is_code and x.dtype.kind != "f") else None


def _set_scale(ax: Axes, x: Array) -> None:
    """A log axis for values that crowd near zero. A control dose of zero stands at its left."""
    if x.min() >= 0 and np.median(x) - x.min() < _SKEWED * np.ptp(x):
        least = x[x > 0].min()
        if x.min() > 0:
            ax.set_xscale("log")
        elif x.max() > 10 * least:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least) + 0.1), linscale=0.4)
