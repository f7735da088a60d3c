"""The kernel for vectors: how any point of space is shared between cells.

A grid would be too large. Each cluster has a core of quasi-random cells, and a Gaussian kernel
of the cluster's own shape spreads a point over them. Points on a cluster's outskirts go instead
to its shells, by their distance, so that the kernel does not blur outliers into its core.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import softmax

from pymc_dm.arrays import Array
from pymc_dm.density.smoother import Matrix
from pymc_dm.density.vector.ellipsoids import normal_points
from pymc_dm.density.vector.pilot import Pilot

# Distances from a cluster, as normal quantiles. Its core holds all before the first.
_SHELLS = np.array([2.0, 2.7, 3.4, 4.1, 4.8, 5.6, 7, 10, 15])
_OBSERVATIONS_PER_FREEDOM = 8
# Above 1, a dense cluster keeps its outskirts from a diffuse one, such as a cloud of outliers.
_PRECEDENCE = 2.5


@dataclass(frozen=True)
class ClusterKernel:
    """A pilot's cells. Each bandwidth is in standard deviations of its cluster."""

    pilot: Pilot
    bandwidths: Array

    @cached_property
    def centres(self) -> Array:
        """(cell, dimension), with NaN for the shells."""
        shells = np.full((len(_SHELLS) - 1, self._core_cells.shape[1]), np.nan)
        return self.pilot.clusters.placed(np.concatenate([self._core_cells, shells]))

    def shares(self, rows: Array) -> Matrix:
        """(row, cell): each row sums to one."""
        clusters = self.pilot.clusters
        log_peaks = np.log(self.pilot.weights) - clusters.log_sizes
        claims = _PRECEDENCE * log_peaks - clusters.squared_distances(rows) / 2
        # Lowered to zero far from each cluster, so that the matrix is sparse.
        membership = (softmax(claims, axis=1) - 0.01).clip(0)
        membership /= membership.sum(axis=1, keepdims=True)
        parts = zip(clusters.whitened(rows), membership.T, self.bandwidths, strict=True)
        return sparse.hstack([self._within(*each) for each in parts], format="csr")

    @cached_property
    def _core_cells(self) -> Array:
        d = self.pilot.clusters.centres.shape[1]
        return normal_points(_cells_per_cluster(d), d)

    def _within(self, white: Array, share: Array, bandwidth: float) -> Matrix:
        """One cluster's columns, for rows in its standard coordinates."""
        core_cells, members, d = self._core_cells, white[share > 0], white.shape[1]
        # The Wilson-Hilferty normal quantile of a chi-square.
        root = np.cbrt((members**2).sum(axis=1, keepdims=True) / d)
        distance = (root - 1) * np.sqrt(4.5 * d) + np.sqrt(2 / (9 * d))
        across = ((distance - _SHELLS[:-1]) / np.diff(_SHELLS)).clip(0, 1)
        beyond = across**2 * (3 - 2 * across)

        # The kernel around each member, over the density of the cells that stand for it.
        inner_product = np.sqrt(1 + bandwidth**2) * members @ core_cells.T
        inner = softmax((inner_product - (core_cells**2).sum(axis=1) / 2) / bandwidth**2, axis=1)
        inner = np.where(inner > 1e-100, inner, 0) * (1 - beyond[:, :1])
        weights = np.hstack([inner, -np.diff(beyond, append=0)]) * share[share > 0, None]
        width = weights.shape[1]
        starts, columns = (
            np.append(0, np.cumsum(share > 0)),
            np.tile(np.arange(width), len(weights)),
        )
        return sparse.csr_array(
            (weights.ravel(), columns, starts * width), shape=(len(white), width)
        )


def automatic_bandwidths(members: Array, d: int) -> Array:
    """For clusters of these sizes: as narrow as leaves each degree of freedom enough data.

    With bandwidth h, a cluster's kernel estimate has ``(1 + 1 / h**2) ** d`` of them.
    """
    freedom = np.minimum(members / _OBSERVATIONS_PER_FREEDOM, _cells_per_cluster(d) / 2)
    return np.asarray(np.maximum(freedom ** (1 / d) - 1, 0.6) ** -0.5)


def _cells_per_cluster(d: int) -> int:
    return 64 if d <= 3 else 128 if d <= 6 else 256
