"""Pilot fits: maxima of the score, which needs neither a bandwidth nor weights."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.objective.score import HIGH_FLOOR, LOW_FLOOR, NO_FLOOR, USUAL_FLOOR, Floor
from pymc_dm.solver.budget import (
    NEARLY_ALL,
    PILOT_GAIN,
    PILOT_STEPS,
    PILOTS_A_FLOOR,
    Budget,
    is_outdone,
)
from pymc_dm.solver.descent.loop import Run
from pymc_dm.solver.descent.steps import accelerated
from pymc_dm.solver.multistart import Multistart, ShortRun, best_of
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.starts.from_groups import GroupedStarter
from pymc_dm.solver.starts.from_partitions import Starter
from pymc_dm.solver.starts.screen import Screen
from pymc_dm.solver.starts.trial import Starts, try_starts

# Two pilots are one if their log-densities differ by less than this, on average.
_SAME_PILOT = 0.03
# With fewer observations than this for each component, chance clumps can hide the best pilot.
_SMALL = 400


def starts_for(
    multistart: Multistart, robust: Problem | None = None
) -> tuple[Starts, Callable[[], bool]]:
    """A source of starts for a search, and a test of whether the components are interchangeable.

    `robust` is the same problem with D as its objective, if this one has the score.
    """
    problem, budget = multistart.problem, multistart.budget
    if len(problem.parts) > 1:
        return GroupedStarter(robust or problem), lambda: False
    # A user who asks for a number of starts gets that many.
    may_screen = (budget.starts is None or budget.gain is not None) and not problem.has_prior
    screen = Screen.of(problem.parts[0]) if may_screen and problem.flattened is None else None
    return replace(problem.partition_fitter(), screen=screen), cache(problem.is_symmetric)


def pilots(
    multistart: Multistart, given: list[Array], rng: np.random.Generator
) -> tuple[list[Array], list[Array]]:
    """The most promising maxima, and the end of each start's first climb."""
    problem, budget = multistart.problem, multistart.budget
    is_single = all(each.mixture.n_components == 1 for each in problem.parts)

    def climbing(floor: Floor, steps: int) -> Multistart:
        own = budget._replace(
            short_run=min(steps, budget.short_run * 3), settled=PILOT_GAIN / problem.n_observations
        )
        return replace(multistart, problem=problem.scored(floor), budget=own, step=accelerated)

    low, high = (climbing(each, PILOT_STEPS) for each in (LOW_FLOOR, HIGH_FLOOR))
    starter, is_symmetric = starts_for(low, problem)
    if (
        problem.is_by_rows
        and len(problem.parts) == 1
        and (table := problem.parts[0].table).values.ndim > 1
        and table.covariates is None
    ):
        return _of_vectors(low, climbing(NO_FLOOR, 100), starter, given, rng, is_symmetric())
    first = try_starts(low, starter, given, rng, is_symmetric)
    is_screened = isinstance(starter, Starter) and starter.screen is not None
    if not (is_single or problem.is_by_rows) and _explains_all(problem, best_of(first)):
        # A high floor could only find a fit that drops something real.
        second = []
    elif is_screened:
        second = try_starts(high, starts_for(high, problem)[0], given, rng, is_symmetric)
    else:
        second = high.short_runs([each.start for each in first])
    if (
        second
        and budget.starts is None
        and len(problem.parts) == 1
        and (best := best_of(second).run.at).value < np.inf
    ):
        # A light class that this climb has left out may be found among the rows that it ignores.
        source = starter if is_screened else high.problem.partition_fitter()
        first += low.short_runs(source.rearranged(best.x))

    ends: list[ShortRun] = []
    for tried, floor in ((first, LOW_FLOOR), (second, HIGH_FLOOR if is_single else USUAL_FLOOR)):
        promising = distinct(tried)[: budget.finished]
        finished = climbing(floor, 100).short_runs([each.run.at.x for each in promising])
        ends += _not_outdone(problem, distinct(finished)[:PILOTS_A_FLOOR])
    if problem.is_by_rows and ends and not is_single and ends[0].run.at.omega.sum() > NEARLY_ALL:
        # A light component can narrow at the cost of a row or two, which the likelihood would keep.
        ends += distinct(climbing(NO_FLOOR, 100).short_runs([ends[0].run.at.x]))
    if is_screened and problem.n_observations < _SMALL * problem.mixture.n_components:
        usual = climbing(USUAL_FLOOR, 0)
        ends += usual.short_runs(_even(usual.problem), is_alone=True)
    sound = [each for each in ends if not each.n_collapsed] or ends[:1]
    return [each.run.at.x for each in distinct(sound, is_ranked=True)], [
        each.run.at.x for each in first
    ]


def _explains_all(problem: Problem, tried: ShortRun) -> bool:
    """Whether a pilot is sound, and well above the usual floor at nearly all of the rows."""
    kept = problem.scored(USUAL_FLOOR).objective.divergence(tried.run.at.x).omega.sum(axis=1)
    return not tried.n_collapsed and bool(
        tried.objective.mass @ (kept > 0.5 * tried.objective.mass) > NEARLY_ALL
    )


def _even(problem: Problem) -> list[Array]:
    return replace(problem.partition_fitter(), screen=Screen.of(problem.parts[0])).even()


def _not_outdone(problem: Problem, ranked: list[ShortRun]) -> list[ShortRun]:
    if len(ranked) < 2 or ranked[0].n_collapsed or problem.mixture.n_components == 1:
        return ranked
    n, size, best = problem.n_observations, problem.mixture.coordinates_a_component + 1, ranked[0]
    kept = [n * each.run.at.omega.sum(axis=1) for each in ranked]
    return [
        each
        for each, own in zip(ranked, kept, strict=True)
        if not is_outdone(n * (each.run.at.value - best.run.at.value), kept[0], own, n, size)
    ]


def _of_vectors(
    low: Multistart,
    plain: Multistart,
    starter: Starts,
    given: list[Array],
    rng: np.random.Generator,
    symmetric: bool,
) -> tuple[list[Array], list[Array]]:
    """The same for vectors, whose partitions have already climbed the score of a working model."""
    wanted = None if low.budget.starts is None else low.budget.starts - len(given)
    made = (
        []
        if wanted == 0
        else starter.from_data(wanted, symmetric=symmetric, rng=rng, report=low.progress.advance)
    )
    tried = low.short_runs(given) if given else []
    for x in made:
        at = low.problem.objective.divergence(x)
        tried.append(low.short_run(x, low.problem.objective, Run.starting(at)))
    ends = [each for each in distinct(tried) if not each.n_collapsed] or distinct(tried)[:1]
    # The score can miss a diffuse class, which the likelihood's own choice would have.
    mass = low.problem.objective.mass
    fullest = max(ends, key=lambda each: mass @ each.run.at.log_fitted.clip(-1e3), default=None)
    kept = [each for each in ends[:PILOTS_A_FLOOR] if each is not fullest]
    # A partition is fitted roughly, which would make that class's outer rows look like outliers.
    kept += plain.short_runs([fullest.run.at.x]) if fullest else []
    return [each.run.at.x for each in kept], [each.run.at.x for each in tried]


def near_the_data(problem: Problem, x: Array) -> Array:
    """The pilot that `x` leads to. For rows that is `x` itself, if it explains most of them."""
    scored = problem.scored(LOW_FLOOR)
    if problem.is_by_rows and problem.scored(USUAL_FLOOR).objective.divergence(x).omega.sum() > 0.5:
        return x
    return Multistart(scored, Budget(short_run=100)).short_runs([x])[0].run.at.x


def distinct(tried: list[ShortRun], *, is_ranked: bool = False) -> list[ShortRun]:
    """The runs with a finite end, the best first, less those that end where a better one does."""
    found: list[ShortRun] = []
    for each in tried if is_ranked else sorted(tried, key=lambda each: each.rank):
        at = each.run.at
        # Each component is looked at too, since a light one's change may hide in the mean.
        kept = at.omega.sum(axis=1)
        gaps = (np.abs(at.log_fitted - other.run.at.log_fitted).clip(max=3) for other in found)
        members = at.omega / (at.omega.sum(axis=0) + 1e-300)
        if at.value < np.inf and all(
            kept @ gap > _SAME_PILOT * kept.sum() or (gap @ members).max() > 5 * _SAME_PILOT
            for gap in gaps
        ):
            found.append(each)
    return found
