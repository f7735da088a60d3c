"""Derivatives by row for vectors whose log-densities are quadratic, as a normal's is.

The scores are then quadratic too, so those at a few points give those of all the rows.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array, slices
from pymc_dm.density.vector.ellipsoids import moments, monomials

# From a point, (row, component, entry) values and omega, to the (row, component) log-probabilities
# and the gradient of ``-sum(omega * log-probabilities)``.
Evaluate = Callable[[Array, Array, Array], tuple[Array, Array]]

_BLOCK = 2000
# The change in a log-density that a difference aims at, and the most that it may make.
_STEP, _LARGEST_CHANGE = 1e-4, 1e-2
# The share by which a quadratic may miss a log-density.
_TOLERANCE = 1e-8
# A component with less than this share of a row adds less than the differences' own error.
_NEGLIGIBLE = 1e-11


class _NotQuadraticError(ArithmeticError):
    """At this point, or on these rows, the shortcut does not hold."""


class _Component(NamedTuple):
    """One component's gradient, as a polynomial in standardised rows."""

    centre: Array
    # A triangular root of its covariance, and the inverse of that root's transpose.
    root: Array
    whitening: Array
    # The coordinates that move it.
    coordinates: Array
    # (monomial, coordinate)
    slopes: Array

    def standardised(self, points: Array) -> Array:
        return np.asarray((self.whitening @ (points - self.centre).T).T)

    def terms(self, points: Array) -> Array:
        return monomials(self.standardised(points))

    def matching(self, points: Array, weights: Array) -> Array:
        """Two points for each entry, with the weighted mean and covariance of all the points."""
        # A row with no weight may be too far away to square.
        mean, scatter = _moments(self.standardised(points[weights > 0]), weights[weights > 0])
        arms = np.sqrt(len(mean)) * np.linalg.cholesky(scatter).T
        return np.asarray(self.centre + (mean + np.vstack([arms, -arms])) @ self.root)


class QuadraticDerivatives:
    """Scores and Hessians as `RowDerivatives` gives them; NaN where no quadratic holds."""

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate

    @classmethod
    def of(
        cls, evaluate: Evaluate, x: Array, shape: Sequence[int]
    ) -> "QuadraticDerivatives | None":
        """None unless third differences vanish near `x`. `shape` is (component, entry)."""
        rng = np.random.default_rng(0)
        start, step = rng.normal(size=(2, *shape))
        values = start + np.arange(-2.0, 4)[:, None, None] * step
        log_joint, _ = evaluate(
            x + rng.uniform(0.1, 0.4, len(x)), values, np.zeros(values.shape[:2])
        )
        third, second = (np.abs(np.diff(log_joint, order, axis=0)) for order in (3, 2))
        return cls(evaluate) if (third < _TOLERANCE * second[1:]).all() else None

    def scores(
        self, x: Array, rows: Sequence[Array], shares: Array
    ) -> Iterator[tuple[slice, Array]]:
        points = rows[0][:, 0]
        try:
            components = self._components(x, rows[0], shares)
            for block in _blocks(len(points)):
                yield block, _scores(components, points[block], shares[block], len(x))
        except (_NotQuadraticError, np.linalg.LinAlgError):
            yield slice(1), np.full((1, len(x)), np.nan)

    def hessian(
        self, x: Array, rows: Sequence[Array], omega: Array, of_loss: Array | None = None
    ) -> Array:
        try:
            return self._hessian(x, rows[0], omega, of_loss)
        except (_NotQuadraticError, np.linalg.LinAlgError):
            return np.full((len(x), len(x)), np.nan)

    def _hessian(self, x: Array, values: Array, omega: Array, of_loss: Array | None) -> Array:
        components = self._components(x, values, omega)
        few = [each.matching(values[:, k], omega[:, k]) for k, each in enumerate(components)]
        found = self._differences(x, components, np.stack(few, axis=1), omega.sum(axis=0))
        if of_loss is not None:
            _add_products(found, components, values[:, 0], omega, of_loss)
        return np.asarray(found + found.T) / 2

    def _components(self, x: Array, values: Array, weights: Array) -> list[_Component]:
        """Each component's gradient, if a quadratic gives back the log-densities of its rows."""
        log_joint, _ = self._evaluate(x, values, np.zeros(weights.shape))
        if not ((weights >= 0).all() and (weights.sum(axis=0) > 0).all()):
            raise _NotQuadraticError
        unit, (_, count, d), components = np.eye(values.shape[2]), values.shape, []
        first, second = np.triu_indices(d, 1)
        nodes = np.vstack([np.zeros(d), unit, -unit, unit[first] + unit[second]])
        least = _NEGLIGIBLE * weights.sum(axis=1)
        for k, (own, heights) in enumerate(zip(weights.T, log_joint.T, strict=True)):
            # The likelier half of some of its rows, whose spread no outlier can change.
            some, totals = slices(own, own, _BLOCK)
            is_near = heights[some] >= np.median(heights[some[totals > 0]])
            centre, scatter = _moments(values[some[is_near], k], totals[is_near])
            root, only = np.linalg.cholesky(scatter).T, np.eye(count)[[k]]
            placed = np.repeat((centre + nodes @ root)[:, None, None], count, axis=2)
            at_nodes = [self._evaluate(x, each, only) for each in placed]
            table = np.array([np.append(height[0, k], -gradient) for height, gradient in at_nodes])
            table = np.linalg.solve(monomials(nodes), table)
            coordinates = np.flatnonzero(table[:, 1:].any(axis=0))
            each = _Component(
                centre, root, np.linalg.inv(root.T), coordinates, table[:, coordinates + 1]
            )
            components.append(each)
            fitted = _polynomial(table[:, 0], each.standardised(values[own > least, k]))
            if not np.allclose(fitted, heights[own > least], _TOLERANCE, _TOLERANCE):
                raise _NotQuadraticError
        return components

    def _differences(
        self, x: Array, components: list[_Component], values: Array, sizes: Array
    ) -> Array:
        """The Hessian of the weighted loss of a few rows, which share each component's size."""
        information, is_used = np.zeros(len(x)), np.zeros((len(components), len(x)), dtype=bool)
        for each, mask in zip(components, is_used, strict=True):
            information[each.coordinates] += (each.slopes**2).sum(axis=0)
            mask[each.coordinates] = True
        steps = _STEP / np.sqrt(np.where(information > 0, information, 1))
        omega = np.tile(sizes / len(values), (len(values), 1))

        def columns(moved: Array) -> Array:
            """The change in the gradient as these coordinates all move, over each one's move."""
            ahead, behind = (
                x + np.bincount(moved, side * steps[moved], len(x)) for side in (1, -1)
            )
            (high, rising), (low, falling) = (
                self._evaluate(e, values, omega) for e in (ahead, behind)
            )
            if not np.abs(high - low).max() < _LARGEST_CHANGE:
                raise _NotQuadraticError
            return np.asarray((rising - falling) / (ahead - behind)[moved, None])

        # One call moves a coordinate of each component, if the others do not use it.
        is_shared, found = is_used.sum(axis=0) != 1, np.zeros((len(x), len(x)))
        is_own, owner = is_used & ~is_shared, is_used.argmax(axis=0)
        turn = np.where(is_shared, 0, is_own.cumsum(axis=1)[owner, np.arange(len(x))])
        for moved in (np.flatnonzero(turn == each) for each in range(1, turn.max() + 1)):
            found[moved] = columns(moved) * is_own[owner[moved]]
        for index in np.flatnonzero(is_shared):
            found[[index]] = columns(np.array([index]))
            found[~is_shared, index] = found[index, ~is_shared]
        return found


def _scores(components: list[_Component], points: Array, shares: Array, size: int) -> Array:
    """(row, coordinate): the components' gradients, each times its share of the row."""
    found = np.zeros((size, len(points)))
    for each, own in zip(components, shares.T, strict=True):
        # A row with no share may be too far away to square.
        terms = each.terms(np.where(own[:, None] > 0, points, each.centre)).T
        terms *= own
        found[each.coordinates] += each.slopes.T @ terms
    return found.T


def _add_products(
    total: Array, components: list[_Component], points: Array, omega: Array, of_loss: Array
) -> None:
    """The part of the Hessian that is due to the rows' weights and shares moving."""
    kept = omega.sum(axis=1)
    shares, bend = omega.T / (kept + 1e-300), kept + of_loss
    for (j, first), (k, second) in combinations_with_replacement(enumerate(components), 2):
        weights = bend * shares[j] * shares[k] - (omega[:, j] if j == k else 0)
        # A row that is sure of its component and of its weight adds nothing.
        rows = np.flatnonzero(np.abs(weights) > _NEGLIGIBLE * kept)
        sums = np.zeros((len(first.slopes),) * 2)
        for some in (rows[block] for block in _blocks(len(rows))):
            ours = first.terms(points[some])
            sums += (ours.T * weights[some]) @ (ours if j == k else second.terms(points[some]))
        both = first.slopes.T @ sums @ second.slopes
        total[np.ix_(first.coordinates, second.coordinates)] += both
        if j != k:
            total[np.ix_(second.coordinates, first.coordinates)] += both.T


def _polynomial(coefficients: Array, points: Array) -> Array:
    """``monomials(points) @ coefficients``, without the memory for the monomials."""
    padded = np.vstack([np.ones(len(points)), points.T])
    form = np.zeros((len(padded),) * 2)
    form[np.triu_indices(len(form))] = coefficients
    return np.asarray(((form @ padded) * padded).sum(axis=0))


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    (mean,), (scatter,) = moments(points, weights[None] / weights.sum())
    return mean, scatter


def _blocks(n: int) -> list[slice]:
    return [slice(*each) for each in pairwise(range(0, n + _BLOCK, _BLOCK))]
