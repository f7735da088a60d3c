"""One fit: starts, iterations, labels and uncertainty, in that order."""

from collections.abc import Callable
from itertools import product

import numpy as np

from pymc_dm import checks
from pymc_dm.arguments import FitOptions
from pymc_dm.arrays import Array
from pymc_dm.fitted import Fitted
from pymc_dm.inference.criterion import Structure, structure
from pymc_dm.inference.delta import Evaluate, report
from pymc_dm.inference.godambe import godambe
from pymc_dm.mixture.mixture import Mixture
from pymc_dm.problem import Problem
from pymc_dm.progress import Progress
from pymc_dm.scouting import scout_widely
from pymc_dm.solver.multistart import Searcher, Solution
from pymc_dm.solver.scaling import around
from pymc_dm.solver.steps import Step


def estimate(
    mixture: Mixture,
    pose: Callable[[Array | None], Problem],
    step: Step,
    quantities: Evaluate,
    options: FitOptions,
    divergence_name: str,
) -> Fitted:
    """Find the minimum of D and everything that a result says about it.

    `pose` makes the problem, given a point that is worth trying.
    """
    # Separate streams, so that the draws do not depend on how many starts were made.
    seeds = np.random.default_rng(options.random_seed).integers(2**31, size=3)
    given = _given_starts(mixture, options, int(seeds[0]))
    problem = pose(given[0] if given else None)
    for x, group in product(given if options.initvals else [], problem.groups):
        if np.isnan(group.sketch.model_at(x).log_joint).all(axis=0).any():
            name = group.mixture.name
            raise ValueError(f"initvals give {name!r} invalid parameters. Correct them.")
    with Progress(options.progressbar) as progress:
        rng = np.random.default_rng(seeds[1])
        solution = search(problem, given, step, options, rng, progress, divergence_name)
    return conclude(problem, solution, quantities, options.draws, np.random.default_rng(seeds[2]))


def conclude(
    problem: Problem, solution: Solution, quantities: Evaluate, draws: int, rng: np.random.Generator
) -> Fitted:
    """Check a minimum, label its components and measure its uncertainty."""
    mixture = problem.mixture
    check_solution(problem, solution)
    x = problem.labelled(solution.run.at.x)
    objective, at = around(solution.objective, x)
    covariance = godambe(objective, at)
    if covariance.flat.size:
        n_parameters, unused = structure(problem.sketch, problem.neutral.x, at)
        if not n_parameters:
            # No score could be computed, which does not show that the parameters are unused.
            n_parameters, unused = int(mixture.used_coordinates.sum()), ~mixture.used_coordinates
    else:
        n_parameters, unused = Structure(len(x), np.zeros(len(x), dtype=bool))
    variables = report(quantities, x, covariance, unused, draws, rng)
    fitted = Fitted(
        problem.density,
        solution,
        at,
        covariance,
        n_parameters,
        unused,
        problem.collapsed(x),
        variables,
        [each.mixture for each in problem.groups],
        [each.density for each in problem.groups],
    )
    checks.check_within_priors(mixture, fitted)
    return fitted


def check_solution(problem: Problem, solution: Solution) -> None:
    """Refuse a minimum that does not mean what it seems to, in any group."""
    whole, at = solution.objective, solution.run.at
    for group, part in zip(problem.groups, whole.parts, strict=True):
        own = at if part is whole else part.divergence(at.x)
        checks.check_estimate(group.mixture, part, group.density, own)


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
    searcher = Searcher(problem, step, options.tol, options.maxiter, progress)
    scouted = scout_widely(problem, searcher, given, options.starts, rng, problem.is_symmetric)
    best = min(scouted, key=lambda each: each.rank)
    if not best.run.at.value < np.inf:
        tried = zip(problem.groups, best.objective.parts, strict=True)
        group, part = max(tried, key=lambda each: each[1].divergence(best.run.at.x).value)
        at = part.divergence(best.run.at.x)
        raise checks.no_finite_start(group.mixture, part.cells, at, divergence_name)
    return searcher.finish_best(scouted)


def _given_starts(mixture: Mixture, options: FitOptions, seed: int) -> list[Array]:
    """The user's own starts: `initvals`, or else the `initval`s written in the model."""
    parameters = mixture.parameters
    vectors = [parameters.initial_vector(each, seed) for each in options.initvals]
    if not vectors and parameters.has_own_initvals:
        return [parameters.initial_vector(seed=seed)]
    return vectors
