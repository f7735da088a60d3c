"""The posterior of a model of units, with its labels, its chain and its effects summed out."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_dm.analysis.mcmc.posterior import LogPosterior
from pymc_dm.analysis.unit_draws import effect_draws
from pymc_dm.arrays import Array
from pymc_dm.fitting.log_likelihood import vectors
from pymc_dm.fitting.unit_refit import Origin
from pymc_dm.latent.criterion import COLD_ROUNDS, RowNoise
from pymc_dm.latent.maxima import Maximum
from pymc_dm.latent.structures import Chain
from pymc_dm.model.naming import Naming
from pymc_dm.results.container import Result, labelled, read_group


class UnitLogPosterior(LogPosterior):
    """The log prior, plus the likelihood with a fit's weights for the values and for the units."""

    def __init__(self, origin: Origin, by_row: Array, by_slot: Array, n_nodes: int) -> None:
        self._recipe = origin, by_row, by_slot, n_nodes
        with origin.compiled.in_use():
            self._compile_prior(origin.compiled)
            units = origin.units()
            units = units.under(units.design._replace(weights=units.design.weights * by_slot))
            noise = None if origin.compiled.is_likelihood else RowNoise(by_row, soften=_weighted)
            # The nodes always set out from the same place, so that the density is one function.
            self._criterion = replace(
                units.criterion, n_nodes=n_nodes, row_noise=noise, n_rounds=COLD_ROUNDS
            )
            self._near = self._criterion(origin.x, origin.state(units))

    @classmethod
    def of(cls, origin: Origin, final: Maximum) -> "UnitLogPosterior":
        kept, n_nodes = final.at.posterior.kept, final.criterion.n_nodes
        if isinstance(final.criterion.structure, Chain):
            return cls(origin, final.weights, np.ones(len(kept)), n_nodes)
        return cls(origin, final.by_row.members.sum(axis=0), kept, n_nodes)

    def _log_likelihood(self, x: Array) -> tuple[float, Array]:
        at = self._criterion(x, self._near)
        return -at.value, -at.gradient

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._recipe

    def add_effects(self, trace: Result, naming: Naming, seed: int) -> None:
        """Draw the effects for each draw of the parameters, if the trace has all of those."""
        drawn, near = read_group(trace, "posterior"), self._near
        if not all(each.name in drawn for each in self.parameters.variables):
            return
        points, shape = (
            vectors(self.parameters, drawn, near.x),
            (drawn.sizes["chain"], drawn.sizes["draw"]),
        )
        found = effect_draws(self._criterion, near, points, np.random.default_rng(seed))
        found = {name: each.reshape(*shape, *each.shape[1:]) for name, each in found.items()}
        for name, each in labelled(found, naming, ("chain", "draw")).items():
            trace["posterior"][name] = each.drop_vars(["chain", "draw"])


def _weighted(log_h: Array, weights: Array) -> tuple[Array, Array]:
    return weights * log_h, weights
