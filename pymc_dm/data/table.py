"""The frequency table, from which every density estimate is made."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.binning import MOST_DISTINCT, Bins, split_finely
from pymc_dm.data.blocks import FEW_ROWS, LocalBlocks
from pymc_dm.data.counting import Tally
from pymc_dm.data.hashing import hashes
from pymc_dm.data.rare import rare_rows
from pymc_dm.data.reduction import tally_checked
from pymc_dm.data.sample import Sample


@dataclass(frozen=True)
class Table:
    """The distinct values (numbers or rows) in increasing order, each seen at least once.

    For a fit by rows, equal values are distinct if their covariates differ.
    """

    values: Array
    counts: Array
    covariates: Array | None = None
    # Whether `binned` made it.
    is_binned: bool = False
    # How often each value was seen, if the counts are sums of sampling weights.
    unweighted: Array | None = None

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: Array) -> "Table":
        covariates = None if self.covariates is None else self.covariates[rows]
        unweighted = None if self.unweighted is None else self.unweighted[rows]
        return Table(self.values[rows], self.counts[rows], covariates, unweighted=unweighted)

    @property
    def ties(self) -> Array:
        """How often each value was seen. One row of great weight is no tie."""
        return self.counts if self.unweighted is None else self.unweighted

    def weighted(self, places: Array, weighted_counts: Array) -> "Table":
        """The same values, each with the total of the rows that have its place."""
        totals = np.bincount(places, weighted_counts, len(self))
        return replace(self, counts=totals, unweighted=self.counts)

    def recounted(self, counts: Array) -> "Table":
        """The same values with other counts, less those that have none."""
        return replace(self, counts=counts)[counts > 0]

    @cached_property
    def n_observations(self) -> int:
        """With sampling weights it is the effective number, which need not be whole."""
        total: int = self.counts.sum().item()
        return total

    @cached_property
    def hashes_in_order(self) -> tuple[Array, Array]:
        """The rows' hashes in increasing order, and the place of each one's row."""
        places = np.argsort(keys := hashes(self.values, self.covariates))
        return keys[places], places

    def thinned(self, size: int) -> "Table":
        """At most `size` of the values, evenly spaced in rank, with the counts of all."""
        if len(self) <= size:
            return self
        return self.grouped((np.cumsum(self.counts) - 1) * (size / self.n_observations) // 1)

    def subsample(self, size: int) -> "Table":
        """As `thinned`, with the rows of rare levels too."""
        if len(self) <= size or self.covariates is None:
            return self.thinned(size)
        is_rare = rare_rows(self.covariates, size / len(self), self.counts)
        if not is_rare.any():
            return self.thinned(size)
        counts, others = self.counts * is_rare, np.flatnonzero(~is_rare)
        places = Table(others, self.counts[others]).thinned(size)
        counts[places.values] = places.counts
        return self.recounted(counts)

    def grouped(self, group: Array) -> "Table":
        """Each run of equal `group` as its median value, with the count of the whole run."""
        first = np.flatnonzero(np.append(True, group[1:] != group[:-1]))
        counts, running = np.add.reduceat(self.counts, first), np.cumsum(self.counts)
        half = counts / 2 if counts.dtype.kind == "f" else counts // 2
        middle = np.searchsorted(running, np.cumsum(counts) - half)
        middle = middle.clip(first, np.append(first[1:], len(self)) - 1)
        return replace(self[middle], counts=counts)

    def binned(self) -> "Table":
        """Very many continuous numbers as the means of narrow bins, which moves no estimate."""
        if len(self) <= MOST_DISTINCT or self.values.ndim > 1 or self.unweighted is not None:
            return self
        bins = split_finely(partial(Bins.of_sorted, values=self.values, frequencies=self.counts))
        first = np.searchsorted(self.values, bins.low)
        above = self.values - np.repeat(bins.low, np.diff(first, append=len(self)))
        means = bins.low + np.add.reduceat(above * self.counts, first) / bins.counts
        return Table(means.clip(bins.low, bins.high), bins.counts, is_binned=True)

    def centre_and_spread(self) -> tuple[Array, Array]:
        """Each column's median and a standard deviation that outliers and ties do not spoil."""
        table = self.thinned(1000)
        columns = table.values.reshape(len(table), -1).T.astype(float)
        centre = np.array([median(column, table.counts) for column in columns])
        spread = [
            1.48 * median(distance, table.counts) or _least_positive(distance) or abs(middle) or 1.0
            for middle, distance in zip(centre, np.abs(columns - centre[:, None]), strict=True)
        ]
        return centre, np.array(spread)


def tabulate(sample: Sample) -> Table:
    """Count each distinct value. Very many continuous numbers are binned."""
    if sample.weights is not None:
        sample = sample[sample.counts > 0]
        places = np.unique(sample.values, return_inverse=True, axis=0)[1].ravel()
        return Table(*Tally.of(sample.values, sample.frequencies)).weighted(places, sample.counts)
    values = sample.values
    if len(values) <= FEW_ROWS or values.ndim > 1:
        return Table(*Tally.of(values, sample.frequencies))
    blocks = LocalBlocks(values, sample.frequencies)
    # Counts too are floats if one of them is huge.
    may_bin = values.dtype.kind == "f" and any((each % 1).any() for each, _ in blocks.pieces())
    return Table(*tally_checked(blocks, may_bin=may_bin))


def median(values: Array, weights: Array) -> float:
    """The weighted median, which is one of the values."""
    order = np.argsort(values)
    running = np.cumsum(weights[order], dtype=float)
    return float(values[order[np.searchsorted(running / running[-1], 0.5)]])


def _least_positive(distance: Array) -> float:
    return float(distance[distance > 0].min()) if distance.any() else 0.0


def is_sparse(table: Table) -> bool:
    """Whether frequencies would mislead.

    The share of values seen once estimates the true mass on values never seen (Good-Turing).
    """
    singles, n = int((np.minimum(table.counts, table.ties) < 1.5).sum()), table.n_observations
    if table.values.ndim > 1:
        return singles >= 12 and singles >= 0.08 * n
    if singles >= 12:
        # Enough of them can be a light component, which a fit to the frequencies would not find.
        return singles >= (0.003 if singles >= 30 else 0.02) * n
    return singles > max(n / 2, 1) and float(np.median(np.diff(table.values))) > 2
