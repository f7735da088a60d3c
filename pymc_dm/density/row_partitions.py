"""Ways to share rows between components, whatever the covariates do."""

from collections.abc import Callable
from functools import cached_property
from itertools import islice

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table, median
from pymc_dm.density.scalar.partitions import overlapping
from pymc_dm.density.vector.working_model import working_partitions

# A few random rows are unlikely to be all of one component if it takes more than this many.
_LARGEST_SUBSET = 12


def central_rows(table: Table, *, by_value: bool = True) -> Array:
    """A mask of the rows whose covariates, and values, are all near the middle of their columns."""
    columns = table.values.reshape(len(table), -1).astype(float) * by_value
    if table.covariates is not None:
        # An infinite bound is no leverage point.
        columns = np.hstack(
            [columns, table.covariates[:, np.isfinite(table.covariates).all(axis=0)]]
        )
    offsets = np.abs(columns - Table(columns, table.counts).centre_and_spread()[0])
    # Ties are left out of the spread, or a rare event or level would seem far from the middle.
    spread = [1.48 * median(e[e > 0], table.counts[e > 0]) if e.any() else 1 for e in offsets.T]
    distance = (offsets / spread).max(axis=1)
    return np.asarray(distance <= max(4.0, float(np.quantile(distance, 0.5))))


class RowPartitioner:
    """A `Partitioner` for rows: by their residuals from one pooled fit, or by a few at random."""

    resolution = 0.0

    def __init__(
        self,
        table: Table,
        is_central: Array,
        residuals: Callable[[], Array],
        n_own: int,
        step: Array,
    ) -> None:
        """`n_own` is a component's number of coordinates, and `step` each column's rounding."""
        self._table, self._is_central, self._find_residuals = table, is_central, residuals
        self._mass, self._subset, self._step = table.counts / table.n_observations, n_own + 1, step
        self._is_vector, self._has_covariates = table.values.ndim > 1, table.covariates is not None
        self.is_climbed = self._is_vector and not self._has_covariates
        # A component fits fewer rows exactly, and no climb gets away from there.
        self.fewest_values = max(n_own // table.values[0].size, 1)
        self._planned: dict[int, list[Array]] = {}

    def usual_count(self, k: int) -> int:
        if self.is_climbed:
            return len(self.planned(k))
        is_small = self._subset <= _LARGEST_SUBSET and not self._is_vector
        return len(self.planned(k)) + (8 * min(k, 3) if is_small else 2 * (k > 1))

    def planned(self, k: int) -> list[Array]:
        if k not in self._planned:
            self._planned[k] = (
                working_partitions(self._table, k, self._step, self._is_central)
                if self._is_vector
                else self._by_residual(k)
            )
        return self._planned[k]

    def random(self, k: int, rng: np.random.Generator) -> Array:
        n = len(self._mass)
        if self._subset > _LARGEST_SUBSET or self._is_vector:
            return np.eye(k)[rng.integers(k, size=n)] * self._is_central[:, None]
        shares = np.zeros((n, k))
        for column in shares.T:
            rows = rng.choice(n, min(self._subset, n), replace=False, p=self._mass)
            column[rows] = self._mass.min() / self._mass[rows]
        return shares

    def halves(self, mass: Array) -> Array:
        if self._is_vector:
            centre, spread = self._table.centre_and_spread()
            offsets = ((self._table.values - centre) / spread).clip(-1e6, 1e6)
            offsets -= mass @ offsets / mass.sum()
            key = offsets @ np.linalg.eigh((offsets.T * mass) @ offsets)[1][:, -1]
        else:
            key = self._residuals
        return _along(key, mass, 2)

    @cached_property
    def _residuals(self) -> Array:
        return self._find_residuals()

    def _by_residual(self, k: int) -> list[Array]:
        mass, residuals, central = self._mass, self._residuals, self._is_central * 1.0
        size = np.abs(residuals)
        core, half = (central * (size <= each) for each in np.quantile(size, [0.9, 0.5]))
        everything = np.ones(len(mass))
        if k == 1:
            sides = (central * (side * residuals >= 0) for side in (-1, 1))
            return [each[:, None] for each in (core, half, everything, *sides) if each.any()]
        keys = [
            (residuals, core),
            (self._table.values, central),
            (size, central),
            (residuals, everything),
        ]
        # Lines that cross lie above the pooled one on one side, and below it on the other.
        columns = () if self._table.covariates is None else self._table.covariates.T
        sides = (np.sign(each - np.median(each)) for each in columns if np.isfinite(each).all())
        keys += [(residuals * each, core) for each in islice(filter(np.any, sides), 4)]
        return [_along(key, mass * kept, k) * kept[:, None] for key, kept in keys if kept.any()]


def _along(key: Array, mass: Array, k: int) -> Array:
    """Overlapping shares, each leaning towards its own part of the order of `key`."""
    order = np.argsort(key, kind="stable")
    sharp = overlapping(mass[order] / mass.sum(), k) ** 4
    return np.asarray((sharp / sharp.sum(axis=1, keepdims=True))[np.argsort(order)])
