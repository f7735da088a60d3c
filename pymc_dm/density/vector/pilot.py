"""Finds the clusters in a table of vectors, whatever the model, to shape the kernels by.

It grows a Gaussian mixture one cluster at a time, over a heavy-tailed background that takes the
outliers. A poor pilot costs efficiency, but it cannot bias a fit: the model is smoothed alike.
"""

from typing import NamedTuple

import numpy as np
import scipy

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table
from pymc_dm.density.vector.ellipsoids import Ellipsoids, moments

_MOST_CLUSTERS = 12
_MOST_ROWS = 2000


class Pilot(NamedTuple):
    """Gaussian clusters, and their shares of the data. The rest is background."""

    clusters: Ellipsoids
    weights: Array

    def log_joint(self, rows: Array) -> Array:
        """(row, cluster)"""
        return self.clusters.log_heights(rows) + np.log(self.weights)

    def log_density(self, rows: Array) -> Array:
        """Of the clusters and the background together."""
        return _log_total(self.log_joint(rows), _log_background(rows), self.weights)


def find_pilot(table: Table) -> Pilot:
    """The clusters that BIC accepts, among rows whose columns are in standard units."""
    return _Grower(table.thinned(_MOST_ROWS)).grown()


class _Grower:
    def __init__(self, table: Table) -> None:
        self._rows, self._mass = table.values, table.counts / table.n_observations
        self._n, self._d = min(table.n_observations, _MOST_ROWS), self._rows.shape[1]
        self._background = _log_background(self._rows)
        self._least_variance = least_variances(self._rows)

        # Each candidate has the shape of some row's nearest neighbours.
        seeds, size = table.thinned(50).values, len(table)
        counts = {min(each, size) for each in (4 * self._d + 4, max(size // 8, 6 * self._d))}
        tree, members = scipy.spatial.KDTree(self._rows), []
        for count in counts:
            nearest = tree.query(seeds, np.arange(1, count + 1))[1]
            members.append(np.zeros((len(seeds), size)))
            np.put_along_axis(members[-1], nearest, self._mass[nearest], axis=1)
        self._candidates = self._fitted_to(np.concatenate(members))

    def grown(self) -> Pilot:
        log_joint = np.empty((len(self._rows), 0))
        offered = self._candidates.log_joint(self._rows)
        price = (self._d + 1) * (self._d + 2) / 4 * np.log(self._n) / self._n
        best, log_density, score = None, self._background, -np.inf
        while log_joint.shape[1] < _MOST_CLUSTERS:
            kept = np.log1p(-self._candidates.weights.clip(max=0.99))
            gains = self._mass @ np.logaddexp(kept, offered - log_density[:, None])
            trials = [
                self._improved(np.column_stack([log_joint, offered[:, index]]))
                for index in np.argsort(-gains)[[0, len(gains) // 10]]
            ]
            if best is not None:
                trials += [self._improved(self._split(best, log_joint))]
            reached, pilot = max(trials, key=lambda trial: trial[0])
            if best is not None and reached < score + price:
                break
            best, score = pilot, reached
            log_joint, log_density = best.log_joint(self._rows), best.log_density(self._rows)
        assert best is not None
        return best

    def _split(self, pilot: Pilot, log_joint: Array) -> Array:
        """With the most spread cluster cut in two across its longest axis."""
        lengths, axes = np.linalg.eigh(pilot.clusters.covariances)
        widest = int((pilot.weights * lengths[:, -1]).argmax())
        side = (self._rows - pilot.clusters.centres[widest]) @ axes[widest, :, -1] > 0
        halves = log_joint[:, [widest]] - 10.0 * np.column_stack([side, ~side])
        return np.column_stack([np.delete(log_joint, widest, axis=1), halves])

    def _improved(self, log_joint: Array) -> tuple[float, Pilot]:
        """EM from some clusters' log densities; also the mean log-likelihood that it reaches."""
        log_density, score = _log_total(log_joint, self._background, np.array([0.9])), -np.inf
        for _ in range(30):
            pilot = self._fitted_to(np.exp(log_joint.T - log_density) * self._mass)
            log_joint = pilot.log_joint(self._rows)
            log_density = _log_total(log_joint, self._background, pilot.weights)
            previous, score = score, float(self._mass @ log_density)
            if abs(score - previous) * self._n < 0.1:
                break
        return score, pilot

    def _fitted_to(self, members: Array) -> Pilot:
        """From (cluster, row) masses."""
        weights = members.sum(axis=1) + 1e-300
        centres, scatter = moments(self._rows, members / weights[:, None])
        # A cluster of few rows is made rounder, or it could be flat by chance.
        roundness = 1 / (1 + (weights * self._n / (self._d + 1)) ** 2)
        size = np.trace(scatter, axis1=1, axis2=2) / self._d
        ridge = (size * (1e-8 + roundness))[:, None] + self._least_variance + 1e-14
        return Pilot(Ellipsoids(centres, scatter + ridge[:, None] * np.eye(self._d)), weights)


def _log_background(rows: Array) -> Array:
    d = rows.shape[1]
    return np.atleast_1d(scipy.stats.multivariate_t.logpdf(rows, np.zeros(d), 9 * np.eye(d), df=1))


def _log_total(log_joint: Array, background: Array, weights: Array) -> Array:
    rest = background + np.log(max(1 - weights.sum(), 1e-3))
    return np.asarray(np.logaddexp(np.logaddexp.reduce(log_joint, axis=1), rest))


def least_variances(rows: Array) -> Array:
    """For each column, enough that a cluster of rounded values is not flat."""
    return np.array([_rounding_step(column) ** 2 / 4 for column in rows.T])


def _rounding_step(column: Array) -> float:
    """The usual gap between a column's values if most of them are tied, and otherwise 0."""
    distinct = np.unique(column)
    return float(np.median(np.diff(distinct))) if 1 < len(distinct) < len(column) / 2 else 0.0
