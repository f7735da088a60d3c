"""The one place where data and their frequencies are checked and converted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.blocks import CACHED_ROWS, FEW_ROWS, Blocks, LocalBlocks
from pymc_dm.data.dask_blocks import DaskBlocks, is_dask
from pymc_dm.data.entries import FREQUENCIES, Rules, check_lengths
from pymc_dm.data.reduction import Census, tally_unchecked
from pymc_dm.errors import DataWarning, InvalidDataError, NoObservationsError, warn
from pymc_dm.model.kind import DataKind


@dataclass(frozen=True)
class Sample:
    """Checked observations, one a row, and how often each was seen.

    The values are int64 or float64, but very many counts are in the narrowest type that holds them.
    """

    values: Array
    frequencies: Array | None = None
    # (observation, covariate), if the distribution differs between observations.
    covariates: Array | None = None
    # Each one's place in the user's data, if missing ones were dropped.
    places: Array | None = None
    # Each one's sampling weight, and the number of its cluster.
    weights: Array | None = None
    clusters: Array | None = None
    # The user's names for the observations and for a vector's entries, as pandas indexes.
    labels: Any = None
    entries: Any = None

    def __getitem__(self, rows: Array) -> "Sample":
        by_row = {k: e[rows] for k, e in vars(self).items() if e is not None and k != "entries"}
        return replace(self, **by_row)

    @property
    def counts(self) -> Array:
        """What each row counts for in a fit: its frequency times its weight."""
        seen = np.ones(len(self.values), np.int64) if self.frequencies is None else self.frequencies
        return seen if self.weights is None else seen * self.weights


def check_sample(name: str, data: Any, frequencies: Any, kind: DataKind) -> Sample:
    """Check data for the variable `name`, dropping missing ones. The inputs are not changed.

    Data in memory are copied in their order. Data that are `is_out_of_core` become their table.
    """
    rules = Rules(f"The data for {name!r}", kind.discrete, kind.dimension)
    if type(data).__module__ == "dask.delayed":
        raise InvalidDataError(
            f"{rules.what} are a dask.delayed, which has no length. Pass its .compute(), or make "
            "an array of it with dask.array.from_delayed."
        )
    if is_dask(data):
        return _as_table(name, DaskBlocks(data, frequencies, rules), rules)
    rows, counts = rules.as_rows(data), None
    if frequencies is not None:
        counts = Rules(FREQUENCIES, whole=True).as_rows(frequencies)
        check_lengths(len(rows), len(counts))
    if is_out_of_core(data):
        return _as_table(name, LocalBlocks(rows, counts), rules)
    if len(rows) > FEW_ROWS:
        return _copied_in_blocks(name, LocalBlocks(rows, counts), rules)
    clean = rules.clean(rows, counts)
    _report(name, rules, Census.of(len(rows), clean))
    return Sample(_as_standard(clean.values, rules), clean.frequencies)


def is_out_of_core(data: object) -> bool:
    """Whether the data are on a cluster or in a large file, and so must not be copied."""
    return is_dask(data) or (isinstance(data, np.memmap) and data.size > FEW_ROWS)


def _as_table(name: str, blocks: Blocks, rules: Rules) -> Sample:
    census, tally = tally_unchecked(blocks, rules)
    _report(name, rules, census)
    assert tally is not None
    return Sample(_as_standard(tally.values, rules), tally.counts)


def _copied_in_blocks(name: str, blocks: LocalBlocks, rules: Rules) -> Sample:
    types = (np.int8, np.int16, np.int32, np.int64, np.float64) if rules.whole else (np.float64,)
    # Beginning again takes less memory than widening a copy that is nearly complete.
    census, sample = next(filter(None, (_copied_as(each, blocks, rules) for each in types)))
    _report(name, rules, census)
    return sample


def _copied_as(dtype: type, blocks: LocalBlocks, rules: Rules) -> tuple[Census, Sample] | None:
    """None if some value is too large for the type."""
    values: Array = np.empty(blocks.values.shape, dtype)
    counts = None if blocks.frequencies is None else np.empty(len(values), np.int64)
    census, filled = Census(0, 0, 0, None), 0
    for block, frequencies in blocks.pieces(CACHED_ROWS):
        clean = rules.clean(block, frequencies)
        census = census.merged(Census.of(len(block), clean))
        if census.offence is not None:
            break
        if not _holds(dtype, clean.values):
            return None
        rows = slice(filled, filled + len(clean.values))
        values[rows], filled = clean.values, rows.stop
        if counts is not None and clean.frequencies is not None:
            counts[rows] = clean.frequencies
    return census, Sample(values[:filled], None if counts is None else counts[:filled])


def warn_of_dropped(name: str, n_missing: int) -> None:
    """Say how many missing values were left out, if any were."""
    if n_missing:
        warn(f"Dropped {n_missing} missing value(s) of {name!r}.", DataWarning)


def _report(name: str, rules: Rules, census: Census) -> None:
    if census.offence is not None:
        raise census.offence.error()
    warn_of_dropped(name, census.n_missing)
    if not census.n_observations:
        raise NoObservationsError(f"{rules.what} hold no observations. Pass at least one value.")


def _as_standard(values: Array, rules: Rules) -> Array:
    """A copy in float64, or for counts that are not too large in int64."""
    return values.astype(np.int64 if rules.whole and _holds(np.int64, values) else np.float64)


def _holds(dtype: type, values: Array) -> bool:
    if dtype is np.float64 or not values.size:
        return True
    return max(-float(values.min()), float(values.max())) < -float(np.iinfo(dtype).min)
