"""Chooses between minima that ignore different rows, and keeps those that come close."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.solver.multistart import ShortRun
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.standing import Standing

# A rival that only spreads a component over the ignored rows must come this close in S.
_CLOSE = 2.0
_FEW_ERRORS = 10
# A fit that still ignores more than this share of another's ignored rows has taken only a part.
# The share is less if those lie on both sides, since a clump on one side may be most of them.
_NEARLY_NONE, _NEARLY_NONE_AROUND = 0.12, 0.05
# What a fit by rows gains for keeping every row, for each of the first two that another drops.
_DROPPED_ROW = 4.0
# A fit that loses this many BIC penalties on the rows that both keep pays 1 for each further row.
_DISTORTED = 2.0
# A component is idle if it gains less than this for each observation, up to this many penalties.
_IDLE, _MOST_IDLE = 0.025, 1.5
# In any sample, a spare component often gains this much for each of its parameters by chance.
_BY_CHANCE = 1.5
# Rows on one side look more like a class than rows all around, so keeping them earns more.
_ONE_SIDED = 1.5
# A rival must gain this much on the shared rows for each further row that it ignores.
_WORTH_A_ROW = 0.25


class Minimum(NamedTuple):
    """A minimum of D, on the problem that was made for it."""

    problem: Problem
    tried: ShortRun
    standing: Standing

    @property
    def x(self) -> Array:
        return self.tried.run.at.x


class Other(NamedTuple):
    """A minimum that did not win, and whether it might have."""

    minimum: Minimum
    is_close: bool


def choose(minima: list[Minimum], *, share_cells: bool) -> tuple[Minimum, list[Other]]:
    """The winner, and the minima that ignore other rows, from the best down.

    If they `share_cells`, they come with the lowest D first. The score then decides only whether
    some rows should be ignored at all, since D is the better judge of a dense cluster's shape.
    """
    fewest = min(each.tried.n_collapsed for each in minima)
    sound = [each for each in minima if each.tried.n_collapsed == fewest]
    ranked = sorted(sound, key=lambda each: -each.standing.merit)
    contenders = ranked
    if share_cells:
        lowest = sound[0]
        contenders = [lowest, *(e for e in ranked if _are_nested(e.standing, lowest.standing))]
    # Three can beat each other in a circle. A fit that takes only some of the ignored rows must not
    # put out one that takes them all, so the fullest comes last.
    winner, *challengers = sorted(contenders, key=lambda each: -each.standing.n_ignored)
    for each in challengers:
        winner = each if _lead(each, winner) > 0 else winner
    others: list[Minimum] = []
    for each in ranked:
        if all(each.standing.differs_from(other.standing) for other in (winner, *others)):
            others.append(each)
    return winner, [Other(each, _is_close(each, winner)) for each in others]


def component_penalty(problem: Problem) -> float:
    """What BIC charges S for one more component."""
    return (problem.mixture.coordinates_a_component + 1) * float(np.log(problem.n_observations)) / 2


def _is_fuller(first: Standing, second: Standing) -> bool:
    """Whether the first keeps what the second does, and much of what that ignores."""
    return first.differs_from(second) and second.keeps_of(first) < 0.3 * first.keeps_of(second)


def _are_nested(first: Standing, second: Standing) -> bool:
    return _is_fuller(first, second) or _is_fuller(second, first)


def _lead(first: Minimum, second: Minimum) -> float:
    allowed = _allowance(first, second) - _allowance(second, first)
    return first.standing.merit - second.standing.merit + allowed


def _allowance(first: Minimum, second: Minimum) -> float:
    """What the first's score gains if it gives a component to rows that the second ignores."""
    problem, ours, theirs = first.problem, first.standing, second.standing
    if problem.is_by_rows and problem.mixture.n_components > 1 and not ours.differs_from(theirs):
        # A light component gains much by narrowing, if it may drop a row or two.
        return (
            _DROPPED_ROW
            * float(np.clip(theirs.n_ignored - ours.n_ignored, 0, 2))
            * (not ours.n_ignored)
        )
    if problem.mixture.n_components == 1 or not _is_fuller(ours, theirs):
        return 0.0
    gain, idle = theirs.gain_on_common_rows(ours), _idle_gain(problem)
    # The other's component is better spent on those rows if it is idle.
    allowed = max(idle, _ONE_SIDED * _chance_gain(problem)) if theirs.n_sides == 1 else idle
    if problem.mixture.kind.dimension and ours.n_ignored <= _NEARLY_NONE * theirs.n_ignored:
        # A spare component of vectors gains much from any skew, which says little against a class.
        return allowed if gain < idle and theirs.n_sides == 1 else 0.0
    if gain > _DISTORTED * component_penalty(problem):
        # It has bent a component to reach those rows, as a line does for bad leverage points.
        return -float(ours.keeps_of(theirs))
    if not _takes_nearly_all(ours, theirs):
        # Scattered noise has chance clumps, so a component among it has to pay its penalty.
        return -component_penalty(problem)
    return allowed if gain < idle else -component_penalty(problem) / 2


def _takes_nearly_all(fuller: Standing, other: Standing) -> bool:
    """Whether the first explains nearly all of the rows that the other ignores."""
    n_missed = fuller.counts @ fuller.is_missed
    if other.n_sides == 2:
        return bool(n_missed < _NEARLY_NONE_AROUND * other.n_ignored)
    return bool(n_missed <= max(_NEARLY_NONE * other.n_ignored, 1))


def _chance_gain(problem: Problem) -> float:
    return _BY_CHANCE * (problem.mixture.coordinates_a_component + 1)


def _idle_gain(problem: Problem) -> float:
    """The gain in S below which a component is idle. A slight misfit's gain grows with n."""
    by_misfit = min(_IDLE * problem.n_observations, _MOST_IDLE * component_penalty(problem))
    return max(_chance_gain(problem), by_misfit)


def _is_close(other: Minimum, winner: Minimum) -> bool:
    problem, ours, theirs = winner.problem, winner.standing, other.standing
    gap = _lead(winner, other)
    if _is_fuller(ours, theirs) and problem.mixture.n_components > 1:
        # The winner may have merged two real components to give one to a cluster of errors.
        least = max(_idle_gain(problem), _WORTH_A_ROW * ours.keeps_of(theirs))
        has_merged = not problem.mixture.kind.dimension and theirs.gain_on_common_rows(ours) > least
        # To ignore more rows for no gain is no alternative.
        return has_merged or (gap < _CLOSE and ours.merit < theirs.merit)
    if _are_nested(ours, theirs):
        return gap < _CLOSE
    # Each explains rows that the other does not, and a few errors would turn their order.
    contested = min(ours.keeps_of(theirs), theirs.keeps_of(ours), _FEW_ERRORS)
    return abs(gap) < component_penalty(problem) + contested
