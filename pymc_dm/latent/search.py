"""Looks for the maximum with the highest evidence, on a subsample and then on all the units."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain, islice, permutations
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.background import DENSE, THIN
from pymc_dm.density.noise import IGNORED_BELOW
from pymc_dm.errors import UnsupportedModelError, listing
from pymc_dm.latent.central import central_rows
from pymc_dm.latent.contamination import Contamination
from pymc_dm.latent.criterion import Criterion, State
from pymc_dm.latent.descent import lowered
from pymc_dm.latent.labels import Relabeller
from pymc_dm.latent.maxima import Climber, Maximum, distinct, is_same
from pymc_dm.latent.starts import (
    Partitioner,
    Pooled,
    fitted_to,
    pooled_fit,
    trimmed_fit,
)
from pymc_dm.latent.subsample import subsample
from pymc_dm.model.scope import distribution_parts
from pymc_dm.optimise.loop import Run

# Starts are compared on this many rows, or on this many for each parameter.
_SAMPLE, _ROWS_A_PARAMETER = 3000, 60
# Each start climbs for this many steps, or until it seems to have less than this to gain.
_BRIEF_STEPS, _BRIEF_GAIN = 20, 0.05
# How many ends under each guess at the noise are climbed in full.
_ENDS = 2
# A maximum on a subsample is climbed on all units if it is within this of the best, for each row.
_WITHIN_REACH = 0.005
# Random points, for an observed mixture whose own components no partition of the slots reaches.
_PERTURBATIONS = 6


class Found(NamedTuple):
    """The end of a search."""

    # The highest evidence first.
    maxima: list[Maximum]
    climber: Climber
    relabeller: Relabeller
    # The log-likelihood of a unit at the end of each start's brief climb.
    start_values: Array


class _End(NamedTuple):
    criterion: Criterion
    run: Run[State]


class Search:
    """One family's search. Making it takes the pooled fit, which gives the axes."""

    def __init__(self, criterion: Criterion, base_point: Array, *, is_robust: bool) -> None:
        family, structure = criterion.family, criterion.structure
        wanted = max(_SAMPLE, _ROWS_A_PARAMETER * len(base_point))
        few, slots = subsample(family, wanted, base_point)
        sample = criterion
        if few is not family:
            own = replace(structure, shape=few.label_shape, weights=structure.weights[slots])  # type: ignore[type-var]
            sample = replace(criterion, family=few, structure=own)
        noise, base = Contamination(few, base_point), sample(base_point)
        if not base.value < np.inf:
            names = listing(repr(each.name) for each in family.conditional.ties.outcomes)
            raise UnsupportedModelError(
                f"The likelihood of {names} is zero or invalid at every point tried. Check that "
                "its parameters are valid for any latent value, as they are with a log link."
            )
        all_noise = noise if few is family else Contamination(family, base_point)
        by_row = np.ones(few.n_rows)
        if is_robust:
            by_row *= central_rows(all_noise)[np.isin(family.slot[: family.n_rows], slots)]
        self._pooled = pooled_fit(sample, base, by_row)
        near = self._pooled.run.at
        self.few = self.whole = Climber(replace(sample, scales=near.scales), noise, is_robust)
        if few is not family:
            whole = replace(criterion, scales=near.scales)
            self.whole = Climber(whole, all_noise, is_robust)
        self.relabeller = Relabeller(self.few.criterion, near)

    def run(
        self,
        given: Sequence[Array],
        count: int | None,
        rng: np.random.Generator,
        report: Callable[[float], None],
    ) -> Found:
        """Search from the given starts, and from others up to `count`, if that is not None."""
        few, more = self.few, None if count is None else count - len(given)
        guesses = [replace(few.criterion, row_noise=few.contamination.guess(THIN))]
        if not few.is_robust:
            guesses = [few.criterion]
        near = self._pooled.run.at
        ends = [[_End(guesses[0], Run.starting(guesses[0](x, near))) for x in given]]
        if any(not each.run.at.value < np.inf for each in ends[0]):
            raise ValueError(
                "initvals give invalid parameters, or a likelihood of 0. Correct them."
            )
        if more != 0:
            ends.append(self._ends(guesses[0], self._pooled, more, rng, report))
        if more is None and few.is_robust:
            ends[1] += self._with_far_classes(self._best_few(ends[1])[0], rng, report)
        if more != 0 and few.is_robust:
            noise = few.contamination.guess(DENSE)
            trimmed = trimmed_fit(few.criterion, self._pooled, noise)
            weights = few.criterion.structure.weights * trimmed.by_slot
            own = replace(few.criterion.structure, weights=weights)  # type: ignore[type-var]
            dense = replace(few.criterion, structure=own, row_noise=noise)
            ends.append(self._ends(dense, trimmed, more, rng, report))
        chosen = [*ends[0], *chain.from_iterable(map(self._best_few, ends[1:]))]
        values = [each.run.at.value / few.criterion.size for each in chain.from_iterable(ends[:2])]
        return Found(self._maxima(chosen, report), self.whole, self.relabeller, np.array(values))

    def _ends(
        self,
        guess: Criterion,
        pooled: Pooled,
        count: int | None,
        rng: np.random.Generator,
        report: Callable[[float], None],
    ) -> list[_End]:
        """Brief climbs under a guess at the noise."""
        few, family = self.few, self.few.criterion.family
        k = family.n_classes
        if k == 1:
            ends = [self._climbed(guess, pooled.run, report)]
        else:
            partitioner = Partitioner(few.criterion, few.contamination, pooled)
            usual = 2 + 2 * k if few.is_robust else 4 + 3 * k
            partitions = list(islice(partitioner.endless(rng), count or usual))
            if count is None and not self.relabeller.is_symmetric:
                orders = list(permutations(range(k)))[1:] if k <= 3 else [range(k)[::-1]]
                partitions += [each[list(order)] for each in partitions[:2] for order in orders]
            ends = self._from_partitions(guess, pooled, partitions, report)
            if count is None and k > 2:
                shares = self._best_few(ends)[0].run.at.posterior.shares
                others = partitioner.rearranged(shares, rng)
                ends += self._from_partitions(guess, pooled, others, report)
        ties = family.conditional.ties
        has_parts = any(len(distribution_parts(each.distribution)) for each in ties.outcomes)
        if count is None and ties.latents and has_parts:
            best = self._best_few(ends)[0].run
            moves = (
                rng.normal(0, 0.7, (_PERTURBATIONS, len(best.at.x))) @ best.at.scales.unit_moves.T
            )
            starts = (best.restarted(replace(best.at, x=best.at.x + each)) for each in moves)
            ends += [self._climbed(guess, each, report) for each in starts]
        return ends

    def _with_far_classes(
        self, best: _End, rng: np.random.Generator, report: Callable[[float], None]
    ) -> list[_End]:
        """Ends in which the slots that the best one ignores have a class.

        The first partitions are of the central rows, so no class starts near such slots.
        """
        few, family, guess = self.few, self.few.criterion.family, best.criterion
        ends: list[_End] = []
        for _ in range(family.n_classes - 1):
            at, slot = best.run.at, family.slot[: family.n_rows]
            kept = guess.by_row(at).members.sum(axis=0)
            is_left_out = family.by_slot(kept) < IGNORED_BELOW * family.sizes
            is_member = few.contamination.central_among(is_left_out[slot])
            if not (at.value < np.inf and is_member.sum() > 2 * few.n_own):
                break
            pooled = self._pooled._replace(by_row=np.maximum(kept, is_member))
            partitioner = Partitioner(few.criterion, few.contamination, pooled)
            partitions = partitioner.with_class_for(is_left_out, at.posterior.shares)
            ends += self._from_partitions(guess, pooled, partitions, report)
            if (best := self._best_few([best, *ends])[0]).run.at is at:
                break
            if family.n_classes > 2:
                partitions = partitioner.rearranged(best.run.at.posterior.shares, rng)
                ends += self._from_partitions(guess, pooled, partitions, report)
                best = self._best_few(ends)[0]
        return ends

    def _from_partitions(
        self,
        guess: Criterion,
        pooled: Pooled,
        partitions: Iterable[Array],
        report: Callable[[float], None],
    ) -> list[_End]:
        starts = (fitted_to(self.few.criterion, pooled, each) for each in partitions)
        return [self._climbed(guess, each, report) for each in starts]

    def _climbed(
        self, guess: Criterion, start: Run[State], report: Callable[[float], None]
    ) -> _End:
        run = start.restarted(guess(start.at.x, start.at))
        run = lowered(guess, run, _BRIEF_GAIN, _BRIEF_STEPS)
        report(run.at.value / self.few.criterion.size)
        return _End(guess, run)

    def _best_few(self, ends: list[_End]) -> list[_End]:
        kept: list[_End] = []
        ranked = sorted(ends, key=lambda each: each.run.at.value)
        for each in ranked:
            at = each.run.at
            if len(kept) < _ENDS and at.value < np.inf:
                is_new = not any(is_same(at, other.run.at) for other in kept)
                if is_new and not self.few.collapsed(each.criterion.by_row(at), at).any():
                    kept.append(each)
        return kept or ranked[:1]

    def _maxima(self, ends: list[_End], report: Callable[[float], None]) -> list[Maximum]:
        few, whole = self.few, self.whole
        found = distinct([few.climb(*each, has_noise=few.is_robust) for each in ends])
        if found and found[0].has_noise:
            # Noise has to beat the plain likelihood, climbed from where it is highest too.
            fullest = max(found, key=lambda each: each.counts @ each.by_row.log_f.clip(-1e3))
            for each in {id(e): e for e in (found[0], fullest) if e.has_noise}.values():
                found.append(few.climb(each.criterion, each.run, has_noise=False))
            if few.criterion.family.n_classes == 1:
                found.append(few.climb(few.criterion, self._plain_start(), has_noise=False))
        found = distinct(found)
        if found and whole is not few:
            found = self._on_all_units(found, report)
        return distinct([*found, *whole.with_lone_rows(found[0])]) if found else []

    def _plain_start(self) -> Run[State]:
        """The likelihood's own first fit, since it may have a maximum far from any with noise."""
        plain, pooled = self.few.criterion, self._pooled
        if not pooled.by_row.all():
            base = plain(self.few.contamination.base_point)
            pooled = pooled_fit(plain, base, np.ones(len(pooled.by_row)))
        return Run.starting(plain(pooled.run.at.x, pooled.run.at))

    def _on_all_units(self, found: list[Maximum], report: Callable[[float], None]) -> list[Maximum]:
        few, whole = self.few, self.whole
        least = found[0].evidence - max(_WITHIN_REACH * found[0].counts.sum(), 10)
        noise = whole.contamination.guess(THIN) if whole.is_robust else None
        guess, climbed = replace(whole.criterion, row_noise=noise), []
        for each in [each for each in found if each.evidence > least][: _ENDS + 1]:
            own = each.run.iterate.with_curvature(each.criterion.following(each.at)).curvature
            assert own is not None
            scaled = own * (whole.criterion.size / few.criterion.size)
            run = Run.starting(_on_all(whole.criterion, guess, each.at), scaled)
            climbed.append(whole.climb(guess, run, has_noise=whole.is_robust))
            report(climbed[-1].at.value / whole.criterion.size)
        return distinct(climbed)


def _on_all(plain: Criterion, guess: Criterion, at: State) -> State:
    """A subsample's point on all the units. Noise is flat, so new nodes are placed without it."""
    near = plain(at.x, with_gradient=False) if at.normals else None
    return guess(at.x, near, with_gradient=False)
