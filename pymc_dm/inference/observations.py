"""What a fit made of each observation: its component, and its weight."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.spatial import KDTree

from pymc_dm.arguments import finite_number
from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.density.data import check_sample
from pymc_dm.density.table import Table, tabulate
from pymc_dm.groups.layout import View, chosen_view, has_groups, views
from pymc_dm.inference.lookup import positions
from pymc_dm.restoring import Restored, restore
from pymc_dm.results import Result, read_group, read_sample


def responsibilities(
    idata: Result, values: Any = None, *, model: pm.Model | None = None, group: object = None
) -> xr.DataArray:
    """Return the probability that each observation came from each component.

    An outlier is shared out like any other value: see `outliers`. A value that no component can
    produce has NaN.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    values : array_like, optional
        New observations. By default, those that were fitted, in their order.
    model : pymc.Model, optional
        The model that was fitted; by default, the model in context. It is needed only for new
        values, and for data that were smoothed by a kernel.
    group : str or int, optional
        In a model with groups, the one that the values are in, such as ``"y[0]"``.

    Returns
    -------
    xarray.DataArray
        With dims ``observation`` and ``component``. Numbers are kept as the coordinate ``value``.
        Groups add the coordinate ``group``; several observed variables follow one another.

    Examples
    --------
    >>> idata = dm.fit(model=model)
    >>> dm.responsibilities(idata).argmax("component").shape
    (2000,)
    >>> dm.responsibilities(idata, [0, 12], model=model).values.round(1)
    array([[1., 0.],
           [0., 1.]])
    """
    restored = cache(partial(restore, idata, model))
    if values is not None or group is not None:
        return _of_table(chosen_view(idata, group), values, restored)
    tables = views(idata)
    found = [_of_table(view, None, restored) for view in tables]
    if not has_groups(idata):
        return found[0]
    has_values = all("value" in each.coords for each in found)
    placed = [
        (each if has_values else each.drop_vars("value", errors="ignore")).assign_coords(
            observation=view.rows
        )
        for each, view in zip(found, tables, strict=True)
    ]
    return xr.concat(placed, "observation", join="outer", fill_value=0.0).sortby("observation")


def _of_table(view: View, values: Any, restored: Callable[[], Restored]) -> xr.DataArray:
    cells, shares = read_group(view.result, "cells"), None
    if is_fitted := values is None:
        values = read_sample(view.result).values
    if is_fitted and read_group(view.result, "fit").attrs["density"] == "empirical":
        cell = positions(cells["value"].values, values)
        # A value with a frequency of zero has no cell.
        shares = cells["responsibility"].values[cell] if (cell >= 0).all() else None
    if shares is None:
        values, shares = _from_model(restored().of_group(view.place), values)
    coords: dict[str, Any] = {
        "observation": np.arange(len(values)),
        "component": cells["component"].values,
        **({"value": ("observation", values.copy())} if values.ndim == 1 else {}),
        **({"group": ("observation", np.full(len(values), view.label))} if view.label else {}),
    }
    return xr.DataArray(shares, coords, ("observation", "component"), name="responsibility")


def outliers(idata: Result, threshold: float = 0.2) -> pd.DataFrame:
    """List the observed values that the fit gave little weight.

    A value's weight is ``(A(u) + 1) / u``, where it was seen ``u > 1`` times as often as the fit
    expects, and otherwise 1. For smoothed data, ``u`` is that of the value's neighbourhood.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    threshold : float
        List the values with a weight below this, which is between 0 and 1.

    Returns
    -------
    pandas.DataFrame
        Columns ``value``, ``count``, ``expected`` (``count / u``) and ``weight``, in order of
        value. A vector's ``value`` is a tuple. A model with groups has a first column ``group``.

    Examples
    --------
    >>> idata = dm.fit(model=model, data=[*counts, 500, 500])
    >>> dm.outliers(idata).tail(1)[["value", "count"]].values
    array([[500,   2]])
    """
    if not 0 <= finite_number("threshold", threshold) <= 1:
        raise ValueError(f"threshold is a weight, from 0 to 1; got {threshold}.")
    if not has_groups(idata):
        return _down_weighted(idata, threshold)
    found = {each.label: _down_weighted(each.result, threshold) for each in views(idata)}
    return pd.concat(found, names=["group"]).reset_index("group").reset_index(drop=True)


def _down_weighted(idata: Result, threshold: float) -> pd.DataFrame:
    cells, sample = read_group(idata, "cells"), read_sample(idata)
    known, table = cells["value"].values, tabulate(sample)
    by_cell = cells["fitted"].values / cells["observed"].values, cells["weight"].values
    if read_group(idata, "fit").attrs["density"] == "empirical":
        ratio, weight = (each[positions(known, table.values)] for each in by_cell)
    elif known.ndim == 1:
        # There is a cell at each value, or one on either side.
        ratio, weight = (np.interp(table.values, known, each) for each in by_cell)
    elif "row_weight" in cells:
        row = positions(sample.values, table.values)
        ratio, weight = cells["row_ratio"].values[row], cells["row_weight"].values[row]
    else:
        ratio, weight = (each[_nearest(known, table)] for each in by_cell)
    low = weight < threshold
    values = table.values[low]
    return pd.DataFrame(
        {
            "value": values if values.ndim == 1 else list(map(tuple, values.tolist())),
            "count": table.counts[low],
            "expected": (table.counts * ratio)[low],
            "weight": weight[low],
        }
    )


def _nearest(known: Array, table: Table) -> Array:
    """The nearest of the known rows to each of the table's, in standard units."""
    centre, spread = table.centre_and_spread()
    cells, rows = (((each - centre) / spread).clip(-1e100, 1e100) for each in (known, table.values))
    return np.asarray(KDTree(cells).query(rows)[1])


def _from_model(restored: Restored, values: Any) -> tuple[Array, Array]:
    """The values, checked, and their responsibilities."""
    mixture = restored.mixture
    values = check_sample(mixture.name, values, None, mixture.kind).values
    with restored.engine.in_use():
        objective = restored.objective.on(restored.cells_at(values))
        at = objective.model_at(restored.at.x)
        is_possible = (at.log_joint > LOG_ZERO).any(axis=1, keepdims=True)
        return values, np.where(is_possible, np.exp(at.log_responsibility), np.nan)
