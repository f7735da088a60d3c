"""The component that each observation came from."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dm.analysis.new_rows import new_rows
from pymc_dm.analysis.restore import Restored, restore
from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.data.sample import check_sample
from pymc_dm.density.lookup import positions
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import (
    View,
    check_has_all_rows,
    chosen_view,
    group_index,
    has_groups,
    is_by_rows,
    read_sample,
    views,
)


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
        New observations. By default, those that were fitted, in their order. With covariates, a
        dict or DataFrame of both by name; plain values go with the model's current covariates.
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
    if is_by_rows(idata):
        return _of_rows(idata, values, group, restored)
    if values is not None or group is not None:
        return _of_table(chosen_view(idata, group), values, restored)
    tables = views(idata)
    found = [_of_table(view, None, restored) for view in tables]
    if tables[0].label is None:
        return found[0]
    has_values = all("value" in each.coords for each in found)
    placed = [
        (each if has_values else each.drop_vars("value", errors="ignore")).assign_coords(
            observation=view.rows
        )
        for each, view in zip(found, tables, strict=True)
    ]
    return xr.concat(placed, "observation", join="outer", fill_value=0.0).sortby("observation")


def _of_rows(
    idata: Result, values: Any, group: object, restored: Callable[[], Restored]
) -> xr.DataArray:
    labels = None
    if values is None:
        check_has_all_rows(idata)
        cells = read_group(idata, "cells")
        if group is not None:
            is_named = cells["observed_variable"].values == group
            if not is_named.any():
                place = group_index(idata, group)
                is_named = read_group(idata, "tables")["membership"].values == place
            cells = cells.isel(cell=is_named)
        values, shares = cells["value"].values, cells["responsibility"].values.copy()
        if has_groups(idata) or len(set(cells["observed_variable"].values[[0, -1]])) > 1:
            labels = cells["group" if has_groups(idata) else "observed_variable"].values
    else:
        variable, values, covariates = new_rows(restored(), idata, values, group, is_paired=True)
        shares = _shares(restored().of_group(variable), values, covariates)
        if group is not None and has_groups(idata):
            labels = np.full(len(values), chosen_view(idata, group).label)
    return _labelled(values, shares, labels)


def _of_table(view: View, values: Any, restored: Callable[[], Restored]) -> xr.DataArray:
    cells, shares = read_group(view.result, "cells"), None
    if is_fitted := values is None:
        values = read_sample(view.result).values
    if is_fitted and read_group(view.result, "fit").attrs["density"] == "empirical":
        cell = positions(cells["value"].values, values)
        # A value with a frequency of zero has no cell.
        shares = cells["responsibility"].values[cell] if (cell >= 0).all() else None
    if shares is None:
        own = restored().of_group(view.place)
        values = check_sample(own.mixture.name, values, None, own.mixture.kind).values
        shares = _shares(own, values, None)
    return _labelled(values, shares, np.full(len(values), view.label) if view.label else None)


def _labelled(values: Array, shares: Array, groups: Array | None) -> xr.DataArray:
    coords: dict[str, Any] = {
        "observation": np.arange(len(values)),
        "component": np.arange(shares.shape[1]),
        **({"value": ("observation", values.copy())} if values.ndim == 1 else {}),
        **({} if groups is None else {"group": ("observation", groups)}),
    }
    return xr.DataArray(shares, coords, ("observation", "component"), name="responsibility")


def _shares(restored: Restored, values: Array, covariates: Array | None) -> Array:
    with restored.compiled.in_use():
        at = restored.at_values(values, covariates=covariates).model_at(restored.at.x)
        is_possible = (at.log_joint > LOG_ZERO).any(axis=1, keepdims=True)
        return np.where(is_possible, np.exp(at.log_responsibility), np.nan)
