"""Reorders the components in a chain of draws: exactly from the model, or else by their axes."""

from collections import Counter
from collections.abc import Callable
from functools import cache
from itertools import combinations, permutations

import numpy as np
import pymc as pm

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.density.cells import as_points
from pymc_dm.mcmc.starts import free_variables
from pymc_dm.mixture.quantities import Quantities
from pymc_dm.mixture.reader import read_mixture
from pymc_dm.mixture.symmetry import reordered
from pymc_dm.results import Result, read_group

# Place k gets component `order[k]`.
Order = tuple[int, ...]
# Each variable's values, one leading entry a draw.
Draws = dict[str, Array]

# With more components than this, the best order is sought by swapping pairs.
_MOST_TO_ENUMERATE = 5
_N_PROBES = 20


def closest(k: int, distance: Callable[[Order], float]) -> Order:
    """The order with the least distance. A tie keeps the labels as they are."""
    if k <= _MOST_TO_ENUMERATE:
        return min(permutations(range(k)), key=distance)
    best, distance = tuple(range(k)), cache(distance)
    while True:
        swaps = [
            tuple(best[{i: j, j: i}.get(place, place)] for place in range(k))
            for i, j in combinations(range(k), 2)
        ]
        if (found := min([best, *swaps], key=distance)) == best:
            return best
        best = found


class ByModel:
    """Only accepts an order that gives the same density, and computes Deterministics afresh."""

    def __init__(self, model: pm.Model, idata: Result) -> None:
        self._mixture = mixture = read_mixture(model)
        self._quantities = Quantities(mixture)
        rows = (-1, *mixture.values.type.shape[2:])
        self._data = read_group(idata, "observed_data")[mixture.name].values.reshape(rows)
        spaced = np.linspace(0, len(self._data) - 1, _N_PROBES).astype(int)
        probes = as_points(self._data[spaced], discrete=mixture.kind.discrete)
        self._probes = np.repeat(probes[:, None], mixture.n_components, axis=1)
        self._log_joint = interpret(
            [mixture.parameters.vector, mixture.values], [mixture.log_joint]
        )

    def moved(self, draws: Draws, order: Order) -> Draws | None:
        """The draws with their components in this order; None if the model cannot express it."""
        mixture = self._mixture
        columns = [draws[each.name] for each in mixture.parameters.variables]
        vectors = [mixture.parameters.unconstrain(row) for row in zip(*columns, strict=True)]
        (target,) = self._log_joint(vectors[0], self._probes)

        def plainly(x: Array) -> Array:
            return reordered(mixture, x, order)

        def with_complement(x: Array) -> Array:
            """For weights written as [p, 1 - p], with p on the logit scale."""
            return np.where(mixture.weight_coordinates, -x, plainly(x))

        for move in (plainly, with_complement):
            (found,) = self._log_joint(move(vectors[0]), self._probes)
            if np.allclose(found, target[:, order], rtol=1e-5, atol=1e-5):
                values = self._quantities.evaluate(np.array(list(map(move, vectors))), self._data)
                return {name: values.get(name, draws[name]) for name in draws}
        return None

    def in_doubt(self, *, is_moved: bool) -> set[str]:
        """The variables whose labels may still be wrong."""
        return set()


class ByAxes:
    """Reorders each axis that has an entry a component, where the result's layout is plain."""

    def __init__(self, idata: Result) -> None:
        estimates, cells = read_group(idata, "estimate"), read_group(idata, "cells")
        k, self._free = cells.sizes["component"], set(free_variables(idata))
        self._names = {str(name) for name in estimates.data_vars}
        dims = {
            name: [dim for dim in estimates[name].dims if estimates.sizes[dim] == k]
            for name in self._names
        }
        weights = {
            name
            for name in self._names
            if estimates[name].shape == (k,) and np.isclose(estimates[name].values.sum(), 1)
        }
        of_weights = {dim for name in weights for dim in dims[name]}
        chosen = {
            name: next((dim for dim in found if dim in of_weights), found[0])
            for name, found in dims.items()
            if found
        }
        self._axes = {name: estimates[name].dims.index(dim) for name, dim in chosen.items()}

        shared = [estimates[name].values for name in self._free - set(chosen)]
        # Each of these could belong to one component, as mu1 and mu2 do.
        has_family = max(Counter(each.shape for each in shared).values(), default=0) >= k
        bounds = read_group(idata, "fit")["upper_bound"]
        is_share = [
            bounds.sel(quantity=name) == 1
            for name in self._free - set(chosen)
            if not estimates[name].ndim
        ]
        has_complement = k == 2 and any(is_share)
        # With vectors, only a named dimension tells the components from the columns.
        is_confusable = "dimension" in cells.dims and not set(chosen.values()) <= of_weights
        has_batch = bool((set(chosen) & self._free) - weights)
        self._is_plain = k == 1 or (
            has_batch and not (has_family or has_complement or is_confusable)
        )

    def moved(self, draws: Draws, order: Order) -> Draws | None:
        """The draws with their components in this order; None if the layout does not say how."""
        if not self._is_plain:
            return None
        return {
            name: values.take(order, axis=1 + self._axes[name]) if name in self._axes else values
            for name, values in draws.items()
        }

    def in_doubt(self, *, is_moved: bool) -> set[str]:
        """The variables whose labels may still be wrong."""
        if not self._is_plain:
            return self._names
        return self._names - self._free if is_moved else set()
