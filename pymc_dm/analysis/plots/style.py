"""What the plots share: their axes, colours and numbers."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pymc_dm.arrays import Array

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"

# Okabe and Ito's palette, which colour-blind readers can tell apart. Vermilion is for outliers.
OUTLIER = "#D55E00"
DATA = "#C4C4C4"
GUIDE = "#777777"
COLOURS = ("#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv"
_DASHES = ("-", "--", "-.", ":")


def jitter(size: int) -> Array:
    """Uniform numbers that are the same each time."""
    # With a seed as common as 0, they could be the very numbers behind a simulated covariate.
    return np.random.default_rng(7_340_033).random(size)


def axes(ax: "Axes | None") -> Axes:
    """The user's axes, or those of a new figure."""
    from matplotlib import pyplot as plt

    if ax is None:
        _, ax = plt.subplots(layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, plt.Axes):
        raise TypeError(f"ax must be one Matplotlib Axes; got {type(ax).__name__}.")
    return ax


def grid(ax: Any, shape: tuple[int, ...], inches: tuple[float, float]) -> Array:
    """The user's array of axes, or those of a new figure with panels of this width and height."""
    from matplotlib import pyplot as plt

    if ax is None:
        rows, columns = (1, *shape)[-2:]
        size = max(columns * inches[0], 5), max(rows * inches[1], 4)
        _, ax = plt.subplots(rows, columns, figsize=size, layout="constrained")
        for each in np.ravel(ax):
            each.spines[["top", "right"]].set_visible(False)
    if np.shape(ax) != shape or not all(isinstance(each, plt.Axes) for each in np.ravel(ax)):
        raise TypeError(f"ax must be an array of Matplotlib Axes of shape {shape}.")
    return np.asarray(ax)


def line_styles(count: int) -> list[dict[str, Any]]:
    """Styles that differ in dash as well as colour, and so survive printing in grey."""
    triples = zip(range(count), cycle(COLOURS), cycle(_DASHES), strict=False)
    return [{"color": colour, "linestyle": dash} for _, colour, dash in triples]


def component_labels(weights: Sequence[float] | Array) -> list[str]:
    shown = (f"{each:.2f}" if 0.01 < each < 0.99 else f"{each:.3g}" for each in weights)
    return [f"Component {k} (weight {each})" for k, each in enumerate(shown)]


def points_by_component(
    ax: Axes,
    x: Array,
    y: Array,
    component: Array,
    is_outlier: Array,
    labels: list[str],
    size: float,
) -> None:
    """Each point in the colour and shape of its component, and the outliers as crosses."""
    for k, (label, colour, marker) in enumerate(zip(labels, cycle(COLOURS), cycle(_MARKERS))):
        own = (component == k) & ~is_outlier
        label = label if len(labels) > 1 else "Data"
        ax.scatter(
            x[own], y[own], size, colour, marker=marker, linewidths=0, alpha=0.8, label=label
        )
    crosses(ax, x[is_outlier], y[is_outlier])


def crosses(ax: Axes, x: Array, y: Array) -> None:
    if len(x):
        ax.scatter(x, y, s=20, color=OUTLIER, marker="x", label="Down-weighted")


def whole_ticks(axis: Any) -> None:
    """Tick an axis at integers only."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def short_dates(axis: Any) -> None:
    from matplotlib.dates import ConciseDateFormatter

    axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))


def legend(ax: Axes, **keywords: Any) -> None:
    """A small legend, by default where it hides the least."""
    ax.legend(**{"loc": "best", "fontsize": "small", "framealpha": 0.9, **keywords})


def legend_below_notes(ax: Axes) -> None:
    """A legend in the best position under the top strip of the axes."""
    legend(ax, bbox_to_anchor=(0, 0, 1, 0.88 if ax.texts else 1))


def short(number: float) -> str:
    """A number for a label: 1e9, and not 1000000000.0."""
    return f"{number:.4g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")
