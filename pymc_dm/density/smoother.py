"""Carries the model's mass from quadrature points to cells, and derivatives back."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from pymc_dm.arrays import LOG_ZERO, Array

# A NumPy array or a SciPy sparse one.
Matrix: TypeAlias = Any

_FLOOR = 1e-300
_NEAR_FLOOR = 1e-250
# The most by which quadrature may overstate a component's mass.
_LARGEST_EXCESS = 0.01


class Smoothed(NamedTuple):
    """Each component's mass in each cell."""

    log_joint: Array
    # The cells where the sum underflowed, so that `log_joint` is only an upper bound.
    underflowed: Array
    # Maps a derivative by `log_joint` to one by the points' log masses, and one by the log weights.
    pull_back: Callable[[Array], tuple[Array, Array]]


class Smoother:
    """A (cell, point) matrix, after `n_exact` points that are cells by themselves.

    It `is_complete` if all of the model's mass falls in some cell.
    """

    def __init__(self, matrix: Matrix, n_exact: int, *, is_complete: bool) -> None:
        size = matrix.shape[0] * matrix.shape[1]
        self.matrix = matrix.toarray() if size < max(20_000, 2 * matrix.nnz) else matrix
        self.n_exact, self._kept_total = n_exact, _rescaled if is_complete else _capped

    @cached_property
    def _transposed(self) -> Matrix:
        return self.matrix.T.tocsr() if sparse.issparse(self.matrix) else self.matrix.T

    def __call__(self, log_mass: Array, log_weights: Array, *, carefully: bool) -> Smoothed:
        """Smooth (point, component) masses; `carefully` takes the time to avoid underflow."""
        exact = self.n_exact
        shift = log_mass.max(axis=0)
        scaled = np.exp(log_mass - shift)
        sums = np.add(self.matrix @ scaled[exact:], _FLOOR, order="F")
        total = scaled.sum(axis=0)
        # Relative to each component's total, so that no huge logarithm has to cancel.
        log_share = (log_mass if carefully else log_mass[:exact]) - shift - np.log(total)
        log_total, slope = self._kept_total(np.log(total) + shift, log_weights)
        log_joint = np.concatenate([log_share[:exact], np.log(sums / total)])
        underflowed = exact + np.flatnonzero(sums.max(axis=1) < _NEAR_FLOOR)

        if carefully:
            entries = sparse.coo_array(self.matrix[underflowed - exact])
            cell, point = underflowed[entries.row], exact + entries.col
            terms = np.log(entries.data)[:, None] + log_share[point]
            log_joint[cell] = LOG_ZERO
            np.logaddexp.at(log_joint, cell, terms)
            shares = np.exp(terms - log_joint[cell])
            sums[underflowed - exact] = np.inf

        def pull_back(omega: Array) -> tuple[Array, Array]:
            cotangent = np.empty_like(scaled)
            cotangent[:exact] = omega[:exact]
            cotangent[exact:] = self._transposed @ (omega[exact:] / sums)
            cotangent[exact:] *= scaled[exact:]
            if carefully:
                np.add.at(cotangent, point, shares * omega[cell])
            refund = slope * omega.sum(axis=0)
            cotangent -= scaled * (refund / total)
            return cotangent, refund

        return Smoothed(np.maximum(log_joint + log_total, LOG_ZERO), underflowed, pull_back)


def _rescaled(log_total: Array, log_weights: Array) -> tuple[Array, Array]:
    """Each component's total mass made its weight, and the share of an error that is removed."""
    # A component with no mass at any point cannot be scaled up.
    is_seen = log_total > LOG_ZERO / 2
    return np.where(is_seen, log_weights, LOG_ZERO), is_seen.astype(float)


def _capped(log_total: Array, log_weights: Array) -> tuple[Array, Array]:
    """The same, but only for a mass that is clearly more than the weight.

    Without it, a component could narrow onto one point, and be counted many times over.
    """
    over = np.maximum(log_total - log_weights, 0)
    share = over / (over + _LARGEST_EXCESS)
    return np.minimum(log_total, log_weights) + _LARGEST_EXCESS * share, share * (2 - share)
