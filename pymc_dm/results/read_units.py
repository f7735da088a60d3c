"""Takes the observations and the units of a fit of units back out of its result."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.errors import listing
from pymc_dm.results.container import Result, read_group


def is_chain(result: Result) -> bool:
    return bool(read_group(result, "fit").attrs["units"] == "chain")


def outcome_names(result: Result, group: object = None) -> list[str]:
    """The observed variables, or the one that a `group` argument names."""
    names = list(map(str, pd.unique(read_group(result, "cells")["observed_variable"].values)))
    if group is not None and group not in names:
        raise ValueError(f"group must be one of {listing(map(repr, names))}; got {group!r}.")
    return names if group is None else [str(group)]


def unit_outliers(result: Result, threshold: float) -> pd.DataFrame:
    """The table of `outliers`."""
    cells, latent = read_group(result, "cells"), read_group(result, "latent")
    observed, frames = read_group(result, "observed_data"), []
    names, kinds = outcome_names(result), _kinds(result)
    for name in names:
        own = cells.isel(cell=cells["observed_variable"].values == name)
        is_vector = own["value"].ndim > 1 and bool(own["value"][:, 1:].notnull().any())
        dims = observed[name].dims[1 : observed[name].ndim - is_vector]
        own = own.isel(cell=own["weight"].values < threshold)
        row, unit = own["position"].values, own["unit"].values
        column = own["column"].values if dims else np.zeros(len(row), dtype=int)
        shape = observed[name].shape
        values = observed[name].values.reshape(shape[0], -1, *shape[1 + len(dims) :])[row, column]
        counts = latent["frequency"].values.ravel()[unit].astype(np.int64)
        columns = {
            "group": np.full(len(row), name) if len(names) > 1 else None,
            "value": list(map(tuple, values.tolist())) if is_vector else values,
            "count": counts,
            "expected": counts / (1 + own["pearson_residual"].values),
            "weight": own["weight"].values,
            "row": row,
            "column": _labels(observed[name], dims)[column].astype(object) if dims else None,
            "label": own["label"].values if "label" in own.coords else None,
            "unit": _labels(latent["weight"], latent["weight"].dims)[unit],
            "kind": kinds[unit],
        }
        frames.append(pd.DataFrame({key: e for key, e in columns.items() if e is not None}))
    found = pd.concat(frames, ignore_index=True)
    return found.loc[found["count"] > 0].reset_index(drop=True)


def _labels(array: xr.DataArray, dims: tuple[object, ...]) -> pd.Index:
    """The label of each entry along these dims, in order; with several dims, a tuple."""
    axes = [array[dim].values for dim in dims]
    return pd.MultiIndex.from_product(axes).to_flat_index() if axes[1:] else pd.Index(axes[0])


def unit_labels(result: Result) -> pd.Index:
    """The data's index, where each unit is one row of it; or else the units' own coords."""
    cells, weights = read_group(result, "cells"), read_group(result, "latent")["weight"]
    own = _labels(weights, weights.dims)
    if "label" in cells.coords and (cells["unit"] == cells["position"]).all():
        first = np.unique(cells["unit"], return_index=True)[1]
        if len(first) == len(own) and own.equals(pd.RangeIndex(len(own))):
            return pd.Index(cells["label"].values[first])
    return own


def _kinds(result: Result) -> Array:
    """For each unit, what is wrong where one of its values has little weight."""
    latent = read_group(result, "latent")
    is_whole = latent["is_outlier"].values.astype(bool)
    if not is_chain(result):
        is_whole = is_whole & (latent["n_observations"].values > 1)
        return np.where(is_whole.ravel(), "subject", "value")
    # One step by itself is no stretch.
    padded = np.pad(is_whole.reshape(-1, is_whole.shape[-1]), [(0, 0), (1, 1)])
    is_whole = padded[:, 1:-1] & (padded[:, :-2] | padded[:, 2:])
    return np.where(is_whole.ravel(), "stretch", "value")


def described(result: Result) -> str:
    """The model in words, without its number of parameters."""
    settings, latent = read_group(result, "fit").attrs, read_group(result, "latent")
    k, shape = latent.sizes["component"], latent["weight"].shape
    if is_chain(result):
        series = f"{np.prod(shape[:-1]):,} series of " if shape[1:] else ""
        return f"A hidden Markov chain of {k} states over {series}{shape[-1]:,} steps"
    parts = [f"One of {k} classes"] if settings["label"] else []
    if effects := settings["marginalized"].splitlines():
        parts.append(f"{'random' if parts else 'Random'} effects ({listing(effects)})")
    if not parts:
        return "One normal distribution" if k == 1 else f"A mixture of {k} normal distributions"
    return f"{' and '.join(parts)} for each of {int(latent['frequency'].sum()):,} subjects"


def whole_units(table: pd.DataFrame, result: Result) -> list[str]:
    """A sentence on each kind of outlier in a table of them."""
    found, single = [], table[table["kind"] == "value"]
    if len(units := table.loc[table["kind"] == "subject", "unit"].unique()):
        found.append(f"Whole subjects: {listing(units.tolist(), 8)}")
    if (table["kind"] == "stretch").any():
        labels = unit_labels(result)
        edges = np.diff(1 * (_kinds(result) == "stretch"), prepend=0, append=0)
        ends = zip(labels[edges[:-1] == 1], labels[edges[1:] == -1], strict=True)
        found.append(f"Whole stretches: {listing((f'{a} to {b}' for a, b in ends), 4)}")
    if len(single):
        rows = single["label" if "label" in single else "row"].unique().tolist()
        found.append(f"Single values, in the rows: {listing(rows, 8)}")
    return found
