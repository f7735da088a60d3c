"""Looks for the maximum with the highest evidence, on a subsample and then on all the units."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.background import DENSE, THIN
from pymc_dm.errors import UnsupportedModelError, listing
from pymc_dm.latent.central import central_rows
from pymc_dm.latent.contamination import Contamination
from pymc_dm.latent.criterion import Criterion, State
from pymc_dm.latent.ends import ENDS_A_GUESS, End, Scout
from pymc_dm.latent.labels import Relabeller
from pymc_dm.latent.maxima import Climber, Maximum, distinct
from pymc_dm.latent.starts import pooled_fit, trimmed_fit
from pymc_dm.latent.subsample import subsample
from pymc_dm.optimise.loop import Run

# Starts are compared on this many rows, or on this many for each parameter.
_SAMPLE, _ROWS_A_PARAMETER = 3000, 60
# A maximum on a subsample is climbed on all units if it is within this of the best, for each row.
_WITHIN_REACH = 0.005


class Found(NamedTuple):
    """The end of a search."""

    # The highest evidence first.
    maxima: list[Maximum]
    climber: Climber
    relabeller: Relabeller
    # The log-likelihood of a unit at the end of each start's brief climb.
    start_values: Array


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
        self._base = base
        self.few = self.whole = Climber(sample, noise, is_robust)
        if few is not family:
            self.whole = Climber(criterion, all_noise, is_robust)
        self._pool(by_row)

    def run(
        self,
        given: Sequence[Array],
        count: int | None,
        rng: np.random.Generator,
        report: Callable[[float], None],
    ) -> Found:
        """Search from the given starts, and from others up to `count`, if that is not None."""
        more, is_robust = None if count is None else count - len(given), self.few.is_robust

        def under_thin_noise() -> tuple[Scout, list[End]]:
            noise = self.few.contamination.guess(THIN) if is_robust else None
            guess = replace(self.few.criterion, row_noise=noise)
            scout = Scout(self.few, guess, self._pooled, rng, report)
            return scout, [] if more == 0 else scout.ends(more, self.relabeller)

        scout, ends = under_thin_noise()
        without_far: list[End] = []
        if more is None and is_robust:
            (best, *_) = scout.best_few(ends)
            if (far := scout.with_far_classes(best)) is not best:
                self._pool(far.weights)
                scout, ends = under_thin_noise()
                ends.append(scout.climbed(Run.starting(far.run.at)))
                # Those slots may yet be errors, which only the evidence can say.
                without_far = [
                    End(scout.guess, Run.starting(scout.guess(best.run.at.x, best.run.at)))
                ]

        near = self._pooled.run.at
        chosen = [End(scout.guess, Run.starting(scout.guess(x, near))) for x in given]
        if any(not each.run.at.value < np.inf for each in chosen):
            raise ValueError(
                "initvals give invalid parameters, or a likelihood of 0. Correct them."
            )
        values = np.array([each.run.at.value for each in (*chosen, *ends)]) / scout.guess.size
        chosen += scout.best_few(ends) + without_far
        if more != 0 and is_robust:
            dense = self._under_dense_noise(scout)
            chosen += dense.best_few(dense.ends(more, self.relabeller))
        return Found(self._maxima(chosen, report), self.whole, self.relabeller, values)

    def _pool(self, by_row: Array) -> None:
        """Take the pooled fit with these weights, and its axes for all that follows."""
        self._pooled = pooled_fit(self.few.criterion, self._base, by_row)
        near, is_whole = self._pooled.run.at, self.whole is self.few
        self.few = self.few.rescaled(near.scales)
        self.whole = self.few if is_whole else self.whole.rescaled(near.scales)
        self.relabeller = Relabeller(self.few.criterion, near)

    def _under_dense_noise(self, scout: Scout) -> Scout:
        plain, noise = self.few.criterion, self.few.contamination.guess(DENSE)
        trimmed = trimmed_fit(plain, self._pooled, noise)
        own = replace(plain.structure, weights=plain.structure.weights * trimmed.by_slot)  # type: ignore[type-var]
        return replace(scout, guess=replace(plain, structure=own, row_noise=noise), pooled=trimmed)

    def _maxima(self, ends: list[End], report: Callable[[float], None]) -> list[Maximum]:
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
            pooled = pooled_fit(plain, self._base, np.ones(len(pooled.by_row)))
        return Run.starting(plain(pooled.run.at.x, pooled.run.at))

    def _on_all_units(self, found: list[Maximum], report: Callable[[float], None]) -> list[Maximum]:
        few, whole = self.few, self.whole
        least = found[0].evidence - max(_WITHIN_REACH * found[0].counts.sum(), 10)
        noise = whole.contamination.guess(THIN) if whole.is_robust else None
        guess, climbed = replace(whole.criterion, row_noise=noise), []
        for each in [each for each in found if each.evidence > least][: ENDS_A_GUESS + 1]:
            own = each.run.iterate.known_curvature(each.criterion.following(each.at))
            scaled = own * (whole.criterion.size / few.criterion.size)
            run = Run.starting(_on_all(whole.criterion, guess, each.at), scaled)
            climbed.append(whole.climb(guess, run, has_noise=whole.is_robust))
            report(climbed[-1].at.value / whole.criterion.size)
        return distinct(climbed)


def _on_all(plain: Criterion, guess: Criterion, at: State) -> State:
    """A subsample's point on all the units. Noise is flat, so new nodes are placed without it."""
    near = plain(at.x, with_gradient=False) if at.normals else None
    return guess(at.x, near, with_gradient=False)
