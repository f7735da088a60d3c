"""Finds the starts that are worth a full climb, by brief climbs under a guess at the noise."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import islice, permutations
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.noise import IGNORED_BELOW
from pymc_dm.latent.criterion import Criterion, State
from pymc_dm.latent.descent import lowered
from pymc_dm.latent.labels import Relabeller
from pymc_dm.latent.maxima import Climber, is_same
from pymc_dm.latent.partitions import Partitioner
from pymc_dm.latent.starts import Pooled, fitted_to
from pymc_dm.model.scope import distribution_parts
from pymc_dm.optimise.loop import Run

# Each start climbs for this many steps, or until it seems to have less than this to gain.
_BRIEF_STEPS, _BRIEF_GAIN = 20, 0.05
# How many ends under each guess at the noise are climbed in full.
ENDS_A_GUESS = 2
# Random points, for an observed mixture whose own components no partition of the slots reaches.
_PERTURBATIONS = 6


class End(NamedTuple):
    criterion: Criterion
    run: Run[State]

    @property
    def weights(self) -> Array:
        """Each observation's weight."""
        return np.asarray(self.criterion.by_row(self.run.at).members.sum(axis=0))


@dataclass(frozen=True)
class Scout:
    """Makes brief climbs on one set of units, under one guess at the noise."""

    climber: Climber
    guess: Criterion
    pooled: Pooled
    rng: np.random.Generator
    report: Callable[[float], None]

    def ends(self, count: int | None, relabeller: Relabeller) -> list[End]:
        """Those of `count` starts; if that is None, of as many as the model seems to need."""
        climber, family, rng = self.climber, self.guess.family, self.rng
        if (k := family.n_classes) == 1:
            ends = [self.climbed(self.pooled.run)]
        else:
            partitioner = self._partitioner()
            usual = 2 + 2 * k if climber.is_robust else 4 + 3 * k
            partitions = list(islice(partitioner.endless(rng), count or usual))
            if count is None and not relabeller.is_symmetric:
                orders = list(permutations(range(k)))[1:] if k <= 3 else [range(k)[::-1]]
                partitions += [each[list(order)] for each in partitions[:2] for order in orders]
            ends = self._from_partitions(partitions)
            if count is None and k > 2:
                shares = self.best_few(ends)[0].run.at.posterior.shares
                ends += self._from_partitions(partitioner.rearranged(shares, rng))
        ties = family.conditional.ties
        has_parts = any(len(distribution_parts(each.distribution)) for each in ties.outcomes)
        if count is None and ties.latents and has_parts:
            best = self.best_few(ends)[0].run
            moves = rng.normal(0, 0.7, (_PERTURBATIONS, len(best.at.x)))
            for move in moves @ best.at.scales.unit_moves.T:
                ends.append(self.climbed(best.restarted(replace(best.at, x=best.at.x + move))))
        return ends

    def with_far_classes(self, best: End) -> End:
        """A better end, in which slots that this one ignores have a class; or else this one.

        The first partitions are of the central rows, so no class starts near such slots.
        """
        family, contamination = self.guess.family, self.climber.contamination
        slot = family.slot[: family.n_rows]
        for _ in range(family.n_classes - 1 if best.run.at.value < np.inf else 0):
            weights, is_far = best.weights, np.zeros(family.n_rows, dtype=bool)
            # A class may be far in one variable alone.
            for rows in (each.place for each in contamination.outcomes):
                kept = np.bincount(slot[rows], weights[rows] - IGNORED_BELOW)
                is_far[rows] = kept[slot[rows]] < 0
            is_member = contamination.central_among(is_far)
            if is_member.sum() <= 2 * self.climber.n_own / len(contamination.outcomes):
                break
            wider = replace(self, pooled=self.pooled._replace(by_row=weights.clip(is_member)))
            is_left_out, shares = family.by_slot(1.0 * is_member) > 0, best.run.at.posterior.shares
            ends = wider._from_partitions(wider._partitioner().with_class_for(is_left_out, shares))
            if (better := self.best_few([best, *ends])[0]) is best:
                break
            best = better
        return best

    def climbed(self, start: Run[State]) -> End:
        run = start.restarted(self.guess(start.at.x, start.at))
        run = lowered(self.guess, run, _BRIEF_GAIN, _BRIEF_STEPS)
        self.report(run.at.value / self.climber.criterion.size)
        return End(self.guess, run)

    def best_few(self, ends: list[End]) -> list[End]:
        """The lowest distinct ends that have not collapsed."""
        kept: list[End] = []
        ranked = sorted(ends, key=lambda each: each.run.at.value)
        for each in ranked:
            at = each.run.at
            if len(kept) < ENDS_A_GUESS and at.value < np.inf:
                is_new = not any(is_same(at, other.run.at) for other in kept)
                if is_new and not self.climber.collapsed(each.criterion.by_row(at), at).any():
                    kept.append(each)
        return kept or ranked[:1]

    def _partitioner(self) -> Partitioner:
        return Partitioner(self.climber.criterion, self.climber.contamination, self.pooled)

    def _from_partitions(self, partitions: Iterable[Array]) -> list[End]:
        starts = (fitted_to(self.climber.criterion, self.pooled, each) for each in partitions)
        return list(map(self.climbed, starts))
