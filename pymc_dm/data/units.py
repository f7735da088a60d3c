"""Reads the data of a model of units, which keep the user's shapes and their missing entries."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pymc import Model

from pymc_dm.arrays import Array
from pymc_dm.data.dask_blocks import is_dask, is_dask_frame
from pymc_dm.data.design import row_clusters, row_weights, take_columns
from pymc_dm.data.entries import FREQUENCIES, Rules
from pymc_dm.data.given import (
    as_data,
    check_indexes,
    has_fixed_rows,
    warn_of_ignored_columns,
    warn_of_stale_uses,
)
from pymc_dm.data.labels import in_order
from pymc_dm.errors import InvalidDataError, listing
from pymc_dm.model.observations import (
    as_if_set,
    current_value,
    data_source,
    settable_data,
    used_values,
)
from pymc_dm.model.ties import Outcome, Ties


class UnitData(NamedTuple):
    """Checked data."""

    # Each outcome as floats, with NaN where it is missing.
    values: list[Array]
    # The pm.Data whose values are not the model's own.
    given: dict[str, Array]
    # These have an entry for each row, that is, along the first axis of every outcome.
    frequencies: Array | None = None
    weights: Array | None = None
    clusters: Array | None = None
    labels: pd.Index | None = None

    @property
    def is_left_out(self) -> Array:
        """A mask of the rows whose frequency or weight is zero. Their outcomes count as missing."""
        zeros = [each == 0 for each in (self.frequencies, self.weights) if each is not None]
        return np.asarray(np.any(zeros, axis=0))


def read_units(
    model: Model, ties: Ties, data: Any, frequencies: Any, weights: Any, clusters: Any
) -> UnitData:
    """The given data, or else the model's current ones."""
    data, frequencies, weights, clusters = take_columns(
        data, model.named_vars, frequencies=frequencies, weights=weights, clusters=clusters
    )
    outcomes, given = _by_name(model, ties.outcomes, data)
    values = []
    for outcome in ties.outcomes:
        with as_if_set(model, given):
            own = outcome.own_values(model)
        table = in_order(outcomes.get(outcome.name, own), _entries(model, outcome))
        values.append(checked_outcome(outcome, table, own.shape))
        if outcome.name in outcomes:
            given |= _as_model_data(model, outcome, values[-1], given)
    name, n = ties.outcomes[0].name, len(values[0])
    by_row = {"frequencies": frequencies, "weights": weights, "clusters": clusters}
    asked = [what for what, each in by_row.items() if each is not None]
    if asked and ties.has_chain:
        raise InvalidDataError(
            f"The steps of a chain are not independent units, so it cannot take {asked[0]}. The "
            "standard errors already allow for the dependence within each series."
        )
    if asked and any(len(each) != n for each in values):
        raise InvalidDataError(f"The outcomes differ in length, so {asked[0]} cannot fit them all.")
    first = outcomes.get(name)
    check_indexes({name: first, **by_row})
    found = UnitData(
        values,
        given,
        None if frequencies is None else _frequencies(frequencies, name, n),
        None if weights is None else row_weights(weights, name, n),
        None if clusters is None else pd.factorize(row_clusters(clusters, name, n))[0],
        first.index if isinstance(first, pd.Series | pd.DataFrame) else None,
    )
    # Even with no weight, such rows would shape the starts and the range of the noise.
    for each in values if found.is_left_out.any() else ():
        each[found.is_left_out] = np.nan
    if all(np.isnan(each).all() for each in values):
        raise InvalidDataError("The weights of all units are zero. Some must be positive.")
    return found


def _entries(model: Model, outcome: Outcome) -> Any:
    """The coords of a table's columns, or None."""
    dims = model.named_vars_to_dims.get(outcome.name, ())
    return model.coords.get(dims[1]) if len(dims) == 2 else None


def _as_model_data(
    model: Model, outcome: Outcome, values: Array, given: Mapping[str, Array]
) -> dict[str, Array]:
    """A given outcome as the value of the pm.Data that the model observes, if there is one."""
    source = data_source(model, model.named_vars[outcome.variable.name])
    used = used_values(model, [])
    if source.name not in settable_data(model):
        warn_of_stale_uses(model, outcome.name, source, used, given)
        return {}
    if source not in used:
        # The likelihood does not use this pm.Data, so values that it cannot take are no fault.
        with suppress(InvalidDataError):
            return {source.name: as_data(np.nan_to_num(values), source)}
        return {}
    if np.isnan(values).any():
        raise InvalidDataError(
            f"The data for {outcome.name!r} have missing values, and the model also uses them "
            f"elsewhere, as {source.name!r}. Give that use a pm.Data of its own."
        )
    return {source.name: as_data(values, source)}


def has_incomplete_rows(values: Any) -> bool:
    """Whether a table in memory has a row of which some entries are missing, and some are not."""
    if is_dask(values) or is_dask_frame(values) or isinstance(values, np.memmap):
        return False
    try:
        is_missing = pd.isna(np.asarray(values)) | np.ma.getmaskarray(np.ma.asanyarray(values))
    except (TypeError, ValueError):
        return False
    return is_missing.ndim == 2 and bool((is_missing.any(axis=1) & ~is_missing.all(axis=1)).any())


def _by_name(
    model: Model, outcomes: list[Outcome], data: Any
) -> tuple[dict[str, Any], dict[str, Array]]:
    """What `data` gives for the outcomes, and for the other pm.Data."""
    if data is None:
        return {}, {}
    parts = data.values() if isinstance(data, Mapping) else [data]
    if any(is_dask(each) or is_dask_frame(each) for each in parts):
        raise InvalidDataError(
            "Rows that share a latent value must be in memory, and not on Dask. Compute them first."
        )
    settable = settable_data(model)
    names = {data_source(model, model.named_vars[e.variable.name]).name: e.name for e in outcomes}
    names |= {each.name: each.name for each in outcomes}
    is_frame = isinstance(data, pd.DataFrame)
    keys = list(data.columns if is_frame else data if isinstance(data, Mapping) else ())
    known = [key for key in keys if key in names or key in settable]
    takes = f"The model observes {listing(repr(each.name) for each in outcomes)}"
    takes += f", and holds the pm.Data {listing(map(repr, settable))}" if settable else ""
    if not (known or isinstance(data, Mapping)):
        if len(outcomes) > 1:
            raise InvalidDataError(
                f"{takes}, so data must be a dict or a DataFrame by those names."
            )
        return {outcomes[0].name: data}, {}
    if unknown := [key for key in keys if key not in known]:
        n = len(outcomes[0].own_values(model))
        by_row = [name for name, each in settable.items() if current_value(each).shape[:1] == (n,)]
        # A frame's other columns are harmless, unless one may be a misspelling of what is needed.
        if not is_frame or any(each not in keys and each not in names for each in by_row):
            raise InvalidDataError(f"data has the unknown key {unknown[0]!r}. {takes}.")
        key = next((key for key in known if names.get(key) == outcomes[0].name), None)
        if key is not None and has_fixed_rows(outcomes[0].distribution, n):
            warn_of_ignored_columns(key, data[key], outcomes[0].own_values(model).ravel(), unknown)
    if not is_frame:
        check_indexes({key: data[key] for key in known})
    return (
        {names[key]: data[key] for key in known if key in names},
        {key: as_data(data[key], settable[key]) for key in known if key not in names},
    )


def checked_outcome(
    outcome: Outcome, given: Any, shape: tuple[int, ...], *, allows_empty: bool = False
) -> Array:
    """Floats with as many axes as `shape` has, and NaN where they are missing."""
    rules = Rules(f"The data for {outcome.name!r}", outcome.is_discrete)
    try:
        array = given if np.ma.isMaskedArray(given) else np.asarray(given)
    except ValueError as error:
        raise InvalidDataError(
            f"{rules.what} are ragged. Fill short series out with NaN."
        ) from error
    array = array[:, 0] if len(shape) == 1 and array.shape[1:] == (1,) else array
    if array.ndim != len(shape) or (outcome.is_vector and array.shape[-1] != shape[-1]):
        raise InvalidDataError(
            f"{rules.what} have shape {array.shape}, and the model's own have {shape}. Lay them "
            "out alike."
        )
    if array.dtype.kind not in "biufO":
        raise InvalidDataError(f"{rules.what} must be real numbers; got dtype {array.dtype}.")
    values, missing, offences = rules.numbers(
        array.reshape(len(array), -1) if array.ndim > 2 else array
    )
    if offences:
        raise offences[0].error()
    values = np.where(missing, np.nan, values.astype(float)).reshape(array.shape)
    if np.isnan(values).all() and not allows_empty:
        raise InvalidDataError(f"{rules.what} hold no observations. Pass at least one value.")
    return values


def _frequencies(given: Any, name: str, n: int) -> Array:
    counts = Rules(FREQUENCIES, whole=True).as_rows(given)
    if len(counts) != n:
        raise InvalidDataError(
            f"There are {len(counts)} frequencies for {n} rows of {name!r}. Give one for each row."
        )
    clean = Rules(name, whole=True).clean(np.zeros(n), counts)
    if clean.offence is not None:
        raise clean.offence.error()
    assert clean.frequencies is not None
    return clean.frequencies
