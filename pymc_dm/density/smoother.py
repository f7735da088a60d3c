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
    # Maps a derivative by `log_joint` to one by the points' log masses and then the log weights.
    pull_back: Callable[[Array], Array]


class Smoother:
    """A (cell, point) matrix, after `n_exact` points that are cells by themselves.

    It `is_complete` if all of the model's mass falls in some cell.
    """

    def __init__(self, matrix: Matrix, n_exact: int, *, is_complete: bool) -> None:
        size = matrix.shape[0] * matrix.shape[1]
        self.matrix = matrix.toarray() if size < max(20_000, 2 * matrix.nnz) else matrix
        self.n_exact, self._penalty = n_exact, _rescaled if is_complete else _capped

    @cached_property
    def _transposed(self) -> Matrix:
        return self.matrix.T.tocsr() if sparse.issparse(self.matrix) else self.matrix.T

    def __call__(self, log_mass: Array, log_weights: Array, *, carefully: bool) -> Smoothed:
        """Smooth (point, component) masses; `carefully` takes the time to avoid underflow."""
        exact = self.n_exact
        shift = log_mass.max(axis=0)
        scaled = np.exp(log_mass - shift)
        sums = self.matrix @ scaled[exact:] + _FLOOR
        total = scaled.sum(axis=0)
        penalty, slope = self._penalty(np.log(total) + shift - log_weights)
        log_joint = np.concatenate([log_mass[:exact], np.log(sums) + shift])
        underflowed = exact + np.flatnonzero(sums.max(axis=1) < _NEAR_FLOOR)

        if carefully:
            entries = sparse.coo_array(self.matrix[underflowed - exact])
            cell, point = underflowed[entries.row], exact + entries.col
            terms = np.log(entries.data)[:, None] + log_mass[point]
            log_joint[cell] = LOG_ZERO
            np.logaddexp.at(log_joint, cell, terms)
            shares = np.exp(terms - log_joint[cell])
            sums[underflowed - exact] = np.inf

        def pull_back(omega: Array) -> Array:
            pull = np.concatenate(
                [omega[:exact], scaled[exact:] * (self._transposed @ (omega[exact:] / sums))]
            )
            if carefully:
                np.add.at(pull, point, shares * omega[cell])
            refund = slope * omega.sum(axis=0)
            return np.concatenate([pull - scaled * (refund / total), refund[None]])

        return Smoothed(np.maximum(log_joint - penalty, LOG_ZERO), underflowed, pull_back)


def _rescaled(log_excess: Array) -> tuple[Array, Array]:
    """What to take off each component's log mass to make it its weight, and the slope of that."""
    # A component with no mass at any point cannot be scaled up.
    is_seen = log_excess > LOG_ZERO / 2
    return log_excess * is_seen, is_seen.astype(float)


def _capped(log_excess: Array) -> tuple[Array, Array]:
    """The same, but only for a mass that is clearly more than the weight.

    Without it, a component could narrow onto one point, and be counted many times over.
    """
    over = np.maximum(log_excess, 0)
    share = over / (over + _LARGEST_EXCESS)
    return over * share, share * (2 - share)
