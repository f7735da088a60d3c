"""Dask arrays, series and frames as blocks that stay on their workers.

Dask is optional, so it is imported only once one of its collections has been passed.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dm.arrays import Array
from pymc_dm.data.blocks import LocalBlocks, Merge, Summarise, Summary, merged
from pymc_dm.data.entries import FREQUENCIES, Rules, check_lengths
from pymc_dm.errors import InvalidDataError, listing


def is_dask(data: object) -> bool:
    """Whether this is a Dask collection, or an xarray that holds one."""
    return hasattr(type(_unwrapped(data)), "__dask_graph__") and not isinstance(data, xr.Dataset)


def is_dask_frame(data: Any) -> bool:
    # A dask.delayed claims every attribute, and a Series has columns too.
    return is_dask(data) and hasattr(type(data), "columns") and data.ndim == 2


def first_rows(data: Any, most: int = 1000) -> Any:
    """Some rows of a Dask collection, to build a model on. Other data are returned as they are."""
    if not is_dask(data):
        return data
    shape = _shape(data, Rules("The data", whole=False))
    has_vectors = len(shape) == 2 and 1 not in shape
    rules = Rules("The data", whole=False, dimension=int(shape[1]) if has_vectors else None)
    for chunk in _chunks(data, rules):
        if len(rows := _task(_head, "head")(rules, chunk, most).compute()):
            return rows
    return rules.as_rows(np.zeros((0, rules.dimension or 1)))


class DaskBlocks:
    """Each `reduce` runs on Dask's current scheduler, and only its last summary comes back."""

    def __init__(self, data: Any, frequencies: Any, rules: Rules) -> None:
        values = _chunks(data, rules, is_alone=not is_dask(frequencies))
        counts = [None] * len(values) if frequencies is None else _alongside(values, frequencies)
        if is_dask(frequencies):
            given = {"data": _unwrapped(data), "frequencies": _unwrapped(frequencies)}
            check_pairing(given, list(zip(values, counts, strict=True)))
        self._chunks = list(zip(values, counts, strict=True))

    def reduce(self, summarise: Summarise[Summary], merge: Merge[Summary]) -> Summary:
        task = _task(partial(_reduced, summarise, merge), "tabulate")
        whole = merged(self._chunks, lambda chunk: task(*chunk), _task(merge, "merge"))
        summary: Summary = whole.compute()
        return summary


def check_pairing(columns: Mapping[str, Any], pieces: Sequence[Sequence[Any]]) -> None:
    """Refuse arrays whose rows need not come in one order. `pieces` are their chunks, side by side.

    An array that is taken from a frame repeats the frame's work for itself. A shuffle, a merge or
    a random order then comes out differently for each.
    """
    import dask

    arrays = [each for each in columns.values() if hasattr(each, "chunks")]
    if not arrays:
        return
    # Dask's shuffle on disk has no fixed order, though it may repeat one by chance.
    shuffles = {
        frozenset(key for key in each.__dask_graph__() if "zpartd" in str(key)) for each in arrays
    }
    if len(arrays) < len(columns):
        shuffles.add(frozenset())
    tried = [pieces[each] for each in {0, len(pieces) // 2, len(pieces) - 1}]
    checksums = [_task(_checksum, "checksum")(*each) for each in tried]
    if len(shuffles) > 1 or dask.compute(*checksums) != dask.compute(*checksums):
        raise InvalidDataError(
            f"The rows of {listing(map(repr, columns))} need not pair up, since Dask shuffles or "
            "draws each array apart from the others. Pass their DataFrame or its series, or "
            "persist it before taking arrays from it."
        )


def _checksum(*columns: Any) -> int:
    """A number that changes with the pairing of the rows, and not with their order."""
    arrays = [np.asarray(each) for each in columns]
    frames = [pd.DataFrame(each.reshape(len(each), -1)) for each in arrays if each.size]
    if not frames:
        return 0
    return int(pd.util.hash_pandas_object(pd.concat(frames, axis=1), index=False).sum())


def _shape(data: Any, rules: Rules) -> tuple[float, ...]:
    """Without computing anything: a length that is not known is NaN."""
    if hasattr(data, "chunks"):
        return tuple(data.shape)
    if hasattr(data, "ndim") and hasattr(data, "partitions"):
        return (np.nan,) if data.ndim == 1 else (np.nan, len(data.columns))
    raise rules.not_an_array(data)


def _chunks(data: Any, rules: Rules, *, is_alone: bool = True) -> list[Any]:
    """The rows of each chunk, in order, as delayed arrays."""
    data = _unwrapped(data)
    rules.check_shape(_shape(data, rules))
    if rules.dimension is not None and hasattr(data, "chunks") and data.numblocks[-1] > 1:
        data = data.rechunk({data.ndim - 1: -1})
    # Columns of one frame share the tasks that make them, unless each is optimised.
    chunks, as_rows = data.to_delayed(optimize_graph=is_alone), _task(rules.as_rows, "rows")
    return [as_rows(each) for each in (chunks if isinstance(chunks, list) else chunks.flat)]


def _alongside(values: list[Any], frequencies: Any) -> list[Any]:
    """The frequencies, cut where the values are. Chunk sizes may be unknown, so they are found."""
    import dask

    def starts(chunks: list[Any]) -> Array:
        return np.cumsum([0, *dask.compute(*map(_task(len, "length"), chunks))])

    rules, wanted = Rules(FREQUENCIES, whole=True), starts(values)
    if not is_dask(frequencies):
        rows = rules.as_rows(frequencies)
        check_lengths(wanted[-1], len(rows))
        return [rows[start:stop] for start, stop in pairwise(wanted)]
    chunks = _chunks(frequencies, rules, is_alone=False)
    given, join = starts(chunks), _task(_joined, "align")
    check_lengths(wanted[-1], given[-1])
    aligned = []
    for start, stop in pairwise(wanted):
        first = min(int(np.searchsorted(given, start, side="right")), len(chunks)) - 1
        overlapping = chunks[first : max(int(np.searchsorted(given, stop)), first + 1)]
        aligned.append(join(overlapping, start - given[first], stop - given[first]))
    return aligned


def _head(rules: Rules, rows: Array, most: int) -> Array:
    # A chunk with an offence gives no rows. Reading all of them reports it, with its position.
    return rules.clean(rows, None).values[:most].copy()


def _joined(chunks: list[Array], start: int, stop: int) -> Array:
    return np.ma.concatenate(chunks)[start:stop]


def _reduced(
    summarise: Summarise[Summary], merge: Merge[Summary], values: Array, frequencies: Array | None
) -> Summary:
    return LocalBlocks(values, frequencies).reduce(summarise, merge)


def _task(function: Callable[..., Any], name: str) -> Any:
    import dask

    return dask.delayed(function, name=name, pure=False)


def _unwrapped(data: Any) -> Any:
    return data.data if isinstance(data, xr.DataArray | xr.Variable) else data
