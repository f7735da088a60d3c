"""Scores, Hessians and leverages as products of the designs and the derivatives by row."""

import threading
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pytensor.gradient import NullTypeGradError
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_dm.arrays import Array
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.substitution import SHAPE_ERRORS
from pymc_dm.objective.by_row.predictors import Predictor, find_predictors
from pymc_dm.objective.by_row.slopes import Entry, Pair, Slopes
from pymc_dm.objective.by_row.sources import Sources

# A direction costs about as much as the differences in this many coordinates.
_COORDINATES_A_DIRECTION = 3
# The temporary arrays for this many pairs of a row and a component stay in the processor's cache.
_BLOCK = 30_000


class RowDerivatives:
    """The derivatives of one mixture in its parameters. `rows` are its values and covariates.

    A result is not finite where PyTensor's derivatives are not, as at the edge of a support.
    """

    def __init__(
        self,
        mixture: Mixture,
        log_joint: TensorVariable,
        rows: Sequence[TensorVariable],
        predictors: Sequence[Predictor],
    ) -> None:
        parameters, sources = mixture.parameters, [each.source for each in predictors]
        moves = np.array([parameters.coordinates_of(each) for each in sources])
        self._sources = Sources(sources, parameters.vector, moves)
        self._slopes = Slopes(log_joint, predictors, parameters.vector, rows)
        # An interpreted graph takes one call at a time.
        self._lock = threading.Lock()

    @classmethod
    @builds_graphs
    def of(
        cls, mixture: Mixture, log_joint: TensorVariable, covariates: TensorVariable
    ) -> "RowDerivatives | None":
        """None if differences have to do, or would be as quick."""
        if mixture.covariates is None or mixture.kinked_coordinates.any():
            return None
        parameters, examples = mixture.parameters, mixture.covariates.examples
        values = np.ones((len(examples), *mixture.values.type.shape[1:]))
        rows, example = (
            [mixture.values, covariates],
            [parameters.initial_vector(), values, examples],
        )
        try:
            predictors = find_predictors(log_joint, parameters.vector, rows, example)
            n_directions = sum(each.n_directions for each in predictors)
            is_quicker = 0 < _COORDINATES_A_DIRECTION * n_directions <= parameters.size
            return cls(mixture, log_joint, rows, predictors) if is_quicker else None
        except (NotImplementedError, NullTypeGradError, *SHAPE_ERRORS):
            # Some Op has no second derivative.
            return None

    def scores(
        self, x: Array, rows: Sequence[Array], shares: Array
    ) -> Iterator[tuple[slice, Array]]:
        """Blocks of rows, with the gradient of log f at each. `shares` are the responsibilities."""
        with self._lock:
            size = self._sources.edges(x)[-1]
            jacobian, _ = self._sources.derivatives(x, np.zeros(size))
            for block, entries, _ in self._blocks(x, rows, shares):
                yield block, _scores(entries, shares[block], size) @ jacobian

    def hessian(
        self, x: Array, rows: Sequence[Array], omega: Array, of_loss: Array | None = None
    ) -> Array:
        """The Hessian of ``-sum(omega * log(pi_k h_k))``, or of a sum of losses of each log f.

        A row of `omega` is then the responsibilities times minus the loss's slope, and `of_loss`
        has the loss's second derivative.
        """
        with self._lock:
            size = self._sources.edges(x)[-1]
            slope, total = np.zeros(size), np.zeros((size, size))
            for block, entries, pairs in self._blocks(x, rows, omega):
                own = omega[block]
                for each in entries:
                    np.subtract.at(slope, each.places, each.averaged(own) @ each.design)
                weights = -own
                if of_loss is not None and own.shape[1] == 1:
                    weights = of_loss[block, None]
                elif of_loss is not None:
                    kept = own.sum(axis=1)
                    scores = _scores(entries, own / (kept[:, None] + 1e-300), size)
                    total += (scores.T * (kept + of_loss[block])) @ scores
                for pair in pairs:
                    products = 0 if of_loss is None else pair.products(weights)
                    _add_pair(total, pair, products - pair.bend)
            jacobian, bends = self._sources.derivatives(x, slope)
        found = jacobian.T @ (jacobian.T @ total).T + bends
        return np.asarray(found + found.T) / 2

    def traces(self, x: Array, rows: Sequence[Array], shares: Array, steps: Array) -> Array:
        """Each row's second derivatives of -log f along the columns of `steps`, summed."""
        with self._lock:
            curved = self._sources.second_differences(x, steps)
            moves = self._sources.derivatives(x, 0 * curved)[0] @ steps
            spread, found = moves @ moves.T, np.zeros(len(shares))
            for block, entries, pairs in self._blocks(x, rows, shares):
                own = shares[block]
                for each in entries:
                    found[block] -= each.averaged(own) * (each.design @ curved[each.places])
                if is_mixed := own.shape[1] > 1:
                    found[block] += ((_scores(entries, own, len(curved)) @ moves) ** 2).sum(axis=1)
                for pair in pairs:
                    first, second, bend = pair
                    bend = bend + pair.products(own) if is_mixed else bend
                    left = first.design @ spread[np.ix_(first.places, second.places)]
                    both = (second.design * left).sum(axis=1)
                    found[block] -= (1 if first is second else 2) * bend * both
        return found

    def _blocks(
        self, x: Array, rows: Sequence[Array], omega: Array
    ) -> Iterator[tuple[slice, list[Entry], list[Pair]]]:
        edges = self._sources.edges(x)
        count = min(omega.size // _BLOCK + 1, len(omega))
        for start, end in pairwise(np.linspace(0, len(omega), count + 1, dtype=int)):
            block = slice(start, end)
            yield block, *self._slopes(x, [each[block] for each in rows], omega[block], edges)


def _scores(entries: Sequence[Entry], shares: Array, size: int) -> Array:
    """(row, entry of the sources): the gradient of log f."""
    found = np.zeros((size, len(shares)))
    for each in entries:
        found[each.places] += _dense(each.design.T * each.averaged(shares))
    return found.T


def _add_pair(total: Array, pair: Pair, weights: Array) -> None:
    first, second, _ = pair
    if weights.any():
        product = _dense((first.design.T * weights) @ second.design)
        total[first.places[:, None], second.places] += product
        if first is not second:
            total[second.places[:, None], first.places] += product.T


def _dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
