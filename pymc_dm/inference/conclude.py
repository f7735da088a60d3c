"""From a minimum to all that a result says of it."""

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.groups import Data
from pymc_dm.inference.ambiguity import ambiguity
from pymc_dm.inference.checks import check_within_priors
from pymc_dm.inference.criterion import Structure, structure
from pymc_dm.inference.delta import Evaluate, report
from pymc_dm.inference.design import under_design
from pymc_dm.inference.fitted import Fitted, fitted_groups
from pymc_dm.inference.godambe import godambe
from pymc_dm.inference.misfit import misfits
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.scaling import around
from pymc_dm.solver.search import Found, check_solution


def conclude(
    found: Found,
    quantities: Evaluate,
    draws: int,
    rng: np.random.Generator,
    *,
    is_likelihood: bool,
    data: Data,
) -> Fitted:
    """Check a minimum, label its components and measure its uncertainty."""
    problem, solution, mixture = found.problem, found.solution, found.problem.mixture
    check_solution(problem, solution)
    # A prior in the objective has chosen the labels already.
    x = solution.run.at.x if problem.has_prior else problem.labelled(solution.run.at.x)
    objective, at = around(solution.objective, x)
    covariance = godambe(objective, at, corrects_leverage=not is_likelihood)
    covariance = under_design(covariance, data, problem, objective, at, quantities)
    if mixture.is_truncated:
        n_parameters = mixture.n_components * (mixture.coordinates_a_component + 1) - 1
        unused = np.zeros(len(x), dtype=bool)
    elif covariance.flat.size or problem.has_prior:
        n_parameters, unused = structure(problem.subsample, problem.base_point.x, at)
        if not n_parameters:
            # No score could be computed, which does not show that the parameters are unused.
            n_parameters, unused = int(mixture.used_coordinates.sum()), ~mixture.used_coordinates
    else:
        n_parameters, unused = Structure(len(x), np.zeros(len(x), dtype=bool))
    # A prior gives every coordinate a meaning.
    unused = unused & (not problem.has_prior)
    variables = report(
        quantities,
        x,
        covariance,
        unused,
        draws,
        rng,
        holds_flat=mixture.is_truncated,
        kept_finite=contagious(problem, x, covariance.undetermined_coordinates),
    )
    groups = fitted_groups(problem, objective, at)
    ours = found.assessed(is_likelihood=is_likelihood)

    def values_at(x: Array) -> dict[str, Array]:
        values = quantities(x[None])
        return {
            n: np.where(np.isnan(v.estimate), np.nan, values[n][0]) for n, v in variables.items()
        }

    # The same rows may look like a wrong family and like a class. The first is the likelier cause
    # for one distribution, and the second for a mixture.
    misfit = misfits(problem.parts, ours, found.ranked) if found.ranked else []
    looks_for_class = mixture.n_components > 1 or not misfit
    left_open = ambiguity(found, ours, variables, values_at, looks_for_class=looks_for_class)
    fitted = Fitted(
        problem,
        solution,
        at,
        covariance,
        n_parameters,
        unused,
        variables,
        groups,
        ours,
        left_open,
        [] if left_open.n_in_class else misfit,
    )
    check_within_priors(mixture.parameters, fitted.at.x, fitted.variables)
    return fitted


def contagious(problem: Problem, x: Array, undetermined: Array) -> list[str]:
    """The free variables, if NaN in these coordinates would spoil rows that do not depend on them.

    In a design's product, even a zero passes it on.
    """
    if not (undetermined.any() and problem.is_by_rows):
        return []
    elsewhere = np.random.default_rng(0).uniform(0.1, 0.5, len(x))
    here, moved, spoilt = (
        problem.subsample.model_at(np.where(undetermined, each, x)).log_fitted
        for each in (x, elsewhere, np.nan)
    )
    is_contagious = ((moved == here) & (spoilt != here)).mean() > 0.1
    return [each.name for each in problem.mixture.parameters.variables] if is_contagious else []
