"""The observations that a fit gave little weight."""

from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dm.arguments import finite_number
from pymc_dm.arrays import Array
from pymc_dm.data.sample import Sample
from pymc_dm.data.table import tabulate
from pymc_dm.density.lookup import nearest, positions
from pymc_dm.density.noise import IGNORED_BELOW
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import (
    View,
    has_all_rows,
    has_covariates,
    has_units,
    is_by_rows,
    observed_names,
    read_sample,
    saved_names,
    saved_rows,
    views,
)
from pymc_dm.results.read_units import unit_outliers


def outliers(idata: Result, threshold: float = IGNORED_BELOW) -> pd.DataFrame:
    """List the observed values that the fit gave little weight.

    A value's weight is ``(A(u) + 1) / u``, where it was seen ``u > 1`` times as often as the fit
    expects, and otherwise 1. For smoothed data, ``u`` is that of the value's neighbourhood.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit` or of `sample`.
    threshold : float
        List the values with a weight below this, which is between 0 and 1.

    Returns
    -------
    pandas.DataFrame
        Columns ``value``, ``count``, ``expected`` (``count / u``) and ``weight``, in order of
        value. A vector's ``value`` is a tuple. A fit by rows lists each row by itself, with its
        position as ``row``. If the data had an index, that is its ``label``. A model with groups
        has a first column ``group``. In any other fit, equal values share a line. If there are
        covariates, vectors or an index, ``rows`` and ``labels`` have all of theirs, and ``row``
        and ``label`` the first.
        Where rows share a latent value, ``unit`` is the subject or the step, ``column`` the place
        in a table, and ``kind`` says what is wrong: the ``"value"``, the whole ``"subject"``, or a
        ``"stretch"`` of a chain.

    Examples
    --------
    >>> idata = dm.fit(model=model, data=[*counts, 500, 500])
    >>> dm.outliers(idata).tail(1)[["value", "count"]].values
    array([[500,   2]])
    """
    if not 0 <= finite_number("threshold", threshold) <= 1:
        raise ValueError(f"threshold is a weight, from 0 to 1; got {threshold}.")
    if has_units(idata):
        return unit_outliers(idata, threshold)
    if is_by_rows(idata):
        return _rows_below(idata, threshold)
    tables = views(idata)
    found = {each.label: _down_weighted(each.result, threshold) for each in tables}
    names = saved_names(idata)
    if names and (None in found or "label" in names or has_covariates(idata)):
        found = {e.label: _with_rows(found[e.label], e, names) for e in tables}
    if None in found:
        return found[None]
    return pd.concat(found, names=["group"]).reset_index("group").reset_index(drop=True)


def _with_rows(low: pd.DataFrame, view: View, names: dict[str, Array]) -> pd.DataFrame:
    """A table's down-weighted values, with the rows that have them."""
    sample = read_sample(view.result)
    values = np.array(low["value"].tolist(), sample.values.dtype)
    line = positions(values.reshape(-1, *sample.values.shape[1:]), sample.values)
    rows = np.flatnonzero((line >= 0) & (sample.counts > 0))
    places = np.arange(len(names["row"]))[view.rows][rows[np.argsort(line[rows], kind="stable")]]
    ends = np.searchsorted(np.sort(line[rows]), np.arange(len(low) + 1))
    firsts = {name: each[places[ends[:-1]]] for name, each in names.items()}
    listed = {f"{name}s": pd.Index(each[places]).tolist() for name, each in names.items()}
    every = {name: [tuple(e[a:b]) for a, b in pairwise(ends)] for name, e in listed.items()}
    return low.assign(**firsts, **every)


def _rows_below(idata: Result, threshold: float) -> pd.DataFrame:
    frames, by_variable = [], saved_rows(idata) if has_all_rows(idata) else _kept(idata, threshold)
    for name, (sample, cells) in by_variable.items():
        counts = (
            np.ones(len(sample.values), dtype=np.int64)
            if sample.frequencies is None
            else sample.frequencies
        )
        low = (cells["weight"].values < threshold) & (counts > 0)
        values = sample.values[low]
        frame = pd.DataFrame(
            {
                "value": values if values.ndim == 1 else list(map(tuple, values.tolist())),
                "count": counts[low],
                "expected": counts[low] / (1 + cells["pearson_residual"].values[low]),
                "weight": cells["weight"].values[low],
                "row": cells["position"].values[low],
            }
        )
        if "label" in cells.coords:
            frame["label"] = cells["label"].values[low]
        if "group" in cells.coords or len(by_variable) > 1:
            frame.insert(
                0, "group", cells["group"].values[low] if "group" in cells.coords else name
            )
        frames.append(frame)
    return pd.concat(frames, ignore_index=True)


def _kept(idata: Result, threshold: float) -> dict[str, tuple[Sample, xr.Dataset]]:
    if threshold > IGNORED_BELOW:
        raise ValueError(
            f"A fit to rows on Dask keeps only those with a weight below {IGNORED_BELOW}, so "
            f"threshold cannot be {threshold}."
        )
    (name,), observed = observed_names(idata), read_group(idata, "observed_data")
    counts = observed.get(f"{name}_frequency")
    sample = Sample(observed[name].values, None if counts is None else counts.values)
    return {name: (sample, read_group(idata, "cells"))}


def _down_weighted(idata: Result, threshold: float) -> pd.DataFrame:
    cells, sample = read_group(idata, "cells"), read_sample(idata)
    known, table = cells["value"].values, tabulate(sample)
    by_cell = cells["fitted"].values / cells["observed"].values, cells["weight"].values
    settings = read_group(idata, "fit").attrs
    if settings["density"] == "empirical" and "binned" not in settings:
        ratio, weight = (each[positions(known, table.values)] for each in by_cell)
    elif known.ndim == 1:
        # There is a cell at each value, or one on either side.
        ratio, weight = (np.interp(table.values, known, each) for each in by_cell)
    elif "row_weight" in cells:
        row = positions(sample.values, table.values)
        ratio, weight = cells["row_ratio"].values[row], cells["row_weight"].values[row]
    else:
        ratio, weight = (each[nearest(known, table)] for each in by_cell)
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
