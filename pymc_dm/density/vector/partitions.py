"""Ways to share vectors between components."""

import numpy as np
import scipy
from scipy.special import softmax

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table, median
from pymc_dm.density.scalar.partitions import overlapping
from pymc_dm.density.vector.ellipsoids import Ellipsoids, moments
from pymc_dm.density.vector.pilot import Pilot, least_variances


class SpacePartitioner:
    """A `Partitioner` for rows whose columns are on comparable scales."""

    resolution, is_climbed, fewest_values = 0.1, False, 1

    def __init__(self, rows: Array, table: Table, pilot: Pilot | None = None) -> None:
        self._rows, self._pilot = rows, pilot
        self._mass = table.counts / table.n_observations
        self._least_variance = least_variances(rows)
        neighbour = min(len(rows), 2 * rows.shape[1] + 4)
        self._isolation = scipy.spatial.KDTree(self._rows).query(self._rows, [neighbour])[0][:, 0]
        self._isolation /= table.counts ** (1 / rows.shape[1]) if _has_many_ties(table) else 1

    def usual_count(self, k: int) -> int:
        return 5 + k

    def planned(self, k: int) -> list[Array]:
        rng = np.random.default_rng(0)
        # One cluster too many lets the outliers have their own, which is then left out.
        spare = self._tidy(self._k_means(k + 1, self._densest(0.8), rng, tries=5))
        return [
            *self._from_pilot(k),
            self._tidy(self._k_means(k, self._densest(0.8), rng, tries=10)),
            self._tidy(self._k_means(k, self._densest(0.55), rng, tries=10)),
            # The only start with every row in it, which a divergence that is not robust needs.
            self._k_means(k, self._densest(1), rng, tries=5),
            *(np.delete(spare, each, axis=1) for each in np.argsort(self._mass @ spare)[:3]),
            self._tidy(self._by_density(k)),
        ]

    def random(self, k: int, rng: np.random.Generator) -> Array:
        return self._tidy(self._k_means(k, self._densest(rng.uniform(0.5, 1)), rng, tries=1))

    def halves(self, mass: Array) -> Array:
        mass = mass / mass.sum()
        offsets = self._rows - mass @ self._rows
        longest = np.linalg.eigh((offsets.T * mass) @ offsets)[1][:, -1]
        order = np.argsort(offsets @ longest)
        return overlapping(mass[order], 2)[np.argsort(order)]

    def _from_pilot(self, k: int) -> list[Array]:
        """The pilot's k heaviest clusters, if it has that many."""
        if self._pilot is None or len(self._pilot.weights) < k:
            return []
        log_joint = self._pilot.log_joint(self._rows) - self._pilot.log_density(self._rows)[:, None]
        heaviest = np.argsort(-self._pilot.weights)[:k]
        shares = np.exp(
            log_joint[:, heaviest[np.argsort(self._pilot.clusters.centres[heaviest, 0])]]
        )
        return [shares * (shares > 1e-3)]

    def _densest(self, share: float) -> Array:
        """The masses, with zeros for the most isolated rows."""
        limit = np.quantile(self._isolation, share, weights=self._mass, method="inverted_cdf")
        return self._mass * (self._isolation <= limit)

    def _by_density(self, k: int) -> Array:
        """Components with one centre and different spreads."""
        order = np.argsort(self._isolation)
        return overlapping(self._mass[order], k)[np.argsort(order)]

    def _k_means(self, k: int, mass: Array, rng: np.random.Generator, tries: int) -> Array:
        """The best of some runs of weighted k-means++, on the rows that have a mass."""
        rows, weight = self._rows[mass > 0], mass[mass > 0]

        def run() -> tuple[float, Array]:
            centres, gap = np.empty((k, rows.shape[1])), np.ones(len(rows))
            for index in range(k):
                chance = weight * gap + 1e-300
                centres[index] = rows[rng.choice(len(rows), p=chance / chance.sum())]
                gap = ((rows[:, None] - centres[: index + 1]) ** 2).sum(axis=2).min(axis=1)
            for _ in range(8):
                squared = ((rows[:, None] - centres) ** 2).sum(axis=2)
                shares = (squared == squared.min(axis=1, keepdims=True)).astype(float)
                shares /= shares.sum(axis=1, keepdims=True)
                sizes = (weight @ shares)[:, None]
                np.divide((shares.T * weight) @ rows, sizes, out=centres, where=sizes > 0)
            return float(weight @ squared.min(axis=1)), shares[:, np.argsort(centres[:, 0])]

        shares = np.zeros((len(mass), k))
        shares[mass > 0] = min((run() for _ in range(tries)), key=lambda each: each[0])[1]
        return shares

    def _tidy(self, shares: Array) -> Array:
        """Let each cluster take its own shape, and leave out the rows that are far from all."""
        rows, d = self._rows, self._rows.shape[1]
        limit = scipy.stats.chi2.isf(0.01, d)
        for _ in range(8):
            weights = shares.T * self._mass
            sizes = weights.sum(axis=1)
            if not (sizes > 0).all():
                break
            weights /= sizes[:, None]
            centres, scatter = moments(rows, weights)
            ridge = 1e-6 * np.trace(scatter, axis1=1, axis2=2)[:, None, None] + 1e-12
            shapes = Ellipsoids(centres, scatter + (ridge + self._least_variance) * np.eye(d))
            squared = shapes.squared_distances(rows)
            # The median distance is not inflated by strays, as the covariance is.
            typical = np.array([median(*pair) for pair in zip(squared.T, weights, strict=True)])
            is_near = squared <= limit * np.maximum(typical / scipy.stats.chi2.median(d), 1e-3)
            shares = softmax(shapes.log_heights(rows) + np.log(sizes), axis=1) * is_near
        return np.asarray(shares)


def _has_many_ties(table: Table) -> bool:
    """Whether the rows are counts, whose density shows in their ties and not in their gaps."""
    return table.values.dtype.kind == "i" and table.n_observations > 2 * len(table)
