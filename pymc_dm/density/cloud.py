"""Kernel estimates of vectors.

A grid would be too large, so the cells are kernels placed on the data. Every point of space is
shared between them in proportion to their heights there, for the data and the model alike. The
model is integrated on quasi-random points.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, ndtri, softmax
from scipy.stats import qmc

from pymc_dm.arrays import Array
from pymc_dm.density.assembly import Smooth, assemble, exact_likelihood
from pymc_dm.density.cells import Cells, Density, Sources, as_points
from pymc_dm.density.clusters import SpacePartitioner
from pymc_dm.density.ellipsoids import Ellipsoids
from pymc_dm.density.options import KDE
from pymc_dm.density.support import Support
from pymc_dm.density.table import Table
from pymc_dm.errors import InvalidDataError

_LARGEST_SKETCH = 1000
# V is estimated from at most this many rows; g is from all.
_MOST_SOURCES = 20_000
_UNSMOOTHED_POINTS = 8192
# For each component, at each refinement.
_POINTS = (512, 1024, 2048, 4096, 8192, 16384)


class Cloud:
    """One table of vectors, in standard units."""

    def __init__(self, table: Table, support: Support) -> None:
        self._table, self._support = table, support
        # Where the sum is fixed, the last entry follows from the others.
        self._free = slice(None if support.total is None else -1)
        self._centre, self._spread = (each[self._free] for each in table.centre_and_spread())
        standard = self._standard(table.values)
        is_near = np.abs(standard).max(axis=1) < 1e12
        self._is_smooth = is_near & support.has_density_at(table.values)
        self._impossible = table[is_near & ~self._is_smooth]
        if not self._is_smooth.any():
            raise InvalidDataError(
                f"The model cannot produce any of the rows, such as {table.values[0].tolist()}. "
                "Check the data against the components' support."
            )
        self._smooth = Table(standard, table.counts)[self._is_smooth]
        least_variance = (0.25 if support.discrete else 0) / self._spread**2 + 1e-12
        self._usual = Ellipsoids.following(self._smooth, least_variance)

    def kernel_estimate(self, options: KDE) -> Density:
        """The data's kernel estimate, with the map that smooths the model alike."""
        kernels = self._kernels(options)
        log_size = np.linalg.slogdet(kernels.covariances)[1] / 2 + np.log(self._spread).sum()
        bandwidth = float(np.exp(np.median(log_size) / len(self._spread))) * self._span(options)
        if not options.smooth_model:
            return replace(self._density(self._unsmoothed(kernels, options)), bandwidth=bandwidth)

        def shares(rows: Array) -> Array:
            heights = kernels.log_heights(rows, options.kernel)
            # Lowered to zero far from the highest, so that the matrix is sparse.
            heights = (np.exp(heights - heights.max(axis=1, keepdims=True)) - 1e-3).clip(0)
            return np.asarray(heights / heights.sum(axis=1, keepdims=True))

        smooth, n = self._smooth, self._table.n_observations
        chunks = np.array_split(np.arange(len(smooth)), len(smooth) // _MOST_SOURCES + 1)
        mass = np.sum([smooth.counts[at] / n @ shares(smooth.values[at]) for at in chunks], axis=0)
        seen, few = mass > 0, smooth.thinned(_MOST_SOURCES)
        sources = Sources(few.counts / n, shares(few.values)[:, seen])
        values = self._restored(kernels.centres[seen])

        def cells(standard: Array, log_weight: Array) -> Cells:
            points, log_volume = self._as_points(standard, log_weight)
            matrix = sparse.csr_array(shares(self._standard(points))[:, seen].T)
            part = Smooth(values, sources, points, log_volume, matrix, True, mass[seen])
            return assemble(self._table, ~self._is_smooth, self._support, part)

        def refine(done: int, current: Cells, log_mass: Array) -> Cells | None:
            if done == len(_POINTS) or np.isnan(log_mass).any():
                return None
            fitted = self._moments(self._standard(current.points).clip(-1e12, 1e12), log_mass)
            return cells(*_around_components(fitted, self._usual, _POINTS[done]))

        density = self._density(cells(*_around_kernels(self._usual, _POINTS[0])))
        return replace(density, refine=refine, is_local=True, bandwidth=bandwidth)

    def likelihood(self) -> Density:
        """Cells on which Kullback-Leibler is the mean negative log-likelihood."""
        density = self._density(self._exact(self._table))
        return replace(
            density, rough=density.sketch if len(self._table) > _LARGEST_SKETCH else None
        )

    def _density(self, cells: Cells) -> Density:
        few = self._table.thinned(_LARGEST_SKETCH)
        partitioner = SpacePartitioner(self._standard(few.values), few)
        return Density(cells, self._exact(few), partitioner, self._impossible)

    def _exact(self, table: Table) -> Cells:
        rows, kernels = self._standard(table.values).clip(-1e12, 1e12), self._usual
        peak = np.diag(kernels.log_heights(kernels.centres)).min()
        chunks = np.array_split(rows, len(rows) // _MOST_SOURCES + 1)
        heights = np.concatenate([logsumexp(kernels.log_heights(each), axis=1) for each in chunks])
        log_density = np.maximum(heights, peak - 10) - np.log(len(kernels))
        return exact_likelihood(table, self._support, log_density - np.log(self._spread).sum())

    def _kernels(self, options: KDE) -> Ellipsoids:
        if options.bandwidth == "auto":
            return self._usual
        if options.bandwidth == "cv":
            variance = _cross_validated(self._smooth.thinned(_LARGEST_SKETCH), self._usual)
        else:
            variance = (float(options.bandwidth) / self._span(options) / self._spread) ** 2
        return Ellipsoids.spheres(self._smooth, variance)

    def _span(self, options: KDE) -> float:
        """The bandwidth of a kernel with unit variance."""
        return 1.0 if options.kernel == "gaussian" else (len(self._spread) + 4) ** 0.5

    def _unsmoothed(self, kernels: Ellipsoids, options: KDE) -> Cells:
        """The paper's estimate, at quasi-random points: a kernel on each of some of the rows."""
        few = self._smooth.thinned(_LARGEST_SKETCH)
        nearest = kernels.squared_distances(few.values).argmin(axis=1)
        own = Ellipsoids(few.values, kernels.covariances[nearest])
        points, log_volume = self._as_points(*_around_kernels(own, _UNSMOOTHED_POINTS))
        heights = own.log_heights(self._standard(points), options.kernel)
        spread = softmax(heights + log_volume[:, None], axis=0).T
        seen = spread.sum(axis=0) > 1e-200
        sources = Sources(few.counts / self._table.n_observations, spread[:, seen])
        part = Smooth(points[seen], sources, points[seen], log_volume[seen], None)
        return assemble(self._table, ~self._is_smooth, self._support, part)

    def _moments(self, rows: Array, log_mass: Array) -> Ellipsoids:
        """Each component's mean and covariance, from its mass at the rows."""
        weights = softmax(log_mass, axis=0).T
        centres = weights @ rows
        offsets = rows - centres[:, None]
        scatter = (offsets.swapaxes(1, 2) * weights[:, None]) @ offsets
        # The rows cannot show a component that is narrower than the gaps between them.
        nearest = self._usual.squared_distances(centres).argmin(axis=1)
        lumpiness = (weights**2).sum(axis=1)[:, None, None]
        return Ellipsoids(centres, scatter + lumpiness * self._usual.covariances[nearest])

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


def _normal_points(count: int, d: int) -> Array:
    """A power of two of quasi-random points, with a standard normal's first three moments."""
    half = ndtri(qmc.Sobol(d, scramble=False).random(count // 2) * (1 - 1 / count) + 0.7 / count)
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.concatenate([half, -half])


def _around_kernels(kernels: Ellipsoids, count: int) -> tuple[Array, Array]:
    """About `count` points that cover the data, and their log weights."""
    each, d = max(count // len(kernels) // 2, 1), kernels.centres.shape[1]
    half = _normal_points(2 ** (2 * each * len(kernels)).bit_length(), d)[: each * len(kernels)]
    half = half.reshape(len(kernels), each, d)
    rows = kernels.placed(np.concatenate([half, -half], axis=1))
    return rows, -logsumexp(kernels.log_heights(rows), axis=1) - np.log(2 * each)


def _around_components(fitted: Ellipsoids, kernels: Ellipsoids, count: int) -> tuple[Array, Array]:
    """Points shaped like each component, with fewer for their tails and the rest of the data."""
    d = fitted.centres.shape[1]
    wide = Ellipsoids(fitted.centres, 3 * fitted.covariances)
    families = [
        (fitted, fitted.placed(_normal_points(count, d)), 1.0),
        (wide, wide.placed(_normal_points(count // 4, d)), 0.05),
        (kernels, _around_kernels(kernels, count // 2)[0], 0.02 / len(kernels)),
    ]
    rows = np.concatenate([placed for _, placed, _ in families])
    heights = np.hstack([each.log_heights(rows) + np.log(share) for each, _, share in families])
    own = [
        np.full(len(placed), share * len(each) / len(placed)) for each, placed, share in families
    ]
    return rows, np.log(np.concatenate(own)) - logsumexp(heights, axis=1)


def _cross_validated(table: Table, usual: Ellipsoids) -> Array:
    """The variances, in standard units, with the least estimated integrated squared error."""
    typical = np.median(np.diagonal(usual.covariances, axis1=1, axis2=2), axis=0)
    d, mass = len(typical), table.counts / table.n_observations
    squared = Ellipsoids(table.values, np.tile(np.diag(typical), (len(table), 1, 1)))
    distances, pairs = squared.squared_distances(table.values), np.outer(mass, mass)
    others = (pairs - np.diag(mass**2)) / max(1 - mass @ mass, 1e-300)

    def score(factor: float) -> float:
        overlap = np.exp(-distances / (4 * factor))
        terms = pairs * overlap / 2 ** (d / 2) - 2 * others * overlap**2
        return float(terms.sum() / factor ** (d / 2))

    factor: float = min((1.5**power for power in range(-5, 6)), key=score)
    return np.asarray(typical * factor)
