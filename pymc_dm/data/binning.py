"""Bins for more continuous values than a table can hold.

The first bins are a fixed grid, 64 to each power of two. Each further reading of the data splits
those that are too full or too wide. A bin records only its count and its two extreme values, which
add up exactly, so the outcome depends neither on the order of the rows nor on their blocks.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array, ragged_range
from pymc_dm.data.blocks import Blocks
from pymc_dm.data.counting import Tally, run_starts
from pymc_dm.errors import InvalidDataError

# Large data with no more distinct values than this are not binned.
MOST_DISTINCT = 2**16
# No bin of several values holds more than this share of the data.
_LARGEST_SHARE = 2**-14
# Nor is it wider than this fraction of the distance that takes in this share of the data.
_NEARBY = 2**-7
_MOST_READINGS = 30


class Bins(NamedTuple):
    """The occupied bins in increasing order: each one's least value, greatest value and count."""

    low: Array
    high: Array
    counts: Array

    @classmethod
    def of(cls, cuts: Array, values: Array, frequencies: Array | None) -> "Bins":
        """Bin a block. A bin begins at each of the `cuts`, and at each point of the fixed grid."""
        if frequencies is None:
            return cls.of_sorted(cuts, np.sort(values), None)
        return cls.of_sorted(cuts, *Tally.of(values, frequencies))

    @classmethod
    def of_sorted(cls, cuts: Array, values: Array, frequencies: Array | None) -> "Bins":
        values = values.astype(np.float64, copy=False)
        if not len(values):
            return cls(values, values, np.zeros(0, dtype=np.int64))
        begins = np.zeros(len(values), dtype=bool)
        for edges in (_grid(), cuts):
            inside = slice(*np.searchsorted(edges, values[[0, -1]], side="right"))
            begins[np.searchsorted(values, edges[inside])] = True
        begins[0] = True
        first = np.flatnonzero(begins)
        after = np.append(first[1:], len(values))
        counts = after - first if frequencies is None else np.add.reduceat(frequencies, first)
        return cls(values[first] + 0.0, values[after - 1] + 0.0, counts)

    @classmethod
    def merged(cls, cuts: Array, one: "Bins", other: "Bins") -> "Bins":
        """Add up two sets of bins that were made with these cuts."""
        low, high, counts = (np.concatenate(pair) for pair in zip(one, other, strict=True))
        order = np.argsort(low, kind="stable")
        low, high, counts = low[order], high[order], counts[order]
        on_grid, on_cuts = (np.searchsorted(each, low, side="right") for each in (_grid(), cuts))
        first = run_starts(on_grid + on_cuts)
        return cls(low[first], np.maximum.reduceat(high, first), np.add.reduceat(counts, first))


NO_CUTS = np.zeros(0)


def refined(bins: Bins, blocks: Blocks) -> Tally:
    """From the fixed grid's bins to fine enough ones, each as its midpoint."""

    def read(cuts: Array) -> Bins:
        if not len(cuts):
            return bins
        return blocks.reduce(partial(Bins.of, cuts), partial(Bins.merged, cuts))

    low, high, counts = split_finely(read)
    return Tally(low + (high - low) / 2, counts)


def split_finely(read: Callable[[Array], Bins]) -> Bins:
    """Fine enough bins. `read` bins all of the data with some cuts."""
    bins = read(cuts := NO_CUTS)
    for _ in range(_MOST_READINGS):
        if not len(more := _cuts(bins)):
            return bins
        bins = read(cuts := np.union1d(cuts, more))
    raise InvalidDataError(
        "The data differ each time that they are read. Seed whatever makes them, or persist them."
    )


def _cuts(bins: Bins) -> Array:
    """Where to split the bins that are not yet fine enough."""
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        excess = np.where(bins.high > bins.low, _excess(bins), 0)
    if not (split := excess > 1).any():
        return NO_CUTS
    low, high = bins.low[split], bins.high[split]
    # A reading costs more than some spare bins do, so the last few are cut finely.
    parts = np.ceil(np.maximum(3 * excess[split], min(256, 4096 / len(low)))).astype(np.int64)
    owner, step = ragged_range(parts)
    even = low[owner] + (high - low)[owner] * (step / parts[owner])
    # A point mass is likeliest at an end, as a censored value is. Each end gets its own bin.
    return np.concatenate([even, np.nextafter(low, high), high])


def _excess(bins: Bins) -> Array:
    """How many times too full or too wide each bin is."""
    width, n = bins.high - bins.low, float(bins.counts.sum())
    # A point mass says nothing of the scale of the values around it.
    mass = np.where(width > 0, bins.counts, np.minimum(bins.counts, n * _LARGEST_SHARE))
    upto = np.cumsum(mass)
    before, total = upto - mass, upto[-1]
    fullness = bins.counts / max(total * _LARGEST_SHARE, 1)

    ranks, values = np.column_stack([before, upto]).ravel(), np.column_stack(bins[:2]).ravel()
    below = np.interp(before - _NEARBY * total, ranks, values, left=-np.inf)
    above = np.interp(upto + _NEARBY * total, ranks, values, right=np.inf)
    breadth = width / (_NEARBY * np.fmin(bins.low - below, above - bins.high))

    # A density can blow up at a bound. Misplacing m values costs about m / sqrt(n) standard errors.
    beyond = np.minimum(before, total - upto)
    nearness = bins.counts / np.maximum(beyond / 8, max(total**0.5 / 100, 1))
    nearness[[0, -1]] = np.maximum(nearness[[0, -1]], 2)
    return np.asarray(np.maximum(fullness, np.fmax(breadth, nearness).clip(max=64)))


@cache
def _grid() -> Array:
    """Every finite float64 with six bits of mantissa, and the first one above zero."""
    positive = (np.arange(1, 2047 << 6, dtype=np.int64) << 46).view(np.float64)
    return np.concatenate([-positive[::-1], [0.0, np.nextafter(0, 1)], positive])
