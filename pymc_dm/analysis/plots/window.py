"""Chooses the range of values to show, so that one at 1e9 does not flatten the rest."""

from typing import NamedTuple

import numpy as np

from pymc_dm.analysis.plots.style import OUTLIER, Axes, short
from pymc_dm.arrays import Array

# A tail with this much of the data does not set the scale.
_TAIL = 0.005
# In widths of the data so far, the longest empty stretch that a plot can afford.
_LONGEST_GAP = 30
# In widths of the fitted data, how far away a group of outliers is still shown.
_OUTLIER_REACH = 2.5


class Window(NamedTuple):
    """A range of one column's values."""

    low: float
    high: float

    @classmethod
    def around(cls, values: Array, mass: Array, is_outlier: Array) -> "Window":
        """The bulk of the fitted values, and the outliers that are near them."""
        values, kept = values.astype(float), ~is_outlier | is_outlier.all()
        low, high = _bulk(values[kept], mass[kept])
        span = (high - low) or 1.0
        distance = np.maximum(low - values, values - high) / span
        is_shown = distance <= 0.3
        near = is_outlier & ~is_shown & (distance <= _OUTLIER_REACH)
        if mass[near].sum() >= 2 * _TAIL * mass.sum():
            is_shown |= near
        return cls(float(values[is_shown].min()), float(values[is_shown].max()))

    def holds(self, values: Array) -> Array:
        return (self.low <= values) & (values <= self.high)

    def note_beyond(
        self, ax: Axes, values: Array, counts: Array, is_outlier: Array, noun: str = "value"
    ) -> None:
        """Say above each end of the axes what lies beyond it."""
        for side, beyond in enumerate([values < self.low, values > self.high]):
            if not beyond.any():
                continue
            n, ignored = counts[beyond].sum(), counts[beyond & is_outlier].sum()
            ends = dict.fromkeys(
                short(each) for each in (values[beyond].min(), values[beyond].max())
            )
            text = f"{n:,} {noun}{'s' * int(n > 1)} {'at' if len(ends) == 1 else 'from'} "
            text += " to ".join(ends) + how_many_ignored(n, ignored)
            note(ax, f"{text} →" if side else f"← {text}", side, is_outlier=2 * ignored > n)


def how_many_ignored(n: int, ignored: int) -> str:
    """The end of a note on `n` values that are not shown."""
    return f",\n{'' if ignored == n else f'{ignored:,} '}down-weighted" if ignored else ""


def note(ax: Axes, text: str, side: int, *, is_outlier: bool) -> None:
    """Write inside the top left (0) or right (1) corner, which the plots leave free."""
    ax.text(
        0.01 + 0.98 * side,
        0.99,
        text,
        transform=ax.transAxes,
        horizontalalignment="right" if side else "left",
        verticalalignment="top",
        fontsize="small",
        color=OUTLIER if is_outlier else "black",
    )


def _bulk(values: Array, mass: Array) -> tuple[float, float]:
    """Grow a range from the middle of the data, up to its tails or to a very long gap."""
    distinct = np.unique(values)
    levels = [_TAIL, 0.5, 1 - _TAIL]
    quantiles = np.quantile(values, levels, weights=mass, method="inverted_cdf")
    first, middle, last = np.searchsorted(distinct, quantiles)
    gaps = np.diff(distinct[first : last + 1])
    if not len(gaps):
        return float(distinct[middle]), float(distinct[middle])
    # The width that the data would have with no long gaps.
    width = np.sort(gaps)[: max(int(0.9 * len(gaps)), 1)].sum()
    low, high = first, last
    for index in np.argsort(gaps)[max(int(0.9 * len(gaps)), 1) :]:
        if gaps[index] <= _LONGEST_GAP * width:
            width += gaps[index]
        elif first + index < middle:
            low = max(low, first + index + 1)
        else:
            high = min(high, first + index)
    return float(distinct[low]), float(distinct[high])
