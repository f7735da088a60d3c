"""One fit on one table: starts, iterations, labels and uncertainty, in that order."""

import numpy as np

from pymc_dm import checks
from pymc_dm.arguments import FitOptions
from pymc_dm.arrays import Array
from pymc_dm.density.table import Table
from pymc_dm.fitted import Fitted
from pymc_dm.inference.criterion import Structure, structure
from pymc_dm.inference.delta import Evaluate, report
from pymc_dm.inference.godambe import godambe
from pymc_dm.mixture.reader import Mixture
from pymc_dm.problem import Method, Problem
from pymc_dm.progress import Progress
from pymc_dm.solver.labels import is_symmetric, label
from pymc_dm.solver.multistart import Searcher, Solution
from pymc_dm.solver.scaling import around
from pymc_dm.solver.starts import Starter
from pymc_dm.solver.steps import Step


def estimate(
    method: Method,
    table: Table,
    step: Step,
    quantities: Evaluate,
    options: FitOptions,
    divergence_name: str,
) -> Fitted:
    """Find the minimum of D and everything that a result says about it."""
    mixture = method.mixture
    # Separate streams, so that the draws do not depend on how many starts were made.
    seeds = np.random.default_rng(options.random_seed).integers(2**31, size=3)
    given = _given_starts(mixture, options, int(seeds[0]))
    problem = method.pose(table, given[0] if given else None)
    for x in given if options.initvals else []:
        if np.isnan(problem.sketch.model_at(x).log_joint).all(axis=0).any():
            raise ValueError(f"initvals give {mixture.name!r} invalid parameters. Correct them.")
    with Progress(options.progressbar) as progress:
        rng = np.random.default_rng(seeds[1])
        solution = search(problem, given, step, options, rng, progress, divergence_name)
    return conclude(problem, solution, quantities, options.draws, np.random.default_rng(seeds[2]))


def conclude(
    problem: Problem, solution: Solution, quantities: Evaluate, draws: int, rng: np.random.Generator
) -> Fitted:
    """Check a minimum, label its components and measure its uncertainty."""
    mixture = problem.mixture
    checks.check_estimate(mixture, solution.objective, problem.density, solution.run.at)
    sketch, _ = around(problem.sketch, solution.run.at.x)
    x = label(mixture, sketch, solution.run.at.x)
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
    )
    checks.check_within_priors(mixture, fitted)
    return fitted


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
    mixture = problem.mixture
    # Where each start needs a quadrature of its own, only the most promising are run.
    most_run = 3 if problem.density.is_local and options.starts is None else None
    starter = Starter(
        problem.sketch, problem.neutral, problem.density.partitioner, problem.rough_value
    )
    starts = given
    if options.starts is None or options.starts > len(given):
        progress.stage("Making starts", None)
        starts = (
            given
            + starter.from_data(
                None if options.starts is None else options.starts - len(given),
                symmetric=is_symmetric(mixture, problem.sketch, problem.neutral.x),
                rng=rng,
                report=progress.advance,
            )[:most_run]
        )

    searcher = Searcher(problem, step, options.tol, options.maxiter, progress)
    scouted = searcher.scout(starts, is_alone=len(starts) == 1)
    best = min(scouted, key=lambda each: each.rank).run.at
    if not best.value < np.inf:
        raise checks.no_finite_start(mixture, problem.objective.cells, best, divergence_name)
    if options.starts is None:
        more = starter.rearranged(best.x)
        scouted += searcher.scout(sorted(more, key=problem.rough_value)[:1] if most_run else more)
    return searcher.finish_best(scouted)


def _given_starts(mixture: Mixture, options: FitOptions, seed: int) -> list[Array]:
    """The user's own starts: `initvals`, or else the `initval`s written in the model."""
    parameters = mixture.parameters
    vectors = [parameters.initial_vector(each, seed) for each in options.initvals]
    if not vectors and parameters.has_own_initvals:
        return [parameters.initial_vector(seed=seed)]
    return vectors
