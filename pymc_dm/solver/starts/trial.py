"""Looks for the basin of the lowest minimum, by a short run from each of many starts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.solver.budget import COSTLY_STARTS, FEWEST_PARTITIONS, PERTURBATIONS
from pymc_dm.solver.multistart import Multistart, ShortRun, best_of
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.starts.screen import Screen

# Of the lightest component's weight. A rival would have to give up more than this to differ.
_LARGEST_MISFIT = 0.03
# The least mean responsibility of a component for its own members, and the fewest of those.
_SEPARATE, _FEWEST_MEMBERS = 0.85, 100


class Starts(Protocol):
    """A source of starting points: see `Starter`."""

    @property
    def screen(self) -> Screen | None:
        """What climbs the partitions before the model is called, if anything does."""

    def from_data(
        self,
        count: int | None,
        *,
        symmetric: bool,
        rng: np.random.Generator,
        report: Callable[[float], None],
    ) -> list[Array]: ...

    def rearranged(self, x: Array) -> list[Array]: ...


def try_starts(
    multistart: Multistart,
    starter: Starts,
    given: list[Array],
    rng: np.random.Generator,
    is_symmetric: Callable[[], bool],
) -> list[ShortRun]:
    """Short runs from the given starts, and from others up to the budget's number."""
    problem, count, progress = multistart.problem, multistart.budget.starts, multistart.progress
    most_run = COSTLY_STARTS if problem.is_local and count is None else None
    starts = given
    if problem.flattened is not None and (count is None or count > len(given)):
        # A start that gives one cluster to a whole inner mixture leaves its components equal.
        flat = problem.flattened()
        ends = try_starts(
            replace(multistart, problem=flat), flat.partition_fitter(), [], rng, flat.is_symmetric
        )
        starts = given = [*given, best_of(ends).run.at.x]
    tried: list[ShortRun] = []
    if count is None and _is_plain_table(problem) and is_symmetric():
        few = starter.from_data(FEWEST_PARTITIONS, symmetric=True, rng=rng, report=progress.advance)
        tried = multistart.short_runs(given + few)
        if _leaves_no_doubt(best_of(tried)):
            return tried
    if count is None or count > len(given):
        progress.stage("Making starts", None)
        wanted = None if count is None else count - len(given)
        made = starter.from_data(wanted, symmetric=is_symmetric(), rng=rng, report=progress.advance)
        starts = given + made[:most_run]

    new = [x for x in starts if not any(x is each.start for each in tried)]
    tried += multistart.short_runs(new, is_alone=len(starts) == 1 and not tried)
    if count is None and (best := best_of(tried).run.at).value < np.inf:
        more = starter.rearranged(best.x)
        tried += multistart.short_runs(
            sorted(more, key=problem.rough_value)[:1] if most_run else more
        )
        mixtures = {each.mixture.observed: each.mixture for each in problem.parts}.values()
        # The best may be a saddle, at which two inner components are equal.
        for _ in range(PERTURBATIONS if any(e.may_hide_components for e in mixtures) else 0):
            at = best_of(tried).run.at
            noise = 0.3 * at.scales.unit * rng.standard_normal(len(at.x))
            tried += multistart.short_runs([at.after(noise)])
    return tried


def _is_plain_table(problem: Problem) -> bool:
    """Whether D is a true divergence from one table's frequencies, and so at least 0."""
    part, *others = problem.parts
    is_plain = not (others or problem.has_prior or part.mixture.may_hide_components)
    return is_plain and part.is_true_divergence


def _leaves_no_doubt(best: ShortRun) -> bool:
    """Whether large, separate components fit so closely that no other minimum can be lower."""
    at, objective = best.run.at, best.objective
    shares = np.exp(at.log_responsibility)
    sizes = objective.mass @ shares
    return bool(
        at.value < _LARGEST_MISFIT * sizes.min()
        and sizes.min() * objective.n_observations >= _FEWEST_MEMBERS
        and (objective.mass @ shares**2 > _SEPARATE * sizes).all()
    )
