"""Several multivariate normal shapes at once, and quasi-random points from them."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy
from scipy.special import ndtri

from pymc_dm.arrays import Array, end_to_end


@dataclass(frozen=True)
class Ellipsoids:
    """(shape, dimension) centres, and a covariance matrix for each."""

    centres: Array
    covariances: Array

    def __len__(self) -> int:
        return len(self.centres)

    @cached_property
    def log_sizes(self) -> Array:
        """The logarithm of the product of each shape's principal standard deviations."""
        return np.asarray(np.log(np.diagonal(self._roots, axis1=1, axis2=2)).sum(axis=1))

    def whitened(self, rows: Array) -> Array:
        """(shape, row, dimension): the rows in each shape's own standard coordinates."""
        return np.asarray((rows - self.centres[:, None]) @ self._whitening)

    def squared_distances(self, rows: Array) -> Array:
        """(row, shape): Mahalanobis distances."""
        chunks = np.array_split(rows, len(rows) * len(self) // 200_000 + 1)
        return np.concatenate([np.einsum("kri,kri->rk", w, w) for w in map(self.whitened, chunks)])

    def log_heights(self, rows: Array) -> Array:
        """(row, shape): normal log densities."""
        constant = rows.shape[1] * np.log(2 * np.pi)
        return np.asarray(-(self.squared_distances(rows) + constant) / 2 - self.log_sizes)

    def placed(self, standard: Array) -> Array:
        """Move ([shape,] point, dimension) standard normal points to each shape in turn."""
        moved = self.centres[:, None] + standard @ self._roots.swapaxes(1, 2)
        return np.asarray(moved.reshape(-1, self.centres.shape[1]))

    @cached_property
    def _roots(self) -> Array:
        return np.linalg.cholesky(self.covariances)

    @cached_property
    def _whitening(self) -> Array:
        return np.ascontiguousarray(np.linalg.inv(self._roots).swapaxes(1, 2))


def moments(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and covariance for each of some (shape, row) weights that sum to one."""
    centres = weights @ rows
    offsets = rows - centres[:, None]
    return centres, (offsets.swapaxes(1, 2) * weights[:, None]) @ offsets


def monomials(rows: Array) -> Array:
    """(row, monomial): the product of each pair of 1 and the entries, in `triu_indices` order."""
    padded = np.vstack([np.ones(len(rows)), rows.T])
    places = end_to_end(range(len(padded), 0, -1))
    found = np.empty((places[-1].stop, len(rows)))
    for first, own in enumerate(places):
        np.multiply(padded[first], padded[first:], out=found[own])
    return found.T


@cache
def normal_points(count: int, d: int) -> Array:
    """A power of two of quasi-random points, with a standard normal's first three moments."""
    half = ndtri(
        scipy.stats.qmc.Sobol(d, seed=0).random(count // 2).clip(0.1 / count, 1 - 0.1 / count)
    )
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.concatenate([half, -half])
