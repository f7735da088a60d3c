"""Starting points for a fit of units, whatever the parametrisation and the data's units."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from pymc_dm.arrays import Array
from pymc_dm.latent.axes import whitened
from pymc_dm.latent.criterion import Criterion, RowNoise, State
from pymc_dm.latent.descent import lowered, off_plateaus
from pymc_dm.latent.family import IMPOSSIBLE
from pymc_dm.latent.quadrature import Normals
from pymc_dm.latent.structures import Held
from pymc_dm.objective.scales import FIRST_FREEDOM, Scales
from pymc_dm.optimise.loop import Run
from pymc_dm.optimise.newton import minimise
from pymc_dm.optimise.restarts import with_restarts

# In log-likelihood. A rough fit sends no parameter off to a boundary.
_ROUGH = 0.1
# The share of the slots that a trimmed fit leaves out.
_TRIMMED = 0.2


class Pooled(NamedTuple):
    """The fit in which all the classes are alike, and the weights that it gave."""

    run: Run[State]
    by_row: Array
    by_slot: Array


def held(
    criterion: Criterion, state: State, shares: Array, by_row: Array, by_slot: Array | float = 1.0
) -> Criterion:
    """The Q of EM, for these (class, slot) probabilities and these weights."""
    shares = shares * (state.log_lik > IMPOSSIBLE / 2) + 1e-300
    shares = np.where(shares > 1e-300, shares / shares.sum(axis=0), 0)
    structure = criterion.structure
    of_label = structure.expected(shares * by_slot, state.of_label)
    noise = None if (by_row == 1).all() else RowNoise(by_row, soften=_weighted)
    own = Held(structure.weights * by_slot, shares, of_label)
    return replace(criterion, structure=own, row_noise=noise, strays=None)


def _weighted(log_h: Array, weights: Array) -> tuple[Array, Array]:
    return weights * log_h, weights


def pooled_fit(criterion: Criterion, base: State, by_row: Array) -> Pooled:
    """One fit to all the slots, whose state has scales that no column's units can change."""
    parameters = criterion.family.conditional.ties.parameters
    function = held(criterion, base, np.ones(base.log_lik.shape), by_row)
    # A wild row that is left out here has drawn the nodes of `base` far away.
    first = _from_afar(function, function(base.x, base if (by_row == 1).all() else None))

    def fit(x: Array) -> Run[State]:
        return _from_afar(function, function(x))

    # With the effects held at zero, or they could stand in for a part of the curve.
    family, is_linear = criterion.family, parameters.identity_coordinates
    at_zero = [Normals.around(family.base_effects)] * len(base.normals)
    scales = Scales.standard(len(base.x))._replace(is_linear=is_linear)
    fixed = replace(_unbounded(function, scales), n_nodes=1, n_rounds=0)
    loss = partial(fixed, near=replace(base, normals=at_zero))
    run = with_restarts(fit, loss, first, parameters.initial_vector(), is_linear, _ROUGH)
    return Pooled(run, by_row, np.ones(base.log_lik.shape[1]))


def _unbounded(function: Criterion, scales: Scales) -> Criterion:
    freedom = np.where(scales.is_linear, FIRST_FREEDOM, 1)
    return replace(function, scales=scales._replace(freedom=freedom))


def _from_afar(function: Criterion, at: State) -> Run[State]:
    is_linear = function.family.conditional.ties.parameters.identity_coordinates
    tol = (2 * _ROUGH) ** 0.5
    for _ in range(8):
        before, scales = at.value, whitened(function, at, is_linear)
        # Each kind in turn, or the spreads would grow to reach the data.
        for free, maxiter in ((is_linear, 10), (~is_linear, 25)):
            own = _unbounded(function, scales).following(at)
            at = own(minimise(own, at.x, free=free, tol=tol, maxiter=maxiter))
        if not before - at.value > 0.1 * function.size:
            break
    function = replace(function, scales=scales._replace(origin=at.x * is_linear))
    return lowered(function, Run.starting(function(at.x, at)), _ROUGH, 30)


def trimmed_fit(criterion: Criterion, pooled: Pooled, noise: RowNoise | None) -> Pooled:
    """The pooled fit without the rows that much noise takes, and without the least usual slots."""
    family, (run, by_row, by_slot) = criterion.family, pooled
    equal = np.ones(run.at.log_lik.shape)
    for _ in range(2):
        function = replace(held(criterion, run.at, equal, by_row, by_slot), row_noise=noise)
        run = lowered(function, run.restarted(function(run.at.x, run.at)), _ROUGH, 8)
        # Only a whole unit can be left out.
        if criterion.structure.slots_a_unit == 1:
            usual = _usualness(function, run.at)
            by_slot = 1.0 * (usual >= np.quantile(usual[family.sizes > 0], _TRIMMED))
    by_row = function.by_row(run.at).members.sum(axis=0)
    function = held(criterion, run.at, equal, by_row, by_slot)
    run = lowered(function, run.restarted(function(run.at.x, run.at)), _ROUGH, 8)
    return Pooled(run, by_row, by_slot)


def _usualness(criterion: Criterion, state: State) -> Array:
    """Each slot's rank, by the fit of its rows or by the prior of its effects if that is lower."""
    family = criterion.family
    ranks = scipy.stats.rankdata(state.log_lik.max(axis=0) / family.sizes.clip(1))
    if not state.normals:
        return np.asarray(ranks)
    log_h = family.log_h(state.x, family.latents(0, state.normals[0].centre))[0]
    log_prior = family.by_slot(np.where(np.arange(len(log_h)) < family.n_rows, 0, log_h))
    return np.asarray(np.minimum(ranks, scipy.stats.rankdata(log_prior)))


def fitted_to(criterion: Criterion, pooled: Pooled, shares: Array) -> Run[State]:
    """One rough step of EM, from a (class, slot) partition."""
    start = pooled.run
    function = held(criterion, start.at, shares, pooled.by_row, pooled.by_slot)
    run = lowered(function, start.restarted(function(start.at.x, start.at)), 1.0, 40)
    return off_plateaus(function, run, 40)
