"""The label rule: the highest prior density, then increasing weight, then increasing location."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, permutations, product

import numpy as np
import scipy

from pymc_dm.arrays import Array
from pymc_dm.latent.criterion import Criterion, State
from pymc_dm.latent.descent import lowered
from pymc_dm.latent.starts import held
from pymc_dm.model.parameters import Parameters
from pymc_dm.optimise.loop import Run

# Ways to move the variables' entries that are tried, and classes of which every order is.
_MOST_PATTERNS, _MOST_PERMUTED = 100, 4
# Two fits whose log-likelihoods are this close are one.
_SAME = 0.05


@dataclass(frozen=True)
class Relabeller:
    """Reorders the classes of a fit. In an order, place k gets class `order[k]`."""

    # The plain likelihood of some of the units, and a valid state of it.
    sample: Criterion
    near: State

    @property
    def is_symmetric(self) -> bool:
        """Whether the classes are plainly interchangeable."""
        return self._pattern is not None

    def labelled(self, criterion: Criterion, state: State) -> State:
        """The same fit, with its classes in the order that the rule gives."""
        family, k = criterion.family, criterion.family.n_classes
        members = state.posterior.shares * state.posterior.kept * criterion.structure.weights
        values = np.nan_to_num(family.values[0][family.is_seen[0]])
        totals = family.by_slot(values.reshape(len(values), -1)[:, 0]) / family.sizes.clip(1)
        sizes = members.sum(axis=1) + 1e-300
        locations = members @ totals / sizes
        by_weight = np.lexsort([locations, np.round(np.log(sizes), 4)])
        rank = np.argsort(by_weight)
        if k <= _MOST_PERMUTED - (not self.is_symmetric):
            orders = [by_weight[list(each)] for each in permutations(range(k))]
        else:
            orders = [
                by_weight,
                *sorted([np.argsort(locations), np.arange(k)], key=lambda e: rank[e].tolist()),
            ]
        best, highest = state.x, -np.inf
        best_order = np.arange(k)
        for order in orders:
            if (x := self._point(criterion, state, order)) is not None:
                log_prior = family.conditional.ties.parameters.log_priors(x).sum()
                # A refit is not exact, and nor is a sum, so a prior has to be clearly higher.
                margin = (1e-6 if self.is_symmetric else _SAME) + 1e-12 * abs(log_prior)
                if log_prior > highest + margin:
                    best, best_order, highest = x, order, log_prior
        return state if best is state.x else criterion(best, _reordered(state, best_order))

    def aligned(self, criterion: Criterion, state: State, shares: Array) -> State:
        """The same fit, with each class in the place of the most like it in these probabilities."""
        overlap = shares @ state.posterior.shares.T
        order = scipy.optimize.linear_sum_assignment(overlap, maximize=True)[1]
        x = self._point(criterion, state, order)
        return state if x is None or x is state.x else criterion(x, _reordered(state, order))

    def reordered(self, x: Array, order: Array) -> Array | None:
        """The parameters with their classes in this order, if those are plainly interchangeable."""
        return None if self._pattern is None else self._moved(x, order, self._pattern)

    def _point(self, criterion: Criterion, state: State, order: Array) -> Array | None:
        """The parameters that give this order, or None if the model cannot express it."""
        if (np.diff(order) > 0).all():
            return state.x
        if self._pattern is not None:
            return self._moved(state.x, order, self._pattern)
        # A fit is a fixed point of EM, so one step from its reordered classes finds the other.
        by_row = criterion.by_row(state).members.sum(axis=0)
        step = held(criterion, state, state.posterior.shares[order], by_row, state.posterior.kept)
        at = lowered(step, Run.starting(step(state.x, state)), 1e-3, 60).at
        at = lowered(criterion, Run.starting(criterion(at.x, at)), 1e-4, 60).at
        moved, wanted = at.posterior.shares, state.posterior.shares[order]
        is_same = abs(at.value - state.value) < _SAME and np.abs(moved - wanted).mean() < 0.01
        return at.x if is_same else None

    @cached_property
    def _pattern(self) -> Sequence[tuple[int, ...]] | None:
        """For each variable, the axes that have an entry for each class."""
        criterion, k = self.sample, self.sample.family.n_classes
        noise = np.random.default_rng(0).uniform(0, 0.2, len(self.near.x))
        at = criterion(
            self.near.x + self.near.scales.unit_moves @ noise, self.near, with_gradient=False
        )
        order, values = np.roll(np.arange(k), 1), self._parameters.constrain(at.x)
        patterns = product(*(list(_choices(each.shape, k)) for each in values))
        for pattern in islice(patterns, _MOST_PATTERNS if at.value < np.inf else 0):
            other = criterion(
                self._moved(at.x, order, pattern), _reordered(at, order), with_gradient=False
            )
            is_same = abs(other.value - at.value) < (_SAME if at.normals else 1e-9 * abs(at.value))
            wanted = at.posterior.shares[order]
            if is_same and np.allclose(other.posterior.shares, wanted, rtol=1e-3, atol=1e-6):
                return pattern
        return None

    @property
    def _parameters(self) -> Parameters:
        return self.sample.family.conditional.ties.parameters

    def _moved(self, x: Array, order: Array, pattern: Sequence[tuple[int, ...]]) -> Array:
        values = self._parameters.constrain(x)
        for place, axes in enumerate(pattern):
            for axis in axes:
                values[place] = values[place].take(order, axis)
        moved = self._parameters.unconstrain(values)
        for where, axes in zip(self._parameters.slices, pattern, strict=True):
            moved[where] = moved[where] if axes else x[where]
        return moved


def _choices(shape: tuple[int, ...], k: int) -> Iterator[tuple[int, ...]]:
    axes = [axis for axis, length in enumerate(shape) if length == k]
    yield from ((each,) for each in axes)
    if len(axes) > 1:
        yield tuple(axes[-2:])
    yield ()


def _reordered(state: State, order: Array) -> State:
    return replace(state, normals=[state.normals[each] for each in order] if state.normals else [])
