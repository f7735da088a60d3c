"""Random draws for a model of units: its effects given the data, and resamples of the data."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.fitting.unit_model import Units
from pymc_dm.fitting.unit_refit import with_outcomes
from pymc_dm.latent.criterion import COLD_ROUNDS, Criterion, State
from pymc_dm.latent.design import Design
from pymc_dm.latent.structures import Chain

# Metropolis steps from an effect's normal approximation, and the tails of their proposals.
_STEPS, _FREEDOM = 8, 5


def effect_draws(
    criterion: Criterion, near: State, points: Iterable[Array], rng: np.random.Generator
) -> dict[str, Array]:
    """A draw of the effects and their Deterministics for each point, given the data."""
    if not near.normals:
        return {}
    names, function = criterion.family.conditional.of_effects
    criterion = replace(criterion, n_rounds=COLD_ROUNDS)
    states = (criterion(x, near, with_gradient=False) for x in points)
    draws = [function(at.x, *latent_draw(criterion, at, rng)) for at in states]
    return dict(zip(names, map(np.array, zip(*draws, strict=True)), strict=True))


def latent_draw(criterion: Criterion, at: State, rng: np.random.Generator) -> list[Array]:
    """Each unit's label and effects, drawn given the data."""
    family, labels = criterion.family, _picked(at.posterior.shares.T, rng)
    if not at.normals:
        return [labels.reshape(family.label_shape)]
    effects = np.empty(at.normals[0].centre.shape)
    for k, normals in enumerate(at.normals):
        here, height = normals.centre, np.full(family.n_slots, -np.inf)
        for _ in range(_STEPS):
            step = rng.standard_t(_FREEDOM, effects.shape)
            there = criterion.integrand(at.x, k, proposed := normals.at(step))
            there += (_FREEDOM + 1) / 2 * np.log1p(step**2 / _FREEDOM).sum(axis=1)
            moves = np.log(rng.random(family.n_slots)) < there - height
            here, height = np.where(moves[:, None], proposed, here), np.where(moves, there, height)
        effects[labels == k] = here[labels == k]
    return [labels.reshape(family.label_shape), *family.latents(0, effects)[1:]]


def _picked(chances: Array, rng: np.random.Generator) -> Array:
    """A class for each vector of probabilities along the last axis."""
    uniform = rng.random((*chances.shape[:-1], 1))
    return np.asarray((uniform > chances.cumsum(axis=-1)[..., :-1]).sum(axis=-1))


def redrawn(seen: Array, clusters: Array | None, rng: np.random.Generator) -> Array:
    """The frequencies of a resample of the clusters, or else of the units or rows."""
    if clusters is None:
        return rng.multinomial(round(seen.sum()), seen / seen.sum())
    present = np.unique(clusters[seen > 0])
    # Drawing one fewer than there are takes the bias out of the variance (Rao and Wu).
    drawn = rng.choice(present, len(present) - 1)
    return np.asarray(seen * np.bincount(drawn, minlength=clusters.max() + 1)[clusters])


def resampled(units: Units, at: State, is_ignored: Array, rng: np.random.Generator) -> Units:
    """Whole units drawn again; or a chain simulated, with gaps where the fit ignored a value."""
    family, (repeats, weights, clusters) = units.criterion.family, units.design
    if not isinstance(chain := units.criterion.structure, Chain):
        counts = redrawn(repeats * (weights > 0), clusters, rng)
        return units.under(Design(1.0 * counts, weights * counts / repeats.clip(1)))
    first, moves = chain.probabilities(at.of_label)
    # For each step, the state that would follow each of the others.
    onward = _picked(
        np.broadcast_to(moves, (len(first), chain.shape[-1] - 1, *moves.shape[2:])), rng
    )
    paths = [
        list(accumulate(steps, lambda state, step: step[state], initial=start))
        for start, steps in zip(_picked(first, rng).tolist(), onward.tolist(), strict=True)
    ]
    labels, seed = np.reshape(paths, chain.shape), int(rng.integers(2**31))
    try:
        drawn = family.conditional.draws(seed, at.x, labels, *family.filled)
    except NotImplementedError as error:
        raise UnsupportedModelError(
            "A chain is resampled by simulation, and PyMC cannot draw from this outcome. Give its "
            "pm.CustomDist a `random` or a `dist`."
        ) from error
    values = [
        np.where(np.isnan(own), np.nan, new) for own, new in zip(family.values, drawn, strict=True)
    ]
    for each, is_seen, place in zip(values, family.is_seen, family.places, strict=False):
        each[tuple(np.argwhere(is_seen)[is_ignored[place]].T)] = np.nan
    return with_outcomes(units, values)
