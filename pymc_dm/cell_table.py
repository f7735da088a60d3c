"""A result's account of the data: what was observed and fitted in each cell."""

import numpy as np
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.datasets import dataset
from pymc_dm.fitted import FittedGroup
from pymc_dm.inference.lookup import kernel_average


def cells_group(fitted: FittedGroup, empty_cost: float, observations: Array) -> xr.Dataset:
    cells, at = fitted.cells, fitted.at
    g, f = cells.mass, np.exp(at.log_fitted)
    # (A + 1) / u, from sum(omega) = f (A + empty_cost).
    weight = (at.omega.sum(axis=1) + f * (1 - empty_cost)) / g
    responsibility = np.where(at.is_impossible[:, None], np.nan, np.exp(at.log_responsibility))
    by_cell = {
        "value": cells.values,
        "observed": g,
        "fitted": f,
        "pearson_residual": np.expm1(np.log(g) - at.log_fitted),
        "weight": np.where(g > f, weight, 1.0),
        "responsibility": responsibility,
    }
    order = np.lexsort(cells.values.reshape(len(g), -1).T[::-1])
    second = {"value": "dimension", "responsibility": "component"}
    variables = {
        name: (("cell", second.get(name, ""))[: each.ndim], each[order])
        for name, each in by_cell.items()
    }
    axes = {
        dim: np.arange(size)
        for dims, values in variables.values()
        for dim, size in zip(dims, values.shape, strict=True)
    }
    # Unlike a number, a vector cannot be placed among the cells later.
    if cells.values.ndim > 1 and fitted.density.spread is not None:
        both = np.column_stack([f / g, by_cell["weight"]])
        ratio, weight = kernel_average(fitted.density.spread, cells, both, observations).T
        variables |= {"row_ratio": (("row",), ratio), "row_weight": (("row",), weight)}
    return dataset(variables, axes)
