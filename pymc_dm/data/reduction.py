"""Reduces any number of rows to a table of bounded size."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from pymc_dm.arrays import Array
from pymc_dm.data import binning
from pymc_dm.data.binning import NO_CUTS, Bins
from pymc_dm.data.blocks import Blocks, Merge, Summarise, Summary
from pymc_dm.data.counting import Tally
from pymc_dm.data.entries import Clean, Offence, Rules, check_total
from pymc_dm.errors import InvalidDataError

# The most distinct counts or vectors that are brought back from a cluster or a file.
MOST_UNBINNED = 2**22


class Census(NamedTuple):
    """What checking a stretch of rows found."""

    n_rows: int
    n_missing: int
    n_observations: int
    offence: Offence | None

    @classmethod
    def of(cls, n_rows: int, clean: Clean) -> "Census":
        n = len(clean.values) if clean.frequencies is None else int(clean.frequencies.sum())
        return cls(n_rows, clean.n_missing, n, clean.offence)

    def merged(self, later: "Census") -> "Census":
        offence = self.offence
        if offence is None and later.offence is not None:
            offence = later.offence._replace(row=self.n_rows + later.offence.row)
        check_total(n := self.n_observations + later.n_observations)
        return Census(self.n_rows + later.n_rows, self.n_missing + later.n_missing, n, offence)


@dataclass(frozen=True)
class Counter:
    """Counts distinct values, and goes over to bins if they are too many and `may_bin`."""

    may_bin: bool

    def of(self, values: Array, frequencies: Array | None) -> Tally | Bins:
        return self._bounded(Tally.of(values, frequencies))

    def merged(self, one: Tally | Bins, other: Tally | Bins) -> Tally | Bins:
        if isinstance(one, Tally) and isinstance(other, Tally):
            return self._bounded(one.merged(other))
        return Bins.merged(NO_CUTS, _as_bins(one), _as_bins(other))

    def _bounded(self, tally: Tally) -> Tally | Bins:
        is_long = len(tally.counts) > binning.MOST_DISTINCT
        return _as_bins(tally) if self.may_bin and is_long else tally


def tally_checked(blocks: Blocks, *, may_bin: bool) -> Tally:
    """The table of rows that are known to be finite numbers."""
    counter = Counter(may_bin)
    found = blocks.reduce(counter.of, counter.merged)
    return found if isinstance(found, Tally) else binning.refined(found, blocks)


def tally_unchecked(blocks: Blocks, rules: Rules) -> tuple[Census, Tally | None]:
    """Check rows and count them in one reading. There is no table if there is an offence."""
    reader = _Reader(rules, Counter(may_bin=not rules.whole and rules.dimension is None))
    census, found = blocks.reduce(reader.of, reader.merged)
    if census.offence is not None:
        return census, None
    if found is None:
        cause = "counts" if rules.dimension is None else "rows"
        raise InvalidDataError(
            f"{rules.what} have more than {MOST_UNBINNED:,} distinct {cause}, and only continuous "
            "numbers are binned. Round them to a step well below the components' spread, or fit "
            "a random subsample."
        )
    if isinstance(found, Bins):
        found = binning.refined(found, _Cleaned(blocks, rules))
    return census, found


# Nothing is counted once the table is too long.
_Read = tuple[Census, Tally | Bins | None]


@dataclass(frozen=True)
class _Reader:
    rules: Rules
    counter: Counter

    def of(self, values: Array, frequencies: Array | None) -> _Read:
        clean = self.rules.clean(values, frequencies)
        return Census.of(len(values), clean), self.counter.of(clean.values, clean.frequencies)

    def merged(self, earlier: _Read, later: _Read) -> _Read:
        census, one, other = earlier[0].merged(later[0]), earlier[1], later[1]
        if one is None or other is None:
            return census, None
        found = self.counter.merged(one, other)
        return census, found if len(found.counts) <= MOST_UNBINNED else None


@dataclass(frozen=True)
class _Cleaned:
    """Blocks without their missing rows."""

    blocks: Blocks
    rules: Rules

    def reduce(self, summarise: Summarise[Summary], merge: Merge[Summary]) -> Summary:
        return self.blocks.reduce(partial(_on_clean, self.rules, summarise), merge)


def _on_clean(
    rules: Rules, summarise: Summarise[Summary], values: Array, frequencies: Array | None
) -> Summary:
    clean = rules.clean(values, frequencies)
    return summarise(clean.values, clean.frequencies)


def _as_bins(found: Tally | Bins) -> Bins:
    return found if isinstance(found, Bins) else Bins.of_sorted(NO_CUTS, *found)
