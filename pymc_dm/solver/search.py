"""The one search, for a fit and for each K of a selection."""

from collections.abc import Sequence
from operator import is_not

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.groups import Group
from pymc_dm.density.choice import usual_kernel
from pymc_dm.objective.checks import check_estimate, no_finite_start
from pymc_dm.solver.budget import Budget
from pymc_dm.solver.multistart import Multistart, Solution, best_of
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.starts.from_groups import GroupedStarter
from pymc_dm.solver.starts.trial import try_starts


def search(
    multistart: Multistart, given: list[Array], rng: np.random.Generator, divergence_name: str
) -> Solution:
    """The lowest minimum that the given starts, and others made from the data, lead to."""
    problem = multistart.problem
    if len(problem.parts) == 1:
        tried = try_starts(multistart, problem.partition_fitter(), given, rng, problem.is_symmetric)
    else:
        tried = try_starts(multistart, GroupedStarter(problem), given, rng, lambda: False)
    if not (best := best_of(tried)).run.at.value < np.inf:
        part, own, at = max(problem.by_part(best.objective, best.run.at), key=lambda e: e[2].value)
        raise no_finite_start(part.mixture, own.cells, at, divergence_name)
    return multistart.finish_best(tried)


def refit(problem: Problem, x: Array, maxiter: int = 1000) -> Solution:
    """The minimum that `x` leads to, within a thousandth of a standard error."""
    multistart = Multistart(problem, Budget(1e-3 / problem.n_observations**0.5, maxiter))
    return multistart.finish_best(multistart.short_runs([x], is_alone=True))


def resmoothed(groups: Sequence[Group], problem: Problem, solution: Solution) -> list[Group] | None:
    """The groups, with a kernel wherever "auto" took a table with a sparse component for dense."""
    found = [
        group._replace(density=usual_kernel(group.table.values.ndim == 1))
        if group.density == "auto" and part.unseen_share(at)
        else group
        for group, (part, _, at) in zip(
            groups, problem.by_part(solution.objective, solution.run.at), strict=True
        )
    ]
    return found if any(map(is_not, found, groups)) else None


def check_solution(problem: Problem, solution: Solution) -> None:
    """Refuse a minimum that does not mean what it seems to, in any group."""
    for part, own, at in problem.by_part(solution.objective, solution.run.at):
        check_estimate(part.mixture, own, part.density, at)
