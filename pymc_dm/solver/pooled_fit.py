"""The first point of a fit by rows, and scales that no column's units can change."""

from functools import partial

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.data.table import Table
from pymc_dm.density.row_partitions import central_rows
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.on_rows import OnRows
from pymc_dm.objective.scales import FIRST_FREEDOM, FREEDOM, Scales
from pymc_dm.optimise.curvature import hessian
from pymc_dm.optimise.limited_memory import information
from pymc_dm.optimise.loop import Run
from pymc_dm.optimise.lowest import lowest
from pymc_dm.optimise.newton import minimise
from pymc_dm.optimise.restarts import with_restarts
from pymc_dm.solver.decorrelation import independent_axes, needs_axes, sketched_scores

# In one observation's standard errors. A rough fit sends no coefficient off to a boundary. Vectors
# take a close one, since any trace of their units that is left could lead to another minimum.
_ROUGH, _CLOSE = 0.02, 1e-5
_MOST_ROUNDS = 6
# In one observation's log-likelihood. Two rough fits of one minimum differ by less.
_CLEARLY_LOWER = 0.01


def pooled_fit(
    objective: OnRows, at: Evaluation, few: Table, is_central: Array, initial: Array, is_near: bool
) -> Evaluation:
    """A point at which every component fits the central rows as one, with its scales.

    `initial` is the model's own initial point. If `is_near`, then `at` stays where it is.
    """
    is_free = objective.compiled.mixture.parameters.identity_coordinates
    omega = (objective.mass * is_central)[:, None] * (at.log_joint > LOG_ZERO)
    omega *= np.exp(at.log_responsibility) if is_near else 1
    omega /= omega.sum() + 1e-300
    is_usual = central_rows(few, by_value=False)
    is_collinear = needs_axes(objective.covariates[is_usual], is_free)

    def axes_at(x: Array) -> Array | None:
        return independent_axes(objective, x, is_usual, is_free) if is_collinear else None

    def scales_at(x: Array, *, is_final: bool = False) -> Scales:
        scales = at.scales._replace(axes=axes_at(x))
        amounts = information(objective, objective.rescaled(scales).weighted_loss(x, omega))
        if (is_free & (amounts == 0)).any():
            # All the rows of a level may be far from the middle.
            others = scales.slope(sketched_scores(objective, x, is_usual, 10))
            amounts = np.where(amounts > 0, amounts, (others**2).mean(axis=0))
        if is_final and objective.cells.covariates is not None:
            # A level of one row is fitted exactly, and its score says nothing.
            fewer, weights = objective.rescaled(scales).condensed(omega)
            loss = partial(fewer.weighted_loss, omega=weights)
            bends = np.diag(hessian(loss, loss(x)))
            amounts = np.where(amounts < 0.01 * bends, bends, amounts)
        unit = np.where(is_free & (amounts > 0), (amounts + 1e-300) ** -0.5, 1.0)
        return scales._replace(origin=x * is_free, unit=unit, freedom=np.where(is_free, FREEDOM, 1))

    def lifted(x: Array) -> OnRows:
        freedom = np.where(is_free, FIRST_FREEDOM, 1)
        return objective.rescaled(at.scales._replace(freedom=freedom, axes=axes_at(x)))

    def fitted_from(x: Array) -> Run[Evaluation]:
        x = _locations_and_spreads(lifted(x), x, omega)
        scaled = objective.rescaled(scales_at(x))
        loss = partial(scaled.weighted_loss, omega=omega)
        x = lowest(scaled, loss, x, tol=_CLOSE if objective.stages else _ROUGH)
        return Run.starting(loss(x))

    x = at.x
    if not is_near:
        run = fitted_from(x)
        # A model with very many coefficients is linear in them.
        if objective.cells.covariates is not None and not objective.is_wide:
            loss = partial(lifted(x).weighted_loss, omega=omega)
            run = with_restarts(fitted_from, loss, run, initial, is_free, _CLEARLY_LOWER)
        x = run.at.x
    return objective.rescaled(scales_at(x, is_final=True)).model_at(x)


def _locations_and_spreads(objective: OnRows, x: Array, omega: Array) -> Array:
    """Fit each kind in turn. Together, spreads would grow to reach the data, as would covariances.

    A column in small units shows only once the others are fitted, so this takes a few rounds.
    """
    fewer, omega = objective.condensed(omega)
    loss = partial(fewer.weighted_loss, omega=omega)
    # Without a Hessian, a search cannot cope with entries whose units are far apart.
    fit = minimise if objective.stages else partial(lowest, fewer)
    for _ in range(_MOST_ROUNDS):
        before = loss(x).value
        for free in objective.locations_and_spreads:
            x = fit(loss, x, tol=_ROUGH, free=free)
        if not before - loss(x).value > 1:
            break
    return x
