"""The one place where data and their frequencies are checked and converted."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_dm.arrays import Array
from pymc_dm.errors import DataWarning, InvalidDataError, warn


@dataclass(frozen=True)
class DataKind:
    """What one observation is."""

    discrete: bool
    # The length of a vector, or None for a number.
    dimension: int | None = None


@dataclass(frozen=True)
class Sample:
    """Checked observations, one a row, and how often each was seen."""

    values: Array
    frequencies: Array | None = None


def check_sample(name: str, data: Any, frequencies: Any, kind: DataKind) -> Sample:
    """Check data for the variable `name`, dropping missing ones. The inputs are not changed."""
    what = f"The data for {name!r}"
    values, missing = _as_numbers(what, data, kind.dimension)
    _require_finite(what, values, missing, whole=kind.discrete)
    missing = missing if kind.dimension is None else np.asarray(missing.any(axis=1))

    counts = None
    if frequencies is not None:
        counts = _check_frequencies(frequencies, len(values))
    if missing.any():
        n_missing = int(missing.sum() if counts is None else counts[missing].sum())
        if n_missing:
            warn(f"Dropped {n_missing} missing value(s) of {name!r}.", DataWarning)
        values, counts = values[~missing], None if counts is None else counts[~missing]
    if values.size == 0 or (counts is not None and not counts.any()):
        raise InvalidDataError(f"{what} hold no observations. Pass at least one value.")
    return Sample(_as_integers(values) if kind.discrete else values.astype(np.float64), counts)


def _check_frequencies(frequencies: Any, length: int) -> Array:
    what = "The frequencies"
    counts, missing = _as_numbers(what, frequencies, None)
    if len(counts) != length:
        raise InvalidDataError(
            f"There are {len(counts)} frequencies for {length} values. Give one for each value."
        )
    _refuse(missing, f"{what} cannot be missing", counts)
    _require_finite(what, counts, missing, whole=True)
    _refuse(counts < 0, f"{what} cannot be negative", counts)
    if counts.sum(dtype=float) >= 2.0**62:
        raise InvalidDataError(f"{what} add up to more than 2**62, the most that can be counted.")
    return counts.astype(np.int64)


def _as_numbers(what: str, data: Any, dimension: int | None) -> tuple[Array, Array]:
    """A numeric vector, or rows of `dimension` numbers, and a mask of its missing entries."""
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InvalidDataError(f"{what} are ragged. Pass one array of numbers.") from error
    if array.ndim == 0 and not isinstance(array.item(), Real):
        raise InvalidDataError(f"{what} must be an array of numbers; got {type(data).__name__}.")
    if dimension is not None and (array.ndim > 2 or array.shape[-1:] != (dimension,)):
        raise InvalidDataError(
            f"{what} must have a row for each observation and {dimension} columns; "
            f"got shape {array.shape}."
        )
    if dimension is None and sum(length > 1 for length in array.shape) > 1:
        raise InvalidDataError(f"{what} must be one column; got shape {array.shape}.")
    if array.dtype.kind in "US":
        # NumPy turns a whole list into text for one string; find that one.
        array = np.asarray(data, dtype=object)
    if array.dtype.kind not in "biufO":
        raise InvalidDataError(f"{what} must be real numbers; got dtype {array.dtype}.")

    shape = (-1,) if dimension is None else (-1, dimension)
    array = array.reshape(shape)
    missing = np.asarray(pd.isna(array))
    if np.ma.isMaskedArray(data):
        missing = missing | np.ma.getmaskarray(data).reshape(shape)
    if array.dtype.kind == "O":
        numeric = np.array([isinstance(each, Real | np.bool_) for each in array.flat], dtype=bool)
        _refuse(~numeric.reshape(shape) & ~missing, f"{what} must be numbers", array)
        array = np.where(missing, np.nan, array).astype(float)
    return array, missing


def _require_finite(what: str, values: Array, missing: Array, *, whole: bool) -> None:
    if values.dtype.kind == "f":
        _refuse(np.isinf(values) & ~missing, f"{what} must be finite", values)
    if values.dtype.kind == "f" and whole:
        _refuse((values != np.floor(values)) & ~missing, f"{what} must be whole numbers", values)


def _refuse(offending: Array, rule: str, values: Array) -> None:
    if offending.any():
        first = int(offending.argmax())
        (value,) = values.ravel()[first : first + 1].tolist()
        position = first if values.ndim == 1 else divmod(first, values.shape[1])
        raise InvalidDataError(
            f"{rule}, but position {position} holds {value!r}. Correct or remove it."
        )


def _as_integers(values: Array) -> Array:
    """A copy in int64, or in float64 if some value is too large for that."""
    fits = max(abs(float(values.min())), abs(float(values.max()))) < 2.0**63
    return values.astype(np.int64 if fits else np.float64)
