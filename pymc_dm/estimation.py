"""One fit on one table: starts, iterations, labels and uncertainty, in that order."""

import numpy as np

from pymc_dm import checks
from pymc_dm.arguments import FitOptions
from pymc_dm.arrays import Array
from pymc_dm.inference.criterion import Structure, structure
from pymc_dm.inference.delta import Evaluate, report
from pymc_dm.inference.godambe import godambe
from pymc_dm.mixture.reader import Mixture
from pymc_dm.objective import Evaluation, Objective
from pymc_dm.progress import Progress
from pymc_dm.results import Fitted
from pymc_dm.solver.labels import is_symmetric, label
from pymc_dm.solver.multistart import best_of, finish_best, scout
from pymc_dm.solver.starts import data_starts, neutral_point, rearranged_starts
from pymc_dm.solver.steps import Step


def estimate(
    mixture: Mixture,
    objective: Objective,
    step: Step,
    quantities: Evaluate,
    options: FitOptions,
    divergence_name: str,
) -> Fitted:
    """Find the minimum of D and everything that a result says about it."""
    # Separate streams, so that the draws do not depend on how many starts were made.
    seeds = np.random.default_rng(options.random_seed).integers(2**31, size=3)
    given = _given_starts(mixture, objective, options, int(seeds[0]))
    initial = given[0].x if given else mixture.parameters.initial_vector()
    checks.check_weights(mixture, initial)
    neutral = neutral_point(objective, initial, mixture.used_coordinates)
    if neutral is None:
        raise checks.no_valid_point(mixture, objective, initial)

    with Progress(options.progressbar) as progress:
        starts = given
        if options.starts is None or options.starts > len(given):
            progress.stage("Making starts", None)
            starts = given + data_starts(
                objective,
                neutral,
                None if options.starts is None else options.starts - len(given),
                symmetric=is_symmetric(mixture, objective, neutral.x),
                rng=np.random.default_rng(seeds[1]),
                report=progress.advance,
            )
        if not any(at.value < np.inf for at in starts):
            raise checks.no_finite_start(mixture, objective.cells, starts[0], divergence_name)
        # A lone start has no rival, and its run is the chosen algorithm's from the first step.
        scouted = scout(objective, starts, options.maxiter if len(starts) > 1 else 0, progress)
        if options.starts is None:
            more = rearranged_starts(objective, neutral, best_of(scouted).run.at)
            scouted += scout(objective, more, options.maxiter, progress)
        solution = finish_best(step, objective, scouted, options.tol, options.maxiter, progress)

    checks.check_estimate(mixture, objective, solution.run.at)
    at = label(mixture, objective, solution.run.at)
    covariance = godambe(objective, at)
    if covariance.flat.size:
        n_parameters, unused = structure(objective, neutral.x, at.x)
    else:
        n_parameters, unused = Structure(len(at.x), np.zeros(len(at.x), dtype=bool))
    rng = np.random.default_rng(seeds[2])
    variables = report(quantities, at.x, covariance, unused, options.draws, rng)
    fitted = Fitted(objective.cells, solution, at, covariance, n_parameters, unused, variables)
    checks.check_within_priors(mixture, fitted)
    return fitted


def _given_starts(
    mixture: Mixture, objective: Objective, options: FitOptions, seed: int
) -> list[Evaluation]:
    """The user's own starts: `initvals`, or else the `initval`s written in the model."""
    parameters = mixture.parameters
    vectors: list[Array] = [parameters.initial_vector(each, seed) for each in options.initvals]
    for x in vectors:
        if np.isnan(objective.model_at(x).log_joint).all(axis=0).any():
            raise ValueError(f"initvals give {mixture.name!r} invalid parameters. Correct them.")
    if not vectors and parameters.has_own_initvals:
        vectors = [parameters.initial_vector(seed=seed)]
    return [objective.divergence(x) for x in vectors]
