"""A result's account of the data: what was observed and fitted in each cell."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.data.groups import Data
from pymc_dm.data.rows import places_in
from pymc_dm.data.sample import Sample
from pymc_dm.density.lookup import kernel_average
from pymc_dm.inference.fitted import FittedGroup
from pymc_dm.model.naming import as_coordinates
from pymc_dm.objective.robust_rows import RobustRows
from pymc_dm.results.container import dataset
from pymc_dm.solver.row_part import RowPart


def cells_group(fitted: FittedGroup, observations: Array) -> xr.Dataset:
    cells, (_, at) = fitted.cells, fitted.objective.without_noise(fitted.at)
    g, f = cells.mass, np.exp(at.log_fitted)
    responsibility = np.where(at.is_impossible[:, None], np.nan, np.exp(at.log_responsibility))
    by_cell = {
        "value": cells.values,
        "observed": g,
        "fitted": f,
        "pearson_residual": np.expm1(np.log(g) - at.log_fitted),
        "weight": fitted.objective.cell_weights(at),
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


def cell_tables(fitted: Sequence[FittedGroup], data: Data) -> dict[str, xr.Dataset]:
    """The groups' cells end to end, and what is needed to tell the groups apart."""
    if fitted[0].part.density.name == "rows":
        return _row_tables(fitted, data)
    if data.members is None:
        sample = data.samples[0]
        one = cells_group(fitted[0], sample.values)
        # A number is easily found in the data by its value, and a vector is not.
        if sample.labels is not None or (sample.values.ndim > 1 and sample.frequencies is None):
            one = one.assign_coords(position=("row", _positions(sample)), **_labels(data, "row"))
        return {"cells": one}
    labels, members = np.array([each.label for each in data.groups]), np.concatenate(data.members)
    tables = [
        cells_group(each, data.samples[g.variable].values[data.members[g.variable] == i])
        for i, (each, g) in enumerate(zip(fitted, data.groups, strict=True))
    ]
    cells = {}
    for name in [each for each in tables[0].data_vars if each not in _BY_ROW]:
        widest = max((each[name] for each in tables), key=lambda each: each.ndim)
        fill = np.nan if name == "value" else 0.0
        cells[name] = widest.dims, stacked([each[name].values for each in tables], fill)
    for name in _BY_ROW if any("row" in each.dims for each in tables) else ():
        cells[name] = ("row",), np.full(len(members), np.nan)
        for index, each in enumerate(tables):
            cells[name][1][members == index] = each.get(name, np.nan)
    joined = xr.Dataset(
        cells, {"group": ("cell", labels.repeat([t.sizes["cell"] for t in tables]))}
    )
    indexes = {dim: np.arange(size) for dim, size in joined.sizes.items() if dim != "row"}

    return {
        "cells": joined.assign_coords(indexes),
        "tables": _tables_group(data, fitted, [each.at.value for each in fitted]).assign_coords(
            position=("row", np.concatenate([_positions(each) for each in data.samples])),
            **_labels(data, "row"),
        ),
    }


def _positions(sample: Sample) -> Array:
    return np.arange(len(sample.values)) if sample.places is None else sample.places


def _labels(data: Data, dim: str) -> dict[str, Any]:
    """The coordinate with the user's index, if every observed variable had one."""
    if any(each.labels is None for each in data.samples):
        return {}
    first, *others = (each.labels for each in data.samples)
    return {"label": (dim, as_coordinates(first.append(others)))}


def _row_tables(fitted: Sequence[FittedGroup], data: Data) -> dict[str, xr.Dataset]:
    """A cell for each row, in the data's order, with the observed variables end to end."""
    found = [_by_row(*pair) for pair in zip(fitted, data.samples, strict=True)]
    second = {"value": "dimension", "responsibility": "component", "covariates": "covariate"}
    cells = {}
    for name in found[0]:
        values = stacked(
            [each[name] for each in found], 0.0 if name == "responsibility" else np.nan
        )
        cells[name] = ("cell", second.get(name, ""))[: values.ndim], values
    loss, position = (cells.pop(name)[1] for name in ("loss", "position"))
    if not cells["covariates"][1].size:
        del cells["covariates"]
    if cells["value"][1].ndim > 1:
        ratio = 1 / (1 + cells["pearson_residual"][1])
        cells |= {"row_ratio": (("row",), ratio), "row_weight": (("row",), cells["weight"][1])}
    sizes = {
        dim: n for dims, each in cells.values() for dim, n in zip(dims, each.shape, strict=True)
    }
    names = np.array([str(each.part.mixture.observed.name) for each in fitted])
    lengths = [len(each.values) for each in data.samples]
    joined = dataset(cells, {dim: range(n) for dim, n in sizes.items() if dim != "row"})
    joined = joined.assign_coords(
        position=("cell", position),
        observed_variable=("cell", names.repeat(lengths)),
        **_labels(data, "cell"),
    )
    if data.members is None:
        return {"cells": joined}
    members, labels = np.concatenate(data.members), [each.label for each in data.tables]
    totals = np.bincount(members + 1, loss, len(labels) + 1)[1:]
    means = totals / [each.table.n_observations for each in data.tables]
    return {
        "cells": joined.assign_coords(group=("cell", np.array([*labels, ""])[members])),
        "tables": _tables_group(data, [fitted[each.variable] for each in data.tables], means),
    }


def _by_row(fitted: FittedGroup, sample: Sample) -> dict[str, Array]:
    part, at, n = fitted.part, fitted.at, len(sample.values)
    assert isinstance(part, RowPart)
    rows = places_in(part.table, sample.values, sample.covariates)
    counts = sample.counts
    # A row with a frequency of zero may be in no table.
    known = np.where(rows >= 0, 1, np.nan)
    objective, weight = fitted.objective, at.adjustment_slope[rows] * known
    is_robust = isinstance(objective, RobustRows)
    log_excess = objective.log_excess if is_robust else np.full(len(part.table), -np.inf)
    residual = np.exp(log_excess - objective.log_density(at))[rows] * known
    shares = np.where(at.is_impossible[:, None], np.nan, np.exp(at.log_responsibility))
    return {
        "value": sample.values,
        "observed": counts / part.table.n_observations,
        "fitted": counts / part.table.n_observations / (1 + residual),
        "pearson_residual": residual,
        "log_excess": log_excess[rows] * known,
        "weight": weight,
        "responsibility": shares[rows] * known[:, None],
        "covariates": np.zeros((n, 0)) if sample.covariates is None else sample.covariates,
        "position": _positions(sample),
        "loss": np.nan_to_num(counts * objective.losses(at)[rows]),
    }


def _tables_group(data: Data, fitted: Sequence[FittedGroup], divergences: Any) -> xr.Dataset:
    """What tells the groups apart. `fitted` has, for each, the part that it was fitted in."""
    assert data.members is not None
    by_group = {
        "observed_variable": [str(each.part.mixture.observed.name) for each in fitted],
        "n_observations": [each.table.n_observations for each in data.tables],
        "n_components": [each.part.mixture.n_components for each in fitted],
        "n_dimensions": [each.part.mixture.kind.dimension or 0 for each in fitted],
        "divergence": divergences,
        "density": [each.part.density.name for each in fitted],
        "bandwidth": [float(each.part.density.bandwidth) for each in fitted],
    }
    covariates = stacked([np.hstack(each.inputs or [np.nan])[None] for each in data.tables], np.nan)
    return xr.Dataset(
        {
            **{name: ("group", np.array(each)) for name, each in by_group.items()},
            "covariates": (("group", "covariate"), covariates),
            "membership": ("row", np.concatenate(data.members)),
        },
        {"group": np.array([each.label for each in data.tables])},
    )


def stacked(arrays: list[Array], fill: float) -> Array:
    """Rows end to end, with the short ones filled out."""
    if len({each.shape[1:] for each in arrays}) == 1:
        return np.concatenate(arrays)
    rows = [(each[:, None] if each.ndim == 1 else each).astype(float) for each in arrays]
    width = max(each.shape[1] for each in rows)
    return np.concatenate(
        [np.pad(each, [(0, 0), (0, width - each.shape[1])], constant_values=fill) for each in rows]
    )
