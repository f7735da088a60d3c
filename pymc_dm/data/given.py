"""Turns what `data=` gives into values for the model's `pm.Data`, as `pm.set_data` would."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape

from pymc_dm.arrays import Array
from pymc_dm.data.blocks import FEW_ROWS
from pymc_dm.data.dask_blocks import is_dask
from pymc_dm.errors import DataWarning, InvalidDataError, listing, warn
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.observations import current_value, data_source, settable_data, used_values


def as_data(given: Any, variable: TensorVariable) -> Array:
    """A copy of the values for a pm.Data, in its type."""
    name = variable.name
    if is_dask(given):
        raise InvalidDataError(
            f"The values for the pm.Data {name!r} are on Dask, where only dm.fit and DMFit.fit can "
            "take them, and only row by row. Pass a sample of the rows in memory."
        )
    values = _as_floats(given, name)
    if values.ndim != variable.ndim:
        raise InvalidDataError(
            f"The values for {name!r} must have {variable.ndim} axis(es), as its pm.Data has; got "
            f"shape {values.shape}."
        )
    with np.errstate(all="ignore"):
        typed = np.asarray(values, dtype=variable.dtype)
    if typed.dtype.kind != "f" and (odd := typed != values).any():
        raise InvalidDataError(
            f"The pm.Data {name!r} holds whole numbers of type {variable.dtype}, but position "
            f"{odd.argmax()} of the values given for it is {values.flat[odd.argmax()]}. Correct "
            "it, or build that pm.Data on floats."
        )
    return typed


def with_outcomes(
    model: Model,
    mixtures: Sequence[Mixture],
    outcomes: Sequence[Any],
    given: Mapping[str, Array],
    *,
    priors: bool,
) -> dict[str, Array]:
    """`given`, and each outcome as the value of the pm.Data that the model observes."""
    found, data = dict(given), settable_data(model)
    sources = [data_source(model, model.named_vars[each.observed.name]) for each in mixtures]
    if all(each is None for each in outcomes) or not (data or (priors and model.potentials)):
        return found
    kept = [source for source, each in zip(sources, outcomes, strict=True) if each is None]
    free = [model.named_vars[each.name] for each in mixtures[0].parameters.variables]
    with_priors = used_values(model, [*kept, *free, *model.potentials])
    decisive = with_priors if priors else used_values(model, kept, blockers=free)
    for mixture, source, outcome in zip(mixtures, sources, outcomes, strict=True):
        if outcome is None or source.name in found:
            continue
        if source in decisive:
            found[source.name] = _as_observed(outcome, source, mixture, is_used=True)
        elif source.name in data:
            # The objective does not use this pm.Data, so values that it cannot take are no fault.
            with suppress(InvalidDataError):
                if _is_small(outcome):
                    is_used = source in with_priors
                    found[source.name] = _as_observed(outcome, source, mixture, is_used=is_used)
        else:
            warn_of_stale_uses(model, mixture.name, source, decisive, given)
    return found


def warn_of_stale_uses(
    model: Model, name: str, source: TensorVariable, used: set[Any], given: Mapping[str, Array]
) -> None:
    """For an outcome that is given, though the model computes it, as in `observed=z[1:]`."""
    shared = used.intersection(ancestors([source]))
    stale = [
        key for key, each in settable_data(model).items() if each in shared and key not in given
    ]
    if stale:
        warn(
            f"The model computes {name!r} from the pm.Data {stale[0]!r}, whose other uses keep "
            f"the old values. To change them all, pass data={{{stale[0]!r}: ...}}.",
            DataWarning,
        )


def has_fixed_rows(distribution: TensorVariable, n_rows: int) -> bool:
    """Whether its parameters hold covariates or labels as plain arrays, out of reach of `data=`."""
    node = distribution.owner
    sizes = [e for e in ancestors([distribution]) if e.owner and isinstance(e.owner.op, Shape)]
    constants = (e.data for e in ancestors(node.inputs, sizes) if isinstance(e, Constant))
    return any(np.shape(each)[:1] == (n_rows,) for each in constants)


def warn_of_ignored_columns(key: str, values: Any, own: Array, ignored: list[Any]) -> None:
    """Other rows' outcomes would be paired with the covariates that the model was built on."""
    if is_dask(values) or len(values) != len(own):
        return
    if not np.array_equal(pd.to_numeric(values, errors="coerce").astype(float), own, True):
        warn(
            f"The columns {listing(map(repr, ignored))} are ignored, and {key!r} is paired with "
            "the model's own covariates or labels. To replace those too, hold them in pm.Data of "
            f"the columns' names. To keep them, leave those columns out.",
            DataWarning,
        )


def _is_small(values: Any) -> bool:
    """Whether values are in memory, and few enough to copy."""
    if isinstance(values, list | tuple):
        return len(values) <= FEW_ROWS
    size = None if is_dask(values) else getattr(values, "size", None)
    return isinstance(size, int | np.integer) and bool(size <= FEW_ROWS)


def _as_observed(outcome: Any, source: TensorVariable, mixture: Mixture, *, is_used: bool) -> Array:
    """An outcome as the value of the pm.Data that holds it."""
    if not isinstance(source, SharedVariable):
        raise InvalidDataError(
            f"The model also uses the observed values of {mixture.name!r} elsewhere, where data= "
            "cannot reach them. Observe a pm.Data itself, or build the model on these data."
        )
    if mixture.kind.is_transposed and np.shape(outcome)[:1] != (mixture.kind.dimension,):
        outcome = np.transpose(outcome)
    elif mixture.kind.dimension is None and not is_dask(outcome):
        outcome = shaped_like(source, _as_floats(outcome, mixture.name))
    values = as_data(outcome, source)
    if is_used and np.isnan(values).any():
        raise InvalidDataError(
            f"The data for {mixture.name!r} have missing values, and the model also uses them "
            f"elsewhere, as {source.name!r}. Remove those rows."
        )
    return values


def _as_floats(given: Any, name: str) -> Array:
    try:
        return np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise InvalidDataError(f"The values for {name!r} must be numbers: {error}") from error


def shaped_like(source: TensorVariable, values: Array) -> Array:
    """Single numbers, laid out as the model's own observations are."""
    original = current_value(source).shape
    if values.ndim == len(original):
        return values
    if values.size == np.prod(original):
        return values.reshape(original)
    return values.reshape((-1,) + (1,) * (len(original) - 1))


def check_indexes(columns: Mapping[str, Any]) -> None:
    """Rows are paired by position, so their labels must not say otherwise."""
    indexes = {name: index for name, e in columns.items() if (index := _index(e)) is not None}
    for (name, first), (other, second) in combinations(indexes.items(), 2):
        if len(first) != len(second) or first.equals(second):
            continue
        is_shared = first.isin(second)
        advice = (
            "To pair them by label, put them in one DataFrame; by position, pass their .to_numpy()."
        )
        if is_shared.all() and second.isin(first).all():
            raise InvalidDataError(
                f"{name!r} and {other!r} have the same index in different orders. {advice}"
            )
        is_numbered = any(each.equals(pd.RangeIndex(len(first))) for each in (first, second))
        if is_shared.any() and not is_numbered:
            warn(
                f"{name!r} and {other!r} are paired by position, not by their indexes. {advice}",
                DataWarning,
            )


def _index(values: Any) -> pd.Index | None:
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.index
    if isinstance(values, xr.DataArray) and values.ndim:
        return values.indexes.get(values.dims[0])
    return None
