"""Kernels in several dimensions, each shaped like the data around it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import chi2

from pymc_dm.arrays import Array
from pymc_dm.density.table import Table

_MOST_CENTRES = 200
_MOST_EXTRA_CENTRES = 50
_OBSERVATIONS_PER_CENTRE = 5
_INFLATION = 1.0


@dataclass(frozen=True)
class Ellipsoids:
    """(kernel, dimension) centres, and a covariance matrix for each."""

    centres: Array
    covariances: Array

    def __len__(self) -> int:
        return len(self.centres)

    @classmethod
    def following(cls, table: Table, least_variance: Array) -> "Ellipsoids":
        """Kernels with the mean and shape of the nearest neighbours of some of the rows."""
        pool, d = table.thinned(2000).values, table.values.shape[1]
        count = int(np.clip(table.n_observations / _OBSERVATIONS_PER_CENTRE, 1, _MOST_CENTRES))
        k = min(len(pool), max(8 + 4 * d, 2 * len(pool) // count))
        _, nearest = KDTree(pool).query(table.thinned(count).values, np.arange(1, k + 1))
        # A kernel centred on one observation would always find that one in its cell.
        centres = pool[nearest].mean(axis=1)
        offsets = pool[nearest] - centres[:, None]
        scatter = _INFLATION * offsets.swapaxes(1, 2) @ offsets / k
        ridge = 1e-6 * np.trace(scatter, axis1=1, axis2=2)[:, None] + least_variance
        return cls(centres, scatter + ridge[:, None] * np.eye(d))._covering(table)

    @classmethod
    def spheres(cls, table: Table, variance: Array) -> "Ellipsoids":
        """Kernels with the same variances, on some of the rows."""
        centres = table.thinned(_MOST_CENTRES).values
        return cls(centres, np.tile(np.diag(variance), (len(centres), 1, 1)))._covering(table)

    def squared_distances(self, rows: Array) -> Array:
        """(row, kernel): Mahalanobis distances."""
        whiten = self._whitening
        side_by_side = whiten.reshape(-1, rows.shape[1]).T
        offset = np.einsum("kij,kj->ki", whiten, self.centres)
        distances = np.empty((len(rows), len(self)))
        for start in range(0, len(rows), 256):
            white = (rows[start : start + 256] @ side_by_side).reshape(-1, *offset.shape) - offset
            distances[start : start + 256] = np.einsum("rki,rki->rk", white, white)
        return distances

    def log_heights(self, rows: Array, kernel: str = "gaussian") -> Array:
        """(row, kernel): each kernel's log density."""
        squared, d = self.squared_distances(rows), rows.shape[1]
        log_scale = np.log(np.diagonal(self._whitening, axis1=1, axis2=2)).sum(axis=1)
        if kernel == "gaussian":
            return np.asarray(log_scale - (squared + d * np.log(2 * np.pi)) / 2)
        # Of the same covariance, up to a constant. A trace of a Gaussian gives every row a cell.
        parabola = np.log((1 - squared / (d + 4)).clip(0))
        return np.asarray(log_scale + np.logaddexp(parabola, -10 - squared / 2))

    def placed(self, standard: Array) -> Array:
        """Move (kernel or 1, point, dimension) standard normal points to the kernels."""
        moved = self.centres[:, None] + standard @ self._roots.swapaxes(1, 2)
        return np.asarray(moved.reshape(-1, self.centres.shape[1]))

    @cached_property
    def _roots(self) -> Array:
        return np.linalg.cholesky(self.covariances)

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self._roots)

    def _covering(self, table: Table) -> "Ellipsoids":
        """With more kernels for stray rows, so that they do not share cells with the rest."""
        rows = table.thinned(20_000).values
        limit = chi2.isf(1e-4, rows.shape[1])
        squared = self.squared_distances(rows)
        gap, nearest = squared.min(axis=1), squared.argmin(axis=1)
        rows, gap, nearest = rows[gap > limit], gap[gap > limit], nearest[gap > limit]
        added: list[int] = []
        while len(added) < _MOST_EXTRA_CENTRES and (gap > limit).any():
            # The nearest first: its kernel also shields the rest from the strays behind it.
            added.append(int(np.where(gap > limit, gap, np.inf).argmin()))
            own = Ellipsoids(rows[added[-1:]], self.covariances[nearest[added[-1:]]])
            gap = np.where(own.squared_distances(rows)[:, 0] < gap, 0, gap)
        return Ellipsoids(
            np.concatenate([self.centres, rows[added]]),
            np.concatenate([self.covariances, self.covariances[nearest[added]]]),
        )
