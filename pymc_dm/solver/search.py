"""The one search, for a fit and for each K of a selection."""

from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.noise import MIXTURE, SINGLE
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.objective.checks import check_estimate, no_finite_start
from pymc_dm.optimise.lowest import lowest
from pymc_dm.solver.budget import ASSESSED_MINIMA, Budget
from pymc_dm.solver.evidence import Assessed, assess_at
from pymc_dm.solver.maxima import climb, maxima
from pymc_dm.solver.multistart import Multistart, ShortRun, Solution, best_of
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.starts.ends import promising_ends, starts_for
from pymc_dm.solver.starts.trial import try_starts

# How often the cap on g - f is set again from the estimate's own median density.
_CAP_ROUNDS = 5


class Found(NamedTuple):
    """The end of a search."""

    # With the bandwidths and the noise of the winner.
    problem: Problem
    solution: Solution
    # The winner and then the others, by their evidence; none if the lowest D has won.
    ranked: list[Assessed]
    # The problem as it was before a pilot gave it those, if one did.
    unpiloted: Problem | None = None

    def assessed(self, *, is_likelihood: bool) -> Assessed:
        """The winner with the score that GDIC uses, and the estimate's weights and density."""
        problem, at = self.problem, self.solution.run.at
        if is_likelihood:
            return assess_at(problem, at.x, has_noise=False)
        winner = self.ranked[0] if self.ranked else assess_at(problem, at.x)
        models = [each.whole.model_at(at.x) for each in problem.parts]
        if (score := self.score_of(winner)) == winner.score:
            # A climb can stop short in a narrow valley, where the estimate has gone further.
            pairs = zip(winner.parts, models, strict=True)
            others = [sum(part._replace(model=model).score() for part, model in pairs)]
        else:
            others = [e.score for e in self.ranked if not e.has_noise and not e.n_collapsed]
        log_density = np.concatenate([each.log_f for each in models])
        weights = _weights(problem, self.solution.objective, at)
        return winner._replace(
            score=max([score, *others]), weights=weights, log_density=log_density
        )

    def estimate_from(self, maximum: Assessed) -> Assessed:
        """Another maximum, with the point and the weights of the estimate that it leads to."""
        problem, x = self.problem, maximum.x
        if self.unpiloted is not None:
            problem, tried = _from_pilot(Multistart(self.unpiloted, Budget()), maximum)
            objective, at = tried.objective, tried.run.at
        else:
            at = (objective := self.solution.objective).divergence(x)
        weights = _weights(problem, objective, at)
        return maximum._replace(x=at.x, score=self.score_of(maximum), weights=weights)

    def score_of(self, maximum: Assessed) -> float:
        """S with a mixture's noise, since GDIC must charge every K alike for what it ignores."""
        if not any(each.rule is SINGLE and each.noise.boxes for each in maximum.parts):
            return maximum.score
        return climb(Multistart(self.problem, Budget()), maximum.x, rule=MIXTURE).score


def _weights(problem: Problem, objective: Objective, at: Evaluation) -> Array:
    by_part = problem.by_part(objective, at)
    return np.concatenate([part.row_weights(own, own_at) for part, own, own_at in by_part])


def search(
    multistart: Multistart, given: list[Array], rng: np.random.Generator, divergence_name: str
) -> Found:
    """The best minimum that the given starts, and others made from the data, lead to."""
    problem = multistart.problem
    if problem.is_piloted and (found := _from_a_pilot(multistart, given, rng)) is not None:
        return found
    starter, is_symmetric = starts_for(multistart)
    tried = try_starts(multistart, starter, given, rng, is_symmetric)
    if not (best := best_of(tried)).run.at.value < np.inf:
        part, own, at = max(problem.by_part(best.objective, best.run.at), key=lambda e: e[2].value)
        raise no_finite_start(part.mixture, own.cells, at, divergence_name)
    if not all(each.is_chosen_by_evidence for each in problem.parts):
        return Found(problem, multistart.finish_best(tried), [])
    (_, winner), *others = _by_evidence(problem, tried)
    solution = multistart.finish_best(tried, first=winner)
    return Found(
        problem, solution, [assess_at(problem, solution.run.at.x), *(e for e, _ in others)]
    )


def _by_evidence(problem: Problem, tried: list[ShortRun]) -> list[tuple[Assessed, ShortRun]]:
    """Minima of one D that ignore different rows. Of any others, the lowest stands for all."""
    distinct: dict[float, ShortRun] = {}
    for each in sorted(tried, key=attrgetter("rank")):
        if each.run.at.value < np.inf:
            distinct.setdefault(round(each.run.at.value * problem.n_observations, 1), each)
    found: list[tuple[Assessed, ShortRun]] = []
    for each in list(distinct.values())[:ASSESSED_MINIMA]:
        own = assess_at(problem, each.run.at.x)
        if all(own.ignores_other_rows(other) for other, _ in found):
            found.append((own, each))
    return sorted(found, key=lambda pair: pair[0].rank)


def _from_a_pilot(
    multistart: Multistart, given: list[Array], rng: np.random.Generator
) -> Found | None:
    """The estimate that the maximum with the highest evidence leads to; None if none is sound."""
    problem = multistart.problem
    if multistart.budget.keeps_starts:
        ends, ranked = given, sorted((climb(multistart, x) for x in given), key=attrgetter("rank"))
    else:
        starts, ends = promising_ends(multistart, given, rng)
        ranked = maxima(multistart, starts)
    # A lone start is the chosen algorithm's from the first step, if its D does not move with it.
    is_alone = ends is given and len(given) == 1 and problem.has_pilot_bandwidth
    for place, pilot in enumerate(ranked[: multistart.budget.finished]):
        own, tried = _from_pilot(multistart, pilot, given[0] if is_alone else None)
        # The likelihood has no bound at a tie, where a smoothed D may still have a sound minimum.
        if tried.run.at.value < np.inf and not (problem.has_pilot_bandwidth and tried.n_collapsed):
            solution = replace(multistart, problem=own).finish_best([tried])
            # The starts' ends are set side by side on the winner's cells.
            values = np.array([own.rough_value(x) for x in ends])
            values[_nearest(own, solution.run.at.x, ends)] = solution.run.at.value
            return Found(own, solution._replace(start_values=values), ranked[place:], problem)
    return None


def _from_pilot(
    multistart: Multistart, pilot: Assessed, start: Array | None = None
) -> tuple[Problem, ShortRun]:
    """The problem with the pilot's bandwidth and noise, and a short run on it."""
    x, is_smoothed = pilot.x, multistart.problem.has_pilot_bandwidth
    is_capped = any(each.rule is SINGLE and each.noise.boxes for each in pilot.parts)
    for _ in range(_CAP_ROUNDS * (is_capped and not is_smoothed)):
        # Steps of EM stay in the pilot's basin, where Newton's can leap to the likelihood's.
        objective = with_pilot(multistart.problem, pilot, x).objective
        loss = partial(objective.weighted_loss, omega=objective.divergence(x).omega)
        before, x = x, lowest(objective, loss, x, tol=0.1 / objective.n_observations**0.5)
        if np.array_equal(x, before):
            break
    problem = with_pilot(multistart.problem, pilot, x)
    multistart = replace(multistart, problem=problem)
    if not is_smoothed:
        return problem, multistart.continued(x, pilot.curvature)
    (tried,) = multistart.short_runs([x if start is None else start], is_alone=start is not None)
    return problem, tried


def with_pilot(problem: Problem, pilot: Assessed, x: Array) -> Problem:
    """The problem with the bandwidths and the noise of a maximum. `x` is near the estimate."""
    pairs = zip(problem.parts, pilot.parts, strict=True)
    return problem.with_parts([part.with_pilot(own, x) for part, own in pairs])


def _nearest(problem: Problem, x: Array, ends: list[Array]) -> int:
    """The place of the end that is nearest to `x`, in the mean log-density."""
    at, *others = (problem.subsample.model_at(each).log_fitted for each in (x, *ends))
    return int((np.abs(others - at).clip(max=3) @ problem.subsample.mass).argmin())


def refit(
    problem: Problem, x: Array, maxiter: int = 1000, *, holds_bandwidth: bool = True
) -> Solution:
    """The minimum that `x` leads to, within a thousandth of a standard error.

    The noise of rows is fitted afresh.
    """
    multistart = Multistart(problem, Budget(1e-3 / problem.n_observations**0.5, maxiter))
    if not problem.is_piloted or (holds_bandwidth and problem.has_pilot_bandwidth):
        return multistart.finish_best(multistart.short_runs([x], is_alone=True))
    problem, tried = _from_pilot(multistart, climb(multistart, x))
    return replace(multistart, problem=problem).finish_best([tried])


def check_solution(problem: Problem, solution: Solution) -> None:
    """Refuse a minimum that does not mean what it seems to, in any group."""
    for part, own, at in problem.by_part(solution.objective, solution.run.at):
        check_estimate(part.mixture, own, part.density, at)
