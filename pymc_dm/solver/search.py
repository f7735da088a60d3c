"""The one search, for a fit and for each K of a selection."""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter, is_not
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.groups import Group
from pymc_dm.density.options import KDE, PilotKDE
from pymc_dm.objective.checks import check_estimate, no_finite_start
from pymc_dm.objective.prior import WithPrior
from pymc_dm.solver.budget import ROUND_GAIN, ROUNDS, SCORED_MINIMA, Budget
from pymc_dm.solver.choice import Minimum, Other, choose
from pymc_dm.solver.descent.loop import Run, explore
from pymc_dm.solver.descent.newton import Iterate
from pymc_dm.solver.descent.steps import accelerated
from pymc_dm.solver.multistart import Multistart, ShortRun, Solution, best_of
from pymc_dm.solver.pilot import distinct, near_the_data, pilots, starts_for
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.row_part import RowPart
from pymc_dm.solver.standing import standing
from pymc_dm.solver.starts.trial import try_starts


class Found(NamedTuple):
    """The end of a search."""

    # With the bandwidths, or the rows' weights, of the winner.
    problem: Problem
    solution: Solution
    others: list[Other]


def search(
    multistart: Multistart, given: list[Array], rng: np.random.Generator, divergence_name: str
) -> Found:
    """The best minimum that the given starts, and others made from the data, lead to."""
    problem = multistart.problem
    if problem.is_piloted and (found := _from_pilots(multistart, given, rng)) is not None:
        return found
    starter, is_symmetric = starts_for(multistart)
    tried = try_starts(multistart, starter, given, rng, is_symmetric)
    if not (best := best_of(tried)).run.at.value < np.inf:
        part, own, at = max(problem.by_part(best.objective, best.run.at), key=lambda e: e[2].value)
        raise no_finite_start(part.mixture, own.cells, at, divergence_name)
    if not all(each.is_chosen_by_score for each in problem.parts):
        return Found(problem, multistart.finish_best(tried), [])

    # Of those that ignore the same rows, the lowest D stands for all.
    minima: list[Minimum] = []
    values = {
        round(e.run.at.value * problem.n_observations, 1): e
        for e in sorted(tried, key=attrgetter("rank"))[::-1]
        if e.run.at.value < np.inf
    }
    for each in sorted(values.values(), key=attrgetter("rank"))[:SCORED_MINIMA]:
        minimum = _judged(problem, each)
        if all(minimum.standing.differs_from(other.standing) for other in minima):
            minima.append(minimum)
    winner, others = choose(minima, share_cells=True)
    return Found(problem, multistart.finish_best(tried, first=winner.tried), others)


def _from_pilots(
    multistart: Multistart, given: list[Array], rng: np.random.Generator
) -> Found | None:
    """The best of the minima that pilot fits lead to; None if they lead to no sound one."""
    problem = multistart.problem
    if multistart.budget.keeps_starts:
        starts, ends = given, given
        made_for = [near_the_data(problem, x) for x in given]
    else:
        starts, ends = pilots(multistart, given, rng)
        made_for = starts
    if problem.is_by_rows and starts and not (multistart.budget.keeps_starts or problem.has_prior):
        starts = made_for = _settled_on_a_sample(multistart, starts)
    minima = [
        _judged(*settled(multistart, x, pilot, is_alone=len(ends) == 1 and ends is given))
        for x, pilot in zip(starts, made_for, strict=True)
    ]
    if not (minima := [each for each in minima if each.tried.run.at.value < np.inf]):
        return None
    if not problem.is_by_rows and all(each.tried.n_collapsed for each in minima):
        # The score has no bound at a tie, where a smoothed D may still have a sound minimum.
        return None
    winner, others = choose(minima, share_cells=False)
    solution = replace(multistart, problem=winner.problem).finish_best([winner.tried])
    # The starts' ends are set side by side on the winner's cells.
    values = np.array([winner.problem.rough_value(x) for x in ends])
    values[_source_of(winner, ends)] = solution.run.at.value
    return Found(winner.problem, solution._replace(start_values=values), others)


def _settled_on_a_sample(multistart: Multistart, starts: list[Array]) -> list[Array]:
    """Where rows are many, the distinct minima on a few of them. Most pilots lead to one."""
    part, *others = multistart.problem.parts
    if others or not isinstance(part, RowPart) or (few := part.sampled(starts[0])) is None:
        return starts
    small = replace(multistart, problem=Problem.of([few]))
    return [each.run.at.x for each in distinct([settled(small, x, x)[1] for x in starts])] or starts


def _source_of(winner: Minimum, ends: list[Array]) -> int:
    """The place of the first climb that ended nearest to the winner, in the mean log-density."""
    subsample = winner.problem.subsample
    at, *others = (subsample.model_at(x).log_fitted for x in (winner.x, *ends))
    return int((np.abs(others - at).clip(max=3) @ subsample.mass).argmin())


def settled(
    multistart: Multistart, x: Array, pilot: Array, *, is_alone: bool = False
) -> tuple[Problem, ShortRun]:
    """A short run from `x` with the pilot's bandwidth; for rows, rounds of weights and refits."""
    problem = multistart.problem.made_for(pilot)
    if not problem.is_by_rows:
        (tried,) = replace(multistart, problem=problem).short_runs([pilot])
        # A bandwidth from the minimum itself does not depend on which pilot led there.
        again = problem.made_for(tried.run.at.x)
        if any(
            a.density.option != b.density.option
            for a, b in zip(again.parts, problem.parts, strict=True)
        ):
            problem, x = again, x if is_alone else tried.run.at.x
        elif not is_alone:
            return problem, tried
        return problem, replace(multistart, problem=problem).short_runs([x], is_alone=is_alone)[0]
    x, n, curvature = pilot, problem.n_observations, None
    for left in reversed(range(ROUNDS)):
        at = problem.objective.divergence(x)
        run = Run(Iterate(at, curvature), (at.value,))
        if at.value < np.inf:
            maxiter = min(multistart.budget.maxiter, multistart.budget.short_run * 3)
            run = explore(
                accelerated,
                problem.objective,
                run,
                maxiter,
                multistart.progress.pulse,
                0.1 * ROUND_GAIN / n,
            )
        if not left or not (at.value - run.at.value) * n > (multistart.budget.gain or ROUND_GAIN):
            break
        x, curvature = run.at.x, run.iterate.curvature
        problem = problem.made_for(x)
    return problem, ShortRun(x, problem.objective, run, problem.n_collapsed(run.at.x))


def _judged(problem: Problem, tried: ShortRun) -> Minimum:
    found = standing(problem, tried.objective, tried.run.at, is_likelihood=False)
    if isinstance(tried.objective, WithPrior):
        found = found._replace(
            merit=found.merit + float(tried.objective.log_prior(tried.run.at.x)[0])
        )
    return Minimum(problem, tried, found)


def refit(problem: Problem, x: Array, maxiter: int = 1000) -> Solution:
    """The minimum that `x` leads to, within a thousandth of a standard error.

    Rows are weighed afresh, and a bandwidth stays as it is.
    """
    multistart = Multistart(problem, Budget(1e-3 / problem.n_observations**0.5, maxiter))
    if not (problem.is_by_rows and problem.is_piloted):
        return multistart.finish_best(multistart.short_runs([x], is_alone=True))
    problem, tried = settled(multistart, x, x)
    return replace(multistart, problem=problem).finish_best([tried])


def resmoothed(groups: Sequence[Group], problem: Problem, solution: Solution) -> list[Group] | None:
    """The groups, with a kernel wherever "auto" took a table with a sparse component for dense."""
    found = [
        group._replace(
            density=PilotKDE()
            if group.table.values.ndim == 1
            else "rows"
            if len(groups) == 1 and not group.inputs
            else KDE("gaussian")
        )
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
