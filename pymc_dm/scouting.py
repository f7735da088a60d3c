"""Looks for the basin of the lowest minimum."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.problem import Problem
from pymc_dm.solver.multistart import Scouted, Searcher

_SHAKES = 6


def scout_widely(
    problem: Problem,
    searcher: Searcher,
    given: list[Array],
    count: int | None,
    rng: np.random.Generator,
    is_symmetric: Callable[[], bool],
) -> list[Scouted]:
    """Brief runs from the given starts, and from others up to `count` or the usual number."""
    # Where each start needs a quadrature of its own, only the most promising are run.
    most_run = 3 if problem.density.is_local and count is None else None
    starter, starts, progress = problem.starter(), given, searcher.progress
    if problem.flattened is not None and (count is None or count > len(given)):
        # A start that gives one cluster to a whole inner mixture leaves its components equal.
        flat = problem.flattened()
        inner = replace(searcher, problem=flat)
        ends = scout_widely(flat, inner, [], count, rng, flat.is_symmetric)
        starts = given = [*given, min(ends, key=lambda each: each.rank).run.at.x]
    if count is None or count > len(given):
        progress.stage("Making starts", None)
        wanted = None if count is None else count - len(given)
        made = starter.from_data(wanted, symmetric=is_symmetric(), rng=rng, report=progress.advance)
        starts = given + made[:most_run]

    scouted = searcher.scout(starts, is_alone=len(starts) == 1)
    best = min(scouted, key=lambda each: each.rank).run.at
    if count is None and best.value < np.inf:
        more = starter.rearranged(best.x)
        scouted += searcher.scout(sorted(more, key=problem.rough_value)[:1] if most_run else more)
        if any(each.mixture.may_hide_components for each in _one_of_each(problem)):
            scouted += _shaken(searcher, min(scouted, key=lambda each: each.rank), rng)
    return scouted


def _one_of_each(problem: Problem) -> list[Problem]:
    """One group of each observed variable."""
    return list({each.mixture.observed: each for each in problem.groups}.values())


def _shaken(searcher: Searcher, best: Scouted, rng: np.random.Generator) -> list[Scouted]:
    """Runs from random points near the best, which may be a saddle where two parts are equal."""
    scouted = []
    for _ in range(_SHAKES):
        at = best.run.at
        scouted += searcher.scout([at.x + 0.3 * at.frame.unit * rng.standard_normal(len(at.x))])
        best = min(best, scouted[-1], key=lambda each: each.rank)
    return scouted
