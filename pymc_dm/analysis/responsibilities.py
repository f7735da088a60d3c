"""The component that each observation came from."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dm.analysis.restore import Restored, restore
from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.data.sample import check_sample
from pymc_dm.density.lookup import positions
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import View, chosen_view, read_sample, views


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


def _from_model(restored: Restored, values: Any) -> tuple[Array, Array]:
    """The values, checked, and their responsibilities."""
    mixture = restored.mixture
    values = check_sample(mixture.name, values, None, mixture.kind).values
    with restored.compiled.in_use():
        objective = restored.at_values(values)
        at = objective.model_at(restored.at.x)
        is_possible = (at.log_joint > LOG_ZERO).any(axis=1, keepdims=True)
        return values, np.where(is_possible, np.exp(at.log_responsibility), np.nan)
