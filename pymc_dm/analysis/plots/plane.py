"""The picture of a fit to vectors."""

import numpy as np

from pymc_dm.analysis.plots import style
from pymc_dm.analysis.plots.shown import Observed, joint_density
from pymc_dm.analysis.plots.style import Axes
from pymc_dm.analysis.plots.units import draw_items
from pymc_dm.analysis.plots.window import Window, how_many_ignored, note
from pymc_dm.analysis.restore import Restored
from pymc_dm.arrays import Array
from pymc_dm.results.container import Result
from pymc_dm.results.read import entry_names

MOST_POINTS = 5000
# The points along each axis, and those on either side of it that find the mass off the plot.
_GRID, _BEYOND = 160, 40
# The shares of the mass that the contours enclose.
_SHARES = (0.95, 0.5)


def draw_plane(
    idata: Result,
    data: Observed,
    restored: Restored,
    weights: Array,
    ax: "Axes | None",
    shares: Array | None = None,
) -> Axes:
    """The first two columns as points, with contours if those are the whole density.

    `shares` are the rows' responsibilities, where covariates give each a density of its own.
    """
    if data.values.shape[1] < 2:
        raise ValueError(f"{data.name!r} has one column. To plot it, fit it as numbers.")
    if restored.mixture.kind.discrete and (data.values.shape[1] > 2 or data.values.max() <= 1):
        # Their points would lie on top of one another.
        if shares is None:
            joint = joint_density(restored, data.values)
            shares = joint / joint.sum(axis=1, keepdims=True).clip(1e-300)
        return draw_items(idata, data, shares, weights, ax)
    x, y = columns = data.values.T[:2].astype(float)
    windows = [Window.around(each, data.counts, data.is_outlier) for each in columns]
    inside = windows[0].holds(x) & windows[1].holds(y)
    margins = [0.08 * (high - low) or 0.5 for low, high in windows]
    limits = [(low - gap, high + gap) for (low, high), gap in zip(windows, margins, strict=True)]

    ax = style.axes(ax)
    kept, ignored = (some_of(inside & mask) for mask in (~data.is_outlier, data.is_outlier))
    size = float(np.clip(6000 / max(len(kept), 1), 2, 12))
    has_contours = not restored.mixture.kind.discrete and shares is None
    if data.values.shape[1] == 2 and has_contours and _draw_contours(ax, restored, weights, limits):
        ax.scatter(x[kept], y[kept], s=size, color=style.GUIDE, linewidths=0, label="Data")
    else:
        joint = joint_density(restored, data.values[kept]) if shares is None else shares[kept]
        labels, none = style.component_labels(weights), np.zeros(len(kept), dtype=bool)
        style.points_by_component(ax, x[kept], y[kept], joint.argmax(1), none, labels, 1.5 * size)
    style.crosses(ax, x[ignored], y[ignored])

    bottom, top = limits[1]
    x_label, y_label = (f"{data.name}[{each}]" for each in entry_names(idata, data.name)[:2])
    ax.set(xlim=limits[0], ylim=(bottom, top + margins[1]), xlabel=x_label, ylabel=y_label)
    if not inside.all():
        n, n_ignored = data.counts[~inside].sum(), data.counts[~inside & data.is_outlier].sum()
        beyond = columns[:, ~inside]
        furthest = beyond[:, np.abs(beyond - np.mean(limits, axis=1)[:, None]).max(axis=0).argmax()]
        text = f"{n:,} more, as far as ({', '.join(map(style.short, furthest))})"
        note(ax, text + how_many_ignored(n, n_ignored), 1, is_outlier=2 * n_ignored > n)
    style.legend_below_notes(ax)
    return ax


def some_of(mask: Array) -> Array:
    """The masked rows; or, of too many, the same scattered few each time."""
    return np.sort(np.random.default_rng(0).permutation(np.flatnonzero(mask))[:MOST_POINTS])


def _draw_contours(
    ax: Axes, restored: Restored, weights: Array, limits: list[tuple[float, float]]
) -> bool:
    """Shade the mixture and outline its components; False if it has no density on the plane."""
    across, up = (_grid(*each) for each in limits)
    x, y = np.meshgrid(across, up)
    joint = np.nan_to_num(joint_density(restored, np.column_stack([x.ravel(), y.ravel()])))
    areas = np.outer(np.gradient(up), np.gradient(across))
    if (joint.sum(axis=1) > 0).sum() <= len(across):
        return False
    mixture, shades = joint.sum(axis=1).reshape(x.shape), ("#E8E8E8", "#CCCCCC")
    for share, shade in zip(_SHARES, shades, strict=True):
        if level := _level(mixture, areas, share):
            ax.contourf(x, y, mixture, [level, 2 * mixture.max()], colors=[shade])
    shares = " and ".join(f"{share:.0%}" for share in _SHARES[::-1])
    ax.fill([], [], color=shades[1], label=f"{'Mixture' if len(weights) > 1 else 'Fit'}: {shares}")
    labels = style.component_labels(weights)
    for k, look in enumerate(style.line_styles(len(weights)) if len(weights) > 1 else []):
        density = joint[:, k].reshape(x.shape)
        for share in _SHARES:
            if level := _level(density, areas, share * weights[k]):
                ax.contour(
                    x, y, density, [level], colors=[look["color"]], linestyles=[look["linestyle"]]
                )
        ax.plot([], [], label=labels[k], **look)
    return True


def _grid(low: float, high: float) -> Array:
    """Even steps between the limits, and ever longer ones far beyond them."""
    beyond = (high - low) * np.geomspace(1 / _GRID, 50, _BEYOND)
    return np.concatenate([low - beyond[::-1], np.linspace(low, high, _GRID), high + beyond])


def _level(density: Array, areas: Array, mass: float) -> float:
    """The height above which the density holds this mass; 0 if the grid does not find so much."""
    order = np.argsort(-density, axis=None)
    index = np.searchsorted(np.cumsum((density * areas).ravel()[order]), mass)
    return float(density.ravel()[order[index]]) if 0 < index < len(order) else 0.0
