"""The log prior, and an objective that has it added."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import Function
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.errors import UnsupportedModelError, listing
from pymc_dm.model.parameters import Parameters
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.objective.wrapper import Wrapper


@builds_graphs
def log_prior_graph(parameters: Parameters, *, jacobian: bool = True) -> list[TensorVariable]:
    """The sum of the priors and the Potentials, and its gradient."""
    model = parameters.model
    # Not model.logp, which also builds the likelihood.
    terms = transformed_conditional_logp(
        parameters.variables,
        rvs_to_values={each: model.rvs_to_values[each] for each in parameters.variables},
        rvs_to_transforms={each: model.rvs_to_transforms[each] for each in parameters.variables},
        jacobian=jacobian,
    )
    if tied := [repr(each.name) for each in model.potentials if not parameters.determine(each)]:
        raise UnsupportedModelError(
            f"The Potential {listing(tied)} depends on latent labels or missing values, which are "
            "summed out. Write it in terms of the parameters alone."
        )
    totals = parameters.in_terms_of_vector([each.sum() for each in (*terms, *model.potentials)])
    # By block, as a gradient through slices of the vector cannot be part of one C module.
    blocks = {block: block.type() for block in parameters.blocks}
    total = rewrite_pregrad(graph_replace(pt.add(*totals), blocks, strict=False))
    gradients = pt.grad(total, list(blocks.values()), disconnected_inputs="ignore")
    outputs = [total, pt.concatenate([each.ravel() for each in gradients])]
    return list(graph_replace(outputs, {new: old for old, new in blocks.items()}, strict=False))


class WithPrior(Wrapper):
    """Another objective, less the log prior over n. Its evaluations by cell are the other's."""

    log_prior: Function

    def __init__(self, of: Objective, log_prior: Function) -> None:
        """`log_prior` maps a parameter vector to its value and its gradient."""
        super().__init__(of)
        self.log_prior = log_prior

    @property
    def parts(self) -> list[Any]:
        return self.of.parts

    def with_parts(self, parts: Sequence[Objective]) -> Objective:
        return WithPrior(self.of.with_parts(parts), self.log_prior)

    def divergence(self, x: Array) -> Evaluation:
        return self._added(self.of.divergence(x))

    def log_target(self, given: Evaluation) -> Array:
        return self.of.log_target(given)

    def surrogate(self, x: Array, log_target: Array) -> Evaluation:
        return self._added(self.of.surrogate(x, log_target))

    def _added(self, at: Evaluation) -> Evaluation:
        value, gradient = self.log_prior(at.x)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return replace(at, value=np.inf)
        n = self.n_observations
        return replace(at, value=at.value - float(value) / n, gradient=at.gradient - gradient / n)
