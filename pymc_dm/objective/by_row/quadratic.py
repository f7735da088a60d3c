"""Derivatives by row for vectors whose log-densities are quadratic, as a normal's is.

The scores are then quadratic too, so those at a few points give those of all the rows.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array

# From a point, (row, component, entry) values and omega, to the (row, component) log-probabilities
# and the gradient of ``-sum(omega * log-probabilities)``.
Evaluate = Callable[[Array, Array, Array], tuple[Array, Array]]

_BLOCK = 2000
# The change in a log-density that a difference aims at, and the most that it may make.
_STEP, _LARGEST_CHANGE = 1e-4, 1e-2
# The share by which a quadratic may miss a log-density.
_TOLERANCE = 1e-8
# A component with less than this share of a row adds nothing to the row's score but rounding.
_NEGLIGIBLE = 1e-18


class _NotQuadraticError(ArithmeticError):
    """At this point, or on these rows, the shortcut does not hold."""


class _Component(NamedTuple):
    """One component's log-probability and its gradient, as polynomials in standardised rows."""

    centre: Array
    root: Array
    # The coordinates that move it.
    coordinates: Array
    # (monomial, 1 + coordinate)
    coefficients: Array

    def standardised(self, points: Array, weights: Array) -> Array:
        """A row with no weight may be too far away to square, so it is put at the centre."""
        offsets = np.where(weights[:, None] > 0, points - self.centre, 0)
        return np.asarray(offsets @ np.linalg.inv(self.root))

    def slopes(self, points: Array, weights: Array, log_joint: Array) -> Array:
        """(row, coordinate): the gradient, given that the polynomial gives back `log_joint`."""
        found = _monomials(self.standardised(points, weights)) @ self.coefficients
        if not np.allclose(found[:, 0], log_joint, _TOLERANCE, _TOLERANCE):
            raise _NotQuadraticError
        return np.asarray(found[:, 1:])


class _Members(NamedTuple):
    """The rows in which one component has a part, and its gradient at those."""

    is_member: Array
    coordinates: Array
    slopes: Array

    @classmethod
    def of_each(
        cls, components: Sequence[_Component], values: Array, weights: Array, log_joint: Array
    ) -> list["_Members"]:
        masks, found = weights > _NEGLIGIBLE * weights.sum(axis=1, keepdims=True), []
        for k, (each, rows) in enumerate(zip(components, masks.T, strict=True)):
            slopes = each.slopes(values[rows, k], weights[rows, k], log_joint[rows, k])
            found.append(cls(rows, each.coordinates, slopes))
        return found

    def products(self, other: "_Members", weights: Array) -> Array:
        """The weighted sum of the two gradients' outer products, over the rows that they share."""
        ours, theirs = self.slopes, other.slopes
        if other is not self:
            ours, theirs = (
                ours[other.is_member[self.is_member]],
                theirs[self.is_member[other.is_member]],
            )
        return np.asarray((ours.T * weights[self.is_member & other.is_member]) @ theirs)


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
        values = rows[0]
        try:
            log_joint, components = self._components(x, values, shares)
            for block in _blocks(len(values)):
                members = _Members.of_each(
                    components, values[block], shares[block], log_joint[block]
                )
                yield block, _summed(members, shares[block], len(x))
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
        log_joint, components = self._components(x, values, omega)
        sizes = omega.sum(axis=0)
        products, information = np.zeros((len(x), len(x))), np.zeros(len(x))
        for block in _blocks(len(values)):
            members = _Members.of_each(components, values[block], omega[block], log_joint[block])
            for each, weights, size in zip(members, omega[block].T, sizes, strict=True):
                information[each.coordinates] += weights[each.is_member] @ each.slopes**2 / size
            if of_loss is not None:
                _add_products(products, members, omega[block], of_loss[block])
        few = [_matching(e, values[:, k], omega[:, k]) for k, e in enumerate(components)]
        steps = _STEP / np.sqrt(np.where(information > 0, information, 1))
        found = self._differences(x, np.stack(few, axis=1), sizes, steps)
        found += products
        return np.asarray(found + found.T) / 2

    def _components(
        self, x: Array, values: Array, weights: Array
    ) -> tuple[Array, list[_Component]]:
        """The log-probabilities of all the rows, and each component's polynomials."""
        log_joint, _ = self._evaluate(x, values, np.zeros(weights.shape))
        if not ((weights >= 0).all() and (weights.sum(axis=0) > 0).all()):
            raise _NotQuadraticError
        unit, (_, count, d), components = np.eye(values.shape[2]), values.shape, []
        first, second = np.triu_indices(d, 1)
        nodes = np.vstack([np.zeros(d), unit, -unit, unit[first] + unit[second]])
        for k, (own, heights) in enumerate(zip(weights.T, log_joint.T, strict=True)):
            # The likelier half of its rows, whose spread no outlier can change.
            is_near = heights >= np.quantile(heights, 0.5, weights=own, method="inverted_cdf")
            centre, scatter = _moments(values[is_near, k], own[is_near])
            root, only = np.linalg.cholesky(scatter).T, np.eye(count)[[k]]
            at_nodes = [
                self._evaluate(x, np.tile(each, (1, count, 1)), only)
                for each in centre + nodes @ root
            ]
            table = np.array([[height[0, k], *-gradient] for height, gradient in at_nodes])
            coordinates = np.flatnonzero(table[:, 1:].any(axis=0))
            coefficients = np.linalg.solve(_monomials(nodes), table[:, [0, *coordinates + 1]])
            components.append(_Component(centre, root, coordinates, coefficients))
        return log_joint, components

    def _differences(self, x: Array, values: Array, sizes: Array, steps: Array) -> Array:
        """The Hessian of the weighted loss of a few rows, which share each component's size."""
        omega, columns = np.tile(sizes / len(values), (len(values), 1)), []
        for ahead, behind in zip(x + np.diag(steps), x - np.diag(steps), strict=True):
            (high, rising), (low, falling) = (
                self._evaluate(e, values, omega) for e in (ahead, behind)
            )
            if not np.abs(high - low).max() < _LARGEST_CHANGE:
                raise _NotQuadraticError
            columns.append((rising - falling) / (ahead - behind).sum())
        return np.array(columns)


def _summed(members: list[_Members], shares: Array, size: int) -> Array:
    """(row, coordinate): the components' gradients, each times its share of the row."""
    found = np.zeros((size, len(shares)))
    for each, own in zip(members, shares.T, strict=True):
        # Indexing rows and columns at once would take several times as long.
        every_row = np.zeros((len(shares), len(each.coordinates)))
        every_row[each.is_member] = own[each.is_member, None] * each.slopes
        found[each.coordinates] += every_row.T
    return found.T


def _add_products(total: Array, members: list[_Members], omega: Array, of_loss: Array) -> None:
    """The part of the Hessian that is due to the rows' weights and shares moving."""
    kept = omega.sum(axis=1)
    shares, bend = omega.T / (kept + 1e-300), kept + of_loss
    for each, own, weights in zip(members, shares, omega.T, strict=True):
        places = np.ix_(each.coordinates, each.coordinates)
        total[places] += each.products(each, bend * own**2 - weights)
    for (first, ours), (second, theirs) in combinations(zip(members, shares, strict=True), 2):
        both = first.products(second, bend * ours * theirs)
        total[np.ix_(first.coordinates, second.coordinates)] += both
        total[np.ix_(second.coordinates, first.coordinates)] += both.T


def _matching(component: _Component, points: Array, weights: Array) -> Array:
    """Two points for each entry, with the weighted mean and covariance of all the points."""
    mean, scatter = _moments(component.standardised(points, weights), weights)
    arms = np.sqrt(len(mean)) * np.linalg.cholesky(scatter).T
    return np.asarray(component.centre + (mean + np.vstack([arms, -arms])) @ component.root)


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    weights = weights / weights.sum()
    offsets = points - (mean := weights @ points)
    return mean, (offsets.T * weights) @ offsets


def _monomials(points: Array) -> Array:
    """(row, monomial): the products of up to two entries."""
    padded = np.vstack([np.ones(len(points)), points.T])
    return np.concatenate([each * padded[place:] for place, each in enumerate(padded)]).T


def _blocks(n: int) -> list[slice]:
    return [slice(*each) for each in pairwise(range(0, n + _BLOCK, _BLOCK))]
