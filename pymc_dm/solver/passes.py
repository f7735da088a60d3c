"""Newton's method on rows that are read a block at a time, from the fit to a sample of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table
from pymc_dm.density.cells import Cells
from pymc_dm.density.noise import IGNORED_BELOW
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.on_rows import OnRows
from pymc_dm.objective.robust_rows import RobustRows
from pymc_dm.objective.row_graph import CompiledRows
from pymc_dm.objective.scales import Scales
from pymc_dm.objective.tangent import Tangent
from pymc_dm.optimise.curvature import exact_hessian, made_positive
from pymc_dm.optimise.loop import Reason
from pymc_dm.optimise.newton import Iterate
from pymc_dm.solver.row_part import RowPart, with_atoms
from pymc_dm.solver.unsmoothed import HeldNoise

_MOST_PASSES = 15
# In standard errors. The step that follows one this short is a small part of it.
_LAST_STEP = 0.3
# In units of the sample's curvature.
_DIFFERENCE, _FLAT = 1e-5, 1e-6


class Request(NamedTuple):
    """What one pass is to measure."""

    x: Array
    scales: Scales
    # (coordinate, direction): steps along which the curvature is about the identity.
    basis: Array
    # None for the plain likelihood.
    noise: HeldNoise | None


class Ignored(NamedTuple):
    """The rows with little weight."""

    position: Array
    value: Array
    counts: Array
    weight: Array
    ratio: Array
    responsibility: Array


class Sums(NamedTuple):
    """Totals over some observations. The derivatives are along the request's basis."""

    n: Array
    n_impossible: Array
    loss: Array
    gradient: Array
    curvature: Array
    # The outer products of the scores, times the weights and times their squares.
    information: Array
    variability: Array

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*map(np.add, self, other))


def summed_block(
    compiled: CompiledRows, table: Table, positions: Array, request: Request
) -> tuple[Sums, Ignored]:
    """One block's part of a pass. Its rows need be neither distinct nor sorted."""
    x, scales, basis, noise = request
    cells, n = Cells.of(table, discrete=compiled.mixture.kind.discrete), table.n_observations
    rows = with_atoms(OnRows(compiled, cells, scales), x, table)
    log_excess = np.full(len(table), -np.inf) if noise is None else noise.log_excess(rows)
    rows = rows if noise is None else RobustRows(rows, log_excess)
    at = rows.divergence(x)
    weight, ratio = at.adjustment_slope, expit(rows.log_density(at) - log_excess)
    scores, curvature = _derivatives(rows, at, basis)
    scores = np.where((weight > 0) & ~at.is_impossible, scores, 0)
    weighted = scores * (table.counts * weight)
    sums = Sums(
        np.array(n),
        table.counts @ at.is_impossible,
        np.array(n * at.value),
        n * at.gradient @ basis,
        n * curvature,
        weighted @ scores.T,
        (weighted * weight) @ scores.T,
    )
    low = (weight < IGNORED_BELOW) & (table.counts > 0)
    shares = np.where(at.is_impossible[:, None], np.nan, np.exp(at.log_responsibility))
    by_row = positions, table.values, table.counts, weight, ratio, shares
    return sums, Ignored(*(each[low] for each in by_row))


def _derivatives(rows: OnRows, at: Evaluation, basis: Array) -> tuple[Array, Array]:
    """The (direction, row) scores and the Hessian, both along the basis."""
    if (exact := exact_hessian(at)) is not None and (scores := rows.scores(at)) is not None:
        steps = at.scales.step(basis)
        return (scores @ basis).T, steps.T @ exact @ steps
    moved = [rows.divergence(at.x + _DIFFERENCE * each) for each in basis.T]
    scores = np.array([each.log_fitted - at.log_fitted for each in moved])
    curvature = np.array([each.gradient - at.gradient for each in moved]) @ basis
    return scores / _DIFFERENCE, curvature / _DIFFERENCE


class Passed(NamedTuple):
    """The end of the passes."""

    x: Array
    basis: Array
    sums: Sums
    ignored: Ignored
    # D at each pass, and at `x`.
    history: tuple[float, ...]
    reason: Reason


def passes(
    pilot: RowPart,
    x: Array,
    sensitivity: Array,
    steps: Array,
    maxiter: int,
    noise: HeldNoise | None,
    read: Callable[[Request], tuple[Sums, Ignored]],
) -> Passed:
    """Take Newton's step on all rows, until that is well within a standard error.

    The columns of `steps` are the natural moves along the sample's axes.
    """
    bends, directions = np.linalg.eigh(np.nan_to_num(steps.T @ sensitivity @ steps))
    basis = steps @ directions / np.sqrt(np.maximum(np.abs(bends), _FLAT))
    scales, history, step = pilot.objective.scales, [], np.zeros(len(x))
    back = np.linalg.inv(scales.step(basis))
    for _ in range(min(_MOST_PASSES, max(maxiter, 1))):
        sums, ignored = read(Request(x, scales, basis, noise))
        if not all(np.isfinite(each).all() for each in sums):
            if not step.any():
                break
            step = step / 2
            x = x - step
            continue
        curvature = made_positive(back.T @ (sums.curvature + sums.curvature.T) @ back / 2)
        at = Tangent(x, float(sums.loss), np.linalg.solve(basis.T, sums.gradient), scales)
        iterate = Iterate(at, curvature)
        step, gain = iterate.newton_direction(), iterate.distance_left**2 / 2
        history.append(float(sums.loss) / (n := int(sums.n)))
        x = x + step
        if iterate.distance_left < _LAST_STEP:
            history.append(history[-1] - gain / n)
            return Passed(x, basis, sums, ignored, tuple(history), Reason.PASSED)
    return Passed(x, basis, sums, ignored, tuple(history), Reason.MAXITER)
