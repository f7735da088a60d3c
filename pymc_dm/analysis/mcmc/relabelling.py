"""Reorders the components in a chain of draws: exactly from the model, or else by their axes."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import permutations, product

import numpy as np
import pymc as pm

from pymc_dm.analysis.mcmc.starts import free_variables
from pymc_dm.analysis.restore import restore
from pymc_dm.analysis.restore_units import RestoredUnits
from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.density.cells import as_points
from pymc_dm.inference.delta import Evaluate
from pymc_dm.inference.quantities import Quantities
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.reader import read_mixtures
from pymc_dm.model.symmetry import Permutation, neighbours, reordered
from pymc_dm.objective.base import Objective
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import has_groups, has_units, is_by_rows, read_sample

# Each variable's values, one leading entry a draw.
Draws = dict[str, Array]

# With more components than this, the best order is sought by swapping pairs.
_MOST_TO_ENUMERATE = 5
_N_PROBES = 20


def closest(k: int, distance: Callable[[Permutation], float]) -> Permutation:
    """The order with the least distance. A tie keeps the labels as they are."""
    if k <= _MOST_TO_ENUMERATE:
        return min(permutations(range(k)), key=distance)
    best, distance = tuple(range(k)), cache(distance)
    while (found := min(neighbours(best), key=distance)) != best:
        best = found
    return best


@dataclass(frozen=True)
class ByModel:
    """Only accepts an order that gives the same density, and computes Deterministics afresh."""

    mixture: Mixture
    # Maps a parameter vector to (value, component) log-probabilities at some of the data.
    log_joint: Callable[[Array], Array]
    quantities: Evaluate

    @classmethod
    def each_of(cls, model: pm.Model, idata: Result) -> "list[ByModel]":
        """One for each set of groups that a chain can label in its own way."""
        if has_groups(idata) or is_by_rows(idata):
            restored = restore(idata, model)

            def on_subsample(subsample: Objective, x: Array) -> Array:
                with restored.compiled.in_use():
                    return subsample.model_at(x).log_joint

            exchanges = restored.problem.exchanges()
            return [cls(m, partial(on_subsample, s), restored.quantities) for m, s in exchanges]
        # A single table needs no compile.
        mixture, *others = read_mixtures(model)
        if others or mixture.covariates is not None:
            raise ValueError(
                "The model has groups, and the fit has none. Pass the fit's own model."
            )
        sample = read_sample(idata)
        spaced = np.linspace(0, len(sample.values) - 1, _N_PROBES).astype(int)
        probes = as_points(sample.values[spaced], discrete=mixture.kind.discrete)
        probes = np.repeat(probes[:, None], mixture.n_components, axis=1)
        function = interpret([mixture.parameters.vector, mixture.values], [mixture.log_joint])
        quantities = partial(
            Quantities([mixture], mixture.parameters).evaluate, samples=[sample], given={}
        )
        return [cls(mixture, lambda x: function(x, probes)[0], quantities)]

    @property
    def n_components(self) -> int:
        return self.mixture.n_components

    def moved(self, draws: Draws, order: Permutation) -> Draws | None:
        """The draws with their components in this order; None if the model cannot express it."""
        mixture = self.mixture
        columns = [draws[each.name] for each in mixture.parameters.variables]
        vectors = [mixture.parameters.unconstrain(row) for row in zip(*columns, strict=True)]
        target = self.log_joint(vectors[0])

        def move(axis: int, is_complement: bool, x: Array) -> Array:
            # Weights written as [p, 1 - p] have p on the logit scale.
            flipped = mixture.weight_coordinates & is_complement
            return np.where(flipped, -x, reordered(mixture, x, order, axis))

        for way in (partial(move, *each) for each in product((0, -1), (False, True))):
            if np.allclose(self.log_joint(way(vectors[0])), target[:, order], rtol=1e-5, atol=1e-5):
                values = self.quantities(np.array(list(map(way, vectors))))
                return {name: values.get(name, draws[name]) for name in draws}
        return None

    def in_doubt(self, *, is_moved: bool) -> set[str]:
        """The variables whose labels may still be wrong."""
        return set()


@dataclass(frozen=True)
class ByUnits:
    """The same for a fit of units. A subject's effects do not depend on the order."""

    restored: RestoredUnits

    @property
    def n_components(self) -> int:
        return self.restored.criterion.family.n_classes

    def moved(self, draws: Draws, order: Permutation) -> Draws | None:
        restored, parameters = self.restored, self.restored.compiled.parameters
        columns = [draws[each.name] for each in parameters.variables]
        with restored.compiled.in_use():
            if not restored.relabeller.is_symmetric:
                return None
            vectors = map(parameters.unconstrain, zip(*columns, strict=True))
            moved = [restored.relabeller.reordered(x, np.array(order)) for x in vectors]
            values = restored.quantities(np.array(moved))
        return {name: values.get(name, draws[name]) for name in draws}

    def in_doubt(self, *, is_moved: bool) -> set[str]:
        with (compiled := self.restored.compiled).in_use():
            is_plain = self.n_components == 1 or self.restored.relabeller.is_symmetric
        return set() if is_plain else {each.name for each in compiled.parameters.variables}


class ByAxes:
    """Reorders each axis that has an entry a component, where the result's layout is plain."""

    def __init__(self, idata: Result) -> None:
        estimates, cells = read_group(idata, "estimate"), read_group(idata, "cells")
        k, self._free = cells.sizes["component"], set(free_variables(idata))
        self.n_components = k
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
            has_batch and not (has_family or has_complement or is_confusable or has_groups(idata))
        )
        # A matrix of transitions has the classes along both of its axes.
        self._is_plain &= k == 1 or not (
            has_units(idata) and any(len(e) > 1 for e in dims.values())
        )

    def moved(self, draws: Draws, order: Permutation) -> Draws | None:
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
