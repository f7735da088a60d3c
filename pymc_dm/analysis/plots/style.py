"""What the plots share: their axes, colours and numbers."""

from itertools import cycle
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"

# Okabe and Ito's palette, which colour-blind readers can tell apart. Vermilion is for outliers.
OUTLIER = "#D55E00"
DATA = "#C4C4C4"
GUIDE = "#777777"
COLOURS = ("#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":")


def axes(ax: "Axes | None") -> Axes:
    """The user's axes, or those of a new figure."""
    from matplotlib import pyplot as plt

    if ax is None:
        _, ax = plt.subplots(layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, plt.Axes):
        raise TypeError(f"ax must be one Matplotlib Axes; got {type(ax).__name__}.")
    return ax


def line_styles(count: int) -> list[dict[str, Any]]:
    """Styles that differ in dash as well as colour, and so survive printing in grey."""
    triples = zip(range(count), cycle(COLOURS), cycle(_DASHES), strict=False)
    return [{"color": colour, "linestyle": dash} for _, colour, dash in triples]


def whole_ticks(axis: Any) -> None:
    """Tick an axis at integers only."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def legend(ax: Axes, **keywords: Any) -> None:
    """A small legend, by default where it hides the least."""
    ax.legend(**{"loc": "best", "fontsize": "small", "framealpha": 0.9, **keywords})


def legend_below_notes(ax: Axes) -> None:
    """A legend in the best position under the top strip of the axes."""
    legend(ax, bbox_to_anchor=(0, 0, 1, 0.88 if ax.texts else 1))


def short(number: float) -> str:
    """A number for a label: 1e9, and not 1000000000.0."""
    return f"{number:.4g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")
