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
_NEARLY_NONE = 0.12
# What a fit by rows gains for keeping every row, for each of the first two that another drops.
_DROPPED_ROW = 4.0
# A fit that loses this many BIC penalties on the rows that both keep pays 1 for each further row.
_DISTORTED = 2.0
# A component that gains this much for each observation is not idle, even short of its penalty.
_IDLE = 0.025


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
    winner = sound[0] if share_cells else ranked[0]
    for each in ranked:
        is_open = (
            not share_cells
            or _is_fuller(each.standing, winner.standing)
            or _is_fuller(winner.standing, each.standing)
        )
        if is_open and _lead(each, winner) > 0:
            winner = each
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
    if problem.mixture.kind.dimension and ours.n_ignored <= _NEARLY_NONE * theirs.n_ignored:
        # A spare component of vectors gains much from any skew, which says little against a class.
        return 0.0
    gain = theirs.gain_on_common_rows(ours)
    if gain > _DISTORTED * component_penalty(problem):
        # It has bent a component to reach those rows, as a line does for bad leverage points.
        return -float(ours.keeps_of(theirs))
    if ours.counts @ ours.is_missed > max(_NEARLY_NONE * theirs.n_ignored, 1):
        # Scattered noise has chance clumps, so a component among it has to pay its penalty.
        return -component_penalty(problem)
    # A component is idle if it gains less than this, and is then better spent on those rows.
    allowed = min(1.5 * component_penalty(problem), _IDLE * problem.n_observations)
    return allowed if gain < allowed else -component_penalty(problem) / 2


def _is_close(other: Minimum, winner: Minimum) -> bool:
    ours, theirs = winner.standing, other.standing
    gap = _lead(winner, other)
    if _is_fuller(ours, theirs) and winner.problem.mixture.n_components > 1:
        # To ignore more rows for no gain is no alternative.
        return gap < _CLOSE and ours.merit < theirs.merit
    if _is_fuller(ours, theirs) or _is_fuller(theirs, ours):
        return gap < _CLOSE
    # Each explains rows that the other does not, and a few errors would turn their order.
    contested = min(ours.keeps_of(theirs), theirs.keeps_of(ours), _FEW_ERRORS)
    return abs(gap) < component_penalty(winner.problem) + contested
