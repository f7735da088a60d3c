"""Outcomes and covariates that stay in their Dask partitions."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dm.arrays import Array
from pymc_dm.data.dask_blocks import is_dask, is_dask_frame
from pymc_dm.data.rows import hashes
from pymc_dm.errors import InvalidDataError, UnsupportedModelError, listing
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.observations import current_value, data_source

# The key of a partition's frequencies, which no variable can have.
COUNTS = "/frequencies"
Columns = dict[str, Any]


class Partitions(NamedTuple):
    """Each piece is a delayed dict of columns."""

    pieces: list[Any]
    # The key of the outcome, and the covariates that are the same for every partition.
    outcome: str
    shared: Columns

    @classmethod
    def of(cls, mixtures: Sequence[Mixture], data: Any, frequencies: Any) -> "Partitions | None":
        """None unless some covariates are Dask collections."""
        first, *others = mixtures
        covariates = {n: e for m in mixtures if m.covariates for n, e in m.covariates.data.items()}
        is_frame = is_dask_frame(data)
        if not is_frame and not isinstance(data, Mapping):
            return None
        keys = list(data.columns if is_frame else data)
        if not any(key in covariates and is_dask(data[key]) for key in keys):
            return None
        if others:
            raise UnsupportedModelError("Rows on Dask need a model with one observed variable.")
        source = data_source(first.parameters.model, first.observed)
        outcome = next((each for each in (first.name, source.name) if each in keys), None)
        n = len(current_value(source))
        needed = [name for name, each in covariates.items() if n in current_value(each).shape]
        needed = [outcome or first.name, *needed]
        if absent := [name for name in needed if name not in keys or not is_dask(data[name])]:
            raise InvalidDataError(
                f"Rows on Dask need the outcome and each covariate as Dask collections, and "
                f"{listing(map(repr, absent))} is not one. The data have {listing(keys)}."
            )
        if not is_frame and (unknown := set(keys) - {outcome, *covariates}):
            raise InvalidDataError(f"data has the unknown key {min(unknown)!r}.")
        given = {key: data[key] for key in keys if key == outcome or key in covariates}
        lazy = {key: each for key, each in given.items() if is_dask(each)}
        if frequencies is not None:
            lazy[COUNTS] = frequencies
        shared = {key: each for key, each in given.items() if key not in lazy}
        return cls(_aligned(lazy), needed[0], shared)


def _aligned(columns: Columns) -> list[Any]:
    """The columns' partitions side by side. Those of one frame share the tasks that make them."""
    import dask

    first, by_column = next(iter(columns.values())), {}
    for key, each in columns.items():
        if hasattr(each, "chunks") and hasattr(each, "rechunk"):
            is_known = hasattr(first, "chunks") and not np.isnan(first.shape[0] + each.shape[0])
            rows = {0: first.chunks[0]} if is_known and len(first) == len(each) else {}
            each = each.rechunk(rows | dict.fromkeys(range(1, each.ndim), -1))
        if not hasattr(each, "to_delayed"):
            raise InvalidDataError(
                f"{key.lstrip('/')!r} must be a Dask array or series, as the other columns are."
            )
        pieces = each.to_delayed(optimize_graph=False)
        by_column[key] = pieces if isinstance(pieces, list) else list(pieces.flat)
    if len({len(each) for each in by_column.values()}) > 1:
        raise InvalidDataError(
            f"The columns {listing(map(repr, columns))} have different partitions. Take them from "
            "one DataFrame, or give the arrays equal chunks."
        )
    join = dask.delayed(_as_columns, name="columns", pure=False)
    return [join(tuple(by_column), *each) for each in zip(*by_column.values(), strict=True)]


def _as_columns(keys: tuple[str, ...], *columns: Any) -> Columns:
    return {
        key: each.to_numpy(na_value=np.nan, dtype=float)
        if isinstance(each, pd.Series) and pd.api.types.is_numeric_dtype(each) and each.hasnans
        else np.asanyarray(each)
        for key, each in zip(keys, columns, strict=True)
    }


class Drawn(NamedTuple):
    """The rows with the lowest random keys, in their order. They are a fair sample of all."""

    columns: Columns
    keys: Array

    @classmethod
    def of(cls, columns: Columns, place: int, most: int) -> "Drawn":
        """From the partition at this place."""
        n = len(next(iter(columns.values())))
        return cls(columns, hashes(np.full(n, place), np.arange(n)))._lowest(most)

    def merged(self, later: "Drawn", most: int) -> "Drawn":
        if not len(self.keys) or not len(later.keys):
            return self if len(self.keys) else later
        join = np.ma.concatenate if any(map(np.ma.isMA, self.columns.values())) else np.concatenate
        both = {key: join([each, later.columns[key]]) for key, each in self.columns.items()}
        return Drawn(both, np.append(self.keys, later.keys))._lowest(most)

    def _lowest(self, most: int) -> "Drawn":
        if len(self.keys) <= most:
            return self
        rows = np.sort(np.argpartition(self.keys, most)[:most])
        return Drawn({key: each[rows] for key, each in self.columns.items()}, self.keys[rows])
