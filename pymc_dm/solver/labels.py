"""The label rule: the highest prior density, then increasing weight, then increasing location."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, cmp_to_key, partial
from itertools import combinations, permutations, product
from math import factorial, isclose, prod

import numpy as np
import scipy
from scipy.special import softmax

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.symmetry import Permutation, guesses, swapped
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.optimise.newton import minimise

# With more labellings than this, the best is sought by swapping pairs.
_MOST_LABELLINGS = 120
_SAME_DENSITY = 1e-10


def is_symmetric(mixture: Mixture, objective: Objective, near: Array) -> bool:
    """Whether the components are plainly interchangeable."""
    k = mixture.n_components
    noise = np.random.default_rng(0).uniform(0, 0.3, len(near))
    at = objective.model_at(near + objective.scales.move(noise * objective.scales.unit))
    # These two generate every order.
    generators = {swapped(tuple(range(k)), 0, k - 1), (*range(1, k), 0)}
    return at.value < np.inf and all(
        any(
            np.allclose(objective.model_at(guess).log_joint, at.log_joint[:, order])
            for guess in guesses(mixture, at.x, order)
        )
        for order in generators
    )


def has_symmetric_prior(mixture: Mixture) -> bool:
    """Whether the prior is the same after the components have each moved up one place."""
    parameters, order = mixture.parameters, (*range(1, mixture.n_components), 0)
    x = parameters.initial_vector() + np.random.default_rng(0).uniform(0, 0.3, parameters.size)
    moved = (parameters.log_priors(each).sum() for each in guesses(mixture, x, order))
    return any(isclose(each, parameters.log_priors(x).sum(), abs_tol=1e-6) for each in moved)


def label(mixture: Mixture, objective: Objective, x: Array) -> Array:
    """The same density, with its components in the order that the rule gives."""
    labellings = _Labellings(mixture, objective, objective.divergence(x))
    labelled = labellings.point(labellings.best())
    assert labelled is not None
    return labelled


def aligned(mixture: Mixture, objective: Objective, x: Array, reference: Array) -> Array:
    """The same density, with each component in the place of the most like it at `reference`."""
    at = objective.divergence(x)
    ours, theirs = (np.exp(each.log_joint / 2) for each in (at, objective.model_at(reference)))
    # (place, component): the Hellinger affinity, which outliers add nothing to.
    affinity = np.nan_to_num(theirs.T @ ours)
    if (np.diff(scipy.optimize.linear_sum_assignment(affinity, maximize=True)[1]) > 0).all():
        return x
    return _Labellings(mixture, objective, at).matching(affinity)


def mismatch(objective: Objective, target: Array, presence: Array, x: Array) -> Evaluation:
    """How far the (cell, component) log-probabilities are from a target, weighted by presence."""
    gap = np.where(presence > 0, objective.model_at(x).log_joint - target, 0)
    # Quadratic near a match and linear far from one.
    size = np.hypot(1, gap)
    at = objective.weighted_loss(x, -presence * gap / size)
    value = float((presence * gap * (gap / (size + 1))).sum())
    return replace(at, value=value if at.value < np.inf else np.inf)


class _Labellings:
    """The orders of one fit's components. In an order, place k holds component `order[k]`."""

    def __init__(self, mixture: Mixture, objective: Objective, at: Evaluation) -> None:
        self._mixture, self._objective, self._at = mixture, objective, at
        self._identity = tuple(range(mixture.n_components))
        self.point = cache(self._point)
        self._log_prior = cache(self._compute_log_prior)

        # Where each component has weight, scaled so that a light one is matched as well.
        presence = np.abs(at.omega) + np.exp(at.log_joint)
        self._presence = presence / np.maximum(presence.sum(axis=0), 1e-300)
        (self._weights,) = mixture.weights(at.x)
        first_column = objective.points.reshape(len(presence), -1)[:, 0]
        self._locations = first_column @ softmax(at.log_joint, axis=0)
        self._rank = np.argsort(sorted(self._identity, key=cmp_to_key(self._by_weight)))

    def best(self) -> Permutation:
        groups = self._interchangeable_groups()
        by_weight = self._arranged(groups, [sorted(g, key=self._rank.__getitem__) for g in groups])
        swaps = [swapped(self._identity, group[0], k) for group in groups for k in group[1:]]
        exchangeable = all(self._priors_tie(swap, self._identity) for swap in swaps)
        if exchangeable and self.point(by_weight) is not None:
            return by_weight
        if prod(factorial(len(group)) for group in groups) <= _MOST_LABELLINGS:
            every = product(*map(permutations, groups))
            return self._best_of(self._arranged(groups, each) for each in every)

        by_location = [sorted(group, key=self._locations.__getitem__) for group in groups]
        best = self._best_of([self._identity, by_weight, self._arranged(groups, by_location)])
        pairs = [pair for group in groups for pair in combinations(group, 2)]
        visited = set()
        while best not in visited:
            visited.add(best)
            best = self._best_of([best, *(swapped(best, *pair) for pair in pairs)])
        return best

    def matching(self, affinity: Array) -> Array:
        """The point with the most (place, component) affinity that the model can express."""

        def best_within(groups: list[list[int]]) -> Array | None:
            choices = (
                scipy.optimize.linear_sum_assignment(-affinity[np.ix_(g, g)])[1] for g in groups
            )
            return self.point(self._arranged(groups, map(np.take, groups, choices)))

        # An ordered transform allows no other labels at all.
        if (point := best_within([list(self._identity)])) is None:
            point = best_within(self._interchangeable_groups())
        return self._at.x if point is None else point

    def _interchangeable_groups(self) -> list[list[int]]:
        groups: list[list[int]] = []
        for k in self._identity:
            for group in groups:
                if self.point(swapped(self._identity, group[0], k)) is not None:
                    group.append(k)
                    break
            else:
                groups.append([k])
        return groups

    def _arranged(self, groups: list[list[int]], contents: Iterable[Iterable[int]]) -> Permutation:
        order = np.array(self._identity)
        for places, components in zip(groups, contents, strict=True):
            order[places] = list(components)
        return tuple(order.tolist())

    def _best_of(self, orders: Iterable[Permutation]) -> Permutation:
        possible = [order for order in orders if self.point(order) is not None]
        top = max(possible, key=self._log_prior)
        tied = [order for order in possible if order == top or self._priors_tie(order, top)]
        return min(tied, key=lambda order: self._rank[list(order)].tolist())

    def _by_weight(self, first: int, second: int) -> int:
        tie = isclose(self._weights[first], self._weights[second], rel_tol=1e-6)
        key = self._locations if tie else self._weights
        return int(np.sign(key[first] - key[second]))

    def _priors_tie(self, first: Permutation, second: Permutation) -> bool:
        a, b = self._log_prior(first), self._log_prior(second)
        return a > -np.inf and isclose(a, b, rel_tol=1e-9, abs_tol=1e-6)

    def _compute_log_prior(self, order: Permutation) -> float:
        x = self.point(order)
        assert x is not None
        return float(self._mixture.parameters.log_priors(x).sum())

    def _point(self, order: Permutation) -> Array | None:
        """The parameters that give this order, or None if the model cannot express it."""
        if order == self._identity:
            return self._at.x
        target = self._at.log_joint[:, order]
        distance = partial(mismatch, self._objective, target, self._presence[:, order])
        tried = []
        for guess in guesses(self._mixture, self._at.x, order):
            tried.append(distance(guess))
            if tried[-1].value < 1e-20:
                return guess
        free = self._mixture.used_coordinates
        for start in (min(tried, key=lambda each: each.value).x, self._at.x):
            found = distance(minimise(distance, start, free=free, tol=1e-12, maxiter=60))
            same_support = np.array_equal(found.log_joint > LOG_ZERO, target > LOG_ZERO)
            if found.value < _SAME_DENSITY and same_support:
                return found.x
        return None
