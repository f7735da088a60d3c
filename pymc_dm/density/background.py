"""The data's own density, q, which gives a rough guess at the noise before there is any fit."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table
from pymc_dm.density.boxes import Line

# A thin layer that holds more of the data than this is a class, and not noise, so the floor is at
# most `_DEPTH` times its density.
_MOST_NOISE, _DEPTH = 0.3, 10.0
# The share of the point masses that stands for q at one of them, if they differ from row to row.
_ATOM_SHARE = 0.1
# A value is a tie if it is seen this often. In a long table it must also outweigh any bin.
_TIE, _LONG = 5, 2**13


class Guess(NamedTuple):
    """Noise with the density c q."""

    c: float
    # The most by which q may exceed the data's own density.
    most: float = np.inf


# Under the first a start can find a thin class, and under the second leave much noise alone.
THIN, DENSE = Guess(0.003, 50), Guess(0.3)


class Background(NamedTuple):
    """For each of a table's rows, the product of its columns' own densities."""

    log_own: Array
    # The usual level of that on the line, or at a point mass its own.
    log_floor: Array
    # The step to which each column is rounded; 0 if it has just one value.
    step: Array
    # Whether the values of each column are heaped on that step.
    is_heaped: Array

    @classmethod
    def of(cls, table: Table, line: Line) -> "Background":
        is_atom, discrete = line.is_atom, bool(line.step)
        columns = table.values.reshape(len(table), -1).astype(float).clip(-1e300, 1e300)
        counts, n, dense = table.counts, table.n_observations, ~is_atom
        log_own = np.log(counts / n)
        if table.covariates is not None and is_atom.any():
            log_own = np.maximum(log_own, np.log(_ATOM_SHARE * counts[is_atom].sum() / n))
        log_floor, step = log_own.copy(), np.zeros(columns.shape[1])
        is_heaped = np.zeros(len(step), dtype=bool)
        if dense.any():
            log_own[dense], stretch = np.log(counts[dense].sum() / n), line.log_stretch[dense]
            for index, column in enumerate(columns[dense].T):
                values, place = np.unique(column, return_inverse=True)
                # Any row stands for its value, and looking for the first would need a slower sort.
                example = np.zeros(len(values), dtype=int)
                example[place] = np.arange(len(place))
                totals = np.bincount(place, counts[dense])
                heaping = heaping_step(values, np.bincount(place, table.ties[dense]))
                least = np.diff(values).min() if len(values) > 1 else 0.0
                step[index] = max(heaping, 1.0 if discrete else least)
                is_heaped[index] = heaping > 0
                position = line.position[dense, 0][example] if stretch.any() else values
                width = (step[index] or 1.0) * np.exp(-stretch[example].clip(-300, 300))
                log_own[dense] += _log_density(position, totals, width)[place]
            low, middle = np.quantile(
                log_own[dense],
                [_MOST_NOISE, 0.5],
                weights=counts[dense],
                method="inverted_cdf",
            )
            is_scalar = len(step) == 1
            usual = min(middle, low + np.log(_DEPTH)) if is_scalar else middle
            log_own[dense], log_floor[dense] = log_own[dense] - stretch, usual - stretch
        return cls(log_own, log_floor, step, is_heaped)

    def log_q(self, most: float = np.inf) -> Array:
        """The own density, raised to the floor, but by a factor of `most` at most."""
        return np.clip(self.log_floor, self.log_own, self.log_own + np.log(most))


def heaping_step(values: Array, counts: Array) -> float:
    """The step between the sorted values on which most of the data are heaped, or 0."""
    if (counts >= _least_tie(counts, 2)).sum() < 4:
        return 0.0
    # One tie is a spike, however large.
    order = np.argsort(-counts, kind="stable")
    others = np.cumsum(counts[order[1:]])
    if len(others) < 3:
        return 0.0
    heaps = order[: max(int(np.searchsorted(others, others[-1] / 2)) + 2, 4)]
    if counts[heaps].min() < _least_tie(counts, 2):
        return 0.0
    gaps = np.diff(np.sort(values[heaps]))
    # The lower quartile, since some neighbours are missing and some are in different clusters.
    return float(np.quantile(gaps, 0.25, method="nearest"))


def _log_density(values: Array, counts: Array, step: Array) -> Array:
    """At each sorted value, from the distance to its sqrt(n) neighbours on either side."""
    running = np.cumsum(counts)
    n, middle = running[-1], running - counts / 2
    reach = max(3.0, np.sqrt(n))
    # For increasing ranks, this is several times as quick as np.searchsorted.
    ranks = middle + np.array([[-reach], [reach]])
    low, high = np.ceil(np.interp(ranks, running, np.arange(len(running)))).astype(np.intp)
    inside = running[high] - running[low] + counts[low]
    log_density = np.log(inside / n) - np.log(values[high] - values[low] + step)
    # A tie is as dense as it looks, however far away its neighbours are.
    return np.maximum(
        log_density,
        np.where(counts >= _least_tie(counts, _TIE), np.log(counts / n) - np.log(step), -np.inf),
    )


def _least_tie(counts: Array, usual: int) -> float:
    return max(usual, counts.sum() / _LONG) if len(counts) > _LONG else usual
