"""The residual of a row: how much more often the data are this surprising than a component is."""

from typing import NamedTuple

import numpy as np
import scipy

from pymc_dm.arrays import Array
from pymc_dm.data.counting import run_starts

_SPACING, _FINEST = 0.1, 0.005
# Depth is minus the log of a tail probability, so under the model it is about Exp(1).
DEPTHS = np.arange(-6, 46, _SPACING)
# A row this deep is beyond any doubt an outlier.
DEEPEST = 40.0
# The draws say little beyond this depth, where an exponential tail takes over.
_EDGE = np.log(200)


class DepthScale(NamedTuple):
    """Turns one component's surprises into depths."""

    # Increasing surprises up to the edge, and their depths.
    levels: Array
    depths: Array
    # The surprise for each unit of depth beyond the edge.
    slope: float
    # The component's smoothed mass at each of `DEPTHS`.
    expected: Array
    # The rows that the component has beyond its parameters.
    freedom: float

    @classmethod
    def of(cls, drawn: Array, masses: Array, freedom: float) -> "DepthScale":
        """From the surprises of draws, whose masses add up to the component's weight."""
        levels, place = np.unique(drawn, return_inverse=True)
        mass = np.bincount(place, masses / masses.sum()) + 1e-300
        # Ties stand at their midpoint.
        depths = np.minimum(-np.log(mass[::-1].cumsum()[::-1] - mass / 2), DEEPEST)
        edge = min(int(np.searchsorted(depths, _EDGE)), len(levels) - 1)
        slope = float(np.average(levels[edge:] - levels[edge], weights=mass[edge:]))
        tail = (depths[edge] <= DEPTHS) * np.exp(-DEPTHS)
        smooth = smoothed(
            np.append(depths[:edge], DEPTHS),
            np.append(mass[:edge], tail / tail.sum() * mass[edge:].sum()),
        )
        slope = slope if slope > 1e-9 else 1.0
        # Finer steps in depth than these would only slow the lookups.
        kept = np.append(run_starts(depths[:edge] // _FINEST), edge)
        return cls(levels[kept], depths[kept], slope, smooth * masses.sum(), freedom)

    def depth(self, surprises: Array) -> Array:
        beyond = (surprises - self.levels[-1]).clip(0, 1e100) / self.slope
        depth = np.interp(surprises, self.levels, self.depths) + beyond
        if self.freedom < np.inf:
            # A spread from few rows is uncertain, so their tail is Student's and not the normal's.
            depth = self.freedom / 2 * np.log1p(2 * depth / self.freedom)
        return np.minimum(depth, DEEPEST)

    def log_ratio(self, seen: Array, added: float) -> Array:
        """log tau at each of `DEPTHS`, for the data's `smoothed` mass and an `added` one there."""
        seen = seen + added * _SPACING / np.sqrt(2 * np.pi)
        return np.asarray(np.log(seen + 1e-300) - np.log(self.expected + 1e-300))


def smoothed(depth: Array, mass: Array) -> Array:
    """A kernel estimate with a standard deviation of 1. Linear binning keeps it continuous."""
    position = (depth - DEPTHS[0]) / _SPACING
    below = np.minimum(position.astype(int), len(DEPTHS) - 2)
    above = mass * (position - below).clip(0, 1)
    binned = np.bincount(below, mass - above, len(DEPTHS)) + np.bincount(
        below + 1, above, len(DEPTHS)
    )
    return np.asarray(scipy.ndimage.gaussian_filter1d(binned, 1 / _SPACING, truncate=5))
