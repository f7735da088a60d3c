"""Looks for the basin of the lowest minimum."""

from collections.abc import Callable

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.problem import Problem
from pymc_dm.solver.multistart import Scouted, Searcher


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
    return scouted
