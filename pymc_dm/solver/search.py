"""Looks for the basin of the lowest minimum."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_dm.arguments import FitOptions
from pymc_dm.arrays import Array
from pymc_dm.objective.checks import check_estimate, no_finite_start
from pymc_dm.solver.descent.steps import Step, accelerated
from pymc_dm.solver.multistart import Multistart, ShortRun, Solution
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.progress import Progress

_PERTURBATIONS = 6


def try_starts(
    problem: Problem,
    multistart: Multistart,
    given: list[Array],
    count: int | None,
    rng: np.random.Generator,
    is_symmetric: Callable[[], bool],
) -> list[ShortRun]:
    """Brief runs from the given starts, and from others up to `count` or the usual number."""
    # Where each start needs a quadrature of its own, only the most promising are run.
    most_run = 3 if problem.density.is_local and count is None else None
    starter, starts, progress = problem.starter(), given, multistart.progress
    if problem.flattened is not None and (count is None or count > len(given)):
        # A start that gives one cluster to a whole inner mixture leaves its components equal.
        flat = problem.flattened()
        inner = replace(multistart, problem=flat)
        ends = try_starts(flat, inner, [], count, rng, flat.is_symmetric)
        starts = given = [*given, min(ends, key=lambda each: each.rank).run.at.x]
    if count is None or count > len(given):
        progress.stage("Making starts", None)
        wanted = None if count is None else count - len(given)
        made = starter.from_data(wanted, symmetric=is_symmetric(), rng=rng, report=progress.advance)
        starts = given + made[:most_run]

    tried = multistart.short_runs(starts, is_alone=len(starts) == 1)
    best = min(tried, key=lambda each: each.rank).run.at
    if count is None and best.value < np.inf:
        more = starter.rearranged(best.x)
        tried += multistart.short_runs(
            sorted(more, key=problem.rough_value)[:1] if most_run else more
        )
        if any(each.mixture.may_hide_components for each in _one_of_each(problem)):
            tried += _perturbed(multistart, min(tried, key=lambda each: each.rank), rng)
    return tried


def _one_of_each(problem: Problem) -> list[Problem]:
    """One group of each observed variable."""
    return list({each.mixture.observed: each for each in problem.groups}.values())


def _perturbed(multistart: Multistart, best: ShortRun, rng: np.random.Generator) -> list[ShortRun]:
    """Runs from random points near the best, which may be a saddle where two parts are equal."""
    tried = []
    for _ in range(_PERTURBATIONS):
        at = best.run.at
        tried += multistart.short_runs(
            [at.x + 0.3 * at.scales.unit * rng.standard_normal(len(at.x))]
        )
        best = min(best, tried[-1], key=lambda each: each.rank)
    return tried


def search(
    problem: Problem,
    given: list[Array],
    step: Step,
    options: FitOptions,
    rng: np.random.Generator,
    progress: Progress,
    divergence_name: str,
) -> Solution:
    """The lowest minimum that the given starts, and others made from the data, lead to."""
    multistart = Multistart(problem, step, options.tol, options.maxiter, progress)
    tried = try_starts(problem, multistart, given, options.starts, rng, problem.is_symmetric)
    best = min(tried, key=lambda each: each.rank)
    if not best.run.at.value < np.inf:
        pairs = zip(problem.groups, best.objective.parts, strict=True)
        group, part = max(pairs, key=lambda each: each[1].divergence(best.run.at.x).value)
        at = part.divergence(best.run.at.x)
        raise no_finite_start(group.mixture, part.cells, at, divergence_name)
    return multistart.finish_best(tried)


def check_solution(problem: Problem, solution: Solution) -> None:
    """Refuse a minimum that does not mean what it seems to, in any group."""
    whole, at = solution.objective, solution.run.at
    for group, part in zip(problem.groups, whole.parts, strict=True):
        own = at if part is whole else part.divergence(at.x)
        check_estimate(group.mixture, part, group.density, own)


def refit(problem: Problem, x: Array, maxiter: int = 1000) -> Solution:
    """The minimum that `x` leads to, within a thousandth of a standard error."""
    tol = 1e-3 / problem.table.n_observations**0.5
    multistart = Multistart(problem, accelerated, tol, maxiter, Progress(False))
    return multistart.finish_best(multistart.short_runs([x], is_alone=True))
