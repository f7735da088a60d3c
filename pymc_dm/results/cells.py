"""A result's account of the data: what was observed and fitted in each cell."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.data.groups import Data
from pymc_dm.density.lookup import kernel_average
from pymc_dm.inference.fitted import FittedGroup
from pymc_dm.results.container import dataset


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
    if cells.values.ndim > 1 and fitted.part.density.spread is not None:
        both = np.column_stack([f / g, by_cell["weight"]])
        ratio, weight = kernel_average(fitted.part.density.spread, cells, both, observations).T
        variables |= {"row_ratio": (("row",), ratio), "row_weight": (("row",), weight)}
    return dataset(variables, axes)


_BY_ROW = ("row_ratio", "row_weight")


def cell_tables(
    fitted: Sequence[FittedGroup], empty_cost: float, data: Data
) -> dict[str, xr.Dataset]:
    """The groups' cells end to end, and what is needed to tell the groups apart."""
    if data.members is None:
        return {"cells": cells_group(fitted[0], empty_cost, data.samples[0].values)}
    labels, members = np.array([each.label for each in data.groups]), np.concatenate(data.members)
    tables = [
        cells_group(
            each, empty_cost, data.samples[g.variable].values[data.members[g.variable] == i]
        )
        for i, (each, g) in enumerate(zip(fitted, data.groups, strict=True))
    ]
    cells = {}
    for name in [each for each in tables[0].data_vars if each not in _BY_ROW]:
        widest = max((each[name] for each in tables), key=lambda each: each.ndim)
        fill = np.nan if name == "value" else 0.0
        cells[name] = widest.dims, _stacked([each[name].values for each in tables], fill)
    for name in _BY_ROW if any("row" in each.dims for each in tables) else ():
        cells[name] = ("row",), np.full(len(members), np.nan)
        for index, each in enumerate(tables):
            cells[name][1][members == index] = each.get(name, np.nan)
    joined = xr.Dataset(
        cells, {"group": ("cell", labels.repeat([t.sizes["cell"] for t in tables]))}
    )
    indexes = {dim: np.arange(size) for dim, size in joined.sizes.items() if dim != "row"}

    by_group = {
        "observed_variable": [str(each.part.mixture.observed.name) for each in fitted],
        "n_observations": [each.cells.n_observations for each in fitted],
        "n_components": [each.part.mixture.n_components for each in fitted],
        "n_dimensions": [each.part.mixture.kind.dimension or 0 for each in fitted],
        "divergence": [each.at.value for each in fitted],
        "density": [each.part.density.name for each in fitted],
        "bandwidth": [float(each.part.density.bandwidth) for each in fitted],
    }
    covariates = _stacked(
        [np.hstack(each.inputs or [np.nan])[None] for each in data.groups], np.nan
    )
    groups = xr.Dataset(
        {
            **{name: ("group", np.array(each)) for name, each in by_group.items()},
            "covariates": (("group", "covariate"), covariates),
            "membership": ("row", members),
        },
        {"group": labels},
    )
    return {"cells": joined.assign_coords(indexes), "tables": groups}


def _stacked(arrays: list[Array], fill: float) -> Array:
    """Rows end to end, with the short ones filled out."""
    if len({each.shape[1:] for each in arrays}) == 1:
        return np.concatenate(arrays)
    rows = [each.reshape(len(each), -1).astype(float) for each in arrays]
    width = max(each.shape[1] for each in rows)
    return np.concatenate(
        [np.pad(each, [(0, 0), (0, width - each.shape[1])], constant_values=fill) for each in rows]
    )
