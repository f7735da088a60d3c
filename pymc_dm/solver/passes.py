"""Newton's method on rows that are read a block at a time, from the fit to a sample of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import NEARLY_ZERO, Array
from pymc_dm.data.table import Table
from pymc_dm.density.cells import Cells
from pymc_dm.objective.on_rows import OnRows
from pymc_dm.objective.row_graph import CompiledRows
from pymc_dm.objective.row_weights import Ruler, Weigher
from pymc_dm.objective.scales import Scales
from pymc_dm.solver.descent.loop import Reason
from pymc_dm.solver.row_part import RowPart, atoms
from pymc_dm.solver.standing import IGNORED_BELOW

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
    ruler: Ruler | None
    # The mass of a row that the ruler has not seen.
    added: float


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
    # (component, depth): the rows' smoothed counts.
    seen: Array

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*map(np.add, self, other))


def summed_block(
    compiled: CompiledRows, table: Table, positions: Array, request: Request
) -> tuple[Sums, Ignored]:
    """One block's part of a pass. Its rows need be neither distinct nor sorted."""
    x, scales, basis, ruler, added = request
    cells, n = Cells.of(table, discrete=compiled.mixture.kind.discrete), table.n_observations
    rows = OnRows(compiled, cells, scales)
    log_volume, is_atom = atoms(rows, x, table)
    # No other row may have the volume that marks a point mass.
    rows = rows.on(replace(cells, log_volume=log_volume + NEARLY_ZERO * ~is_atom[:, None]))
    weight, ratio, seen = np.ones(len(table)), np.ones(len(table)), np.zeros(0)
    if ruler is not None:
        depths = Weigher(rows, ruler).measured(x, ruler)
        (weight, ratio), seen = ruler.weights(compiled, depths, added), n * depths.seen
        rows = rows.weighted(weight)
    at = rows.divergence(x)
    moved = [rows.divergence(x + _DIFFERENCE * each) for each in basis.T]
    is_counted = (weight > 0) & ~at.is_impossible
    scores = np.array([np.where(is_counted, e.log_fitted - at.log_fitted, 0) for e in moved])
    scores /= _DIFFERENCE
    weighted = scores * (table.counts * weight)
    sums = Sums(
        np.array(n),
        table.counts @ at.is_impossible,
        np.array(n * at.value),
        n * at.gradient @ basis,
        n * np.array([each.gradient - at.gradient for each in moved]) @ basis / _DIFFERENCE,
        weighted @ scores.T,
        (weighted * weight) @ scores.T,
        seen,
    )
    low = (weight < IGNORED_BELOW) & (table.counts > 0)
    shares = np.where(at.is_impossible[:, None], np.nan, np.exp(at.log_responsibility))
    by_row = positions, table.values, table.counts, weight, ratio, shares
    return sums, Ignored(*(each[low] for each in by_row))


class Passed(NamedTuple):
    """The end of the passes."""

    x: Array
    basis: Array
    sums: Sums
    ignored: Ignored
    # The mean weighted loss at each pass, and at `x`. Each pass has weights of its own.
    history: tuple[float, ...]
    reason: Reason


def passes(
    pilot: RowPart,
    x: Array,
    sensitivity: Array,
    unit: Array,
    maxiter: int,
    ruler_at: Callable[[Array], Ruler | None],
    read: Callable[[Request], tuple[Sums, Ignored]],
) -> Passed:
    """Weigh all rows and take Newton's step, until that is well within a standard error."""
    bends, directions = np.linalg.eigh(np.nan_to_num(sensitivity * unit * unit[:, None]))
    basis = unit[:, None] * directions / np.sqrt(np.maximum(np.abs(bends), _FLAT))
    scales, history, seen, step = pilot.objective.scales, [], None, np.zeros(len(x))
    n = pilot.table.n_observations
    for _ in range(min(_MOST_PASSES, max(maxiter, 1))):
        ruler = ruler_at(x)
        # The sample can miss a rare kind of outlier, so the last pass says how common each is.
        ruler = ruler if ruler is None or seen is None else ruler._replace(seen=seen)
        sums, ignored = read(Request(x, scales, basis, ruler, 1 / n))
        if not all(np.isfinite(each).all() for each in sums):
            if not step.any():
                break
            step = step / 2
            x = x - step
            continue
        along = -np.linalg.pinv(_positive(sums.curvature), _FLAT, hermitian=True) @ sums.gradient
        gain, step = float(-along @ sums.gradient) / 2, basis @ along
        step /= max(1.0, np.abs(step / scales.max_step(x)).max())
        history.append(float(sums.loss) / (n := int(sums.n)))
        x, is_first, seen = x + step, seen is None, sums.seen / n
        if np.sqrt(2 * abs(gain)) < _LAST_STEP and not (is_first and ruler is not None):
            history.append(history[-1] - gain / n)
            return Passed(x, basis, sums, ignored, tuple(history), Reason.PASSED)
    return Passed(x, basis, sums, ignored, tuple(history), Reason.MAXITER)


def _positive(curvature: Array) -> Array:
    bends, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    return np.asarray((directions * np.abs(bends)) @ directions.T)
