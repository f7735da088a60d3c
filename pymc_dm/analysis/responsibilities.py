"""The component that each observation came from."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dm.analysis.new_covariates import named_covariates, new_covariates
from pymc_dm.analysis.new_rows import new_rows
from pymc_dm.analysis.new_units import unit_responsibilities
from pymc_dm.analysis.predictive import Predictive
from pymc_dm.analysis.restore import Restored, restore
from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.data.groups import gather
from pymc_dm.data.labels import in_order
from pymc_dm.data.sample import check_sample
from pymc_dm.density.lookup import positions
from pymc_dm.errors import InvalidDataError, UnsupportedModelError
from pymc_dm.model.observations import data_source
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import (
    View,
    check_has_all_rows,
    chosen_view,
    entry_names,
    group_index,
    has_groups,
    has_units,
    is_by_rows,
    observed_names,
    read_sample,
    saved_names,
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
        dict or DataFrame by name, in which a row with no outcome gets the components' weights.
        Plain values go with the model's current covariates.
    model : pymc.Model, optional
        The model that was fitted; by default, the model in context. It is needed only for new
        values, and for data that were smoothed by a kernel.
    group : str or int, optional
        In a model with groups, the one that the values are in, such as ``"y[0]"``.

    Returns
    -------
    xarray.DataArray
        With dims ``observation`` and ``component``. Numbers are kept as the coordinate ``value``.
        Rows with an index add it as ``label``, and groups add ``group``. Several observed
        variables follow one another. Where rows share a label, the dims are the label's own in
        place of ``observation``: there is a line for each subject, or for each step of a chain.

    Examples
    --------
    >>> idata = dm.fit(model=model)
    >>> dm.responsibilities(idata).argmax("component").shape
    (2000,)
    >>> dm.responsibilities(idata, [0, 12], model=model).values.round(1)
    array([[1., 0.],
           [0., 1.]])
    """
    if has_units(idata):
        return unit_responsibilities(idata, values, model, group)
    found, labels = _of_observations(idata, values, model, group), None
    if isinstance(values, pd.Series | pd.DataFrame):
        labels = values.index.to_numpy()
    elif values is None:
        labels = saved_names(idata).get("label")
    is_labelled = labels is not None and len(labels) == len(found)
    return found.assign_coords(label=("observation", labels)) if is_labelled else found


def _of_observations(idata: Result, values: Any, model: Any, group: object) -> xr.DataArray:
    if isinstance(values, Mapping | pd.DataFrame) and not _is_vectors(idata, values):
        names = observed_names(idata)
        given = [name for name in names if name in values]
        name = group or (given[0] if len(given) == 1 else None)
        if name in names or (name is None and len(names) == 1):
            fitted = Predictive(idata, model, name)
            if (named := _of_named(fitted, values)) is not None:
                return named
    if isinstance(values, pd.DataFrame) and _is_vectors(idata, values):
        values = in_order(values, entry_names(idata, observed_names(idata)[0]))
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


def _is_vectors(idata: Result, values: Any) -> bool:
    """Whether the columns of a frame are the entries of the only observed variable."""
    cells, name = read_group(idata, "cells"), observed_names(idata)[0]
    return isinstance(values, pd.DataFrame) and "dimension" in cells.dims and name not in values


def _of_named(fitted: Predictive, data: Any) -> xr.DataArray | None:
    """Rows by name, of which any may lack the outcome. None if they are not such rows."""
    mixture, restored = fitted.mixture, fitted.restored
    keys = [mixture.name, data_source(mixture.parameters.model, mixture.observed).name]
    outcome = next((data[key] for key in keys if key in data), None)
    needed = set(named_covariates(fitted))
    # Any other key of a dict may be a misspelling of the outcome.
    is_doubtful = isinstance(data, Mapping) and not needed.issuperset(data)
    if outcome is None and (is_doubtful or not mixture.covariates):
        return None
    try:
        rows, index = new_covariates(fitted, data)
    except (InvalidDataError, UnsupportedModelError) as error:
        # An outcome may still go with covariates that the model holds.
        is_partial = isinstance(error, UnsupportedModelError) or not needed.issubset(data)
        if outcome is not None and is_partial and is_by_rows(fitted.result):
            return None
        raise
    with fitted.in_use():
        shares = fitted.weights(fitted.x, rows).copy()
    values = np.full(len(rows), np.nan)
    if outcome is not None:
        if len(outcome) != len(rows):
            raise InvalidDataError(
                f"There are {len(outcome)} values of {mixture.name!r} for {len(rows)} rows."
            )
        is_seen = ~pd.isna(np.asarray(outcome)).reshape(len(rows), -1).any(axis=1)
        if is_seen.any():
            check_has_all_rows(fitted.result)
            assert restored is not None
            seen = check_sample(
                mixture.name, np.asarray(outcome)[is_seen], None, mixture.kind
            ).values
            covariates = rows[is_seen] if mixture.covariates else None
            shares[is_seen] = _shares(
                _by_rows(restored).of_group(fitted.variable), seen, covariates
            )
            values = np.full((len(rows), *seen.shape[1:]), np.nan) if not is_seen.all() else seen
            values[is_seen] = seen
    found = _labelled(values, shares, None)
    return found.assign_coords(label=("observation", index.to_numpy()))


def _by_rows(restored: Restored) -> Restored:
    """The same fit in a form that takes any covariates, which the table of a group does not."""
    compiled = restored.compiled
    if restored.problem.is_by_rows or not any(each.covariates for each in compiled.mixtures):
        return restored
    with compiled.in_use():
        groups = gather(compiled.mixtures, restored.data.samples, "rows", {}).groups
        problem = compiled.prepare(groups, restored.at.x, is_near=True)
    return replace(restored, problem=problem, objective=problem.objective)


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
