"""Guesses how the parameters move when the components are reordered."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.model.mixture import Mixture

# Place k gets component `order[k]`.
Permutation = tuple[int, ...]


def swapped(order: Permutation, first: int, second: int) -> Permutation:
    """The same order, but for two places."""
    places = list(order)
    places[first], places[second] = order[second], order[first]
    return tuple(places)


def neighbours(order: Permutation) -> list[Permutation]:
    """An order, and each that is one swap from it."""
    return [order, *(swapped(order, *pair) for pair in combinations(range(len(order)), 2))]


def guesses(mixture: Mixture, x: Array, order: Sequence[int]) -> Iterator[Array]:
    """`reordered`, and again by the last axis, for as many groups as there are components."""
    yield reordered(mixture, x, order)
    if mixture.covariates is not None or any(len(each) > 1 for each in mixture.parameters.shapes):
        yield reordered(mixture, x, order, -1)


def reordered(mixture: Mixture, x: Array, order: Sequence[int], axis: int = 0) -> Array:
    """A vector that may give component k what component `order[k]` has at `x`.

    It is exact for the usual ways of writing a mixture, but the caller must check. Of a
    variable's axes that have an entry a component, it takes the first (`axis` 0) or last (-1).
    """
    parameters, k = mixture.parameters, mixture.n_components
    values = parameters.constrain(x)
    moved = [
        value.take(order, axis=np.flatnonzero(np.equal(value.shape, k))[axis])
        if k in value.shape
        else value
        for value in values
    ]
    owned = _own_variables(mixture)
    for target, source in enumerate(order):
        shapes = [[values[index].shape for index in owned[each]] for each in (target, source)]
        if shapes[0] == shapes[1]:
            for to, origin in zip(owned[target], owned[source], strict=True):
                moved[to] = values[origin]
    guess = parameters.unconstrain(moved)
    return np.where(np.isfinite(guess) & mixture.used_coordinates, guess, x)


def _own_variables(mixture: Mixture) -> list[list[int]]:
    """For each component, the free variables that no other component uses."""
    uses = np.array(mixture.component_coordinates)
    own = uses & (uses.sum(axis=0) == 1)
    return [
        [index for index, where in enumerate(mixture.parameters.slices) if mask[where].any()]
        for mask in own
    ]
