"""Tells when a continuous component has narrowed onto a tie, or onto a handful of values."""

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.vector.ellipsoids import moments
from pymc_dm.objective.base import Objective


def collapsed_components(subsample: Objective, x: Array, weights: Array) -> Array:
    """A mask over the components."""
    at, dimension = subsample.model_at(x), subsample.points[0].size
    # All of a value's mass, unless it is an outlier.
    kept_mass = np.minimum(subsample.mass, 10 * np.exp(at.log_fitted))
    explained = kept_mass[:, None] * np.exp(at.log_responsibility)
    total = explained.sum(axis=0)
    n_values = total**2 / ((explained**2).sum(axis=0) + 1e-300)
    members = weights * subsample.n_observations
    is_narrow = (n_values < dimension + 0.3) | (total < 0.02 * weights)
    if dimension > 1:
        is_narrow |= _is_flat(subsample.points, explained)
    is_tiny = (members < dimension + 2) & (total > 0.3 * weights)
    # A point mass is meant to be one, and a component with no weight does no harm.
    has_atom = explained[subsample.is_point_mass].sum(axis=0) > 0
    return np.asarray((is_narrow | is_tiny) & (members > 0.5) & ~has_atom)


def _is_flat(rows: Array, explained: Array) -> Array:
    """Whether each component's rows have no spread in a direction where the data have some."""
    is_kept = explained.sum(axis=1) > 1e-100
    if not is_kept.any():
        return np.ones(explained.shape[1], dtype=bool)
    rows, explained = rows[is_kept], explained[is_kept].T + 1e-300
    rows = (rows - rows[0]) / (np.ptp(rows, axis=0) + 1e-300)
    scatter = moments(rows, explained / explained.sum(axis=1, keepdims=True))[1]
    ranks = (np.linalg.eigvalsh([*scatter, np.cov(rows.T, ddof=0)]) > 1e-15).sum(axis=1)
    return np.asarray(ranks[:-1] < ranks[-1])
