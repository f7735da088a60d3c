"""Finds the starts that are worth a full climb, by brief climbs under a guess at the noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.background import DENSE, THIN, Guess
from pymc_dm.optimise.loop import Run
from pymc_dm.optimise.steps import accelerated
from pymc_dm.solver.budget import BRIEF_GAIN, BRIEF_STEPS, ENDS_A_GUESS, NEARLY_ALL
from pymc_dm.solver.multistart import Multistart, ShortRun, best_of
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.starts.from_groups import GroupedStarter
from pymc_dm.solver.starts.screen import Screen
from pymc_dm.solver.starts.trial import Starts, try_starts

# Two ends are one if their log-densities differ by less than this, on average.
_SAME = 0.03


def starts_for(
    multistart: Multistart, robust: Problem | None = None
) -> tuple[Starts, Callable[[], bool]]:
    """A source of starts for a search, and a test of whether the components are interchangeable.

    `robust` is the same problem with D as its objective, if this one has noise.
    """
    problem, budget = multistart.problem, multistart.budget
    if len(problem.parts) > 1:
        return GroupedStarter(robust or problem), lambda: False
    # A user who asks for a number of starts gets that many.
    may_screen = (budget.starts is None or budget.gain is not None) and not problem.has_prior
    may_screen &= problem.flattened is None
    is_symmetric = cache(problem.is_symmetric)
    screen = Screen.of(problem.parts[0], is_symmetric) if may_screen else None
    return replace(problem.partition_fitter(), screen=screen), is_symmetric


def promising_ends(
    multistart: Multistart, given: list[Array], rng: np.random.Generator
) -> tuple[list[Array], list[Array]]:
    """The best few distinct ends under thin noise and under dense; and every start's first end."""
    problem, budget = multistart.problem, multistart.budget

    def under(guess: Guess) -> Multistart:
        steps, gain = min(BRIEF_STEPS, budget.short_run * 3), BRIEF_GAIN / problem.n_observations
        brief = budget._replace(short_run=steps, settled=gain)
        return replace(multistart, problem=problem.under(guess), budget=brief, step=accelerated)

    thin, dense = under(THIN), under(DENSE)
    starter, is_symmetric = starts_for(thin, problem)
    (part, *others), second = problem.parts, []
    if not others and part.density.partitioner.is_climbed:
        return _already_climbed(thin, starter, given, rng, is_symmetric())
    first = try_starts(thin, starter, given, rng, is_symmetric)
    screen = starter.screen
    is_single = all(each.mixture.n_components == 1 for each in problem.parts)
    # Where thin noise takes nothing, dense noise could only find a fit that drops something real.
    # But on the log scale, errors that are even on the plain one are dense, and look like a class.
    is_stretched = any(each.observed.plain_box for each in problem.parts)
    # And a line can pass through errors of high leverage, and so seem to explain them.
    if is_single or is_stretched or problem.has_covariates or not _explains_all(best_of(first)):
        if screen is not None:
            own = replace(
                dense.problem.partition_fitter(), screen=screen.under(dense.problem.parts[0])
            )
            second = try_starts(dense, own, given, rng, is_symmetric)
        else:
            second = dense.short_runs([each.start for each in first])
    if second and budget.starts is None and not others and best_of(second).run.at.value < np.inf:
        # A light class that this climb has left out may be found among the rows that it ignores.
        source = starter if screen else dense.problem.partition_fitter()
        first += thin.short_runs(source.rearranged(best_of(second).run.at.x))
    ends = [each for tried in (first, second) for each in _distinct(tried)[:ENDS_A_GUESS]]
    if is_single:
        # Several ends in one basin, each stopped a little short, can crowd out another basin.
        ends += [each for each in _distinct(second) if _keeps_other_rows(each, ends)][:1]
    return _points(_sound(ends)), _points(first)


def _keeps_other_rows(end: ShortRun, others: list[ShortRun]) -> bool:
    """Whether an end keeps most rows, and differs from each of the others over a tenth of them."""
    mass = end.objective.mass
    ours, *theirs = (each.run.at.omega.sum(axis=1) > mass / 2 for each in (end, *others))
    return bool(mass @ ours > 0.5 and all(mass @ (ours != each) > 0.1 for each in theirs))


def _already_climbed(
    thin: Multistart,
    starter: Starts,
    given: list[Array],
    rng: np.random.Generator,
    symmetric: bool,
) -> tuple[list[Array], list[Array]]:
    """The same for partitions that a working model has already climbed, as those of vectors are."""
    wanted = None if thin.budget.starts is None else thin.budget.starts - len(given)
    tried, objective = thin.short_runs(given) if given else [], thin.problem.objective
    if wanted != 0:
        report = thin.progress.advance
        for x in starter.from_data(wanted, symmetric=symmetric, rng=rng, report=report):
            tried.append(thin.short_run(x, objective, Run.starting(objective.divergence(x))))
    ends = _sound(_distinct(tried))
    # Even thin noise can hide a diffuse class, which the likelihood's own choice would have.
    fullest = sorted(ends, key=lambda each: -objective.mass @ each.run.at.log_fitted.clip(-1e3))
    kept = {id(each): each for each in (*ends[:ENDS_A_GUESS], *fullest[:1])}
    return _points(list(kept.values())), _points(tried)


def _explains_all(tried: ShortRun) -> bool:
    """Whether an end is sound, and is well above the noise at nearly all of the rows."""
    mass = tried.objective.mass
    is_clear = tried.run.at.omega.sum(axis=1) > 0.9 * mass
    return not tried.n_collapsed and bool(mass @ is_clear > NEARLY_ALL)


def _sound(ends: list[ShortRun]) -> list[ShortRun]:
    return [each for each in ends if not each.n_collapsed] or ends[:1]


def _points(ends: list[ShortRun]) -> list[Array]:
    return [each.run.at.x for each in ends]


def _distinct(tried: list[ShortRun]) -> list[ShortRun]:
    """The runs with a finite end, the best first, less those that end where a better one does."""
    found: list[ShortRun] = []
    for each in sorted(tried, key=lambda each: each.rank):
        at = each.run.at
        # Each component is looked at too, since a light one's change may hide in the mean.
        kept = at.omega.sum(axis=1)
        gaps = (np.abs(at.log_fitted - other.run.at.log_fitted).clip(max=3) for other in found)
        members = at.omega / (at.omega.sum(axis=0) + 1e-300)
        if at.value < np.inf and all(
            kept @ gap > _SAME * kept.sum() or (gap @ members).max() > 5 * _SAME for gap in gaps
        ):
            found.append(each)
    return found
