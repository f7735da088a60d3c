"""Fits the noise at both levels: a wrong value, and a wrong subject or stretch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import logsumexp

from pymc_dm.arrays import Array
from pymc_dm.density.background import Guess
from pymc_dm.density.noise import MIXTURE, SINGLE, Rule, paying_shares
from pymc_dm.latent.criterion import COLD_ROUNDS, Criterion, RowNoise, State
from pymc_dm.latent.family import IMPOSSIBLE, Family
from pymc_dm.latent.observations import Observations
from pymc_dm.latent.quadrature import Normals, adapted, adapted_unless_wild
from pymc_dm.latent.structures import Chain, Softening, Strays

# The effects of a stray subject may come from a prior this many times as wide as the others'.
_WIDTHS = (6.0, 40.0)
# A slot is far if the log-density of each of its observations is this much below the usual one.
_FAR = 2.0
_MOST_STRAYS = 0.5
# Rounds of moving a subject's nodes from another start, without noise and then with it.
_ROUNDS, _NOISY_ROUNDS = 10, 4


@dataclass(frozen=True)
class Contamination:
    """The noise that a family's data may have."""

    family: Family
    base_point: Array

    @cached_property
    def outcomes(self) -> list[Observations]:
        family = self.family
        indexes = [index for index, each in enumerate(family.is_seen) if each.any()]
        return [Observations(family, index, self.base_point) for index in indexes]

    @property
    def rule(self) -> Rule:
        return MIXTURE if self.family.n_classes > 1 else SINGLE

    def central_among(self, mask: Array) -> Array:
        """A mask of the masked observations that are near the middle of their variable's."""
        return np.concatenate([each.central_among(mask[each.place]) for each in self.outcomes])

    def guess(self, guess: Guess) -> RowNoise | None:
        """Noise for a first climb, before there is a fit to take it from."""
        log_odds, log_real = np.full(self.family.n_rows, -np.inf), np.zeros(self.family.n_rows)
        for each in self.outcomes:
            if each.takes_noise:
                log_odds[each.place], log_real[each.place] = each.guess(guess), -np.log1p(guess.c)
        return RowNoise(log_odds, log_real) if log_real.any() else None

    def refitted(self, criterion: Criterion, state: State) -> tuple[Criterion, State]:
        """The criterion with the noise that best suits a state, and that state under it."""
        criterion = replace(criterion, row_noise=self._of_rows(criterion, state))
        state = criterion(state.x, relocated(criterion, state), with_gradient=False)
        if state.value < np.inf:
            criterion = replace(criterion, strays=self._strays(criterion, state))
        return criterion, criterion(state.x, state)

    def _of_rows(self, criterion: Criterion, state: State) -> RowNoise | None:
        """Given all the other rows, a row's likelihood is its own density plus the noise."""
        family, rule, n = self.family, self.rule, self.family.n_rows
        if not any(each.takes_noise for each in self.outcomes):
            return None
        log_f, centres = criterion.by_row(state).log_f, self._centres(state)
        counts = (criterion.structure.weights * state.posterior.kept)[family.slot[:n]] + 1e-9
        log_odds, log_excess = np.full((2, n), -np.inf)
        log_real, charge = np.zeros(n), 0.0
        for each in self.outcomes:
            if each.takes_noise:
                rows = each.place
                noise, log_odds[rows], log_excess[rows] = each.best_noise(
                    log_f[rows], counts[rows], centres.get(each.outcome.name), rule
                )
                log_real[rows] = np.log1p(-noise.share)
                charge += noise.charge(counts[rows].sum())
        if not log_real.any():
            return None
        return RowNoise(log_odds - rule.cost, log_real, charge, log_excess=log_excess)

    def _centres(self, state: State) -> dict[str, Array]:
        family, shares = self.family, state.posterior.shares.mean(axis=1)
        if not family.is_whole or (function := family.conditional.centres) is None:
            return {}
        # A box that moved with a subject's own rows would be no density of them.
        usual = [np.median(each.centre, axis=0) + 0 * each.centre for each in state.normals]
        effects = [usual[k] if usual else None for k in range(len(shares))]
        by_class = [
            function(state.x, *family.latents(k, each), *family.filled)
            for k, each in enumerate(effects)
        ]
        pairs = zip(family.conditional.ties.outcomes, zip(*by_class, strict=True), strict=True)
        return {each.name: np.tensordot(shares, np.array(own), 1) for each, own in pairs}

    def _strays(self, criterion: Criterion, state: State) -> Strays | None:
        structure, sizes = criterion.structure, self.family.sizes
        terms = structure.posterior(state.log_lik, state.of_label, None).terms
        usual = np.median((terms / sizes)[sizes > 0])
        # No noise may be as likely as a quarter of the usual slot, or it would be a class.
        cap = np.where(sizes > 0, sizes * usual - np.log(4), terms)
        candidates = [
            (np.minimum(e, cap), n) for e, n in self._boxes(terms < sizes * (usual - _FAR))
        ]
        # A wide prior has a width, besides its share.
        candidates += [(each, 2) for each in _with_wide_priors(criterion, state)]
        log_densities, n_parameters = map(np.array, zip(*candidates, strict=True))
        log_densities = np.fmax(log_densities - MIXTURE.cost * (sizes > 0), IMPOSSIBLE)
        charges = n_parameters * np.log(structure.weights @ sizes) / 2
        if isinstance(structure, Chain):
            return _stretches(structure, state, terms, log_densities, charges, criterion.strays)
        shares = paying_shares(terms, log_densities.T, structure.weights, charges)
        if not shares.any():
            return None
        log_density = logsumexp(log_densities.T, b=shares / shares.sum(), axis=1)
        share = min(float(shares.sum()), _MOST_STRAYS)
        return Strays(log_density, share, share, float(charges @ (shares > 0)))

    def _boxes(self, is_far: Array) -> Iterator[tuple[Array, int]]:
        """Each slot's log-density were all its values uniform, and how many parameters that has."""
        family = self.family
        for level in range(max(len(each.in_boxes) for each in self.outcomes)):
            own = [each.in_boxes[min(level, len(each.in_boxes) - 1)] for each in self.outcomes]
            yield family.by_slot(np.concatenate(own)), 1
        if is_far.any():
            own = [each.in_box_around(is_far[family.slot[each.place]]) for each in self.outcomes]
            yield family.by_slot(np.concatenate(own)), 1 + 2 * len(own)


def for_estimate(criterion: Criterion, soften: Softening) -> Criterion:
    """The criterion of the estimate, in which a divergence's own weights meet the same noise."""
    noise, strays = criterion.row_noise, criterion.strays
    if noise is not None:
        assert noise.log_excess is not None
        noise = noise._replace(log_odds=noise.log_excess, soften=soften)
    if strays is not None and not isinstance(criterion.structure, Chain):
        strays = strays._replace(factor=MIXTURE.excess_factor, soften=soften)
    return replace(criterion, row_noise=noise, strays=strays)


def relocated(criterion: Criterion, state: State) -> State:
    """The state with each subject's nodes at the best of several peaks, since noise makes several.

    The others are reached from the peak of the prior, and from that of the plain likelihood.
    """
    if criterion.row_noise is None or not state.normals:
        return state
    plain, found = replace(criterion, row_noise=None), []
    for k, normals in enumerate(state.normals):
        starts = [
            normals,
            normals._replace(centre=_of_prior(criterion, state, k).centre),
            adapted_unless_wild(partial(plain.integrand, state.x, k), normals, _ROUNDS, 0.0),
        ]
        found.append(_best_peak(partial(criterion.integrand, state.x, k), starts)[0])
    return replace(state, normals=found)


def _best_peak(integrand: partial[Array], starts: list[Normals]) -> tuple[Normals, Array]:
    best, *others = (adapted(integrand, each, _NOISY_ROUNDS, 0.0) for each in starts)
    log_integral = best.laplace(integrand)
    for other in others:
        is_higher = (own := other.laplace(integrand)) > log_integral + 0.1
        best, log_integral = other.where(is_higher, best), np.where(is_higher, own, log_integral)
    return best, log_integral


def _of_prior(criterion: Criterion, state: State, k: int) -> Normals:
    family = criterion.family
    is_prior = np.arange(len(family.slot)) >= family.n_rows

    def log_prior(effects: Array) -> Array:
        return family.by_slot(
            np.where(is_prior, family.log_h(state.x, family.latents(k, effects))[0], 0)
        )

    return adapted(log_prior, state.normals[k], COLD_ROUNDS)


def _with_wide_priors(criterion: Criterion, state: State) -> Iterator[Array]:
    """Each subject's log-likelihood, were its effects from a far wider prior.

    It is held while the parameters move, so that such a subject has no pull on them.
    """
    family, plain = criterion.family, replace(criterion, row_noise=None)

    def integrand(own: Criterion, k: int, prior: Normals, effects: Array) -> Array:
        log_h = own.softened(family.log_h(state.x, family.latents(k, effects))[0])[0]
        return family.by_slot(log_h[: family.n_rows]) + prior.log_density(effects)

    priors = [_of_prior(criterion, state, k) for k in range(len(state.normals))]
    for width in _WIDTHS if priors else ():
        by_class = []
        for k, (prior, normals) in enumerate(zip(priors, state.normals, strict=True)):
            log_volume = prior.log_volume + family.n_effects * np.log(width)
            wide, starts = Normals(prior.centre, width * prior.root, log_volume), [normals]
            if criterion.row_noise is not None:
                without_noise = partial(integrand, plain, k, wide)
                starts.append(adapted_unless_wild(without_noise, normals, _ROUNDS, 0.0))
            by_class.append(_best_peak(partial(integrand, criterion, k, wide), starts)[1])
        yield logsumexp(by_class, axis=0) - np.log(len(by_class))


def _stretches(
    chain: Chain,
    state: State,
    terms: Array,
    log_densities: Array,
    charges: Array,
    before: Strays | None,
) -> Strays | None:
    """A state for runs of noise, by EM on the chances of entering it and of staying, if it pays."""
    charges = charges + np.log(len(terms)) / 2
    # What the noise would gain over every run of steps on which it gains at all.
    running = np.cumsum((log_densities - terms).clip(-50, 50), axis=1)
    gains = (running - np.minimum.accumulate(running, axis=1).clip(max=0)).max(axis=1) - charges
    if gains.max() < 0:
        return None
    best, (enter, stay) = gains.argmax(), (before.enter, before.stay) if before else (0.01, 0.8)
    for _ in range(3 if before else 8):
        strays = Strays(log_densities[best], enter, stay, float(charges[best]))
        posterior = chain.posterior(state.log_lik, state.of_label, strays)
        n_strays = float((1 - posterior.kept).sum()) + 1e-9
        enter = np.clip((n_strays - posterior.n_stays) / (len(terms) - n_strays), 1e-9, 0.2)
        # A shorter run is no stretch, and its values are left to the noise of single rows.
        stay = np.clip(posterior.n_stays / n_strays, 0.5, 1 - 1e-6)
    return strays if posterior.terms.sum() - terms.sum() > strays.charge else None
