"""Kernel estimates of vectors, with the model integrated on quasi-random points."""

from dataclasses import replace

import numpy as np
import scipy
from scipy import sparse
from scipy.special import logsumexp, softmax

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table, median
from pymc_dm.density.assembly import Smooth, assemble, exact_likelihood
from pymc_dm.density.cells import Cells, Density, Sources, as_points
from pymc_dm.density.options import KDE
from pymc_dm.density.smoother import Matrix
from pymc_dm.density.support import Support
from pymc_dm.density.vector.ellipsoids import Ellipsoids, moments, normal_points
from pymc_dm.density.vector.kernel import ClusterKernel, automatic_bandwidths
from pymc_dm.density.vector.partitions import SpacePartitioner
from pymc_dm.density.vector.pilot import find_pilot
from pymc_dm.errors import InvalidDataError

_LARGEST_SUBSAMPLE = 1000
# V is estimated from at most this many rows; g is from all.
_MOST_SOURCES = 20_000
_UNSMOOTHED_POINTS = 8192
# For each component: at first, and after each refinement.
_POINTS = (512, 1024, 2048, 4096, 8192)


class VectorKDE:
    """One table of vectors, in standard units."""

    def __init__(self, table: Table, support: Support) -> None:
        self._table, self._support = table, support
        # Where the sum is fixed, the last entry follows from the others.
        self._free = slice(None if support.total is None else -1)
        self._centre, self._spread = (each[self._free] for each in table.centre_and_spread())
        is_near = self._is_near(table.values)
        self._is_smooth = is_near & support.has_density_at(table.values)
        self._impossible = table[is_near & ~self._is_smooth]
        if not self._is_smooth.any():
            raise InvalidDataError(
                f"The model cannot produce any of the rows, such as {table.values[0].tolist()}. "
                "Check the data against the components' support."
            )
        self._smooth = Table(self._standard(table.values), table.counts)[self._is_smooth]
        self._pilot = find_pilot(self._smooth)

    def kernel_estimate(self, options: KDE) -> Density:
        """The data's kernel estimate, with the map that smooths the model alike."""
        pilot, d = self._pilot, len(self._spread)
        # Each cluster's geometric mean standard deviation, as a bandwidth of the kernel asked for.
        sizes = np.exp((pilot.clusters.log_sizes + np.log(self._spread).sum()) / d)
        sizes *= 1 if options.kernel == "gaussian" else (d + 4) ** 0.5
        relative = self._relative_bandwidths(options.bandwidth, sizes)
        bandwidth = median(relative * sizes, pilot.weights)
        if not options.smooth_model:
            return replace(self._density(self._unsmoothed(relative)), bandwidth=bandwidth)

        kernel, smooth, n = ClusterKernel(pilot, relative), self._smooth, self._table.n_observations
        few = smooth.thinned(_MOST_SOURCES)
        spread = kernel.shares(few.values)
        mass = few.counts / n @ spread
        if few is not smooth:
            chunks = np.array_split(np.arange(len(smooth)), len(smooth) // _MOST_SOURCES)
            mass = sum(smooth.counts[at] / n @ kernel.shares(smooth.values[at]) for at in chunks)
        seen, centres = np.flatnonzero(mass > 0), kernel.centres.copy()
        # A shell is known by one of its rows.
        is_shell = np.isnan(centres[:, 0])
        centres[is_shell] = few.values[spread[:, is_shell].argmax(axis=0).ravel()]
        values = self._restored(centres[seen])
        sources = Sources(few.counts / n, spread[:, seen])

        def cells(shapes: Ellipsoids, count: int) -> Cells:
            points, log_volume = self._as_points(*_covering(shapes, pilot.clusters, count))
            matrix = sparse.csr_array(kernel.shares(self._standard(points)).T)[seen]
            part = Smooth(values, sources, points, log_volume, matrix, True, mass[seen])
            return assemble(self._table, ~self._is_smooth, self._support, part)

        def refine(done: int, current: Cells, log_mass: Array) -> Cells | None:
            if done + 1 == len(_POINTS) or np.isnan(log_mass).any():
                return None
            rows = self._standard(current.points).clip(-1e12, 1e12)
            return cells(self._shapes(rows, log_mass), _POINTS[done + 1])

        def shares(rows: Array) -> Matrix:
            inside = self._is_near(rows) & self._support.has_density_at(rows)
            standard = np.where(inside[:, None], self._standard(rows), 0)
            return sparse.diags_array(inside * 1.0) @ kernel.shares(standard)[:, seen]

        density = self._density(cells(pilot.clusters, _POINTS[0]))
        return replace(density, refine=refine, is_local=True, bandwidth=bandwidth, spread=shares)

    def likelihood(self) -> Density:
        """Cells on which Kullback-Leibler is the mean negative log-likelihood."""
        density = self._density(self._exact(self._table))
        return replace(
            density, rough=density.subsample if len(self._table) > _LARGEST_SUBSAMPLE else None
        )

    def _density(self, cells: Cells) -> Density:
        few = self._table.thinned(_LARGEST_SUBSAMPLE)
        rows = self._standard(few.values).clip(-1e12, 1e12)
        partitioner = SpacePartitioner(rows, few, self._pilot)
        return Density(cells, self._exact(few), partitioner, self._impossible)

    def _exact(self, table: Table) -> Cells:
        log_density = self._pilot.log_density(self._standard(table.values).clip(-1e12, 1e12))
        return exact_likelihood(table, self._support, log_density - np.log(self._spread).sum())

    def _relative_bandwidths(self, bandwidth: str | float, sizes: Array) -> Array:
        """Each cluster's, in its own standard deviations."""
        pilot, few = self._pilot, self._smooth.thinned(_LARGEST_SUBSAMPLE)
        if not isinstance(bandwidth, str):
            return np.asarray(bandwidth / sizes)
        usual = automatic_bandwidths(pilot.weights * self._smooth.n_observations, len(self._spread))
        if bandwidth == "auto":
            return usual
        owner, whitened = (
            pilot.log_joint(few.values).argmax(axis=1),
            pilot.clusters.whitened(few.values),
        )
        return np.array([_cross_validated(whitened[j, owner == j], h) for j, h in enumerate(usual)])

    def _unsmoothed(self, relative: Array) -> Cells:
        """The paper's estimate, at quasi-random points: a kernel on each of some of the rows."""
        few, d = self._smooth.thinned(_LARGEST_SUBSAMPLE), len(self._spread)
        covariances = self._pilot.clusters.covariances * relative[:, None, None] ** 2
        own = Ellipsoids(few.values, covariances[self._pilot.log_joint(few.values).argmax(axis=1)])
        each = _UNSMOOTHED_POINTS // len(own)
        standard = normal_points(_UNSMOOTHED_POINTS, d)[: each * len(own)]
        rows = own.placed(standard.reshape(len(own), each, d))
        log_weight = -logsumexp(own.log_heights(rows), axis=1) - np.log(each)
        points, log_volume = self._as_points(rows, log_weight)
        spread = softmax(own.log_heights(self._standard(points)) + log_volume[:, None], axis=0).T
        seen = spread.sum(axis=0) > 1e-200
        sources = Sources(few.counts / self._table.n_observations, spread[:, seen])
        part = Smooth(points[seen], sources, points[seen], log_volume[seen], None)
        return assemble(self._table, ~self._is_smooth, self._support, part)

    def _shapes(self, rows: Array, log_mass: Array) -> Ellipsoids:
        """Each component's mean and covariance, from its mass at the rows."""
        weights = softmax(log_mass, axis=0).T
        centres, scatter = moments(rows, weights)
        # The rows cannot show a component that is narrower than the gaps between them.
        clusters, lumpiness = self._pilot.clusters, (weights**2).sum(axis=1)[:, None, None]
        nearest = clusters.covariances[clusters.squared_distances(centres).argmin(axis=1)]
        ridge = 1e-10 * np.trace(scatter, axis1=1, axis2=2)[:, None, None] * np.eye(rows.shape[1])
        return Ellipsoids(centres, scatter + lumpiness * nearest + ridge)

    def _is_near(self, values: Array) -> Array:
        """A mask of the rows whose distances can be squared without overflow."""
        return np.asarray(np.abs(self._standard(values)).max(axis=1) < 1e12)

    def _standard(self, values: Array) -> Array:
        return np.asarray((values[:, self._free] - self._centre) / self._spread)

    def _restored(self, standard: Array, *, rounded: bool = False) -> Array:
        values = self._centre + self._spread * standard
        values = np.round(values) if rounded else values
        if self._support.total is None:
            return np.asarray(values)
        return np.column_stack([values, self._support.total - values.sum(axis=1)])

    def _as_points(self, standard: Array, log_weight: Array) -> tuple[Array, Array]:
        """Points and log volumes on the data's scale. A vector of counts stands for a unit cube."""
        support = self._support
        values = self._restored(standard, rounded=support.discrete)
        points, same = np.unique(values, axis=0, return_inverse=True)
        log_volume = np.full(len(points), -np.inf)
        np.logaddexp.at(log_volume, same.ravel(), log_weight + np.log(self._spread).sum())
        kept = support.has_density_at(points)
        return as_points(points[kept], discrete=support.discrete), log_volume[kept]


def _covering(shapes: Ellipsoids, clusters: Ellipsoids, count: int) -> tuple[Array, Array]:
    """Points and log weights: most for the shapes, and some for their tails and the other data."""
    d = shapes.centres.shape[1]
    wide = Ellipsoids(shapes.centres, (1 + 3 / d**0.5) * shapes.covariances)
    families = [(shapes, count, 1.0), (wide, count // 2, 0.1), (clusters, count // 8, 0.01)]
    rows = np.concatenate([each.placed(normal_points(size, d)) for each, size, _ in families])
    heights = np.hstack([each.log_heights(rows) + np.log(share) for each, _, share in families])
    own = [np.full(len(each) * size, share / size) for each, size, share in families]
    return rows, np.log(np.concatenate(own)) - logsumexp(heights, axis=1)


def _cross_validated(rows: Array, usual: float) -> float:
    """The bandwidth near the usual one with the least estimated integrated squared error."""
    (n, d), squared = rows.shape, scipy.spatial.distance.pdist(rows, "sqeuclidean")

    def score(h: float) -> float:
        overlap = np.exp(-squared / (4 * h**2))
        square = (n + 2 * overlap.sum()) / (n**2 * 2 ** (d / 2))
        return float((square - 4 * (overlap**2).sum() / (n * (n - 1))) / h**d)

    return min([usual * 1.2**power for power in range(-5, 5)], key=score) if n > 1 else usual
