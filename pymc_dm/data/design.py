"""Checks sampling weights and cluster labels, and pairs them with the rows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_dm.arrays import Array
from pymc_dm.data.dask_blocks import is_dask, is_dask_frame
from pymc_dm.data.entries import Offence, Rules
from pymc_dm.data.sample import Sample
from pymc_dm.errors import InvalidDataError, listing

NO_DESIGN_OUT_OF_CORE = (
    "weights and clusters need the rows in memory, and these are on Dask or in a large file. "
    "Load them first, with .compute() or np.array."
)


def take_columns(data: Any, used: Collection[str], **arguments: Any) -> tuple[Any, ...]:
    """`data`, and then the arguments, with each column's name replaced by that column.

    Those columns are taken out of `data`, unless the model has `used` their names.
    """
    named = {what: each for what, each in arguments.items() if isinstance(each, str)}
    is_frame = isinstance(data, pd.DataFrame) or is_dask_frame(data)
    keys = list(data.columns if is_frame else data if isinstance(data, Mapping) else ())
    for what, name in named.items():
        if name not in keys:
            has = f"has {listing(map(repr, keys), 30)}" if keys else "is no DataFrame or dict"
            raise InvalidDataError(
                f"{what}={name!r} names a column of data, which {has}. Pass data with that "
                f"column, or the {what} as an array."
            )
        arguments[what] = data[name]
    if named:
        kept = [key for key in keys if key in used or key not in named.values()]
        data = None if not kept else data[kept] if is_frame else {key: data[key] for key in kept}
    return data, *arguments.values()


def row_weights(given: Any, name: str, n_rows: int, places: Array | None = None) -> Array:
    """The weights of the rows at `places`, from one for each of the variable's `n_rows`."""
    rules = Rules("The weights", whole=False)
    rows = _kept(rules.as_rows(_in_memory("weights", given)), "weights", name, n_rows, places)
    values, missing, offences = rules.numbers(rows)
    if offences:
        _refuse(np.arange(len(rows)) == offences[0].row, offences[0].rule, rows, places)
    _refuse(missing, "The weights cannot be missing", values, places)
    _refuse(values < 0, "The weights cannot be negative", values, places)
    return values.astype(float)


def row_clusters(given: Any, name: str, n_rows: int, places: Array | None = None) -> Array:
    """The cluster labels of the rows at `places`, from one for each of the variable's `n_rows`."""
    labels: Array = np.ma.array(_in_memory("clusters", given), dtype=object)
    Rules("The clusters", whole=False).check_shape(labels.shape)
    rows = _kept(labels.ravel(), "clusters", name, n_rows, places)
    missing = np.ma.getmaskarray(rows) | pd.isna(rows.data)
    _refuse(missing, "The clusters cannot be missing", rows, places)
    return np.asarray(rows)


def with_design(samples: Sequence[Sample]) -> list[Sample]:
    """The samples, with their weights on one scale and their clusters numbered from 0.

    The weights are made to add up to Kish's effective number of rows, so that the search finds no
    more evidence in the data than they hold. Equal weights are the same as none.
    """
    weights = [each.weights for each in samples if each.weights is not None]
    labels = [each.clusters for each in samples if each.clusters is not None]
    if not (weights or labels):
        return list(samples)
    if not all(each.counts.any() for each in samples):
        raise InvalidDataError("The weights of all observations are zero. Some must be positive.")
    ends = np.cumsum([len(each.values) for each in samples])[:-1]
    if weights:
        scaled = np.concatenate(weights) / max(each.max() for each in weights)
        repeats = np.concatenate([replace(each, weights=None).counts for each in samples])
        is_equal = np.allclose(scaled, 1, rtol=1e-12, atol=0)
        scaled *= (repeats @ scaled) / (repeats @ scaled**2)
        pairs = zip(samples, np.split(scaled, ends), strict=True)
        samples = [replace(each, weights=None if is_equal else own) for each, own in pairs]
    if labels:
        codes = pd.factorize(np.concatenate(labels))[0]
        if len(np.unique(codes[np.concatenate([each.counts for each in samples]) > 0])) < 2:
            raise InvalidDataError(
                "All observations are in one cluster, and a variance needs two clusters or more."
            )
        pairs = zip(samples, np.split(codes, ends), strict=True)
        samples = [replace(each, clusters=own) for each, own in pairs]
    return list(samples)


def _in_memory(what: str, given: Any) -> Any:
    if is_dask(given):
        raise InvalidDataError(f"The {what} must be in memory, and not on Dask. Compute them.")
    return given


def _kept(rows: Array, what: str, name: str, n_rows: int, places: Array | None) -> Array:
    if len(rows) != n_rows:
        raise InvalidDataError(
            f"There are {len(rows)} {what} for {n_rows} rows of {name!r}. Give one for each row."
        )
    return rows if places is None else rows[places]


def _refuse(offending: Array, rule: str, values: Array, places: Array | None) -> None:
    if offending.any():
        row = int(offending.argmax())
        position = row if places is None else int(places[row])
        raise Offence(rule, position, None, values[row : row + 1].tolist()[0]).error()
