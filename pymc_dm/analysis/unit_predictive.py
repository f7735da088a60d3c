"""The fitted distribution of rows that share a latent value, given their unit's other rows."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import reseed_rngs
from pytensor.tensor import TensorVariable

from pymc_dm.analysis.new_units import Extended
from pymc_dm.analysis.predictive import Uncertain, exact_mean
from pymc_dm.analysis.tails import systematic_resample
from pymc_dm.analysis.unit_draws import latent_draw
from pymc_dm.arrays import Array
from pymc_dm.backends.functions import Function
from pymc_dm.latent.criterion import Criterion, State
from pymc_dm.latent.quadrature import LADDERS
from pymc_dm.model.graphs import random_ancestors, without_shapes_of_draws
from pymc_dm.model.substitution import SHAPE_ERRORS
from pymc_dm.results.container import Result

# Draws of the latent values at each draw of the parameters.
_REPEATS = 20
# Effects are drawn this much wider than their normal approximation, and then reweighted.
_WIDER = 1.3


class Simulated(NamedTuple):
    """What is drawn at one value of the parameters."""

    # (entry, draw), of equal weight: means given the latent values, and new values.
    means: Array
    values: Array
    # Each entry's extreme values in any class, however unlikely that is.
    least: Array
    greatest: Array


class UnitPredictive(Uncertain):
    """Its arrays have an entry for each number of the rows in question, flattened."""

    def __init__(self, result: Result, rows: Extended) -> None:
        super().__init__(result, rows.at.x)
        self.rows, self.family = rows, rows.criterion.family
        conditional, values = self.family.conditional, self.family.values[rows.place]
        self._means = conditional.function_of(rows.place, partial(_or_nan, exact_mean))[0]
        self._draws, self._generators = conditional.function_of(rows.place, lambda each: each)
        owners = self.family.owners[rows.place]
        owners = np.broadcast_to(
            owners[..., None] if values.ndim > owners.ndim else owners, values.shape
        )
        self.shape, self.slots = rows.rows(owners).shape, rows.rows(owners).ravel()

    def mean(self, x: Array) -> Array:
        """The mean over all that is unknown of the latent values. NaN if PyMC has no formula."""
        state = self.rows.criterion(x, self.rows.at, with_gradient=False)
        total = np.zeros(len(self.slots))
        for k, node, latents in self.rows.criterion.states(state.normals):
            chance = (state.posterior.shares[k] * state.at_nodes[k, node])[self.slots]
            total += np.where(chance > 0, chance * self._given(self._means, x, latents), 0)
        return total

    @property
    def draws_a_point(self) -> int:
        """`_REPEATS`, rounded up so that each class has as many."""
        return -(-_REPEATS // self.family.n_classes) * self.family.n_classes

    def simulated(self, points: Array, rng: np.random.Generator) -> Iterator[Simulated]:
        """The draws at each valid point."""
        family, coarse = self.family, LADDERS[self.family.n_effects][:2][-1]
        criterion = replace(self.rows.criterion, n_nodes=coarse)
        classes = np.arange(family.n_classes).repeat(self.draws_a_point // family.n_classes)
        for x in points:
            if not (state := criterion(x, self.rows.at, with_gradient=False)).value < np.inf:
                continue
            draws = [self._in_class(criterion, state, k, rng) for k in classes.tolist()]
            weights, means, values = map(np.column_stack, zip(*draws, strict=True))
            # A slot for which no draw has any weight takes them all alike.
            weights = np.nan_to_num(weights).clip(1e-300, 1e100)
            places = systematic_resample(weights, rng)[self.slots]
            yield Simulated(
                np.take_along_axis(means, places, axis=1),
                np.take_along_axis(values, places, axis=1),
                values.min(axis=1),
                values.max(axis=1),
            )

    def _in_class(
        self, criterion: Criterion, state: State, k: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """One draw with every slot in class k: the slots' weights, the means and new values."""
        x, weights, effects = state.x, state.posterior.shares[k], None
        if state.normals:
            standard = rng.standard_normal(state.normals[k].centre.shape)
            effects = state.normals[k].at(_WIDER * standard)
            log_q = -(standard**2 + np.log(2 * np.pi * _WIDER**2)).sum(axis=1) / 2
            log_ratio = criterion.integrand(x, k, effects) - state.log_lik[k] - log_q
            weights = weights * np.exp(log_ratio + state.normals[k].log_volume)
        reseed_rngs(self._generators, int(rng.integers(2**62)))
        latents = self.family.latents(k, effects)
        return weights, self._given(self._means, x, latents), self._given(self._draws, x, latents)

    def at_one_draw(self, *values: Array) -> list[Array]:
        """The means, and the distribution function at these values, given one draw of the latents.

        That draw is as good as the true ones, which their shrunken estimates are not.
        """
        latents = latent_draw(self.rows.criterion, self.rows.at, np.random.default_rng(0))
        found = [self._given(self._means, self.x, latents)]
        for each in values:
            of = partial(_or_nan, partial(pm.logcdf, value=each, warn_rvs=False))
            log_cdf = self.family.conditional.function_of(self.rows.place, of)[0]
            found.append(np.exp(self._given(log_cdf, self.x, latents)))
        return found

    def _given(self, function: Function, x: Array, latents: list[Array]) -> Array:
        return self.rows.rows(function(x, *latents, *self.family.filled)[0]).ravel()


def _or_nan(
    of: Callable[[TensorVariable], TensorVariable], outcome: TensorVariable
) -> TensorVariable:
    with suppress(NotImplementedError, *SHAPE_ERRORS):
        if not random_ancestors([found := without_shapes_of_draws(of(outcome))]):
            return found
    return without_shapes_of_draws(pt.full(tuple(outcome.shape), np.nan, dtype="float64"))
