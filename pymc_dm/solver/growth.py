"""Grows a fit from one component, where the prior makes the model's K an upper bound."""

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import Function
from pymc_dm.data.groups import Group
from pymc_dm.solver.budget import EACH_K, Budget
from pymc_dm.solver.evidence import component_penalty
from pymc_dm.solver.multistart import Multistart
from pymc_dm.solver.prepare import CompiledVariable, prepare
from pymc_dm.solver.progress import Progress
from pymc_dm.solver.search import Found, search
from pymc_dm.solver.starts.from_partitions import grown, robust_responsibilities

# For each number of components, besides those that come from the fit below.
_FRESH_STARTS = 3


def grow(
    variable: CompiledVariable,
    groups: list[Group],
    log_prior: Function | None,
    budget: Budget,
    rng: np.random.Generator,
    progress: Progress,
) -> Found | None:
    """The fit after which GDIC first rises; None if that would use all the components."""
    best: tuple[float, Found] | None = None
    for k in range(1, variable.mixture.n_components):
        first = variable.first(k)
        problem, starts = prepare([first], groups).with_prior(prior_in_use(first, log_prior)), []
        if best is not None:
            below = best[1].problem.subsample
            shares = robust_responsibilities(
                below.divergence(best[1].solution.run.at.x), below.mass
            )
            starter = problem.partition_fitter()
            starts = list(map(starter.fitted_to, grown(starter, shares)))
        own = EACH_K._replace(starts=len(starts) + _FRESH_STARTS)
        found = search(Multistart(problem, own, progress=progress), starts, rng, "the divergence")
        at, score = (
            found.solution.run.at,
            found.assessed(is_likelihood=variable.is_likelihood).score,
        )
        penalty = component_penalty(problem.mixture.coordinates_a_component, problem.n_observations)
        gdic = k * penalty - score
        if best is not None and (gdic >= best[0] or problem.n_collapsed(at.x)):
            return _finished(best[1], budget, progress)
        best = gdic, found
    return None


def prior_in_use(variable: CompiledVariable, log_prior: Function | None) -> Function | None:
    """The prior of the components' own parameters. That of emptied sticks has no mode."""
    if log_prior is None:
        return None
    mixture = variable.mixture
    is_free, held = (
        np.any(mixture.component_coordinates, axis=0),
        mixture.parameters.initial_vector(),
    )

    def function(x: Array) -> list[Array]:
        value, gradient = log_prior(np.where(is_free, x, held))
        return [value, gradient * is_free]

    return function


def _finished(found: Found, budget: Budget, progress: Progress) -> Found:
    multistart = Multistart(
        found.problem, budget._replace(starts=1, keeps_starts=True), progress=progress
    )
    again = search(
        multistart, [found.solution.run.at.x], np.random.default_rng(0), "the divergence"
    )
    return again._replace(ranked=[*again.ranked[:1], *found.ranked[1:]])
