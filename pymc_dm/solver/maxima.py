"""Climbs the likelihood of the model plus noise, from the most promising starts."""

from collections.abc import Sequence
from functools import partial
from operator import attrgetter

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.noise import Rule
from pymc_dm.objective.group_sum import stacked
from pymc_dm.optimise.loop import Run, explore
from pymc_dm.optimise.lowest import lowest
from pymc_dm.optimise.steps import accelerated
from pymc_dm.solver.budget import CLIMB_GAIN, CLIMB_ROUNDS, CLIMB_STEPS, PLAIN_CLIMBS
from pymc_dm.solver.evidence import Assessed, assess, assess_at
from pymc_dm.solver.multistart import Multistart
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.unsmoothed import NoisyPart, Unsmoothed

# Two maxima are one if their log-densities differ by less than this, on average.
_SAME = 0.01
# A maximum on a subsample is climbed on all rows if it is within this of the best, for each row.
_WITHIN_REACH = 0.03


def maxima(multistart: Multistart, starts: Sequence[Array]) -> list[Assessed]:
    """The distinct maxima with noise and without, the highest evidence first."""
    problem = multistart.problem
    rough = [each.rough for each in problem.parts]
    found = _distinct([climb(multistart, x, rough) for x in starts])
    if not found:
        return []
    # No one value of a smoothed table has a parameter to itself.
    if found[0].n_ignored and not problem.has_pilot_bandwidth:
        found.append(climb(multistart, _with_lone_rows(problem, found[0]), rough))
    # Where the likelihood itself is highest, and wherever the best fit with noise leads.
    fullest = sorted(found, key=lambda each: -each.counts @ each.log_density.clip(-1e3))
    for each in {id(e): e for e in (*fullest[:PLAIN_CLIMBS], found[0])}.values():
        if each.has_noise:
            found.append(climb(multistart, each.x, rough, has_noise=False))
    is_single = problem.mixture.n_components == 1
    if len(problem.parts) == 1 and (is_single or all(e.has_noise for e in _distinct(found))):
        # No climb gets back from a point that fits a few rows perfectly, so this one starts afresh.
        shares = np.exp(problem.subsample.model_at(found[0].x).log_responsibility)
        x = problem.partition_fitter().fitted_to(shares)
        found.append(climb(multistart, x, rough, has_noise=False))
    found = _distinct(found)
    is_whole = all(each.rough is each.whole for each in problem.parts)
    return found if is_whole else _on_all_rows(multistart, found)


def _on_all_rows(multistart: Multistart, found: list[Assessed]) -> list[Assessed]:
    """The maxima that those of a subsample lead to."""
    problem = multistart.problem
    assessed = [
        assess_at(problem, each.x, has_noise=each.has_noise)._replace(curvature=each.curvature)
        for each in found
    ]
    if not (found := _distinct(assessed)):
        return []

    def further(start: Assessed) -> Assessed:
        parts = start.parts if start.has_noise else [each.with_best_noise() for each in start.parts]
        return _climbed(multistart, parts, start.curvature)

    least = found[0].evidence - _WITHIN_REACH * problem.n_observations
    climbed = [further(each) if each.evidence > least else each for each in found]
    # A sample with few events is a poor guide, and noise may take those that it has missed.
    for before, after in zip(found, tuple(climbed), strict=True):
        if after.has_noise and not before.has_noise:
            climbed.append(climb(multistart, before.x, has_noise=False))
            break
    return _distinct(climbed)


def climb(
    multistart: Multistart,
    x: Array,
    rows: Sequence[Unsmoothed] | None = None,
    *,
    has_noise: bool = True,
    rule: Rule | None = None,
) -> Assessed:
    """Fit the noise to the model and the model to the noise in turn, by default on all rows."""
    own = multistart.problem.parts
    pairs = zip(rows or [each.whole for each in own], own, strict=True)
    parts = [NoisyPart.at(some, x, rule or e.rule, has_noise=has_noise) for some, e in pairs]
    return _climbed(multistart, parts, has_noise=has_noise)


def _climbed(
    multistart: Multistart,
    parts: list[NoisyPart],
    curvature: Array | None = None,
    *,
    has_noise: bool = True,
) -> Assessed:
    problem, n, x = multistart.problem, multistart.problem.n_observations, parts[0].model.at.x
    steps = min(multistart.budget.maxiter, CLIMB_STEPS)
    for _ in range(CLIMB_ROUNDS if has_noise else 1):
        held = [each.rows.with_noise(each.log_odds - each.rule.cost) for each in parts]
        objective = problem.objective.with_parts(held)
        if not (at := objective.divergence(x)).value < np.inf:
            break
        run = Run.starting(at, curvature)
        pulse = multistart.progress.pulse
        run = explore(accelerated, objective, run, steps, pulse, 0.1 * CLIMB_GAIN / n)
        x, curvature, had_noise = run.at.x, run.iterate.curvature, _has_noise(parts)
        parts = [NoisyPart.at(each.rows, x, each.rule, has_noise=has_noise) for each in parts]
        is_settled = (at.value - run.at.value) * n < CLIMB_GAIN
        if is_settled or not (had_noise or _has_noise(parts)) or problem.n_collapsed(x):
            break
    return assess(problem, parts)._replace(curvature=curvature)


def _has_noise(parts: Sequence[NoisyPart]) -> bool:
    return any(each.noise.boxes for each in parts)


def _with_lone_rows(problem: Problem, best: Assessed) -> Array:
    """The best point, moved to fit each ignored row that alone determines a parameter.

    Such a row has no pull while it is ignored. Here each gets a little, however far it is.
    """
    objective, omega = problem.subsample, []
    for part in best.parts:
        log_f, line = part.model.log_f, part.rows.line
        pull = 1e-2 / (1 + (line.median(log_f) - log_f).clip(0)) * (log_f > -1e100)
        shares = np.nan_to_num(np.exp(part.model.at.log_responsibility))
        omega.append(part.members + (line.counts * pull)[:, None] * shares)
    loss = partial(objective.weighted_loss, omega=stacked(omega) / problem.n_observations)
    return lowest(objective, loss, best.x, tol=1e-3 / problem.n_observations**0.5)


def _distinct(found: list[Assessed]) -> list[Assessed]:
    """Those that are valid, the best first, less those that end where a better one does."""
    kept: list[Assessed] = []
    for each in sorted(found, key=attrgetter("rank")):
        if not each.rank[0] and not any(_is_same(each, other) for other in kept):
            kept.append(each)
    return kept


def _is_same(first: Assessed, second: Assessed) -> bool:
    gaps = np.abs(first.log_density - second.log_density).clip(max=3)
    kept = first.counts * np.maximum(first.weights, second.weights)
    return first.has_noise == second.has_noise and bool(kept @ gaps < _SAME * kept.sum())
