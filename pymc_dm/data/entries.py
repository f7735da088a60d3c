"""The rules that data and frequencies must keep, checked on one block of rows."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dm.arrays import Array
from pymc_dm.errors import InvalidDataError

FREQUENCIES = "The frequencies"


class Offence(NamedTuple):
    """An entry that breaks a rule."""

    rule: str
    row: int
    column: int | None
    value: object

    def error(self) -> InvalidDataError:
        position = self.row if self.column is None else (self.row, self.column)
        advice = "Correct or remove it."
        if self.rule == f"{FREQUENCIES} must be whole numbers":
            advice = "If these are sampling weights, pass them as `weights`."
        return InvalidDataError(
            f"{self.rule}, but position {position} holds {self.value!r}. {advice}"
        )


class Clean(NamedTuple):
    """A block's rows without the missing ones, or none of them if there is an offence."""

    values: Array
    frequencies: Array | None
    n_missing: int = 0
    offence: Offence | None = None


@dataclass(frozen=True)
class Rules:
    """What one input must be like. `what` names it in a message."""

    what: str
    whole: bool
    dimension: int | None = None

    def as_rows(self, data: Any) -> Array:
        """A vector, or rows of `dimension` entries, with any mask kept. An array is not copied."""
        try:
            array = np.asarray(data)
        except ValueError as error:
            raise InvalidDataError(f"{self.what} are ragged. Pass one array of numbers.") from error
        if array.ndim == 0 and not isinstance(array.item(), Real):
            raise self.not_an_array(data)
        self.check_shape(array.shape)
        if array.dtype.kind in "US":
            # NumPy turns a whole list into text for one string; find that one.
            array = np.asarray(data, dtype=object)
        if array.dtype.kind not in "biufO":
            raise InvalidDataError(f"{self.what} must be real numbers; got dtype {array.dtype}.")
        if np.ma.isMaskedArray(data):
            array = np.ma.array(array, mask=np.ma.getmask(data))
        return array.reshape((-1,) if self.dimension is None else (-1, self.dimension))

    def not_an_array(self, data: object) -> InvalidDataError:
        return InvalidDataError(
            f"{self.what} must be an array of numbers; got {type(data).__name__}."
        )

    def check_shape(self, shape: tuple[float, ...]) -> None:
        """Refuse a shape that is not one observation a row. An unknown length is NaN."""
        if self.dimension is None:
            if sum(length not in (0, 1) for length in shape) > 1:
                raise InvalidDataError(f"{self.what} must be one column; got shape {shape}.")
        elif len(shape) > 2 or shape[-1:] != (self.dimension,):
            raise InvalidDataError(
                f"{self.what} must have a row for each observation and {self.dimension} columns; "
                f"got shape {shape}."
            )

    def clean(self, rows: Array, frequencies: Array | None) -> Clean:
        """Check rows from `as_rows`, and as many frequencies. The result may share their memory."""
        values, missing, offences = self.numbers(rows)
        counts = None
        if frequencies is not None:
            counts, absent, more = Rules(FREQUENCIES, whole=True).numbers(frequencies)
            offences += more + _first(absent, f"{FREQUENCIES} cannot be missing", counts)
            offences += _first(counts < 0, f"{FREQUENCIES} cannot be negative", counts)
        if offences:
            # By position and not by rule, so that the size of the blocks does not matter.
            first = min(offences, key=lambda each: (each.row, each.column or 0))
            return Clean(values[:0], None, offence=first)
        if counts is not None:
            check_total(counts.sum(dtype=float))
            counts = counts.astype(np.int64)
        if not missing.any():
            return Clean(values, counts)
        missing = missing if values.ndim == 1 else np.asarray(missing.any(axis=1))
        if counts is None:
            return Clean(values[~missing], None, int(missing.sum()))
        return Clean(values[~missing], counts[~missing], int(counts[missing].sum()))

    def numbers(self, rows: Array) -> tuple[Array, Array, list[Offence]]:
        """The entries as numbers, a mask of the missing ones, and each rule's first offence."""
        values, missing, offences = np.asarray(rows), np.asarray(np.ma.getmask(rows)), []
        if values.dtype.kind == "O":
            missing = missing | pd.isna(values)
            numeric = np.array([isinstance(each, Real | np.bool_) for each in values.flat], bool)
            numeric = numeric.reshape(values.shape)
            offences += _first(~numeric & ~missing, f"{self.what} must be numbers", values)
            values = np.where(numeric & ~missing, values, 0).astype(float)
            values[missing] = np.nan
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            missing = missing | np.isnan(values)
            offences += _first(np.isinf(values) & ~missing, f"{self.what} must be finite", values)
        if values.dtype.kind == "f" and self.whole and (odd := values != np.floor(values)).any():
            offences += _first(odd & ~missing, f"{self.what} must be whole numbers", values)
        return values, missing, offences


def check_lengths(n_values: int, n_frequencies: int) -> None:
    """Refuse frequencies that do not pair off with the values."""
    if n_frequencies != n_values:
        raise InvalidDataError(
            f"There are {n_frequencies} frequencies for {n_values} values. Give one for each value."
        )


def check_total(total: float) -> None:
    """Refuse more observations than int64 can safely add up."""
    if total >= 2.0**62:
        raise InvalidDataError(
            f"{FREQUENCIES} add up to more than 2**62, the most that can be counted."
        )


def _first(offending: Array, rule: str, values: Array) -> list[Offence]:
    if not offending.any():
        return []
    first = int(offending.argmax())
    (value,) = values.flat[first : first + 1].tolist()
    row, column = (first, None) if values.ndim == 1 else divmod(first, values.shape[1])
    return [Offence(rule, row, column, value)]
