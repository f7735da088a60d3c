"""Tells when a continuous component has narrowed onto a tie, or onto a handful of values."""

from dataclasses import replace

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.data.counting import run_starts
from pymc_dm.density.vector.ellipsoids import moments
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.objective.on_cells import OnCells
from pymc_dm.objective.on_rows import OnRows

# The others explain less than this share of a separate component's rows.
_SEPARATE = 0.02
# A component of a few rows among others' is spurious at this many times the largest's height.
_SPURIOUS_HEIGHT = 4.0


def collapsed_components(
    subsample: OnCells | OnRows,
    finer: OnCells | OnRows,
    x: Array,
    weights: Array,
    needed: int,
    heaping: Array,
    log_unit: Array,
) -> Array:
    """A mask over the components. One can shrink onto `needed` rows for a likelihood without bound.

    `finer` has more of the distinct values, and `heaping` is each column's step, or 0.
    Its log-probabilities, less `log_unit`, are densities on the line.
    """
    at, members = finer.model_at(x), weights * finer.n_observations
    explained = _explained(finer, at)
    total = explained.sum(axis=0)
    shares = explained / (total + 1e-300)
    rough = explained if finer is subsample else _explained(subsample, subsample.model_at(x))
    is_narrow = (_n_values(rough) < needed + 0.3) | (rough.sum(axis=0) < 0.02 * weights)
    is_tiny = (members < needed + 2) & (total > 0.3 * weights)

    log_h = at.log_joint.clip(-1e3) - log_unit[:, None]
    heights = (shares * log_h).sum(axis=0) - np.log(weights + 1e-300)
    others = (
        np.exp(at.log_fitted)[:, None] * (1 - np.exp(at.log_responsibility)) / finer.mass[:, None]
    )
    is_separate = (shares * others.clip(max=1)).sum(axis=0) < _SEPARATE
    is_spurious = (members < 2 * needed + 4) & ~is_separate
    is_spurious &= heights > heights[weights.argmax()] + np.log(_SPURIOUS_HEIGHT)
    # A few distinct values far from all others are a class, however small.
    is_class = is_separate & (_n_values(explained) > needed + 1.5) & (total > 0.3 * weights)

    found = ((is_narrow | is_tiny) & ~is_class) | is_spurious
    if finer.points.ndim > 1:
        found |= _is_flat(finer.points, explained)
    else:
        # Rows that differ only in their covariates are one value.
        found |= _n_values(np.add.reduceat(explained, run_starts(finer.points))) < 1.3
    if heaping.any():
        found |= _is_thinner_than_rounding(finer, at, shares, heaping)
    # A point mass is meant to be one, and a component with no weight does no harm.
    has_atom = explained[finer.is_point_mass].sum(axis=0) > 0
    return np.asarray(found & (np.maximum(members, total * finer.n_observations) > 0.5) & ~has_atom)


def _explained(objective: Objective, at: Evaluation) -> Array:
    """(value, component): all of a value's mass, unless it is an outlier."""
    kept_mass = np.minimum(objective.mass, 10 * np.exp(at.log_fitted))
    return np.asarray(kept_mass[:, None] * np.exp(at.log_responsibility))


def _n_values(explained: Array) -> Array:
    """The effective number of distinct values in each component."""
    return np.asarray(explained.sum(axis=0) ** 2 / ((explained**2).sum(axis=0) + 1e-300))


def _is_thinner_than_rounding(
    objective: OnCells | OnRows, at: Evaluation, shares: Array, step: Array
) -> Array:
    """Whether errors the size of the rounding's cost more than a normal of that size would lose."""
    points = objective.points
    signs = np.random.default_rng(0).integers(2, size=points.shape) * 2 - 1
    error = signs * step / np.sqrt(12)
    moved = [
        objective.on(replace(objective.cells, points=points + side * error))
        .model_at(at.x)
        .log_joint
        for side in (-1, 1)
    ]
    # A step across a bound of the support shows nothing.
    is_inside = np.minimum(*moved) > LOG_ZERO
    loss = np.where(is_inside, at.log_joint - (moved[0] + moved[1]) / 2, 0)
    return np.asarray((shares * loss).sum(axis=0) > 0.5 + 0.05 * len(step))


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
