"""The influence function."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dm.analysis.new_rows import new_rows
from pymc_dm.analysis.restore import Restored, restore
from pymc_dm.arrays import Array, end_to_end
from pymc_dm.data.sample import check_sample
from pymc_dm.density.cells import Cells
from pymc_dm.density.lookup import kernel_average, positions
from pymc_dm.inference.delta import linearised
from pymc_dm.inference.godambe import godambe
from pymc_dm.inference.scores import psi_of
from pymc_dm.results.container import Result, labelled, read_group
from pymc_dm.results.read import group_index, is_by_rows
from pymc_dm.solver.row_part import RowPart
from pymc_dm.solver.unsmoothed import HeldNoise, NoisyPart

# A value with no covariates of its own takes those of this many of the fitted rows.
_AVERAGED_ROWS = 50


def influence(
    idata: Result, values: Any, *, model: pm.Model | None = None, group: object = None
) -> xr.Dataset:
    """Return how fast each estimate changes as a share of the data moves to each value.

    This is ``H^-1 (psi(y) - mean psi)``, carried to each variable's own scale. One more
    observation at ``y`` moves an estimate by about its influence divided by ``n``. At a count that
    was never seen the derivative need not exist, and the influence is that of one observation.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    values : array_like
        Possible observations, one a row. With covariates, a dict or DataFrame of both by name;
        the influence of a plain value is the average over the fitted covariates.
    model : pymc.Model, optional
        The model that was fitted; by default, the model in context.
    group : str or int, optional
        In a model with groups, the one that the values are in, such as ``"y[0]"``.

    Returns
    -------
    xarray.Dataset
        Each variable, with a first dim ``value``. It is NaN for a quantity with no standard
        error, and at a value that would make the divergence infinite.

    Examples
    --------
    >>> curve = dm.influence(dm.fit(model=model), [14, 1000], model=model)
    >>> (abs(curve["lam"][:, 1]) > 1).values  # 14 pulls the larger rate, and 1000 does not
    array([ True, False])
    """
    covariates = None
    if is_by_rows(idata):
        whole = restore(idata, model)
        index, values, covariates = new_rows(whole, idata, values, group)
    else:
        index, whole = group_index(idata, group), restore(idata, model)
    restored = whole.of_group(index)
    compiled, at, mixture = restored.compiled, restored.at, restored.mixture
    values = check_sample(mixture.name, values, None, mixture.kind).values
    with compiled.in_use():
        covariance = godambe(whole.objective, whole.at)
        rows = end_to_end([len(each.mass) for each in whole.objective.parts])[index]
        by_cell = psi_of(at.adjustment_slope, covariance.scores()[rows])
        cells = restored.objective.parts[0].cells
        if whole.problem.is_by_rows:
            psi = _of_rows(restored, values, covariates)
        elif cells.sources is None:
            psi = _unsmoothed(restored, cells, values)
        else:
            psi = _smoothed(restored, cells, values, by_cell)
        moves = (psi - cells.mass @ by_cell) @ covariance.inverse
        slopes = linearised(restored.quantities, at.x, covariance)
        arrays = {
            str(name): np.where(
                np.isnan(error.values), np.nan, np.inner(moves, slopes[str(name)][1])
            )
            for name, error in read_group(idata, "standard_error").items()
        }
    dataset = labelled(arrays, compiled.naming(), ("value",))
    return dataset.assign_coords(value=values) if values.ndim == 1 else dataset


def _of_rows(restored: Restored, values: Array, covariates: Array | None) -> Array:
    """(value, parameter): the score, times the weight that one more row there would get."""
    (part,), x, count = restored.problem.parts, restored.at.x, len(values)
    assert isinstance(part, RowPart)
    shares = np.ones(1)
    if covariates is None and part.table.covariates is not None:
        few = part.table.thinned(_AVERAGED_ROWS)
        assert few.covariates is not None
        values, covariates = values.repeat(len(few), axis=0), np.tile(few.covariates, (count, 1))
        shares = few.counts / few.n_observations
    objective = part.at_rows(values, covariates, x)
    weight = np.ones(len(values))
    if part.is_robust:
        noise = HeldNoise.of(NoisyPart.at(part.whole, x, part.rule), part.table.n_observations)
        log_f = objective.log_density(objective.model_at(x))
        weight = objective.compiled.row_loss.weight(log_f, noise.log_excess(objective))
    weight = np.where(objective.model_at(x).is_impossible & (weight > 0), np.nan, weight)
    scores = objective.exact_scores(x)
    assert scores is not None
    return np.asarray(shares @ psi_of(weight, scores).reshape(count, len(shares), -1))


def _unsmoothed(restored: Restored, cells: Cells, values: Array) -> Array:
    """(value, parameter): psi, where each value is a cell."""
    x = restored.at.x
    cell = positions(cells.values, values)
    mass = np.where(cell >= 0, cells.mass[cell], 1 / cells.n_observations)
    objective = restored.at_values(values, mass)
    at = objective.divergence(x)
    # For an unseen value, the chord of A from an empty cell to one observation.
    slope = np.where(cell >= 0, at.adjustment_slope, at.omega.sum(axis=1) / mass)
    if restored.compiled.is_likelihood:
        slope = np.ones(len(values))
    is_impossible = at.is_impossible | np.isnan(at.log_fitted)
    slope = np.where(is_impossible, 0.0 if _ignores_outliers(restored) else np.nan, slope)
    scores = objective.exact_scores(x)
    assert scores is not None
    return psi_of(slope, scores)


def _smoothed(restored: Restored, cells: Cells, values: Array, by_cell: Array) -> Array:
    """(value, parameter): the kernel average of psi around each value."""
    spread = restored.problem.parts[0].density.spread
    if spread is None:
        raise ValueError(
            "The influence function is not available for vectors with smooth_model=False. "
            "Use dm.contamination_curve."
        )
    with_ones = np.column_stack([by_cell, np.ones(len(by_cell))])
    averages = kernel_average(spread, cells, with_ones, values)
    if not _ignores_outliers(restored):
        # The cells end near the data, and beyond them this divergence still has an influence.
        averages[averages[:, -1] < 1 - 1e-6] = np.nan
    return averages[:, :-1]


def _ignores_outliers(restored: Restored) -> bool:
    """Whether ``A(u) / u`` falls as u grows."""
    log_u = np.array([10.0, 15.0])
    near, far = restored.objective.adjustment(restored.at.x, log_u) / np.exp(log_u)
    return bool(far < 0.99 * near)
