"""Outcomes and covariates that stay in their Dask partitions."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dm.arrays import Array
from pymc_dm.data.dask_blocks import check_pairing, is_dask, is_dask_frame
from pymc_dm.data.hashing import hashes
from pymc_dm.data.rare import rare_rows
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
    # Whether each partition's covariates come from its own rows alone.
    is_row_by_row: bool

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
        held = first.parameters.model.data_vars
        long = {e.name for e in held if e.name in keys and n in current_value(e).shape}
        assert first.covariates is not None
        is_row_by_row = first.covariates.is_row_by_row({*lazy, *long, source.name} - {None})
        return cls(_aligned(lazy), needed[0], shared, is_row_by_row)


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
    side_by_side = list(zip(*by_column.values(), strict=True))
    check_pairing({key.lstrip("/"): each for key, each in columns.items()}, side_by_side)
    return [join(tuple(by_column), *each) for each in side_by_side]


def _as_columns(keys: tuple[str, ...], *columns: Any) -> Columns:
    names = listing(repr(key.lstrip("/")) for key in keys)
    if len(set(map(len, columns))) > 1:
        raise InvalidDataError(
            f"The columns {names} differ in length in some partition. Take them from one "
            "DataFrame, or give the arrays equal chunks."
        )
    indexes = [each.index for each in columns if isinstance(each, pd.Series | pd.DataFrame)]
    if not all(each.equals(indexes[0]) for each in indexes[1:]):
        raise InvalidDataError(
            f"The series {names} have different indexes. To pair them by label, join them in one "
            "DataFrame; by position, pass their .values."
        )
    return {
        key: each.to_numpy(na_value=np.nan, dtype=float)
        if isinstance(each, pd.Series) and pd.api.types.is_numeric_dtype(each) and each.hasnans
        else np.asanyarray(each)
        for key, each in zip(keys, columns, strict=True)
    }


class Drawn(NamedTuple):
    """The rows with the lowest random keys, in their order: a fair sample, and any rare levels."""

    columns: Columns
    covariates: Array
    keys: Array
    # The keys are even from 0 to this, which is so the share of the rows that are here.
    share: float

    @classmethod
    def of(cls, columns: Columns, covariates: Array, place: int, most: int) -> "Drawn":
        """From the partition at this place."""
        n = len(covariates)
        keys = hashes(np.full(n, place), np.arange(n)) / 2.0**64
        return cls(columns, covariates, keys, 1.0)._lowest(most, np.ones(n))

    def merged(self, later: "Drawn", most: int) -> "Drawn":
        if not len(self.keys) or not len(later.keys):
            return self if len(self.keys) else later
        join = np.ma.concatenate if any(map(np.ma.isMA, self.columns.values())) else np.concatenate
        both = Drawn(
            {key: join([each, later.columns[key]]) for key, each in self.columns.items()},
            np.concatenate([self.covariates, later.covariates]),
            np.append(self.keys, later.keys),
            min(self.share, later.share),
        )
        stands_for = np.repeat([1 / self.share, 1 / later.share], [len(self.keys), len(later.keys)])
        return both._lowest(most, stands_for)

    def _lowest(self, most: int, stands_for: Array) -> "Drawn":
        if len(self.keys) <= most:
            return self
        share = float(np.partition(self.keys, most)[most])
        # A level is thinned again at each merge, so it counts as rare sooner than in one sample.
        is_rare = rare_rows(self.covariates, most / len(self.keys) / 4, stands_for)
        rows = (self.keys < share) | is_rare
        columns = {key: each[rows] for key, each in self.columns.items()}
        # The rare rows go on as if they had been drawn, so that later merges count them rightly.
        return Drawn(columns, self.covariates[rows], self.keys[rows] % share, share)
