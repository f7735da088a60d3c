"""Finds axes along which the coefficients of nearly collinear covariates are independent.

A year's coefficient has to move with the intercept. Differences along each alone lose all their
digits, so the search and the covariance take theirs along such joint moves.
"""

import numpy as np
from scipy.linalg import solve_triangular

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.objective.base import Objective

# The share of a column's length that the others leave. Above the first, plain axes lose nothing.
# Below the second it is rounding error, and the column is redundant.
_COLLINEAR, _REDUNDANT = 0.02, 1e-12


def needs_axes(covariates: Array, is_free: Array) -> bool:
    """Whether the columns and a constant nearly depend on one another, but not exactly."""
    if is_free.sum() < 2:
        return False
    finite = covariates[:, np.isfinite(covariates).all(axis=0)]
    columns = np.column_stack([np.ones(len(finite)), finite])
    lengths = np.linalg.svd(_normalised(columns)[0], compute_uv=False)
    return bool(((lengths > _REDUNDANT) & (lengths < _COLLINEAR)).any())


def sketched_scores(objective: Objective, x: Array, is_used: Array, count: int) -> Array:
    """`count` random sums of the masked rows' scores, whose mean square is the information."""
    at, rng = objective.model_at(x), np.random.default_rng(0)
    is_possible = is_used[:, None] & (at.log_joint > LOG_ZERO)
    # A far outlier would drown the other rows, so each counts for less as its score grows.
    surprise = np.abs(at.log_fitted - np.median(at.log_fitted))
    size = np.sqrt(objective.mass) / (1 + surprise / max(1.0, float(np.median(surprise))))
    root = np.nan_to_num(size[:, None] * is_possible * np.exp(at.log_responsibility / 2))
    signs = (rng.standard_normal(root.shape) for _ in range(count))
    sums = np.array([objective.weighted_loss(x, root * each).gradient for each in signs])
    return np.asarray(np.nan_to_num(sums, posinf=0, neginf=0))


def independent_axes(objective: Objective, x: Array, is_used: Array, is_free: Array) -> Array:
    """(coordinate, axis): each free coordinate, with the earlier ones set against it."""
    scores, lengths = _normalised(sketched_scores(objective, x, is_used, 2 * is_free.sum() + 8))
    kept = np.flatnonzero(is_free)
    kept = kept[np.abs(_triangular(scores[:, kept]).diagonal()) > _REDUNDANT]
    root = _triangular(scores[:, kept]) * lengths[kept]
    axes = np.eye(len(x))
    axes[np.ix_(kept, kept)] = solve_triangular(root, np.diag(root.diagonal()))
    return axes


def _triangular(columns: Array) -> Array:
    return np.asarray(np.linalg.qr(columns, mode="r"))


def _normalised(columns: Array) -> tuple[Array, Array]:
    lengths = np.abs(columns).max(axis=0) + 1e-300
    lengths *= np.linalg.norm(columns / lengths, axis=0).clip(1)
    return columns / lengths, lengths
