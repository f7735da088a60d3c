"""The evidence: the one number by which any two fits of the same data are compared."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.noise import IGNORED_BELOW
from pymc_dm.objective.group_sum import stacked
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.unsmoothed import NoisyPart

# AICc's correction has a pole. From where it costs this much for a row, it goes on as a line.
_STEEPEST = 6.0


class Assessed(NamedTuple):
    """A point, with the noise that suits it and its evidence."""

    x: Array
    parts: list[NoisyPart]
    # S, which GDIC uses; and the same, less `overfitting` and with any log prior.
    score: float
    evidence: float
    overfitting: float
    n_collapsed: int
    # These are by row, with the tables end to end.
    counts: Array
    log_density: Array
    weights: Array
    # What the climb to this point has learnt, so that one on more rows need not measure it.
    curvature: Array | None = None

    @property
    def has_noise(self) -> bool:
        return any(each.noise.boxes for each in self.parts)

    @property
    def is_ignored(self) -> Array:
        return ~(self.weights >= IGNORED_BELOW)

    @property
    def n_ignored(self) -> int:
        return round(float(self.counts @ self.is_ignored))

    @property
    def ignored_share(self) -> float:
        return self.n_ignored / float(self.counts.sum())

    @property
    def rank(self) -> tuple[bool, int, bool, float]:
        """Lower is better. A fit is unsound if it has collapsed, or ignores half of the rows."""
        is_invalid = not self.evidence > -1e250
        return is_invalid, self.n_collapsed, self.ignored_share >= 0.5, -self.evidence

    def keeps_of(self, other: "Assessed") -> int:
        """How many of the observations that the other ignores this one keeps."""
        return round(float(self.counts @ (other.is_ignored & ~self.is_ignored)))

    def ignores_other_rows(self, other: "Assessed") -> bool:
        """Whether they differ by more than a little of the same tails."""
        contested = self.keeps_of(other) + other.keeps_of(self)
        least = 0.01 * self.counts.sum(), 0.3 * min(self.n_ignored, other.n_ignored)
        return bool(contested >= max(3, *least))


def assess(problem: Problem, parts: Sequence[NoisyPart]) -> Assessed:
    """The evidence of the point at which these parts are."""
    x, score = parts[0].model.at.x, sum(each.score() for each in parts)
    by_chance = _overfitting(parts, problem.mixture.coordinates_a_component)
    evidence = score - by_chance
    if problem.objective.log_prior is not None:
        evidence += float(problem.objective.log_prior(x)[0])
    if np.isnan(evidence) or not all(each.model.at.value < np.inf for each in parts):
        score = evidence = -np.inf
    log_f = np.concatenate([each.model.log_f for each in parts])
    excess = [each.rows.log_excess(each.log_odds, each.model.log_f, each.rule) for each in parts]
    # NED's weight of a far row, so that the choice does not depend on the divergence.
    weights = (3 / (1 + np.exp(np.concatenate(excess) - log_f))).clip(max=1)
    counts = np.concatenate([each.rows.line.counts for each in parts])
    collapsed = problem.n_collapsed(x)
    return Assessed(x, list(parts), score, evidence, by_chance, collapsed, counts, log_f, weights)


def assess_at(problem: Problem, x: Array, *, has_noise: bool = True) -> Assessed:
    """The same for a point that is held, on all of the rows."""
    parts = [NoisyPart.at(each.whole, x, each.rule, has_noise=has_noise) for each in problem.parts]
    return assess(problem, parts)


def component_penalty(p: float, n: float) -> float:
    """What BIC charges for one more component of p parameters and a weight."""
    return (p + 1) * float(np.log(n)) / 2


def overfitting(heights: Array, sizes: Array, p: float) -> float:
    """What components of p parameters and a weight each can gain by being narrow by chance.

    `heights` are their mean log-densities for one entry, and `sizes` their numbers of values.
    The first term is an Occam factor, and the second is AICc's correction.
    """
    pole = np.sqrt(p * (p + 1) / _STEEPEST) + 1e-300
    spare = sizes - p
    correction = p * (p + 1) / spare.clip(pole) + _STEEPEST * (pole - spare).clip(0)
    return float((p + 1) * (heights.max() if len(heights) else 0.0) + correction.sum())


def _overfitting(parts: Sequence[NoisyPart], p: float) -> float:
    totals, entries, informative, n_values = [], [], [], 0.0
    for part in parts:
        line, members, at = part.rows.line, part.members, part.model.at
        sizes, width = members.sum(axis=0), line.position.shape[1]
        log_pi = np.log(sizes / sizes.sum() + 1e-300)
        log_h = (at.log_joint - part.rows.log_unit[:, None] - log_pi).clip(-1e6)
        # A value that is all but certain says nothing, as when classes are nearly separated.
        is_mass = line.is_atom | bool(line.step)
        chance = np.exp(log_h.clip(max=0) / width) * is_mass[:, None]
        dense = members * ~line.is_atom[:, None]
        totals.append((dense * log_h).sum(axis=0, keepdims=True))
        entries.append(width * dense.sum(axis=0, keepdims=True))
        informative.append(width * (members * (1 - chance)).sum(axis=0, keepdims=True))
        n_values += width * line.counts.sum()
    total, count, sizes = (stacked(each).sum(axis=0) for each in (totals, entries, informative))
    # Priors can give a model more parameters than the data could determine.
    return overfitting((total / count)[count > 0.5], sizes, min(p, n_values / 2))
