"""The score of a minimum, and the rows that it ignores."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.data.table import Table
from pymc_dm.density.options import PilotKDE
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.objective.score import HIGH_FLOOR, USUAL_FLOOR
from pymc_dm.solver.noise import Noise
from pymc_dm.solver.part import Part
from pymc_dm.solver.problem import Problem

# A row with less weight than this counts as ignored.
IGNORED_BELOW = 0.2
# A tie is not explained by a density below this share of its own.
_MISSED = 0.05
# What a minimum pays for each unit of the log ratio of the largest component's spread to a narrower
# one, and of a wider one to that; and the most units that count.
_NARROWER, _WIDER, _MOST_UNEVEN = 3.0, 1.5, 2.0
# Rows are typical of a component if their mean log-density is within this of its members'.
_TYPICAL = 1.0


class Standing(NamedTuple):
    """How one minimum does on the data themselves, so that it can be set beside any other."""

    # S, and the same with the floor that chooses between this model's minima.
    score: float
    merit: float
    # What the merit has been charged for components that may be chance alignments of rows.
    chance: float
    # The same, for unequal spreads.
    unevenness: float
    # 2 if the ignored values lie around the others, and 1 if they lie to one side. It is 0 if there
    # are none, or if covariates leave the values with no common centre.
    n_sides: int
    # These are by row, with the tables end to end.
    counts: Array
    is_ignored: Array
    # The same, with any spike that only a kernel lets the fit explain.
    is_missed: Array
    log_density: Array

    @property
    def n_ignored(self) -> int:
        return int(self.counts[self.is_ignored].sum())

    @property
    def ignored_share(self) -> float:
        return self.n_ignored / float(self.counts.sum())

    def keeps_of(self, other: "Standing") -> int:
        """How many of the observations that the other ignores this one keeps."""
        return int(self.counts[other.is_ignored & ~self.is_ignored].sum())

    def gain_on_common_rows(self, other: "Standing") -> float:
        """How much higher this one's log-likelihood is on the rows that both keep, given those."""
        common = self.counts * ~(self.is_ignored | other.is_ignored)
        gap = common[common > 0] @ (self.log_density - other.log_density)[common > 0]
        ours, theirs = (max(int(e.counts.sum()) - e.n_ignored, 1) for e in (self, other))
        # The other's spreads are uneven for the sake of rows that are not counted here.
        by_chance = self.chance - other.chance + self.unevenness
        return float(gap + common.sum() * np.log(ours / theirs)) - by_chance

    def differs_from(self, other: "Standing") -> bool:
        """Whether they ignore other rows, and not just a little more or less of the same tails."""
        contested = self.keeps_of(other) + other.keeps_of(self)
        return contested >= max(
            3, 0.01 * self.counts.sum(), 0.3 * min(self.n_ignored, other.n_ignored)
        )


def standing(
    problem: Problem, objective: Objective, at: Evaluation, *, is_likelihood: bool
) -> Standing:
    """Judge an evaluation of D. The likelihood ignores nothing, and is its own score."""
    score, merit, chance, unevenness, n_sides, rows = 0.0, 0.0, 0.0, 0.0, 0, []
    for part, own, own_at in problem.by_part(objective, at):
        log_f, counts = part.log_density(at.x), part.table.counts
        if is_likelihood:
            is_ignored = is_missed = np.zeros(len(counts), dtype=bool)
            here = float(counts @ log_f)
            score, merit = score + here, merit + here
        else:
            is_ignored = ~(part.row_weights(own, own_at) >= IGNORED_BELOW)
            background, log_f = part.measures.background, np.nan_to_num(log_f, nan=LOG_ZERO)
            # A kernel can let a component seem to explain a spike.
            is_missed = (
                is_ignored
                | (log_f < background.log_own + np.log(_MISSED))
                & background.is_tie
                & part.is_piloted
            )
            noise = Noise.best(part.table, part.measures, log_f, is_missed)
            log_all = np.logaddexp(log_f + np.log1p(-noise.share), noise.log_density)
            here = counts @ np.logaddexp(log_all, np.log(USUAL_FLOOR.c) + background.log_own)
            score += here - noise.charge
            if part.mixture.n_components == 1:
                # A single distribution has no small component to lose, so its floor can be high.
                here = counts @ np.logaddexp(log_all, np.log(HIGH_FLOOR.c) + background.log_q())
            merit, unevenness = merit + here, unevenness + _unevenness(part)
            chance += _chance_alignment(part, own_at) if problem.is_by_rows else 0.0
            n_sides = max(n_sides, _n_sides(part.table, is_ignored))
        rows.append((counts, is_ignored, is_missed, log_f))
    by_row = map(np.concatenate, zip(*rows, strict=True))
    return Standing(
        float(score), float(merit - chance - unevenness), chance, unevenness, n_sides, *by_row
    )


def _n_sides(table: Table, is_ignored: Array) -> int:
    if table.covariates is not None or is_ignored.all() or not is_ignored.any():
        return 0
    values = table.values.reshape(len(table), -1)
    centre = np.average(values[~is_ignored], axis=0, weights=table.counts[~is_ignored])
    is_above = values[is_ignored] > centre
    return 1 if (is_above == is_above[0]).all(axis=0).any() else 2


def _unevenness(part: Part) -> float:
    """A slight charge for unequal spreads, which in a small sample are often chance."""
    option = part.density.option
    if not isinstance(option, PilotKDE) or not option.clusters:
        return 0.0
    _, spreads, sizes = np.transpose(option.clusters)
    # Of two about as large, the wider.
    ratios = np.log(spreads / spreads[sizes >= sizes.max() / 2].max()).clip(
        -_MOST_UNEVEN, _MOST_UNEVEN
    )
    return float(_WIDER * ratios.max() - _NARROWER * ratios.min())


def _chance_alignment(part: Part, at: Evaluation) -> float:
    """The Occam factor of each narrow component that lies inside a heavier one.

    A line that is r times narrower can be laid through the other's rows in about r^p ways, for p
    coefficients, and the best of those gains about p log r by chance.
    """
    kind, sizes = part.mixture.kind, at.omega.sum(axis=0) + 1e-300
    if kind.discrete or kind.dimension or part.density.cells.log_volume.shape[1] > 1:
        return 0.0
    # (k, j): the mean log-density of component j over the members of k.
    levels = (at.omega / sizes).T @ at.log_joint.clip(-1e3) - np.log(sizes / sizes.sum())
    own = np.diag(levels)
    is_inside = (levels > own - _TYPICAL) & (sizes > sizes[:, None])
    log_ratios = np.where(is_inside, own[:, None] - own, 0).max(axis=1).clip(0)
    return float(max(part.mixture.coordinates_a_component - 1, 1) * log_ratios.sum())
