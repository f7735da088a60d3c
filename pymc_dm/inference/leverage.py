"""Corrects the sandwich where a few rows determine a coefficient, and so hide their residuals."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array, end_to_end
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.objective.on_rows import OnRows
from pymc_dm.optimise.curvature import exact_hessian

# A row with less leverage than the first hides under 1% of its residual. The second keeps a row
# that determines a coefficient alone from counting without limit.
_LEAST, _MOST = 0.02, 0.8
# With more rows than this, a few random directions show which of them are worth measuring.
_MANY_ROWS, _PROBES = 2000, 6
# In standard errors.
_STEP = 0.01
# The model's own variance is a floor in full where this many rows or fewer determine a direction.
_FEW_ROWS = 30


class Leverage(NamedTuple):
    """How much of the curvature single observations hold."""

    # Each cell's hat value.
    by_cell: Array
    # A matrix along the basis. Its value in a direction is about 1 / m if m rows determine that.
    by_direction: Array


def leverage(objective: Objective, at: Evaluation, basis: Array) -> Leverage:
    """`basis` has (axis, direction) steps along which the Hessian is the identity."""
    n, parts = objective.n_observations, objective.parts
    by_cell, by_direction = np.zeros(len(objective.mass)), np.zeros((basis.shape[1],) * 2)
    # A kink has all of its curvature at one value, and no row has a share of it.
    if at.scales.kink_width.any() or not basis.size:
        return Leverage(by_cell, by_direction)
    along_axes, basis = basis, at.scales.move(basis)
    steps = basis.T * _STEP / np.sqrt(n)
    for part, cells in zip(parts, end_to_end([len(each.mass) for each in parts]), strict=True):
        if not part.has_leverage:
            continue
        weights, mass = at.adjustment_slope[cells], objective.mass[cells]
        # Along axes, the sums by row would cancel to rounding error.
        hat = _hat_values(part, at.x, basis / np.sqrt(n), weights, at.scales.axes is None)
        by_cell[cells] = hat = np.where(hat > _LEAST, hat.clip(max=_MOST), 0)
        if (rows := np.flatnonzero(hat)).size:
            weighted = part.subset(rows, mass[rows]).weighted((weights * hat)[rows])
            here = weighted.rescaled(at.scales).divergence(at.x)
            if (exact := exact_hessian(here)) is not None:
                by_direction += along_axes.T @ exact @ along_axes
            else:
                moved = np.array([weighted.divergence(at.x + each).gradient for each in steps])
                by_direction += (moved - here.gradient) @ basis * np.sqrt(n) / _STEP
    return Leverage(by_cell, np.nan_to_num(by_direction + by_direction.T) / 2)


def corrected_variability(psi: Array, by_direction: Array, n: int) -> Array:
    """V along the basis, in which the model's own is the identity.

    The sandwich's own is the Gram matrix of `psi`. The fewer rows determine a direction, the more
    its variance leans on the model's, and it is no less than that.
    """
    sandwich, p = psi.T @ psi, psi.shape[1]
    # A fitted spread is too small by n - p degrees of freedom, and the residuals show if it is one.
    model = np.clip(np.trace(sandwich) / p, 1, n / max(n - p, 1))
    scarcity, directions = np.linalg.eigh(by_direction)
    scarcity = scarcity.clip(0, _MOST)
    own = np.sqrt(1 - scarcity)
    blended = own * (directions.T @ sandwich @ directions) * own[:, None] + np.diag(
        scarcity * model
    )
    floor = np.diag(model * (_FEW_ROWS * scarcity).clip(max=1))
    above, turned = np.linalg.eigh(blended - floor)
    return np.asarray(directions @ (floor + (turned * above.clip(0)) @ turned.T) @ directions.T)


def _hat_values(part: OnRows, x: Array, root: Array, weights: Array, may_be_exact: bool) -> Array:
    """Each row's share of the curvature. The columns of `root` are steps of one standard error."""
    exact = part.traces(x, root) if may_be_exact else None
    if exact is not None and np.isfinite(exact[weights > 0]).all():
        return np.where(weights > 0, weights * exact, 0)
    steps, rows, hat = _STEP * root.T, np.arange(len(weights)), np.zeros(len(weights))
    if len(rows) > _MANY_ROWS:
        probes = np.random.default_rng(0).normal(size=(_PROBES, len(steps))) @ steps
        rows = rows[weights * _bends(part, x, probes) / _PROBES > _LEAST / 5]
    if len(rows):
        hat[rows] = weights[rows] * _bends(part.subset(rows), x, steps)
    return hat


def _bends(rows: OnRows, x: Array, steps: Array) -> Array:
    """Each row's second differences of -log f along the steps, summed, in standard errors."""
    here, total = rows.model_at(x).log_fitted, np.zeros(len(rows.mass))
    for step in steps:
        total += 2 * here - rows.model_at(x + step).log_fitted - rows.model_at(x - step).log_fitted
    return np.nan_to_num(total / _STEP**2, posinf=0, neginf=0)
